"""Comparing scored models: Bayes factors, noise ceilings, and which model most people have.

Stephan et al. (2009), NeuroImage 46, 1004; Rigoux et al. (2014), NeuroImage 84, 971.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayespcm.data.checks import finite_scores
from bayespcm.data.pairing import warn_of_sessions
from bayespcm.data.study import Data, Study
from bayespcm.inference.crossvalidation import Crossvalidation
from bayespcm.inference.evidence import evidence
from bayespcm.inference.results import Scored
from bayespcm.likelihood.options import Likelihood, likelihood_of, lines_on, noted
from bayespcm.models.base import Models, as_models
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import ConvergenceWarning, listed, one_call, warn

NOT_SHOWN = (
    "Beating the null model does not show that a model beats an arbitrary matrix; see `population`."
)
_NO_CEILING = (
    "The lower noise ceiling does not beat the null model: the data are too few or too noisy to "
    "learn a free G from. So a model that reaches it has not explained them, and the upper ceiling "
    "and pseudo_r2 may mostly reflect fitted noise."
)

_MOST_ITERATIONS = 100_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Summarised):
    """Models beside a null model and a noise ceiling. All logs are natural.

    Attributes
    ----------
    table : DataFrame
        One row per model. ``group_log_bf`` sums the log Bayes factors over subjects,
        ``mean_log_bf`` and ``se_log_bf`` are their mean and its standard error, and ``pseudo_r2``
        is that mean as a proportion of the mean upper ceiling.
    log_bf : DataFrame
        Subject by model: the score less that of the null model.
    lower_ceiling, upper_ceiling : Series or None
        Per subject, less the null model: the ceiling model's score, and its maximum likelihood.
    null, ceiling : str
        The names of the null model, and of the ceiling model or None.
    criterion : str
        What the scores were.
    notes : tuple of str
        What could turn this comparison, in sentences.
    likelihood : Likelihood or None
        The options of the likelihood: ``run_effect``, ``noise_model`` and ``temper``.
    """

    table: pd.DataFrame
    log_bf: pd.DataFrame
    lower_ceiling: pd.Series | None
    upper_ceiling: pd.Series | None
    null: str
    ceiling: str | None
    criterion: str
    notes: tuple[str, ...] = ()
    likelihood: Likelihood | None = None

    def _summary(self) -> Summary:
        lines: Summary = [
            f"Log Bayes factors against {self.null!r}, from the {self.criterion}\n{NOT_SHOWN}",
            Table(self.table.dropna(axis=1, how="all"), ".2f", {"pseudo_r2": ".3f"}),
        ]
        if self.lower_ceiling is not None and self.upper_ceiling is not None:
            lines.append(
                f"Noise ceiling ({self.ceiling!r}), mean log Bayes factor: "
                f"lower {self.lower_ceiling.mean():.2f}, upper {self.upper_ceiling.mean():.2f}"
            )
        return [*lines, *lines_on(self.likelihood), *self.notes]


def compare(result: Scored | pd.DataFrame, *, null: str, ceiling: str | None = None) -> Comparison:
    """Compare models by their log Bayes factors against a null model.

    A log Bayes factor of 3 means that the data are about 20 times as probable under the model as
    under the null model. Negative values favour the null model. It does not show that the model is
    right, nor that it does better than an arbitrary matrix would: `population` tests that.

    Parameters
    ----------
    result
        What `evidence`, `crossvalidate` or `fit` returns, or a subject-by-model DataFrame of
        scores on the scale of log-likelihoods. A DataFrame holds one number for the ceiling model,
        so both ceilings equal it.
    null : str
        The model to measure from.
    ceiling : str, optional
        The model that gives the noise ceiling. Default: the `Free` model, if there is just one.

    Returns
    -------
    Comparison
        With ``.table`` by model, ``.log_bf`` by subject, and any noise ceiling.

    References
    ----------
    Kass & Raftery (1995), https://doi.org/10.1080/01621459.1995.10476572

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("null", np.eye(3)), bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
    >>> data = bp.simulate(models[1], [0.3], **design, n_subjects=6, seed=0)
    >>> bp.compare(bp.evidence(data, models), null="null").table["mean_log_bf"].round().to_dict()
    {'null': 0.0, 'pair': 22.0}
    """
    scores = finite_scores(result)
    if ceiling is None and isinstance(result, Scored) and len(result.free_models) == 1:
        (ceiling,) = result.free_models
    for option, name in [("null", null), ("ceiling", null if ceiling is None else ceiling)]:
        if name not in scores.columns:
            raise ValueError(
                f"{option}={name!r} is not among the models. Choose from {listed(scores.columns)}."
            )
    log_bf = scores.sub(scores[null], axis=0)
    lower = upper = None
    if ceiling is not None:
        best = result.max_loglik if isinstance(result, Scored) else scores
        lower = log_bf[ceiling].rename("lower_ceiling")
        upper = (best[ceiling] - scores[null]).rename("upper_ceiling")
    # Without room between null model and ceiling, a share of it means nothing.
    room = upper.mean() if upper is not None and upper.mean() > 1e-6 else np.nan
    table = pd.DataFrame(
        {
            "group_log_bf": log_bf.sum(),
            "mean_log_bf": log_bf.mean(),
            "se_log_bf": log_bf.sem(),
            "pseudo_r2": log_bf.mean() / room,
        }
    ).rename_axis("model")
    notes: tuple[str, ...] = ()
    if isinstance(result, Scored):
        # The ceiling gains from any noise, so it counts only if there is no other model.
        rivals = [name for name in scores if name not in (null, ceiling)] or list(scores)
        notes = result._cautions(table.loc[rivals, "group_log_bf"].max())
    if lower is not None and ceiling != null and lower.mean() <= 0:
        notes += (_NO_CEILING,)
        # The evidence of a free G is often low in a sound study, since it pays for each parameter.
        if isinstance(result, Crossvalidation):
            warn(_NO_CEILING)
    return Comparison(
        notes=notes,
        table=table,
        log_bf=log_bf,
        lower_ceiling=lower,
        upper_ceiling=upper,
        null=null,
        ceiling=ceiling,
        criterion=result.criterion if isinstance(result, Scored) else "given scores",
        likelihood=likelihood_of(result),
    )


@one_call()
def prior_sensitivity(
    data: Data,
    models: Models,
    *,
    null: str,
    factors: Sequence[float] = (0.5, 1.0, 2.0),
    priors: Priors | None = None,
    **options: object,
) -> pd.DataFrame:
    """Repeat a comparison by evidence with the priors on G narrowed and widened.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    models : model or sequence of models
        The hypotheses about G, such as `Fixed` or `Component` models, or a `Family`.
    null : str
        The name of the model to measure from.
    factors : sequence of float
        What to multiply the widths of the priors by; see ``Priors.widened``.
    priors : Priors, optional
        The priors at a factor of 1. Default: ``Priors()``.
    **options
        Further options of `evidence`, such as ``pooling``.

    Returns
    -------
    DataFrame
        Model by factor: the mean log Bayes factor against `null`.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("none", np.zeros((3, 3))), bp.Fixed("distinct", np.eye(3))]
    >>> data = bp.simulate(models[1], [0.1], **design, seed=0)
    >>> bp.prior_sensitivity(data, models, null="none", method="laplace").round(1)
    factor     0.5   1.0   2.0
    model
    none       0.0   0.0   0.0
    distinct  14.0  13.3  12.6
    """
    study, chosen = Study.of(data), as_models(models)
    base, columns, likelihood = check_priors(priors, chosen), {}, None
    for factor in factors:
        result = evidence(study, chosen, priors=base.widened(factor), **options)  # type: ignore[arg-type]
        columns[factor] = compare(result, null=null).table["mean_log_bf"]
        likelihood = result.likelihood
    return noted(pd.DataFrame(columns).rename_axis(columns="factor"), likelihood)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RandomEffects(Summarised):
    """The posterior over how often each model holds in the population.

    Attributes
    ----------
    table : DataFrame
        Per model: its expected ``frequency`` and that frequency's ``sd``; the probability that it
        is the most frequent (``exceedance``); the same, allowing that all may be equally frequent
        (``protected_exceedance``); and the Dirichlet parameter ``alpha``.
    attribution : DataFrame
        Subject by model: the probability that the model holds for the subject.
    omnibus_risk : float
        The posterior probability that all models are equally frequent.
    likelihood : Likelihood or None
        The options of the likelihood: ``run_effect``, ``noise_model`` and ``temper``.
    """

    table: pd.DataFrame
    attribution: pd.DataFrame
    omnibus_risk: float
    likelihood: Likelihood | None = None

    def _summary(self) -> Summary:
        return [
            f"Random-effects model selection over {len(self.attribution)} subjects",
            Table(self.table, ".3f"),
            f"Probability that all are equally frequent: {self.omnibus_risk:.3g}",
            *lines_on(self.likelihood),
        ]


def random_effects(result: Scored | pd.DataFrame, *, prior: ArrayLike = 1.0) -> RandomEffects:
    """Estimate how frequent each model is in the population, if people may differ in their model.

    This is random-effects Bayesian model selection, computed by variational Bayes.

    Parameters
    ----------
    result
        What `evidence` returns for individual subjects, or a DataFrame of log evidence. Every
        model in it competes, so leave out a noise ceiling.
    prior : float, or one per model
        The parameters of the Dirichlet prior on the frequencies; 1 is uniform.

    Returns
    -------
    RandomEffects
        With ``.table``: each model's frequency, and the probability that it is the most frequent.

    References
    ----------
    Stephan et al. (2009), https://doi.org/10.1016/j.neuroimage.2009.03.025

    Rigoux et al. (2014), https://doi.org/10.1016/j.neuroimage.2013.08.065

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> log_evidence = pd.DataFrame({"null": 0, "usage": [4, 6, 3, 5, -2, 7]})  # 6 subjects
    >>> bp.random_effects(log_evidence).table[["frequency", "protected_exceedance"]].round(2)
           frequency  protected_exceedance
    model
    null         0.2                  0.19
    usage        0.8                  0.81
    """
    scores = finite_scores(result)
    warn_of_sessions(list(scores.index), "This selection")
    if min(scores.shape) < 2:
        raise ValueError("Random effects need two or more subjects and models. Fit individually.")
    found = select(scores.to_numpy()[None], prior)
    attribution, risk = found.pop("attribution")[0], float(found.pop("risk")[0, 0])
    return RandomEffects(
        table=pd.DataFrame({k: v[0] for k, v in found.items()}, scores.columns).rename_axis(
            "model"
        ),
        attribution=pd.DataFrame(attribution, scores.index, scores.columns),
        omnibus_risk=risk,
        likelihood=likelihood_of(result),
    )


def select(scores: np.ndarray, prior: Any, n_nodes: int = 400) -> dict[str, np.ndarray]:
    """Solve each of (n_problems, n_subjects, n_models) scores, with `n_nodes` in the quadrature."""
    start, size = np.asarray(prior, dtype=float), scores.shape[2]
    if start.shape not in [(), (size,)] or not ((start > 0) & (start < np.inf)).all():
        raise ValueError(f"prior is {prior!r}. Give one positive number, or one per model.")
    start, logs = np.broadcast_to(start, size), scores - scores.max(axis=2, keepdims=True)
    alpha, attribution = _fit(np.exp(logs), start)
    equal = (special.logsumexp(logs, axis=2) - np.log(size)).sum(axis=1)
    # The variational bound. At alpha = start + counts its digamma terms cancel.
    bound = (attribution * logs + special.entr(attribution)).sum(axis=(1, 2))
    risk = special.expit(equal - bound - _log_beta(alpha) + _log_beta(start))[:, None]
    total, exceedance = alpha.sum(axis=1, keepdims=True), _exceedance(alpha, n_nodes)
    return {
        "frequency": alpha / total,
        "sd": np.sqrt(alpha / total * (1 - alpha / total) / (total + 1)),
        "exceedance": exceedance,
        "protected_exceedance": (1 - risk) * exceedance + risk / size,
        "alpha": alpha,
        "attribution": attribution,
        "risk": risk,
    }


def _fit(likelihood: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    alpha, attribution = np.tile(start, (len(likelihood), 1)), np.empty(likelihood.shape)
    moving = np.arange(len(alpha))
    for _ in range(_MOST_ITERATIONS):
        logs = special.digamma(alpha[moving])
        joint = likelihood[moving] * (np.exp(logs - logs.max(1, keepdims=True)) + 1e-300)[:, None]
        attribution[moving] = joint = joint / joint.sum(axis=2, keepdims=True)
        before, alpha[moving] = alpha[moving], start + joint.sum(axis=1)
        moving = moving[np.abs(alpha[moving] - before).max(axis=1) >= 1e-10]
        if not len(moving):
            break
    else:
        warn("Random-effects selection did not converge. Try a larger prior.", ConvergenceWarning)
    return alpha, attribution


def _log_beta(alpha: np.ndarray) -> np.ndarray:
    return special.gammaln(alpha).sum(axis=-1) - special.gammaln(alpha.sum(axis=-1))


def _exceedance(alpha: np.ndarray, n_nodes: int) -> np.ndarray:
    """Integrate the chance that each of independent gamma variables is the largest."""
    if alpha.shape[1] == 2:
        return special.betainc(alpha[:, ::-1], alpha, 0.5)
    # The integral runs over the quantiles of one variable, so its integrand is bounded and smooth.
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    result = np.empty(alpha.shape)
    for k in range(alpha.shape[1]):
        points = special.gammaincinv(alpha[:, k, None, None], (nodes + 1) / 2)
        others = np.delete(alpha, k, axis=1)[:, :, None]
        result[:, k] = special.gammainc(others, points).prod(axis=1) @ weights / 2
    return result / result.sum(axis=1, keepdims=True)
