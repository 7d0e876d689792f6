"""The noise of a run across its scans: AR(1), white, or a covariance that is given."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg

from bayespcm.data.ar1 import Succession
from bayespcm.data.checks import as_symmetric
from bayespcm.support.messages import check_choice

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
