"""Dense linear algebra for the kernels: plain loops when small, LAPACK when large.

Until the kernels are compiled, NumPy and SciPy stand in for the loops.
All matrices are C-contiguous float64. A failed factorisation is a return value, not an exception.
"""

import math
from contextlib import suppress

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from bayespcm.kernels.compiling import compiled

_SMALL_PRODUCT = 512  # multiplications
_SMALL_FACTOR = 16  # rows
# LAPACK reads C order as the transpose, so its upper triangle is our lower one.
_LOWER = ord("U")


def _lapack(name: str) -> types.ExternalFunction:
    """Bind a routine by symbol. Numba cannot cache code that holds a raw address."""
    symbol = f"bayespcm_{name}"
    add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_lapack", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * 5))


_potrf, _potri = _lapack("dpotrf"), _lapack("dpotri")


def _factorise(A: np.ndarray) -> float:
    if len(A) and lapack.dpotrf(A.T, clean=False, overwrite_a=True)[1]:
        return math.nan
    log_det = 2 * np.log(A.diagonal()).sum()
    return log_det if math.isfinite(log_det) else math.nan


def _solve_factored(L: np.ndarray, b: np.ndarray) -> None:
    if len(L):
        b[: len(L)] = lapack.dpotrs(L.T, b[: len(L)])[0]


def _invert_factored(L: np.ndarray) -> np.ndarray:
    L[:] = lapack.dpotrs(L.T, np.eye(len(L)))[0]
    return L


def _invert_each(V: np.ndarray) -> np.ndarray:
    with suppress(np.linalg.LinAlgError):
        log_det = 2 * np.log(np.einsum("nii->ni", np.linalg.cholesky(V))).sum(axis=1)
        V[:] = np.linalg.inv(V)
        return np.where(np.isfinite(log_det), log_det, np.nan)
    # One failure stops the whole stack, so halve it until that one is alone.
    halves = np.array_split(V, 2)
    return np.concatenate(list(map(_invert_each, halves))) if len(V) > 1 else np.array([np.nan])


@compiled(python=lambda A, B, out: np.matmul(A, B.T, out=out))
def multiply(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """Write ``A B'`` into `out`."""
    if out.size * A.shape[1] > _SMALL_PRODUCT:
        np.dot(A, B.T, out)
        return
    for i in range(A.shape[0]):
        for j in range(B.shape[0]):
            total = 0.0
            for k in range(A.shape[1]):
                total += A[i, k] * B[j, k]
            out[i, j] = total


@compiled
def product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return ``A B'``."""
    out = np.empty((A.shape[0], B.shape[0]))
    multiply(A, B, out)
    return out


@compiled
def sandwich(A: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return ``A X' A'``."""
    return product(product(A, X), A)


@compiled(python=lambda A: A.T.copy())
def transposed(A: np.ndarray) -> np.ndarray:
    """Return a C-contiguous ``A'``."""
    out = np.empty((A.shape[1], A.shape[0]))
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            out[j, i] = A[i, j]
    return out


@compiled(python=np.vdot)
def inner(A: np.ndarray, B: np.ndarray) -> float:
    """Return ``tr(A B')``."""
    total = 0.0
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            total += A[i, j] * B[i, j]
    return total


@compiled(python=lambda out, weight, A: np.add(out, weight * A, out=out))
def add_scaled(out: np.ndarray, weight: float, A: np.ndarray) -> None:
    """Add ``weight * A`` to `out`."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            out[i, j] += weight * A[i, j]


@compiled(python=_factorise)
def factorise(A: np.ndarray) -> float:
    """Overwrite the lower triangle with the Cholesky factor. Return ln|A|, or NaN on failure."""
    n = len(A)
    if n > _SMALL_FACTOR:
        side, size, status = _lapack_arguments(n)
        _potrf(side.ctypes, size.ctypes, A.ctypes, size.ctypes, status.ctypes)
        if _failed(side, size, status):
            return math.nan
    else:
        for i in range(n):
            for j in range(i + 1):
                total = A[i, j]
                for k in range(j):
                    total -= A[i, k] * A[j, k]
                A[i, j] = total / A[j, j] if j < i else math.sqrt(total)
    log_det = 0.0
    for i in range(n):
        log_det += 2.0 * math.log(A[i, i])
    return log_det if math.isfinite(log_det) else math.nan


@compiled(python=_solve_factored)
def solve_factored(L: np.ndarray, b: np.ndarray) -> None:
    """Overwrite `b` with the solution of ``L L' x = b``."""
    n = len(L)
    for i in range(n):
        total = b[i]
        for k in range(i):
            total -= L[i, k] * b[k]
        b[i] = total / L[i, i]
    for i in range(n - 1, -1, -1):
        b[i] /= L[i, i]
        for k in range(i):
            b[k] -= L[i, k] * b[i]


@compiled(python=_invert_factored)
def invert_factored(L: np.ndarray) -> np.ndarray:
    """Overwrite `L` with ``(L L')⁻¹``, and return it."""
    n = len(L)
    if n <= _SMALL_FACTOR:
        # Invert the factor, then multiply it by its transpose, both in place.
        for i in range(n):
            L[i, i] = 1.0 / L[i, i]
            for j in range(i):
                total = 0.0
                for k in range(j, i):
                    total -= L[i, k] * L[k, j]
                L[i, j] = total * L[i, i]
        for i in range(n):
            for j in range(i + 1):
                total = 0.0
                for k in range(i, n):
                    total += L[k, i] * L[k, j]
                L[i, j] = L[j, i] = total
        return L
    side, size, status = _lapack_arguments(n)
    _potri(side.ctypes, size.ctypes, L.ctypes, size.ctypes, status.ctypes)
    failed = _failed(side, size, status)
    for i in range(n):
        for j in range(i + 1):
            L[j, i] = math.nan if failed else L[i, j]
    return L


@compiled(python=_invert_each, seconds=lambda V: 0.0)
def invert_each(V: np.ndarray) -> np.ndarray:
    """Overwrite a stack of matrices with their inverses. Return each ln|V|, or NaN on failure."""
    log_det = np.empty(len(V))
    for i in range(len(V)):
        log_det[i] = factorise(V[i])
        invert_factored(V[i])
    return log_det


@compiled
def _lapack_arguments(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    side, size, status = np.empty(1, np.uint8), np.empty(1, np.int32), np.empty(1, np.int32)
    side[0], size[0] = _LOWER, n
    return side, size, status


@compiled
def _failed(side: np.ndarray, size: np.ndarray, status: np.ndarray) -> bool:
    """Read the status. Taking every argument keeps Numba from freeing one during the call."""
    return status[0] != 0
