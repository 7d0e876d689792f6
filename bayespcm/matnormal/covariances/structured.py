"""Covariances of noise over time: AR(1) within runs, and any covariance plus one of low rank."""

from copy import copy
from functools import cached_property
from math import atanh, log1p, tanh
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from bayespcm.data.ar1 import Succession, precision_weights
from bayespcm.data.checks import as_matrix
from bayespcm.data.labels import encode
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import as_covariance
from bayespcm.support.messages import check_count

# Fitted coefficients stay this far from ±1, where the covariance is singular.
MOST_RHO = 1 - 1e-9


class AR1(Covariance):
    """Autoregressive noise: ``Σ_ij = ρ^|i − j|`` within a run, and 0 between runs.

    The variance is 1; write ``variance * AR1(...)`` for another. Its parameter is ``artanh ρ``.

    Parameters
    ----------
    size : int
        The number of rows, and of columns.
    rho : float
        The correlation between neighbouring rows, between -1 and 1.
    run : (size,) labels, optional
        The run of each row. The rows of a run follow each other in the order given.

    Examples
    --------
    >>> from bayespcm import matnormal
    >>> matnormal.AR1(3, rho=0.5).dense()
    array([[1.  , 0.5 , 0.25],
           [0.5 , 1.  , 0.5 ],
           [0.25, 0.5 , 1.  ]])
    """

    rho: float
    _rows: Succession

    def __init__(self, size: int, rho: float = 0.0, *, run: Any = None) -> None:
        check_count("size", size)
        self.size = size = int(size)
        if not isinstance(rho, Real) or not -1 < float(rho) < 1:
            raise ValueError(f"rho is {rho!r}. Give a number between -1 and 1, both excluded.")
        self.rho = float(rho)
        codes = np.zeros(size, int) if run is None else encode(run, size, "run")[1]
        self._rows = Succession(codes)

    def __repr__(self) -> str:
        return f"<AR1 covariance of size {self.size}, rho {self.rho:.3g}>"

    @property
    def parameters(self) -> np.ndarray:
        return np.array([atanh(self.rho)])

    def diagonal(self) -> np.ndarray:
        return np.ones(self.size)

    def logdet(self) -> float:
        return self._rows.logdet(self.rho)[0]

    def logdet_gradient(self) -> np.ndarray:
        return np.array([self._rows.logdet(self.rho)[1] * (1 - self.rho**2)])

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return self._precision @ X

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return splu(self._precision.tocsc(), permc_spec="NATURAL").solve(X)

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return self._inverse_root @ X

    def _with(self, parameters: np.ndarray) -> "AR1":
        return self._at(tanh(parameters[0]))

    def _trace_gradient(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        slope = self._combined(precision_weights(self.rho)[1] * (1 - self.rho**2))
        return np.array([-np.vdot(self._multiply(A), slope @ self._multiply(B))])

    def _refit(self, X: np.ndarray, count: float) -> "AR1":
        """The stationary points are the roots of a cubic."""
        if not self._rows.n_links:
            return self
        X = np.ascontiguousarray(X)
        sums = np.array([np.vdot(X, term @ X) for term in self._rows.terms]) / (
            count * self._rows.n_links
        )
        roots = np.roots([2, -sums[1], 2 * (sums[0] + sums[2] - 1), -sums[1]])
        candidates = np.clip(roots.real, -MOST_RHO, MOST_RHO)
        losses = [log1p(-rho * rho) + precision_weights(rho)[0] @ sums for rho in candidates]
        return self._at(candidates[np.argmin(losses)])

    def _at(self, rho: float) -> "AR1":
        other = copy(self)
        other.rho = float(np.clip(rho, -MOST_RHO, MOST_RHO))
        for cached in ("_precision", "_inverse_root"):
            vars(other).pop(cached, None)
        return other

    def _combined(self, weights: np.ndarray) -> sparse.csr_array:
        return sum(weight * term for weight, term in zip(weights, self._rows.terms, strict=True))

    @cached_property
    def _precision(self) -> sparse.csr_array:
        return self._combined(precision_weights(self.rho)[0])

    @cached_property
    def _inverse_root(self) -> sparse.csr_array:
        return self._rows.whitener(self.rho)


class LowRank(Covariance):
    """A covariance plus a few sources that all rows share: ``Σ = base + F F'``.

    Its parameters are those of the base, then F by rows.

    Parameters
    ----------
    base : Covariance or array
        The covariance without the shared sources.
    factor : (size, rank) array
        F, with a column per source. A fit cannot move away from F = 0, so do not start it there.

    Examples
    --------
    >>> from bayespcm import matnormal
    >>> matnormal.LowRank(matnormal.Identity(2), [[1], [2]]).dense()
    array([[2., 2.],
           [2., 5.]])
    """

    def __init__(self, base: Any, factor: ArrayLike) -> None:
        self.factor = as_matrix(factor, "factor", allow_vector=True)
        self.base, self.size = as_covariance(base, "base"), len(self.factor)
        if self.base.size != self.size:
            raise ValueError(
                f"factor has {self.size} rows but base has {self.base.size}. "
                "Give a column per dimension of the update."
            )
        self._has_scale = self.base._has_scale
        white = self.base._whiten(self.factor)
        self._axes, singular, rotation = np.linalg.svd(white, full_matrices=False)
        self._spectrum = singular**2
        # The inverse is that of the base, less the outer product of this.
        self._correction = self.base._solve(self.factor) @ rotation.T / np.sqrt(1 + self._spectrum)

    @property
    def parameters(self) -> np.ndarray:
        return np.r_[self.base.parameters, self.factor.ravel()]

    def diagonal(self) -> np.ndarray:
        return self.base.diagonal() + np.square(self.factor).sum(axis=1)

    def logdet(self) -> float:
        return self.base.logdet() + float(np.log1p(self._spectrum).sum())

    def logdet_gradient(self) -> np.ndarray:
        lost = self.base._trace_gradient(self._correction, self._correction)
        return np.r_[self.base.logdet_gradient() - lost, 2 * self._solve(self.factor).ravel()]

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return self.base._solve(X) - self._correction @ (self._correction.T @ X)

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return self.base._multiply(X) + self.factor @ (self.factor.T @ X)

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        white = self.base._whiten(X)
        white -= self._axes * (1 - 1 / np.sqrt(1 + self._spectrum)) @ (self._axes.T @ white)
        return white

    def _with(self, parameters: np.ndarray) -> Covariance:
        inner, own = np.split(parameters, [len(parameters) - self.factor.size])
        return LowRank(self.base._with(inner), own.reshape(self.factor.shape))

    def _trace_gradient(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        own = A @ (B.T @ self.factor) + B @ (A.T @ self.factor)
        return np.r_[self.base._trace_gradient(A, B), own.ravel()]
