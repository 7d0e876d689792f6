"""Inference on components, from the scores of a whole family."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from bayespcm.data.checks import finite_scores
from bayespcm.display import Summarised, Summary, Table
from bayespcm.messages import listed, warn

_NOT_SHOWN = (
    "Being included does not show that a component beats an arbitrary matrix; see `population`."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Inclusion(Summarised):
    """The evidence for each component. Tables are subject by component, in natural logs.

    Attributes
    ----------
    probability : DataFrame
        The posterior probability that the best model of this family has the component.
    log_bf : DataFrame
        The log of its posterior odds over its prior odds.
    knock_in : DataFrame
        The score of the component alone, less that of the base.
    knock_out : DataFrame
        The score of all other components, less that of the full model. Negative if it is needed.
    weights : DataFrame or None
        The weight, averaged over all members by their probability, with 0 where it is absent. It
        needs a result with ``params``.
    group : DataFrame
        Per component, ``probability`` and ``log_bf`` if one member holds for all subjects.
    model_probability : DataFrame
        Subject by model: the posterior probability of each member.
    scores : DataFrame
        Subject by model: the scores that were used.
    membership : DataFrame
        Model by component.
    criterion : str
        What the scores were.
    notes : tuple of str
        What could turn these results, in sentences.
    """

    probability: pd.DataFrame
    log_bf: pd.DataFrame
    knock_in: pd.DataFrame
    knock_out: pd.DataFrame
    weights: pd.DataFrame | None
    group: pd.DataFrame
    model_probability: pd.DataFrame
    scores: pd.DataFrame
    membership: pd.DataFrame
    criterion: str
    notes: tuple[str, ...] = ()

    def _summary(self) -> Summary:
        names = ("probability", "log_bf", "knock_in", "knock_out")
        means = pd.DataFrame({name: getattr(self, name).mean() for name in names})
        over = [f"Means over {len(self.scores)} subjects:"] if len(self.scores) > 1 else []
        head = f"Component inclusion, from the {self.criterion}\n{_NOT_SHOWN}"
        return [head, *over, Table(means, ".2f"), *self.notes]


def inclusion(membership: pd.DataFrame, result: Any, prior: Any) -> Inclusion:
    """Average over the models that `membership` lists, the base first and the full model last."""
    scores, criterion = _scores(result, membership.index)
    has, values = membership.to_numpy(), scores.to_numpy()
    log_prior = _log_prior(membership, prior)
    joint = values + log_prior
    odds, prior_odds = (_log_odds(each, has) for each in (joint, log_prior[None]))
    size = has.sum(axis=1)
    alone = [np.flatnonzero(column & (size == 1))[0] for column in has.T]
    without = [np.flatnonzero(~column & (size == has.shape[1] - 1))[0] for column in has.T]

    def table(columns: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(columns, scores.index, membership.columns)

    chances = np.exp(scores + (log_prior - logsumexp(joint, axis=1, keepdims=True)))
    together = _log_odds(values.sum(axis=0, keepdims=True) + log_prior, has)[0]
    group = {"probability": expit(together), "log_bf": together - prior_odds[0]}
    gains, cautions = values.sum(axis=0) - values[:, 0].sum(), getattr(result, "_cautions", None)
    return Inclusion(
        notes=() if cautions is None else cautions(gains.max()),
        weights=_averaged_weights(result, chances, membership.columns),
        group=pd.DataFrame(group, membership.columns),
        probability=table(expit(odds)),
        log_bf=table(odds - prior_odds),
        knock_in=table(values[:, alone] - values[:, :1]),
        knock_out=table(values[:, without] - values[:, -1:]),
        model_probability=chances,
        scores=scores,
        membership=membership,
        criterion=criterion,
    )


def _averaged_weights(result: Any, chances: pd.DataFrame, components: pd.Index) -> Any:
    if isinstance(result, pd.DataFrame) or not hasattr(result, "params"):
        return None
    total = np.zeros((len(chances), len(components)))
    for model in chances.columns[chances.max() > 1e-12]:
        weights = result.params[model].reindex(columns=components, fill_value=0.0).to_numpy()
        # A pooled result has one row of scores, and the same weights for every subject.
        total += chances[[model]].to_numpy() * weights[: len(chances)]
    return pd.DataFrame(total, chances.index, components)


def _log_odds(joint: np.ndarray, has: np.ndarray) -> np.ndarray:
    sides = [(logsumexp(joint[:, c], axis=1), logsumexp(joint[:, ~c], axis=1)) for c in has.T]
    return np.column_stack([present - absent for present, absent in sides])


def _scores(result: Any, models: pd.Index) -> tuple[pd.DataFrame, str]:
    scores, criterion = finite_scores(result), getattr(result, "criterion", "given scores")
    if missing := [model for model in models if model not in scores.columns]:
        raise ValueError(
            f"The scores lack the model {listed(missing)}. Pass the whole family to evidence, "
            "crossvalidate or fit."
        )
    penalised = None if isinstance(result, pd.DataFrame) else result._penalised()
    if penalised is not None:
        warn(
            "Maximum likelihood always favours more components, so AIC was applied: one nat is "
            "taken off per parameter. Pass the result of evidence() to choose the criterion."
        )
        scores, criterion = penalised, "maximum log-likelihood with the penalty of AIC"
    return scores[models], criterion


def _log_prior(membership: pd.DataFrame, prior: Any) -> np.ndarray:
    """Return the log prior probability of each model, up to a constant."""
    models, components = membership.axes
    given = (
        dict(prior) if isinstance(prior, Mapping | pd.Series) else dict.fromkeys(components, prior)
    )
    numeric = all(isinstance(value, Real) for value in given.values())
    if numeric and set(given) == set(models) and all(0 < p < np.inf for p in given.values()):
        return np.log([given[model] for model in models])
    if numeric and set(given) <= set(components) and all(0 < p < 1 for p in given.values()):
        chance = np.array([given.get(label, 0.5) for label in components])
        return np.log(np.where(membership, chance, 1 - chance)).sum(axis=1)
    raise ValueError(
        f"The prior is {prior!r}. Give one probability strictly between 0 and 1, a dict of them by "
        f"component ({listed(components)}), or a positive number for every model."
    )
