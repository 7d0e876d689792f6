"""Identity, isotropic, diagonal and dense covariances."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from bayespcm.data.checks import as_matrix, as_symmetric
from bayespcm.matnormal.covariances.base import Covariance, Scaled
from bayespcm.support.messages import check_count, listed

# A row whose part of variance beyond the earlier rows is smaller repeats them, up to rounding.
_REDUNDANT = 1e-14


class Identity(Covariance):
    """Independent noise of variance 1: ``Σ = I``. It has no parameters.

    Parameters
    ----------
    size : int
        The number of rows, and of columns.

    Examples
    --------
    >>> from bayespcm import matnormal
    >>> matnormal.Identity(2).dense()
    array([[1., 0.],
           [0., 1.]])
    """

    _is_diagonal = True

    def __init__(self, size: int) -> None:
        check_count("size", size)
        self.size = int(size)

    def diagonal(self) -> np.ndarray:
        return np.ones(self.size)

    def logdet(self) -> float:
        return 0.0

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return X.copy(order="K")

    _multiply = _whiten = _solve

    def _scaled(self, factor: float) -> Covariance:
        return Isotropic(self.size, factor)


class Isotropic(Scaled):
    """Independent noise of one variance: ``Σ = variance · I``. Its parameter is the log variance.

    Parameters
    ----------
    size : int
        The number of rows, and of columns.
    variance : float
        The variance of every row.

    Examples
    --------
    >>> from bayespcm import matnormal
    >>> matnormal.Isotropic(2, variance=3).dense()
    array([[3., 0.],
           [0., 3.]])
    """

    def __init__(self, size: int, variance: float = 1.0) -> None:
        super().__init__(Identity(size), variance)

    def _like(self, base: Covariance, variance: float) -> Covariance:
        return Isotropic(self.size, variance)


class Diagonal(Covariance):
    """Independent noise with a variance for each row. Its parameters are the log variances.

    Parameters
    ----------
    variances : (size,) array
        The diagonal of Σ. All must be positive.

    Examples
    --------
    >>> from bayespcm import matnormal
    >>> matnormal.Diagonal([1, 4]).dense()
    array([[1., 0.],
           [0., 4.]])
    """

    _has_scale = _is_diagonal = True

    def __init__(self, variances: ArrayLike) -> None:
        if np.ndim(variances) != 1:
            raise ValueError(f"variances has shape {np.shape(variances)}. Give a vector.")
        self._column = as_matrix(variances, "variances", allow_vector=True)
        self.variances, self.size = self._column[:, 0], len(self._column)
        if len(bad := np.flatnonzero(self.variances <= 0)):
            raise ValueError(
                f"Variance {listed(bad)} (counted from 0) is not positive. Leave out those entries."
            )

    @property
    def parameters(self) -> np.ndarray:
        return np.log(self.variances)

    def diagonal(self) -> np.ndarray:
        return self.variances.copy()

    def logdet(self) -> float:
        return float(self.parameters.sum())

    def logdet_gradient(self) -> np.ndarray:
        return np.ones(self.size)

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return X / self._column

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return X * self._column

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return X / np.sqrt(self._column)

    def _with(self, parameters: np.ndarray) -> Covariance:
        return Diagonal(np.exp(parameters))

    def _trace_gradient(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return self.variances * np.einsum("ij,ij->i", A, B)

    def _scaled(self, factor: float) -> Covariance:
        return Diagonal(self.variances * factor)

    def _refit(self, X: np.ndarray, count: float) -> Covariance:
        return Diagonal(np.einsum("ij,ij->i", X, X) / count)


class Known(Covariance):
    """A given matrix, without parameters. Every array that stands for a covariance becomes one."""

    def __init__(self, matrix: ArrayLike, what: str = "The covariance") -> None:
        self.matrix = as_symmetric(matrix, what)
        self.size = len(self.matrix)
        self._root, failed = linalg.lapack.dpotrf(self.matrix, lower=True, clean=True)
        if failed or (self._root.diagonal() ** 2 < _REDUNDANT * self.matrix.diagonal()).any():
            raise ValueError(
                f"{what} is not positive definite. Remove redundant rows, or shrink it towards its "
                "diagonal."
            )

    def dense(self) -> np.ndarray:
        return self.matrix.copy()

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal().copy()

    def logdet(self) -> float:
        return float(2 * np.log(self._root.diagonal()).sum())

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return linalg.cho_solve((self._root, True), X, check_finite=False)

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return self.matrix @ X

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self._root, X, lower=True, check_finite=False)


class Unconstrained(Known):
    """Any positive definite matrix, ``Σ = L L'``.

    Its parameters are the lower triangle of L by rows, with the diagonal on the log scale.

    Parameters
    ----------
    matrix : (size, size) array
        Σ itself.

    Examples
    --------
    >>> from bayespcm import matnormal
    >>> matnormal.Unconstrained([[2, 1], [1, 2]]).solve([3, 3]).round(2)
    array([1., 1.])
    """

    _has_scale = True

    def __init__(self, matrix: ArrayLike) -> None:
        super().__init__(matrix)

    @property
    def parameters(self) -> np.ndarray:
        root = self._root.copy()
        np.fill_diagonal(root, np.log(root.diagonal()))
        return root[np.tril_indices(self.size)]

    def logdet_gradient(self) -> np.ndarray:
        return 2 * np.eye(self.size)[np.tril_indices(self.size)]

    def _with(self, parameters: np.ndarray) -> Covariance:
        root = np.zeros((self.size, self.size))
        root[np.tril_indices(self.size)] = parameters
        np.fill_diagonal(root, np.exp(root.diagonal()))
        return Unconstrained(root @ root.T)

    def _trace_gradient(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        outer = A @ B.T
        slope = (outer + outer.T) @ self._root
        np.fill_diagonal(slope, slope.diagonal() * self._root.diagonal())
        return slope[np.tril_indices(self.size)]

    def _scaled(self, factor: float) -> Covariance:
        return Unconstrained(self.matrix * factor)

    def _refit(self, X: np.ndarray, count: float) -> Covariance:
        try:
            return Unconstrained(X @ X.T / count)
        except ValueError:
            raise ValueError(
                f"The data do not determine an unconstrained covariance of size {self.size}: there "
                "are too few observations, or some channels repeat others. Choose a structured one."
            ) from None


def as_covariance(value: Any, what: str, size: int | None = None) -> Covariance:
    """Accept a covariance or an array, and check its size."""
    cov = value if isinstance(value, Covariance) else Known(value, what)
    if size is not None and cov.size != size:
        raise ValueError(
            f"{what} has size {cov.size}, where the data need {size}. Rows are observations and "
            "columns are channels; check that nothing is transposed."
        )
    return cov
