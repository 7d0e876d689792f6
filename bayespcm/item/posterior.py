"""The decoders' fitted mappings from patterns to targets."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

# Penalties to try, relative to the mean variance along a direction of the data.
PENALTIES = 10.0 ** np.arange(2, -3.1, -0.5)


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
        design = np.column_stack([one, (T - np.outer(one, mean)) @ to_plain])
        inverse, freedom = np.linalg.pinv(design), max(len(T) - design.shape[1], 1)
        coef = inverse @ scores
        B, left = coef[1:] @ span, (scores - design @ coef) @ span
        noise = left.T @ left / freedom
        if shrink and len(B) > 1:
            B, noise = _shrunk(B, noise, np.square(inverse[1:]).sum() * noise.trace(), freedom)
        values, vectors = np.linalg.eigh(noise)
        white = vectors / np.sqrt(np.maximum(values, 1e-12))
        axes = white @ np.linalg.eigh((B @ white).T @ B @ white)[1]
        return cls(coef[0], span @ axes, to_plain @ B @ axes, mean, cov)

    def evidence(self, scores: np.ndarray, precision: tuple) -> tuple[np.ndarray, np.ndarray]:
        """Return each trial's estimate of its own ``(t − mean) B``, and the precision of that.

        The other trials' signals are integrated out as normal, with the moments of the targets.
        `precision` holds the eigenvalues and eigenvectors of C.
        """
        values, vectors = precision
        y, signal = (scores - self.offset) @ self.axes, ((self.cov @ self.B) * self.B).sum(axis=0)
        inverse = 1 / (values[:, None] + signal)
        diagonal = np.square(vectors) @ inverse
        # 1 − signal · diagonal, without the cancellation that a strong signal would cause.
        rest = np.square(vectors) @ (values[:, None] * inverse)
        return vectors @ (inverse * (vectors.T @ y)) / diagonal, diagonal / rest

    def probabilities(self, scores: np.ndarray, precision: tuple) -> np.ndarray:
        """Return the (n_trials, n_classes) posterior, with the training shares as the prior."""
        estimate, weight = self.evidence(scores, precision)
        gaps = estimate[:, None] - (self.B - self.mean @ self.B)
        with np.errstate(divide="ignore"):
            prior = np.log(self.mean)
        return softmax(prior - (np.square(gaps) * weight[:, None]).sum(axis=2) / 2, axis=1)

    def expectations(self, scores: np.ndarray, precision: tuple) -> np.ndarray:
        """Return the (n_trials, n_outputs) posterior means of continuous targets."""
        estimate, weight = self.evidence(scores, precision)
        signal = ((self.cov @ self.B) * self.B).sum(axis=0)
        return self.mean + (estimate * weight / (1 + signal * weight)) @ (self.cov @ self.B).T


def _span(centred: np.ndarray) -> np.ndarray:
    """Return coordinates of unit variance for the directions in which the scores vary."""
    lengths = np.linalg.norm(centred, axis=0)
    lengths[lengths == 0] = np.inf
    values, vectors = np.linalg.eigh((centred / lengths).T @ (centred / lengths))
    kept = values > 1e-10
    return vectors[:, kept] * np.sqrt(len(centred) / values[kept]) / lengths[:, None]


def _shrunk(B: np.ndarray, noise: np.ndarray, error: float, freedom: int) -> list[np.ndarray]:
    """Move both towards multiples of the identity, by the share of their spread that is error.

    `error` is the expected sum of squared errors of B; that of the noise is a Wishart's.
    """
    errors = error, (noise.trace() ** 2 + np.square(noise).sum()) / freedom
    result = []
    for matrix, expected in zip((B, noise), errors, strict=True):
        target = np.eye(len(matrix)) * matrix.trace() / len(matrix)
        share = min(expected / max(np.square(matrix - target).sum(), 1e-300), 1.0)
        result.append(matrix + share * (target - matrix))
    return result


class Backward:
    """One decomposition that serves every penalty. The intercept `one` is never penalised.

    Channels are scaled to equal variance, and the penalty is `alpha` times the mean of the squared
    singular values, so neither the units nor the number of channels change its meaning.
    """

    def __init__(self, X: np.ndarray, T: np.ndarray, one: np.ndarray) -> None:
        self.T, self._unit = T, one / np.linalg.norm(one)
        self._means = one @ X / (one @ one), one @ T / (one @ one)
        centred = X - np.outer(one, self._means[0])
        lengths = np.linalg.norm(centred, axis=0)
        self._scale = np.where(lengths > 1e-12 * np.linalg.norm(X, axis=0), lengths, np.inf)
        self._X = centred = centred / self._scale
        wide = X.shape[1] >= len(X)
        values, vectors = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
        kept = values > 1e-11 * values[-1]
        self._values, vectors = values[kept], vectors[:, kept]
        self._left = vectors if wide else centred @ vectors / np.sqrt(self._values)
        self._size = self._values.mean() if kept.any() else 1.0
        self._projected = self._left.T @ (T - np.outer(one, self._means[1]))

    def weights(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Return W for the channels, and for the intercept."""
        dual = self._left @ (self._projected / (self._values + alpha * self._size)[:, None])
        W = self._X.T @ dual / self._scale[:, None]
        return W, self._means[1] - self._means[0] @ W

    def out_of_fold(self, alphas: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Return (n_alphas, n_rows, n_outputs) predictions of each fold from the others.

        With the hat matrix H, the held-out error of a block is ``(I − H_jj)⁻¹`` times its residual.
        """
        basis = np.column_stack([self._unit, self._left])
        kept = self._values / (self._values + alphas[:, None] * self._size)
        kept = np.column_stack([np.ones(len(alphas)), kept])
        left = self.T - basis @ (kept[:, :, None] * (basis.T @ self.T))
        predicted = np.empty(left.shape)
        for fold in np.unique(folds):
            rows = folds == fold
            hat = basis[rows] * kept[:, None] @ basis[rows].T
            predicted[:, rows] = self.T[rows] - np.linalg.solve(
                np.eye(rows.sum()) - hat, left[:, rows]
            )
        return predicted
