"""The variance of crossvalidated distances, on bare arrays.

Everything is in the coordinates of a `Pooling`. The distance of the contrast c is
``<X, Σ_{m≠n} b_m b_n'> / P``, where X solves the pooling equations for ``c c'``. With V_m the
covariance of b_m, two distances have the covariance

    2 τ Σ_{m≠n} tr(X V_m X₂ V_n) + 4 Σ_m tr(X V_m X₂ (I − P_m) G* (I − P_m))

where ``τ = tr(Σ_P²) / P²`` and ``G* = U Σ_P U' / P²``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespcm.data.geometry import pair_distances, pairs
from bayespcm.data.second_moment import Pooling
from bayespcm.messages import warn
from bayespcm.progress import with_progress

# The entries in a stack of matrices X that is solved for at once.
_BATCH = 2**18
_TOLERANCE = 1e-7
# Above this many conditions, solving for every pair takes many minutes.
_MANY_CONDITIONS = 150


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
