"""Whitening of rows and removal of regressors, on bare arrays."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, null_space

# Relative to a column's length before projection: what is shorter is rounding error.
_NEGLIGIBLE = 1e-9
# Up to so many rows, one decomposition is quicker than one per run.
_ONE_BLOCK = 128


class Contrasts(NamedTuple):
    """Data and design with white noise, and without the effects of no interest.

    The design equals ``Q @ R``, where Q has orthonormal columns.
    """

    Y: np.ndarray  # (n_rows, n_channels)
    Q: np.ndarray  # (n_rows, r)
    R: np.ndarray  # (r, n_columns)
    rows: np.ndarray  # (r, n_rows): takes the data as given to Q'Y
    n: int  # rows minus the rank of X
    log_det: float  # of the noise covariance, in the space of the contrasts
    Z: np.ndarray  # the whitened design, before X is projected out
    removed: np.ndarray  # (n_rows, rank of X): an orthonormal basis of the whitened X

    @property
    def rank(self) -> int:
        """The number of columns of Q that the design reaches. They come first."""
        return int(np.count_nonzero(self.R.any(axis=1)))


def contrasts(
    Y: np.ndarray, Z: np.ndarray, X: np.ndarray, S: np.ndarray | None, complete: bool = False
) -> Contrasts:
    """Whiten by S, project out the columns of X, and factor what is left of Z.

    With `complete`, Q goes on to span all the contrasts, and the further rows of R are 0.
    """
    X, log_det, root = column_space(X), 0.0, None
    if S is not None:
        root, log_det = inverse_root(S)
        Y, Z = root @ Y, root @ Z
        X, triangle = np.linalg.qr(root @ X)
        log_det += 2 * np.log(np.abs(triangle.diagonal())).sum()
    lengths = _lengths(Z)
    white, Y, Z = Z, residual(Y, X), residual(Z, X)
    Q = column_space(Z, lengths)
    R = Q.T @ Z
    if complete:
        rest = null_space(np.hstack([X, Q]).T)
        Q, R = np.hstack([Q, rest]), np.pad(R, [(0, rest.shape[1]), (0, 0)])
    rows = Q.T if root is None else Q.T @ root
    return Contrasts(Y, Q, R, rows, len(Y) - X.shape[1], log_det, white, X)


def column_space(X: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    """Return an orthonormal basis of the columns of X, whatever their units."""
    if X.size == 0:
        return X[:, :0]
    scaled = np.divide(X, _lengths(X) if lengths is None else lengths, order="F")
    # This is a QR with pivoting. SciPy's wrapper takes longer than a run's design does.
    room = {"lwork": 64 * (X.shape[1] + 1), "overwrite_a": True}
    packed, _, reflectors, *_ = lapack.dgeqp3(scaled, **room)
    rank = np.count_nonzero(np.abs(packed.diagonal()) > _NEGLIGIBLE)
    return lapack.dorgqr(packed[:, :rank], reflectors[:rank], **room)[0] if rank else scaled[:, :0]


def fewest_columns(F: np.ndarray) -> np.ndarray:
    """Return at most as many columns as rows, with the same ``F F'``."""
    return F if F.shape[1] <= len(F) else root_of(F @ F.T)


def root_of(G: np.ndarray) -> np.ndarray:
    """Return few columns F with ``F F' = G``: the pivoted Cholesky factor."""
    L, order, rank, _ = lapack.dpstrf(G, tol=1e-12 * G.max(), lower=True)
    return np.tril(L[:, :rank])[np.argsort(order)]


def complement(basis: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span what the columns of an orthonormal basis leave."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :].T


def residual(Y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove from Y what lies in the span of an orthonormal basis."""
    if basis.shape[1] == 0:
        return Y
    fitted = basis @ (basis.T @ Y)
    return np.subtract(Y, fitted, out=fitted)


def inverse_root(S: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the symmetric inverse square root of S, which keeps runs apart, and ln|S|."""
    root, log_det = np.zeros(S.shape), 0.0
    for block in diagonal_blocks(S):
        values, vectors = np.linalg.eigh(S[block, block])
        root[block, block] = (vectors / np.sqrt(values)) @ vectors.T
        log_det += np.log(values).sum()
    return root, log_det


def diagonal_blocks(S: np.ndarray) -> list[slice]:
    """Cut a symmetric matrix where it has only zeros between the parts, as between runs."""
    if len(S) <= _ONE_BLOCK:
        return [slice(None)]
    rows, last = np.arange(len(S)), len(S) - 1 - (S[:, ::-1] != 0).argmax(axis=1)
    ends = np.flatnonzero(np.maximum.accumulate(np.maximum(last, rows)) == rows) + 1
    return list(map(slice, np.r_[0, ends[:-1]], ends))


def _lengths(X: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->j", X, X))
    return np.where(lengths > 0, lengths, 1.0)
