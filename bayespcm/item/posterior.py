"""The decoders' fitted mappings from patterns to targets.

Arrays may have a leading axis of sets of channels, such as spheres, which are fitted apart.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

# Penalties to try, relative to the mean variance along a direction of the data.
PENALTIES = 10.0 ** np.arange(2, -3.1, -0.5)
_LONG_RUN = 500


class Forward(NamedTuple):
    """``scores = T B + offset + noise``, in coordinates where the noise of a row is white.

    Rows of the noise have the covariance C. Rows of T are independent draws.
    """

    offset: np.ndarray  # (n_scores,)
    axes: np.ndarray  # (n_scores, d): to coordinates in which T B is uncorrelated as well
    B: np.ndarray  # (n_outputs, d)
    mean: np.ndarray  # (n_outputs,): of a row of T
    cov: np.ndarray  # (n_outputs, n_outputs)

    @classmethod
    def fit(
        cls, scores: np.ndarray, T: np.ndarray, one: np.ndarray, raw: np.ndarray, *, shrink: bool
    ) -> "Forward":
        """Regress whitened scores on whitened targets; `raw` holds the targets as they are.

        With `shrink`, each score is a prediction of its own target, and the fit is drawn towards
        one gain and one variance for all. That spares accuracy when classes are many.
        """
        mean, cov = raw.mean(axis=0), np.atleast_2d(np.cov(raw.T, bias=True))
        spread = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
        # Indicators of classes sum to 1, so one direction of the targets is empty.
        values, vectors = np.linalg.eigh(cov / np.outer(spread, spread))
        to_plain = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]) / spread[:, None]
        span = to_plain if shrink else _span(scores - np.outer(one, one @ scores / (one @ one)))
        design = np.concatenate([one[..., None], (T - one[..., None] * mean) @ to_plain], axis=-1)
        inverse, freedom = np.linalg.pinv(design), max(len(raw) - design.shape[-1], 1)
        coef = inverse @ scores
        B, left = coef[..., 1:, :] @ span, (scores - design @ coef) @ span
        noise = left.mT @ left / freedom
        if shrink and B.shape[-2] > 1:
            B, noise = _shrunk(B, noise, _squares(inverse[..., 1:, :]) * _trace(noise), freedom)
        values, vectors = np.linalg.eigh(noise)
        white = vectors / np.sqrt(np.maximum(values, 1e-12))[..., None, :]
        axes = white @ np.linalg.eigh((B @ white).mT @ B @ white)[1]
        return cls(coef[..., 0, :], span @ axes, to_plain @ B @ axes, mean, cov)

    def evidence(self, scores: np.ndarray, precision: tuple) -> tuple[np.ndarray, np.ndarray]:
        """Return each trial's estimate of its own ``(t − mean) B``, and the precision of that.

        The other trials' signals are integrated out as normal, with the moments of the targets.
        `precision` holds the eigenvalues and eigenvectors of C.
        """
        values, vectors = precision
        y = (scores - self.offset[..., None, :]) @ self.axes
        inverse = 1 / (values[..., None] + self._signal)
        diagonal = np.square(vectors) @ inverse
        # 1 − signal · diagonal, without the cancellation that a strong signal would cause.
        rest = np.square(vectors) @ (values[..., None] * inverse)
        return vectors @ (inverse * (vectors.T @ y)) / diagonal, diagonal / rest

    def probabilities(self, scores: np.ndarray, precision: tuple) -> np.ndarray:
        """Return the (n_trials, n_classes) posterior, with the training shares as the prior."""
        estimate, weight = self.evidence(scores, precision)
        gaps = estimate[..., None, :] - (self.B - self.mean[None] @ self.B)[..., None, :, :]
        with np.errstate(divide="ignore"):
            prior = np.log(self.mean)
        return softmax(prior - np.vecdot(np.square(gaps), weight[..., None, :]) / 2, axis=-1)

    def expectations(self, scores: np.ndarray, precision: tuple) -> np.ndarray:
        """Return the (n_trials, n_outputs) posterior means of continuous targets."""
        estimate, weight = self.evidence(scores, precision)
        shrunk = estimate * weight / (1 + self._signal * weight)
        return self.mean + shrunk @ (self.cov @ self.B).mT

    @property
    def _signal(self) -> np.ndarray:
        return ((self.cov @ self.B) * self.B).sum(axis=-2, keepdims=True)


def _squares(matrices: np.ndarray) -> np.ndarray:
    return np.square(matrices).sum(axis=(-2, -1), keepdims=True)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...ii", matrices)[..., None, None]


def _span(centred: np.ndarray) -> np.ndarray:
    """Return coordinates of unit variance for the directions in which the scores vary."""
    lengths = np.linalg.norm(centred, axis=0)
    lengths[lengths == 0] = np.inf
    values, vectors = np.linalg.eigh((centred / lengths).T @ (centred / lengths))
    kept = values > 1e-10
    return vectors[:, kept] * np.sqrt(len(centred) / values[kept]) / lengths[:, None]


def _shrunk(B: np.ndarray, noise: np.ndarray, error: np.ndarray, freedom: int) -> list[np.ndarray]:
    """Move both towards multiples of the identity, by the share of their spread that is error.

    `error` is the expected sum of squared errors of B; that of the noise is a Wishart's.
    """
    errors = error, (_trace(noise) ** 2 + _squares(noise)) / freedom
    result = []
    for matrix, expected in zip((B, noise), errors, strict=True):
        target = np.eye(matrix.shape[-1]) * _trace(matrix) / matrix.shape[-1]
        share = expected / np.maximum(_squares(matrix - target), expected + 1e-300)
        result.append(matrix + share * (target - matrix))
    return result


class Backward:
    """One decomposition that serves every penalty. The intercept `one` is never penalised.

    Channels are scaled to equal variance, and the penalty is `alpha` times the mean of the squared
    singular values, so neither the units nor the number of channels change its meaning.
    """

    def __init__(self, X: np.ndarray, T: np.ndarray, one: np.ndarray) -> None:
        one, length = one[..., None], np.linalg.norm(one, axis=-1)[..., None, None]
        self.T, self._unit = T, one / length
        self._means = one.mT @ X / length**2, one.mT @ T / length**2
        centred = X - one * self._means[0]
        squares = np.einsum("...ij,...ij->...j", centred, centred)[..., None, :]
        varies = squares > 1e-24 * (squares + np.square(self._means[0] * length))
        self._scale = np.where(varies, np.sqrt(squares), np.inf)
        self._X = centred = np.divide(centred, self._scale, out=centred)
        wide = X.shape[-1] >= X.shape[-2]
        values, vectors = np.linalg.eigh(centred @ centred.mT if wide else centred.mT @ centred)
        # Directions without variance keep their place, with vectors of 0.
        kept = values > 1e-11 * values[..., -1:]
        self._values, vectors = np.where(kept, values, 1.0), vectors * kept[..., None, :]
        self._left = vectors if wide else centred @ vectors / np.sqrt(self._values)[..., None, :]
        self._size = (values * kept).sum(-1, keepdims=True) / kept.sum(-1, keepdims=True).clip(1)
        self._projected = self._left.mT @ (T - one * self._means[1])

    def weights(self, alpha: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return W for the channels, and for the intercept."""
        penalised = self._values + np.asarray(alpha)[..., None] * self._size
        W = self._X.mT @ (self._left @ (self._projected / penalised[..., None])) / self._scale.mT
        return W, (self._means[1] - self._means[0] @ W)[..., 0, :]

    def out_of_fold(self, alphas: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Return (..., n_alphas, n_rows, n_outputs) predictions of each fold from the others.

        With the hat matrix H, the held-out error of a block is ``(I − H_jj)⁻¹`` times its residual.
        """
        unit = np.broadcast_to(self._unit, (*self._left.shape[:-1], 1))
        basis, values = np.concatenate([unit, self._left], axis=-1), self._values[..., None, :]
        kept = values / (values + alphas[:, None] * self._size[..., None])
        kept = np.concatenate([np.ones_like(kept[..., :1]), kept], axis=-1)
        projected, T = basis.mT @ self.T, self.T[..., None, :, :]
        predicted = np.empty((*kept.shape[:-1], *T.shape[-2:]))
        # Runs of thousands of trials leave room for only one penalty at a time.
        step = len(alphas) if np.bincount(folds).max() <= _LONG_RUN else 1
        for fold, first in product(np.unique(folds), range(0, len(alphas), step)):
            rows, some = np.flatnonzero(folds == fold), slice(first, first + step)
            own, truth = basis[..., rows, :], T[..., rows, :]
            # One product serves all penalties, and gives both H_jj and the fitted values.
            weighted = (own[..., None, :, :] * kept[..., some, None, :]).reshape(
                *own.shape[:-2], -1, own.shape[-1]
            )
            both = weighted @ np.concatenate([own.mT, projected], axis=-1)
            hat, fitted = np.split(
                both.reshape(*own.shape[:-2], step, len(rows), -1), [len(rows)], axis=-1
            )
            predicted[..., some, rows, :] = truth - np.linalg.solve(
                np.eye(len(rows)) - hat, truth - fitted
            )
        return predicted
