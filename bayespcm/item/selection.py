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
    null = crossvalidated_evidence(X, one[:, None], folds)
    single = [crossvalidated_evidence(X, np.column_stack([one, t]), folds) for t in T.T]
    family = logsumexp(single, axis=0) - log(len(single)) - null
    return np.sort(np.argsort(-np.nan_to_num(family, nan=-np.inf), kind="stable")[:count])


def crossvalidated_evidence(X: np.ndarray, T: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Sum, over folds, the log predictive density of each channel given the other folds.

    The model is ``x = T β + white noise`` with a flat prior on β and Jeffreys' prior on the
    precision. A regressor that the other folds lack is left out for that fold.
    """
    T = T / np.where(T.any(axis=0), np.linalg.norm(T, axis=0), 1)
    gram, cross, squares = T.T @ T, T.T @ X, np.einsum("ij,ij->j", X, X)
    total = np.zeros(X.shape[1])
    for fold in np.unique(folds):
        t, x = T[folds == fold], X[folds == fold]
        rest = gram - t.T @ t
        k = len(gram) if np.linalg.eigvalsh(rest)[0] > 1e-10 else 1
        before = rest[:k, :k], (cross - t.T @ x)[:k], squares - np.einsum("ij,ij->j", x, x)
        total += _log_mass(gram[:k, :k], cross[:k], squares, len(X))
        total -= _log_mass(*before, len(X) - len(x)) + len(x) / 2 * log(2 * pi)
    return total


def _log_mass(gram: np.ndarray, cross: np.ndarray, squares: np.ndarray, n: int) -> np.ndarray:
    rss = squares - (cross * np.linalg.solve(gram, cross)).sum(axis=0)
    rate = np.maximum(rss, 1e-14 * squares + 1e-300) / 2
    return gammaln(n / 2) - n / 2 * np.log(rate) - np.linalg.slogdet(gram)[1] / 2
