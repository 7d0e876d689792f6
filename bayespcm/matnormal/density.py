"""The matrix-normal density, and the identities that marginalise and condition it."""

from math import log, pi
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayespcm.data.checks import as_matrix
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.kronecker import Kronecker
from bayespcm.matnormal.covariances.plain import as_covariance
from bayespcm.matnormal.covariances.structured import LowRank


def logpdf(Y: ArrayLike, *, row_cov: Any, col_cov: Any, mean: ArrayLike = 0) -> float:
    """Return the log density of ``Y ~ MN(mean, row_cov, col_cov)``, constants included.

    That is the normal density of ``Y.ravel()`` with the covariance ``row_cov ⊗ col_cov``.

    Parameters
    ----------
    Y : (n_rows, n_columns) array
        The data, such as scans by voxels.
    row_cov : Covariance or (n_rows, n_rows) array
        The covariance across rows, such as scans.
    col_cov : Covariance or (n_columns, n_columns) array
        The covariance across columns, such as voxels.
    mean : number or array
        Anything that broadcasts to the shape of Y.

    References
    ----------
    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    >>> import numpy as np
    >>> from bayespcm import matnormal
    >>> Y = np.ones((3, 2))
    >>> round(matnormal.logpdf(Y, row_cov=matnormal.AR1(3, rho=0.5), col_cov=np.eye(2)), 2)
    -6.6
    """
    Y = as_matrix(Y, "Y")
    rows = as_covariance(row_cov, "row_cov", Y.shape[0])
    columns = as_covariance(col_cov, "col_cov", Y.shape[1])
    return log_density(Y - _broadcast(mean, Y.shape), rows, columns)


def log_density(E: np.ndarray, rows: Covariance, columns: Covariance) -> float:
    """Return the log density of deviations from the mean, without checking them."""
    distance = np.square(columns._whiten(rows._whiten(E).T)).sum()
    logdet = columns.size * rows.logdet() + rows.size * columns.logdet()
    return float(-(E.size * log(2 * pi) + logdet + distance) / 2)


class Gradient(NamedTuple):
    """The gradients of a log density: by the mean, and by the parameters of each covariance."""

    mean: np.ndarray
    row_cov: np.ndarray
    col_cov: np.ndarray


class MatrixNormal:
    """A normal distribution of matrices, with one covariance across rows and one across columns.

    `marginal` and `conditional` act on rows. For columns, apply them to `T` and transpose the
    result.

    Parameters
    ----------
    row_cov : Covariance or (n_rows, n_rows) array
        The covariance across rows, such as scans.
    col_cov : Covariance or (n_columns, n_columns) array
        The covariance across columns, such as voxels.
    mean : number or array
        Anything that broadcasts to the shape (n_rows, n_columns).

    Attributes
    ----------
    row_cov, col_cov : Covariance
        The covariances across rows and across columns.
    mean : (n_rows, n_columns) array
        The mean of each entry.

    References
    ----------
    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    What does the first scan say about the next two?

    >>> from bayespcm import matnormal
    >>> noise = matnormal.MatrixNormal(row_cov=matnormal.AR1(3, rho=0.5), col_cov=[[1, 0], [0, 1]])
    >>> noise.conditional([0], [[4, 8]]).mean.round(2)
    array([[2., 4.],
           [1., 2.]])
    """

    def __init__(self, *, row_cov: Any, col_cov: Any, mean: ArrayLike = 0) -> None:
        self.row_cov = as_covariance(row_cov, "row_cov")
        self.col_cov = as_covariance(col_cov, "col_cov")
        self.mean = _broadcast(mean, (self.row_cov.size, self.col_cov.size))

    def __repr__(self) -> str:
        return f"<MatrixNormal: rows {self.row_cov!r}, columns {self.col_cov!r}>"

    @property
    def T(self) -> "MatrixNormal":
        """The distribution of the transpose."""
        return MatrixNormal(row_cov=self.col_cov, col_cov=self.row_cov, mean=self.mean.T)

    def logpdf(self, Y: ArrayLike) -> float:
        """Return the log density of Y."""
        return log_density(_deviations(Y, self.mean), self.row_cov, self.col_cov)

    def gradient(self, Y: ArrayLike) -> Gradient:
        """Return the gradients of `logpdf`, as the fields ``mean``, ``row_cov`` and ``col_cov``."""
        E, rows, columns = _deviations(Y, self.mean), self.row_cov, self.col_cov
        left, right = rows._solve(E), columns._solve(E.T)
        both = rows._solve(right.T)
        return Gradient(
            both,
            (rows._trace_gradient(left, both) - columns.size * rows.logdet_gradient()) / 2,
            (columns._trace_gradient(right, both.T) - rows.size * columns.logdet_gradient()) / 2,
        )

    def marginal(
        self, design: ArrayLike, *, noise_cov: Any, offset: ArrayLike = 0
    ) -> "MatrixNormal":
        """Return the distribution of ``design @ B + offset + E``, where B follows this one.

        The noise is ``E ~ MN(0, noise_cov, col_cov)``. Only with the same column covariance as B
        is the sum matrix-normal.
        """
        X = as_matrix(design, "design", allow_vector=True)
        if X.shape[1] != self.row_cov.size:
            raise ValueError(
                f"design has {X.shape[1]} columns. Give one for each of the {self.row_cov.size} "
                "rows of the coefficients."
            )
        noise = as_covariance(noise_cov, "noise_cov", len(X))
        return MatrixNormal(
            row_cov=LowRank(noise, X @ np.linalg.cholesky(self.row_cov.dense())),
            col_cov=self.col_cov,
            mean=X @ self.mean + _broadcast(offset, (len(X), self.col_cov.size)),
        )

    def conditional(self, rows: ArrayLike, values: ArrayLike) -> "MatrixNormal":
        """Return the distribution of the other rows, in their order, given the values of some.

        `rows` holds indices or a boolean mask. The new row covariance is dense.
        """
        chosen = _indices(rows, self.row_cov.size)
        seen = np.isin(np.arange(self.row_cov.size), chosen)
        E = _deviations(values, self.mean[chosen])[np.argsort(chosen)]
        columns = self.row_cov._multiply(
            1.0 * (np.arange(len(seen))[:, None] == np.flatnonzero(~seen))
        )
        gain = Kronecker([self.row_cov], mask=seen)._solve(columns[seen]).T
        left = columns[~seen] - gain @ columns[seen]
        return MatrixNormal(
            row_cov=(left + left.T) / 2, col_cov=self.col_cov, mean=self.mean[~seen] + gain @ E
        )


def _broadcast(mean: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    values = as_matrix(np.atleast_2d(mean), "mean")
    if any(have not in (1, need) for have, need in zip(values.shape, shape, strict=True)):
        raise ValueError(
            f"mean has shape {np.shape(mean)}. Give a number, a row, a column or a {shape} array."
        )
    return np.broadcast_to(values, shape)


def _deviations(values: ArrayLike, mean: np.ndarray) -> np.ndarray:
    Y = as_matrix(values, "The matrix of values")
    if Y.shape != mean.shape:
        raise ValueError(f"The values have shape {Y.shape}. Give an array of shape {mean.shape}.")
    return Y - mean


def _indices(rows: Any, size: int) -> np.ndarray:
    try:
        chosen = np.atleast_1d(np.arange(size)[rows])
    except IndexError as error:
        raise ValueError(f"rows does not fit the {size} rows ({error}). Give indices.") from None
    if chosen.ndim > 1 or not 0 < len(set(chosen)) == len(chosen) < size:
        raise ValueError("rows must name some rows but not all, and each of them once.")
    return chosen
