"""Each trial's class or value, given all the estimates of its run."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax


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
    def fit(cls, scores: np.ndarray, T: np.ndarray, one: np.ndarray, raw: np.ndarray) -> "Forward":
        """Regress whitened scores on whitened targets; `raw` holds the targets as they are."""
        mean, cov = raw.mean(axis=0), np.atleast_2d(np.cov(raw.T, bias=True))
        spread = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
        design = np.column_stack([one, (T - np.outer(one, mean)) / spread])
        coef, _, rank, _ = np.linalg.lstsq(design, scores, rcond=1e-9)
        B, noise = coef[1:] / spread[:, None], scores - design @ coef
        centred = scores - np.outer(one, coef[0])
        lengths = np.linalg.norm(centred, axis=0)
        lengths[lengths == 0] = np.inf
        # Class scores sum to 1, so one direction is empty; and data may be free of noise.
        total, vectors = np.linalg.eigh((centred / lengths).T @ (centred / lengths))
        span = (vectors / np.sqrt(np.abs(total) + 1e-300))[:, total > 1e-10] / lengths[:, None]
        values, vectors = np.linalg.eigh((noise @ span).T @ (noise @ span))
        white = span @ vectors * np.sqrt(max(len(T) - rank, 1) / np.maximum(values, 1e-9))
        axes = white @ np.linalg.eigh((B @ white).T @ cov @ (B @ white))[1]
        return cls(coef[0], axes, B @ axes, mean, cov)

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
