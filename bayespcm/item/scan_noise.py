"""The noise of a run across its scans: AR(1), white, or a covariance that is given."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg, optimize

from bayespcm.data.ar1 import Succession, precision_weights
from bayespcm.data.checks import as_symmetric
from bayespcm.data.projection import column_space, residual
from bayespcm.support.messages import check_choice

# With 200 scans this many channels give ρ a standard error of about 0.003.
_MOST_CHANNELS = 1000
_LARGEST_RHO = 0.95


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
            self.rho = estimate_rho(Y, X) if scan_cov == "ar1" else 0.0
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


def estimate_rho(Y: np.ndarray, X: np.ndarray) -> float:
    """Maximise the restricted likelihood of one ρ, with a variance of its own for each channel.

    The autocorrelation of the residuals would not do: a regressor per trial removes most slow
    noise, and pulls that estimate far below the truth.
    """
    varying = np.flatnonzero((Y[:: max(len(Y) // 8, 1)] != Y[0]).any(axis=0))
    Y, Q = Y[:, varying[:: max(-(-len(varying) // _MOST_CHANNELS), 1)]], column_space(X)
    noise = residual(Y, Q)
    size = np.linalg.norm(noise, axis=0)
    noisy = size > 1e-10 * np.linalg.norm(Y, axis=0)
    if not noisy.any() or len(Y) - Q.shape[1] < 2:
        return 0.0
    noise = noise[:, noisy] / size[noisy]
    scans = Succession(np.zeros(len(Y), int))
    moved = [term @ Q for term in scans.terms]
    grams, cross = (np.array([each.T @ other for each in moved]) for other in (Q, noise))
    squares = np.array([np.einsum("ij,ij->j", noise, term @ noise) for term in scans.terms])

    def deviance(rho: float) -> float:
        weights = precision_weights(rho)[0]
        root = np.linalg.cholesky(np.tensordot(weights, grams, 1))
        fitted = linalg.solve_triangular(root, np.tensordot(weights, cross, 1), lower=True)
        rss = weights @ squares - np.square(fitted).sum(axis=0)
        log_det = 2 * np.log(root.diagonal()).sum() + scans.logdet(rho)[0]
        return log_det + (len(Y) - len(root)) * np.log(rss).mean()

    bounds = (-_LARGEST_RHO, _LARGEST_RHO)
    return float(optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-4}).x)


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
