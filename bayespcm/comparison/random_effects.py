"""Model selection when subjects may differ in which model holds.

Stephan et al. (2009), NeuroImage 46, 1004; Rigoux et al. (2014), NeuroImage 84, 971.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayespcm.data.checks import finite_scores
from bayespcm.data.pairing import warn_of_sessions
from bayespcm.display import Summarised, Summary, Table
from bayespcm.fitting.results import Scored
from bayespcm.messages import ConvergenceWarning, warn

_MOST_ITERATIONS = 100_000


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
    """

    table: pd.DataFrame
    attribution: pd.DataFrame
    omnibus_risk: float

    def _summary(self) -> Summary:
        return [
            f"Random-effects model selection over {len(self.attribution)} subjects",
            Table(self.table, ".3f"),
            f"Probability that all are equally frequent: {self.omnibus_risk:.3g}",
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
