"""Every combination of a set of components, and how likely each component is to be needed."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from bayespcm.data.checks import check_unique, finite_scores
from bayespcm.data.labels import Labels, as_index
from bayespcm.likelihood.options import Likelihood, likelihood_of, lines_on
from bayespcm.models.base import Model, labelled_parts
from bayespcm.models.component import WeightedSum
from bayespcm.models.matrix import Part
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import listed, warn

_MOST_COMPONENTS = 16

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
    likelihood : Likelihood or None
        The options of the likelihood: ``run_effect``, ``noise_model`` and ``temper``.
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
    likelihood: Likelihood | None = None

    def _summary(self) -> Summary:
        names = ("probability", "log_bf", "knock_in", "knock_out")
        means = pd.DataFrame({name: getattr(self, name).mean() for name in names})
        over = [f"Means over {len(self.scores)} subjects:"] if len(self.scores) > 1 else []
        head = f"Component inclusion, from the {self.criterion}\n{_NOT_SHOWN}"
        return [head, *over, Table(means, ".2f"), *lines_on(self.likelihood), *self.notes]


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
        likelihood=likelihood_of(result),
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


class Family(Sequence):
    """All 2^k component models that k components allow. Pass it wherever models are taken.

    A member is named after its components, as in "muscle+usage". The one with none is "null", or
    "base" if there are base components. Members can be looked up by position or by name.

    Parameters
    ----------
    components : dict
        Maps up to 16 labels to their (n_conditions, n_conditions) matrices.
    base : dict or matrix, optional
        Components that every member has.

    Attributes
    ----------
    components : tuple
        The labels of the components that vary.
    membership : DataFrame
        Model by component: true where the model has it.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import bayespcm as bp
    >>> family = bp.Family(bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = bp.simulate(family["hand+finger"], [0.5, 0.2], **design, seed=0)
    >>> family.inclusion(bp.evidence(data, family)).probability.round(1)
    component  hand  finger  hand:finger
    subject
    subject_1   1.0     1.0          0.3
    """

    def __init__(self, components: Mapping[Any, Any], *, base: Any = None) -> None:
        varied = labelled_parts("family", components, "{'muscle': G_muscle, 'usage': G_usage}")
        if len(varied) > _MOST_COMPONENTS:
            raise ValueError(
                f"A family of {len(varied)} components has {2 ** len(varied):,} models; the limit "
                f"is {_MOST_COMPONENTS} components. Merge some, or move them to `base`."
            )
        fixed = {} if base is None else dict(base) if isinstance(base, Mapping) else {"base": base}
        check_unique([*fixed, *varied], "components in the family")
        parts = {h: Part.of(G, f"Family, component {h!r}") for h, G in (fixed | varied).items()}
        self._full, self._base = WeightedSum("family", parts), tuple(fixed)
        self._components: Labels = tuple(varied)
        has = (np.arange(2 ** len(varied))[:, None] >> np.arange(len(varied)) & 1).astype(bool)
        self._has = has[np.argsort(has.sum(axis=1), kind="stable")]
        names = ["+".join(map(str, self._chosen(row))) for row in self._has]
        names[0] = "base" if fixed else "null"
        check_unique(names, "model names in the family")
        self._names = pd.Index(names, name="model")

    @property
    def components(self) -> Labels:
        """The labels of the components that vary."""
        return self._components

    @property
    def membership(self) -> pd.DataFrame:
        """Model by component: true where the model has it."""
        return pd.DataFrame(
            self._has, self._names, as_index(self.components, "component"), copy=True
        )

    def inclusion(self, result: Any, *, prior: Any = 0.5) -> Inclusion:
        """Say how likely each component is to be needed, averaged over the whole family.

        Where the data have structure that the family lacks, an arbitrary component is often needed
        too. `population` tests a component against shuffled versions of itself.

        Parameters
        ----------
        result
            What `evidence`, `crossvalidate` or `fit` returns for this family, or a subject-by-model
            DataFrame of log evidence. Plain maximum likelihoods get the penalty of AIC, with a
            warning.
        prior : float, dict or Series
            The prior probability of every component, or of each by label; or the prior
            probability of each model by name.

        Returns
        -------
        Inclusion
            With ``.probability`` and ``.log_bf``, subject by component.
        """
        return inclusion(self.membership, result, prior)

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Model]:
        return map(self._member, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._names:
                raise KeyError(f"The family has no model {key!r}. It has {listed(self._names)}.")
            key = self._names.get_loc(key)
        found = range(len(self))[key]
        return list(map(self._member, found)) if isinstance(found, range) else self._member(found)

    def __repr__(self) -> str:
        base = f"; base {listed(self._base)}" if self._base else ""
        return f"<Family of {len(self)} models: {listed(self.components)}{base}>"

    def _chosen(self, row: np.ndarray) -> list[Hashable]:
        return [label for label, has in zip(self.components, row, strict=True) if has]

    def _member(self, i: int) -> WeightedSum:
        labels = [*self._base, *self._chosen(self._has[i])]
        member = WeightedSum(self._names[i], {label: self._full._parts[label] for label in labels})
        member._family = self._full
        return member


def family_of(models: Any) -> Family | None:
    """Return the models of a call if they are a whole family."""
    return models if isinstance(models, Family) else None
