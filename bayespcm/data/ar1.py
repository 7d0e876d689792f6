"""First-order autoregressive noise: rows of a run that are k apart correlate by ``ρ^k``."""

from functools import cached_property
from math import log1p, sqrt
from typing import Any

import numpy as np
import scipy

from bayespcm.data.projection import column_space, residual


class Succession:
    """Which rows follow each other. The noise starts afresh in every run.

    Parameters
    ----------
    run : (n_rows,) int array
        The rows of a run follow each other in the order given.
    """

    def __init__(self, run: np.ndarray) -> None:
        self._run, self._order = run, np.argsort(run, kind="stable")
        linked = np.diff(run[self._order]) == 0
        self._pairs = self._order[1:][linked], self._order[:-1][linked]
        self.n_links = int(linked.sum())

    @cached_property
    def lags(self) -> np.ndarray:
        """How far apart two rows lie among those of their run; 0 for different runs."""
        place = np.argsort(self._order)
        return (self._run[:, None] == self._run) * np.abs(place[:, None] - place)

    @cached_property
    def terms(self) -> tuple[Any, ...]:
        """Three sparse matrices, whose sum by `precision_weights` is the inverse correlation."""
        neighbours = self._previous + self._previous.T
        inner = scipy.sparse.diags_array(neighbours.sum(axis=1) - 1, format="csr")
        return scipy.sparse.eye_array(len(self._run), format="csr"), neighbours, inner

    def whitener(self, rho: float) -> Any:
        """Return the sparse, causal W that makes the noise white."""
        gains = np.where(self._previous.sum(axis=1) > 0, 1 / sqrt(1 - rho**2), 1.0)
        return scipy.sparse.diags_array(gains, format="csr") @ (
            self.terms[0] - rho * self._previous
        )

    def logdet(self, rho: float) -> tuple[float, float]:
        """Return the log determinant of the correlations, and its slope by ρ."""
        return self.n_links * log1p(-rho * rho), -2 * self.n_links * rho / (1 - rho * rho)

    def estimate(
        self, Y: np.ndarray, X: np.ndarray, most: float, tolerance: float, pooled: bool = False
    ) -> float:
        """Return the ρ within ±`most` that maximises the restricted likelihood of ``Y = X B + E``.

        Each channel has a variance of its own, unless they are `pooled`. The autocorrelation of the
        residuals would not do: a regressor per trial removes most slow noise, and pulls that
        estimate far below the truth.
        """
        noise = residual(Y, Q := column_space(X))
        size = np.linalg.norm(noise, axis=0)
        noisy = size > 1e-10 * np.linalg.norm(Y, axis=0)
        if not noisy.any() or len(Y) - Q.shape[1] < 2 or not self.n_links:
            return 0.0
        noise = noise[:, noisy] / (size.max() if pooled else size[noisy])
        moved = [term @ Q for term in self.terms]
        grams, cross = (np.array([each.T @ other for each in moved]) for other in (Q, noise))
        squares = np.array([np.einsum("ij,ij->j", noise, term @ noise) for term in self.terms])

        def deviance(rho: float) -> float:
            weights = precision_weights(rho)[0]
            root = np.linalg.cholesky(np.tensordot(weights, grams, 1))
            fitted = scipy.linalg.solve_triangular(
                root, np.tensordot(weights, cross, 1), lower=True
            )
            rss = weights @ squares - np.square(fitted).sum(axis=0)
            log_det = 2 * np.log(root.diagonal()).sum() + self.logdet(rho)[0]
            return log_det + (len(Y) - len(root)) * np.log(rss.mean() if pooled else rss).mean()

        limits = {"bounds": (-most, most), "options": {"xatol": tolerance}}
        return float(scipy.optimize.minimize_scalar(deviance, **limits).x)

    @cached_property
    def _previous(self) -> Any:
        shape = (len(self._run),) * 2
        return scipy.sparse.csr_array((np.ones(self.n_links), self._pairs), shape=shape)


def precision_weights(rho: float) -> np.ndarray:
    """Return the weights of the three terms of the precision, and below them their slopes by ρ."""
    gain = 1 / (1 - rho * rho)
    rise = 2 * rho * gain * gain
    return np.array(
        [[gain, -rho * gain, rho * rho * gain], [rise, -(1 + rho * rho) * gain * gain, rise]]
    )
