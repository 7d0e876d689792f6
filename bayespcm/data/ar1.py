"""Noise over time. Under AR(1), rows of a run that are k apart correlate by ``ρ^k``."""

from functools import cached_property
from math import log1p, sqrt
from numbers import Real
from typing import Any

import numpy as np
import scipy
from scipy import linalg

from bayespcm.data.checks import as_symmetric
from bayespcm.data.projection import column_space, residual
from bayespcm.support.messages import check_choice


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
        cross = cross.reshape(3, -1)
        squares = np.array([np.einsum("ij,ij->j", noise, term @ noise) for term in self.terms])

        def deviance(rho: float) -> float:
            weights = precision_weights(rho)[0]
            root = np.linalg.cholesky(np.tensordot(weights, grams, 1))
            fitted = np.linalg.inv(root) @ (weights @ cross).reshape(len(root), noise.shape[1])
            rss = weights @ squares - np.einsum("ij,ij->j", fitted, fitted)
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


# With 200 scans this many channels give ρ a standard error of about 0.003.
_MOST_CHANNELS = 1000
_LARGEST_RHO, _RHO_TOLERANCE = 0.95, 1e-4


class ScanNoise:
    """A whitening matrix W with ``W V W' = I``.

    Attributes
    ----------
    rho : float or None
        The AR(1) coefficient, unless V was given.
    """

    def __init__(self, scan_cov: Any, Y: np.ndarray, X: np.ndarray, owner: str) -> None:
        self.rho: float | None = None
        if isinstance(scan_cov, str):
            check_choice("scan_cov", scan_cov, ("ar1", "white"))
            self.rho = _rho(Y, X) if scan_cov == "ar1" else 0.0
        elif isinstance(scan_cov, Real):
            if not -1 < scan_cov < 1:  # type: ignore[operator]
                raise ValueError(f"scan_cov is {scan_cov!r}. An AR(1) coefficient lies in (-1, 1).")
            self.rho = float(scan_cov)
        if self.rho is None:
            root = _cholesky(scan_cov, len(Y), owner)
            self._W = linalg.solve_triangular(root, np.eye(len(Y)), lower=True)
        else:
            self._W = Succession(np.zeros(len(Y), int)).whitener(self.rho)

    def whiten(self, X: np.ndarray) -> np.ndarray:
        """Return ``W X``."""
        return self._W @ X

    def before(self, L: np.ndarray) -> np.ndarray:
        """Return ``L W``, which applies to the scans as they are."""
        return L @ self._W


def _rho(Y: np.ndarray, X: np.ndarray) -> float:
    varying = np.flatnonzero((Y[:: max(len(Y) // 8, 1)] != Y[0]).any(axis=0))
    some = Y[:, varying[:: max(-(-len(varying) // _MOST_CHANNELS), 1)]]
    return Succession(np.zeros(len(Y), int)).estimate(some, X, _LARGEST_RHO, _RHO_TOLERANCE)


def _cholesky(scan_cov: Any, n_scans: int, owner: str) -> np.ndarray:
    V = as_symmetric(scan_cov, f"{owner}: scan_cov")
    if len(V) != n_scans:
        raise ValueError(f"{owner}: scan_cov has shape {V.shape}, but there are {n_scans} scans.")
    try:
        return np.linalg.cholesky(V)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{owner}: scan_cov is not positive definite. Give the covariance before any filtering."
        ) from None
