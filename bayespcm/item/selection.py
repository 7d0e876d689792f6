"""Channel selection by crossvalidated log model evidence, on whitened rows."""

from math import log, pi

import numpy as np
from scipy.special import gammaln, logsumexp


def best_channels(
    X: np.ndarray, T: np.ndarray, one: np.ndarray, folds: np.ndarray, count: int
) -> np.ndarray:
    """Return the `count` channels with most evidence for any single column of T, in order."""
    if count >= X.shape[1]:
        return np.arange(X.shape[1])
    null, *single = crossvalidated_evidence(X, T, one, folds)
    family = logsumexp(single, axis=0) - log(len(single)) - null
    return np.sort(np.argsort(-family, kind="stable")[:count])


def crossvalidated_evidence(
    X: np.ndarray, T: np.ndarray, one: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """Sum, over folds, the log predictive density of each channel given the other folds.

    The (1 + n_columns, n_channels) result is for `one` alone, then for `one` with each column of
    T. A model is ``x = T β + white noise``, with a flat prior on β and Jeffreys' prior on the
    precision. A regressor that the other folds lack is left out for that fold.
    """
    D = np.column_stack([one, T])
    D = D / np.where(D.any(axis=0), np.linalg.norm(D, axis=0), 1)
    rows = [folds == fold for fold in np.unique(folds)]
    parts = [(D[r].T @ D[r], D[r].T @ X[r], np.square(X[r]).sum(axis=0), r.sum()) for r in rows]
    each = [np.array(part) for part in zip(*parts, strict=True)]
    whole = [part.sum(axis=0, keepdims=True) for part in each]
    (after, _), (before, known) = _log_masses(*whole), _log_masses(*map(np.subtract, whole, each))
    predictive = after - before
    return np.where(known, predictive, predictive[:, :1]).sum(axis=0) - len(X) / 2 * log(2 * pi)


def _log_masses(
    gram: np.ndarray, cross: np.ndarray, squares: np.ndarray, n: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (n_sets, n_models, n_channels) log masses, and which models the rows determine."""
    first, slope = gram[:, :1, :1], gram[:, :, :1] / gram[:, :1, :1]
    spread = np.einsum("fii->fi", gram)[:, :, None] - slope**2 * first
    known = spread > 1e-10
    spread = np.where(known, spread, 1.0)
    explained = (
        np.square(cross[:, :1]) / first + known * np.square(cross - slope * cross[:, :1]) / spread
    )
    rate = np.maximum(squares[:, None] - explained, 1e-14 * squares[:, None] + 1e-300) / 2
    half = n[:, None, None] / 2
    return gammaln(half) - half * np.log(rate) - np.log(first * spread) / 2, known
