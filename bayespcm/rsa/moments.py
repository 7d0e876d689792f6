"""The mean and covariance of distance estimates, for known patterns and noise.

Everything is in the coordinates of a `Pooling`. The distance of the contrast c is
``<X, Σ_{m≠n} b_m b_n'> / P``, where X solves the pooling equations for ``c c'``. With V_m the
covariance of b_m, two distances have the covariance

    2 τ Σ_{m≠n} tr(X V_m X₂ V_n) + 4 Σ_m tr(X V_m X₂ (I − P_m) G* (I − P_m))

where ``τ = tr(Σ_P²) / P²`` and ``G* = U Σ_P U' / P²``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespcm.data.checks import as_symmetric
from bayespcm.data.geometry import pair_distances, pairs
from bayespcm.data.labels import in_order, is_reordered
from bayespcm.data.second_moment import Pooling
from bayespcm.data.study import Study
from bayespcm.models.matrix import features
from bayespcm.rsa.estimates import pair_index
from bayespcm.rsa.inputs import covariance_over, is_many
from bayespcm.rsa.measures import whitening
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import check_count, check_values, one_call, warn
from bayespcm.support.workers import with_progress

# The entries in a stack of matrices X that is solved for at once.
_BATCH = 2**18
_TOLERANCE = 1e-7
# Above this many conditions, solving for every pair takes many minutes.
_MANY_CONDITIONS = 150


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Moments(Summarised):
    """What an estimator of distances gives on average, and how it scatters.

    Attributes
    ----------
    mean, bias, variance : Series
        By pair of conditions.
    signal : (n_conditions, n_conditions) array
        How the true patterns add to the variance: ``U Σ_P U' / P²``.
    spatial : float
        The factor by which the channels enter the variance: ``tr(Σ_P²) / P²``.
    condition_cov : (n_runs, n_conditions, n_conditions) array
        Each run's covariance of the noise across conditions.
    crossvalidated : bool
        Whether these are the moments of crossvalidated distances.
    """

    mean: pd.Series
    bias: pd.Series
    variance: pd.Series
    signal: np.ndarray
    spatial: float
    condition_cov: np.ndarray
    crossvalidated: bool

    def covariance(self) -> pd.DataFrame:
        """Return the covariance, pair by pair. It takes 2 K⁴ bytes, so only this call forms it."""
        check_values((len(self.mean),) * 2, "The covariance", "Use .variance, or fewer conditions.")
        pooling = _pooling(self.condition_cov)
        if self.crossvalidated:
            signal = pooling.colour.T @ self.signal @ pooling.colour
            values = full_covariance(pooling, pooling.shares, signal, self.spatial)
        else:
            noise = pair_products(pooling.whiten @ pooling.whiten.T)
            values = _biased(noise, pair_products(self.signal), self.spatial)
        return pd.DataFrame(values, self.mean.index, self.mean.index, copy=False)

    def _summary(self) -> Summary:
        table = pd.DataFrame({"mean": self.mean, "bias": self.bias, "sd": np.sqrt(self.variance)})
        kind = "Crossvalidated" if self.crossvalidated else "Biased"
        return [f"{kind} distances from {len(self.condition_cov)} runs", Table(table, max_rows=12)]


@one_call()
def distance_moments(
    patterns: ArrayLike,
    *,
    n_runs: int,
    condition_cov: Any = None,
    channel_cov: ArrayLike | None = None,
    crossvalidated: bool = True,
) -> Moments:
    """Predict the bias and the scatter of `distances`, for known patterns and normal noise.

    Let C take the difference of each pair of conditions, ``Ξ = C Σ_K C'`` and
    ``Δ = C U Σ_P U' C'``. For M equal runs and P channels the distances have the covariance
    ``[2 tr(Σ_P²) Ξ∘Ξ / c + 4 Δ∘Ξ / M] / P²``, where ∘ multiplies entry by entry. Crossvalidated, c
    is M(M − 1) and there is no bias. Otherwise c is M² and the bias is ``tr(Σ_P) diag(Ξ) / (M P)``.

    Parameters
    ----------
    patterns : (n_conditions, n_channels) array or DataFrame
        The true patterns U.
    n_runs : int
        The number of runs, M.
    condition_cov : square array or DataFrame, or a sequence with one per run, optional
        Σ_K, the covariance of a run's noise across conditions. Runs that differ are weighted by
        their precision. Default: identity.
    channel_cov : (n_channels, n_channels) array, optional
        Σ_P, the covariance of the noise across channels. Default: identity.
    crossvalidated : bool
        Whether the distances are crossvalidated, or those of the pooled patterns.

    Returns
    -------
    Moments
        With ``.mean``, ``.bias``, ``.variance`` and ``.covariance()``.

    References
    ----------
    Diedrichsen et al. (2021), https://doi.org/10.51628/001c.27664

    Examples
    --------
    Without cross-validation, two equal patterns seem to differ.

    >>> import numpy as np
    >>> import bayespcm as bp
    >>> bp.rsa.distance_moments(np.zeros((2, 100)), n_runs=4, crossvalidated=False)
    Biased distances from 4 runs
                           mean  bias     sd
    condition condition_2
    0         1             0.5   0.5 0.0707
    """
    given = features(patterns, "patterns")
    conditions = tuple(range(len(given.values))) if given.labels is None else in_order(given.labels)
    study = Study((), (), conditions, (), 0, is_reordered(given.labels or ()))
    U, runs = given.over(conditions), _runs(condition_cov, n_runs, study, crossvalidated)
    pooling, (signal, level, spatial) = _pooling(runs), _spatial_terms(U, channel_cov)
    noise = pair_distances(pooling.whiten @ pooling.whiten.T)
    if crossvalidated:
        terms = variance_terms(pooling, pooling.shares, pooling.colour.T @ signal @ pooling.colour)
        bias, variance = np.zeros_like(noise), spatial * terms.noise + terms.signal
    else:
        bias, variance = level * noise, _biased(noise, pair_distances(signal), spatial)
    index = pair_index(conditions)
    return Moments(
        mean=pd.Series(pair_distances(U @ U.T) / U.shape[1] + bias, index, name="mean"),
        bias=pd.Series(bias, index, name="bias"),
        variance=pd.Series(variance, index, name="variance"),
        signal=signal,
        spatial=spatial,
        condition_cov=runs,
        crossvalidated=bool(crossvalidated),
    )


def _biased(noise: np.ndarray, signal: np.ndarray, spatial: float) -> np.ndarray:
    return (2 * spatial * noise + 4 * signal) * noise


def _pooling(runs: np.ndarray) -> Pooling:
    """Pool the precisions of differences, as fixed run effects do."""
    equal = bool((runs == runs[0]).all())
    precisions = [W.T @ W for W in map(whitening, runs[:1] if equal else runs)]
    return Pooling(precisions * len(runs) if equal else precisions)


def _runs(given: Any, n_runs: int, study: Study, crossvalidated: bool) -> np.ndarray:
    conditions = study.conditions
    if len(conditions) < 2:
        raise ValueError("patterns has one row. Give a row for each of two or more conditions.")
    check_count("n_runs", n_runs, 2 if crossvalidated else 1)
    given = np.eye(len(conditions)) if given is None else given
    matrices = [
        covariance_over(S, conditions, study) for S in (given if is_many(given) else [given])
    ]
    if is_many(given) and len(matrices) != n_runs:
        raise ValueError(
            f"condition_cov holds {len(matrices)} matrices but n_runs is {n_runs}. Give one matrix "
            "for all runs, or one for each."
        )
    return np.broadcast_to(matrices, (n_runs, *matrices[0].shape))


def _spatial_terms(U: np.ndarray, channel_cov: Any) -> tuple[np.ndarray, float, float]:
    """Return ``U Σ_P U' / P²``, ``tr(Σ_P) / P`` and ``tr(Σ_P²) / P²``."""
    P = U.shape[1]
    if channel_cov is None:
        return U @ U.T / P**2, 1.0, 1 / P
    S = as_symmetric(channel_cov, "channel_cov")
    if len(S) != P:
        raise ValueError(
            f"channel_cov has shape {S.shape} but patterns has {P} channels. Make them agree."
        )
    if np.linalg.eigvalsh(S)[0] < -1e-8 * np.abs(S).max():
        raise ValueError("channel_cov is not positive semidefinite. See bayespcm.nearest_psd.")
    return U @ S @ U.T / P**2, S.trace() / P, float(np.square(S).sum()) / P**2


class VarianceTerms(NamedTuple):
    """The parts of each distance's variance."""

    noise: np.ndarray  # to be multiplied by τ
    signal: np.ndarray
    other_signal: np.ndarray  # what is left of `signal` if this distance is 0


def variance_terms(pooling: Pooling, noise: np.ndarray, signal: np.ndarray) -> VarianceTerms:
    """Return the terms for the (n_runs, r, r) V_m and the (r, r) G*."""
    if pooling.proportional:
        found = _proportional(pooling, noise, signal, pair_distances)
        return VarianceTerms(*found, np.zeros_like(found[0]))
    if len(pooling.whiten) > _MANY_CONDITIONS:
        warn(
            f"The runs differ in their design, so the variances of {len(pooling.whiten)} "
            "conditions' distances will take long: the time grows with the fifth power of that "
            "number. Keep only the conditions of interest to shorten it."
        )
    first, second = pairs(len(pooling.whiten))
    size, parts = max(_BATCH // signal.size, 1), []
    for start in with_progress(range(0, len(first), size), "Standard errors"):
        c = pooling.whiten[first[start:][:size]] - pooling.whiten[second[start:][:size]]
        parts.append(_general(pooling, noise, signal, c))
    return VarianceTerms(*np.hstack(parts))


def full_covariance(
    pooling: Pooling, noise: np.ndarray, signal: np.ndarray, spatial: float
) -> np.ndarray:
    """Return the (n_pairs, n_pairs) covariance, where `spatial` is τ."""
    if pooling.proportional:
        from_noise, from_signal = _proportional(pooling, noise, signal, pair_products)
        return spatial * from_noise + from_signal
    first, second = pairs(len(pooling.whiten))
    c = pooling.whiten[first] - pooling.whiten[second]
    X, total = pooling.solve(c[:, :, None] * c[:, None]), noise.sum(axis=0)
    moved = np.zeros_like(X)
    for V, rest in zip(noise, np.eye(len(signal)) - pooling.shares, strict=True):
        moved += V @ X @ (2 * spatial * (total - V) + 4 * rest @ signal @ rest)
    return X.reshape(len(X), -1) @ moved.reshape(len(X), -1).T


def pair_products(G: np.ndarray) -> np.ndarray:
    """Return ``C G C'``, where the rows of C contrast each pair of conditions."""
    first, second = pairs(len(G))
    rows = G[first] - G[second]
    return rows[:, first] - rows[:, second]


def _proportional(
    pooling: Pooling, noise: np.ndarray, signal: np.ndarray, form: Callable
) -> tuple[np.ndarray, np.ndarray]:
    """Here X is a multiple of ``c c'``. `form` gives ``C G C'``, or only its diagonal."""

    def between(matrix: np.ndarray) -> np.ndarray:
        return form(pooling.whiten @ matrix @ pooling.whiten.T)

    products = np.square(between(noise.sum(axis=0)))
    for V in noise:
        products -= np.square(between(V))
    weighted = between(np.tensordot(np.square(1 - pooling.fractions), noise, 1))
    kept = (1 - pooling.fractions @ pooling.fractions) ** 2
    return 2 * products / kept, 4 * between(signal) * weighted / kept


def _general(pooling: Pooling, noise: np.ndarray, signal: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the three terms for the contrasts in the rows of c."""
    lengths = np.square(c).sum(axis=1)
    c = c / np.sqrt(lengths)[:, None]
    X = pooling.solve(c[:, :, None] * c[:, None], _TOLERANCE)
    within, total, exposure = np.zeros(len(c)), np.zeros_like(X), np.zeros_like(X)
    for V, rest in zip(noise, np.eye(len(signal)) - pooling.shares, strict=True):
        XV = X @ V
        total += XV
        within += np.einsum("kij,kji->k", XV, XV)
        exposure += rest @ (XV @ X) @ rest
    from_noise = np.einsum("kij,kji->k", total, total) - within
    from_signal = np.einsum("kij,ij->k", exposure, signal)
    # The same for the signal without its part along c.
    along, pull = np.einsum("kij,kj->ki", exposure, c), c @ signal
    own = 2 * np.vecdot(along, pull) - np.vecdot(along, c) * np.vecdot(pull, c)
    return np.array([2 * from_noise, 4 * from_signal, 4 * (from_signal - own)]) * lengths**2
