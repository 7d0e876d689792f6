"""Model selection when subjects may differ in which model holds.

Stephan et al. (2009), NeuroImage 46, 1004; Rigoux et al. (2014), NeuroImage 84, 971.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayespcm.data.scores import finite_scores
from bayespcm.fitting.results import Scored
from bayespcm.messages import ConvergenceWarning, warn

_MOST_ITERATIONS = 100_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RandomEffects:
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

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3f}".format, max_rows=40)
        head = f"Random-effects model selection over {len(self.attribution)} subjects"
        return (
            f"{head}\n{table}\nProbability that all are equally frequent: {self.omnibus_risk:.3g}"
        )


def random_effects(result: Scored | pd.DataFrame, *, prior: ArrayLike = 1.0) -> RandomEffects:
    """Estimate the frequency of each model in the population, by variational Bayes.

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
    """
    scores = finite_scores(result)
    if min(scores.shape) < 2:
        raise ValueError("Random effects need two or more subjects and models. Fit individually.")
    start = np.asarray(prior, dtype=float)
    if start.shape not in [(), scores.shape[1:]] or not ((start > 0) & (start < np.inf)).all():
        raise ValueError(f"prior is {prior!r}. Give one positive number, or one per model.")
    start, size = np.broadcast_to(start, scores.shape[1:]), scores.shape[1]
    logs = scores.to_numpy() - scores.to_numpy().max(axis=1, keepdims=True)
    alpha, attribution = _fit(logs, start)
    equal = (special.logsumexp(logs, axis=1) - np.log(size)).sum()
    risk = float(special.expit(equal - _free_energy(logs, start, alpha, attribution)))
    frequency, exceedance = alpha / alpha.sum(), _exceedance(alpha)
    columns = {
        "frequency": frequency,
        "sd": np.sqrt(frequency * (1 - frequency) / (alpha.sum() + 1)),
        "exceedance": exceedance,
        "protected_exceedance": (1 - risk) * exceedance + risk / size,
        "alpha": alpha,
    }
    return RandomEffects(
        table=pd.DataFrame(columns, scores.columns).rename_axis("model"),
        attribution=pd.DataFrame(attribution, scores.index, scores.columns),
        omnibus_risk=risk,
    )


def _fit(logs: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    alpha = start
    for _ in range(_MOST_ITERATIONS):
        attribution = special.softmax(logs + special.digamma(alpha), axis=1)
        before, alpha = alpha, start + attribution.sum(axis=0)
        if np.abs(alpha - before).max() < 1e-10:
            break
    else:
        warn("Random-effects selection did not converge. Try a larger prior.", ConvergenceWarning)
    return alpha, attribution


def _free_energy(
    logs: np.ndarray, start: np.ndarray, alpha: np.ndarray, attribution: np.ndarray
) -> float:
    """Return the variational bound. At ``alpha = start + counts`` the digamma terms cancel."""

    def log_beta(a: np.ndarray) -> float:
        return special.gammaln(a).sum() - special.gammaln(a.sum())

    return (
        (attribution * logs + special.entr(attribution)).sum() + log_beta(alpha) - log_beta(start)
    )


def _exceedance(alpha: np.ndarray) -> np.ndarray:
    """Integrate the chance that each of independent gamma variables is the largest."""
    # Each row runs over the quantiles of one variable, so the integrand is bounded and smooth.
    nodes, weights = np.polynomial.legendre.leggauss(400)
    result = np.empty(len(alpha))
    for k, shape in enumerate(alpha):
        points = special.gammaincinv(shape, (nodes + 1) / 2)
        result[k] = (
            special.gammainc(np.delete(alpha, k)[:, None], points).prod(axis=0) @ weights / 2
        )
    return result / result.sum()
