"""The population's r, from each dataset's variances u and v of the two sets and their covariance c.

r is the mean of c over the mean of ``√(u v)``. The r of the mean G would fall below 1 wherever
people differ in which set is the stronger, and the mean of their own ratios is biased by noise.
All arrays have the axes (n_datasets, n_sets), after an axis of items if they have one.
"""

from typing import NamedTuple

import numpy as np

from bayespcm.populations.people import person_weights, plain_means

# A group's signal is too uncertain to divide by if its relative standard error is above this.
_UNCERTAIN = 0.35


class Correlated(NamedTuple):
    """What each dataset adds to the answers about r. NaN where the data cannot tell."""

    own: np.ndarray  # the plain ratio, which noise biases
    parts: np.ndarray  # their mean over people is r
    compared: np.ndarray  # the same, if every group has signal enough for effects on r
    covariance: np.ndarray
    unshared: np.ndarray  # has the mean 0 if r is 1 or -1 in everyone, and otherwise above it


def correlated(
    triples: np.ndarray, errors: np.ndarray, predictors: np.ndarray, person: np.ndarray
) -> Correlated:
    """Infer r from u, v and c, as (3, n_items, ...), and their (3, 3, n_items, ...) errors."""
    triples = np.where(np.isnan(triples).any(axis=(0, 1)), np.nan, triples)
    u, v, c = triples
    own = c.sum(axis=0) / np.sqrt(np.where((u > 0) & (v > 0), u * v, np.nan)).sum(axis=0)
    columns = np.array([u.sum(axis=0), v.sum(axis=0), *u, *v])
    means = plain_means(np.hstack(list(columns)), person)
    mean, lower = (x.reshape(len(columns), -1) for x in (means.mean, means.interval(0.99)[0]))
    shown = (lower[:2] > 0).all(axis=0) & (mean[2:] > 0).all(axis=0)
    mean = np.where(shown, mean, np.nan)

    groups = _Groups(predictors, person, np.isfinite(u[0, :, 0]))
    (U, sure_u), (V, sure_v) = (groups.relative(columns[k] / mean[k]) for k in range(2))
    sure = sure_u & sure_v
    balance = np.sqrt(mean[2 + len(u) :] / mean[2 : 2 + len(u)])[:, None]
    size = _sizes(u, v, errors, balance * np.where(sure, np.sqrt(V / U), 1)).sum(axis=0)
    typical = groups.mean(size)
    relative, sure_size = groups.relative(size / np.where(typical > 0, typical, np.nan))
    sure &= sure_size
    expected = np.where(typical > 0, typical, np.nan) * np.where(sure, relative, 1)
    parts = groups.ratio_parts(c.sum(axis=0) / expected, size / expected, sure)
    compared = np.where(sure, parts, np.nan)
    return Correlated(own.clip(-1, 1), parts, compared, c.sum(axis=0), _unshared(triples, errors))


def _sizes(u: np.ndarray, v: np.ndarray, errors: np.ndarray, balance: np.ndarray) -> np.ndarray:
    """Estimate ``√(u v)`` so that noise cancels in its mean. `balance` is a typical ``√(v / u)``.

    It equals ``√(s² − d²)``, with the mean s and half the difference d of the balanced variances.
    s is unbiased, and so is d² once its error variance is taken off. Where s is little more than
    its own error the root would be biased, and d counts for less.
    """
    s, d = (u * balance + v / balance) / 2, (u * balance - v / balance) / 2
    apart, shared = (errors[0, 0] * balance**2 + errors[1, 1] / balance**2) / 4, errors[0, 1] / 2
    uneven = np.nan_to_num(d**2 - (apart - shared))
    square = np.maximum(s, 0) ** 2 + 2 * _typical(apart + shared)
    return s - np.sqrt(square) + np.sqrt(np.maximum(square - uneven, 0))


def _unshared(triples: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the unbiased ``u v − c²``, relative to the dataset's own size."""
    u, v, c = triples
    found = (u * v - c**2 - errors[0, 1] + errors[2, 2]).sum(axis=0)
    # Dividing by sizes that are mostly noise would cost power, so small ones are raised well.
    sizes = [np.maximum(x, 0) ** 2 + 30 * _typical(errors[k, k]) for k, x in enumerate((u, v))]
    size = np.sqrt(sizes[0] * sizes[1]).sum(axis=0)
    # Data without noise leave rounding error, which must not pass for a consistent gap.
    return np.where(np.abs(found) < 1e-9 * size, 0, found) / np.where(size > 0, size, 1)


def _typical(variances: np.ndarray) -> np.ndarray:
    """Average error variances over the datasets, since each one's own estimate is noisy."""
    known = np.isfinite(variances)
    sums = np.where(known, variances, 0).sum(axis=-2, keepdims=True)
    return np.maximum(sums, 0) / np.maximum(known.sum(axis=-2, keepdims=True), 1)


class _Groups:
    """Regressions on the predictors, in which the people who have values count equally."""

    def __init__(self, predictors: np.ndarray, person: np.ndarray, known: np.ndarray) -> None:
        self._known, self._weights = known[:, None], np.zeros(len(known))
        self._weights[known] = person_weights(person[known])
        # Columns that are orthonormal under those weights, of which the first is constant.
        X = predictors - self._weights @ predictors
        X = X / np.abs(X).max(axis=0).clip(1e-300)
        values, vectors = np.linalg.eigh(X.T * self._weights @ X)
        kept = values > 1e-12
        self._X = np.c_[np.ones(len(X)), X @ vectors[:, kept] / np.sqrt(values[kept])]

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self._weights @ np.where(self._known, values, 0)

    def relative(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit values with the mean 1 by a positive curve, and say in which sets it is precise."""
        X, logs = self._X, np.zeros(values.shape)
        if X.shape[1] == 1:
            return np.exp(logs), np.ones(values.shape[1], dtype=bool)
        values, solver = np.nan_to_num(values, nan=1.0), X.T * self._weights
        for _ in range(30):
            misfit = values * np.exp(-logs) - 1
            step = X @ (solver @ misfit)
            largest = np.abs(step).max(axis=0)
            logs = (logs + step / np.maximum(largest, 1)).clip(-20, 20)
            if largest.max() < 1e-8:
                break
        spread = np.einsum("ps,qs,st->tpq", solver, solver, misfit**2)
        errors = np.einsum("sp,tpq,sq->st", X, spread, X).max(axis=0)
        return np.exp(logs), (largest < 1e-3) & (errors < _UNCERTAIN**2)

    def ratio_parts(self, above: np.ndarray, below: np.ndarray, sure: np.ndarray) -> np.ndarray:
        """Return each dataset's fitted ratio plus its error, so that their regression is that fit.

        Both arrays are relative to the fitted `below`. Where that is not `sure`, one ratio is
        fitted.
        """
        X, solver = self._X, self._X.T * self._weights
        ratio = np.tile(self.mean(above) / self.mean(below), (len(X), 1))
        if X.shape[1] > 1 and (sets := sure & np.isfinite(ratio[0])).any():
            a, b = (np.nan_to_num(each[:, sets]) for each in (above, below))
            matrices = np.einsum("ps,st,sq->tpq", solver, b, X)
            ratio[:, sets] = X @ (np.linalg.pinv(matrices) @ (solver @ a).T[..., None])[..., 0].T
        return ratio + above - ratio * below
