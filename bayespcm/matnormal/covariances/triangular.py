"""Masking the Cholesky factor of a Kronecker product, which is fast and gives another matrix."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from scipy.linalg import solve_triangular

from bayespcm.matnormal.covariances.masked import Masked
from bayespcm.matnormal.covariances.product import Product, apply, but, unfold

Roots = Sequence[np.ndarray]
_solve_lower = partial(solve_triangular, lower=True, check_finite=False)


def times(matrices: Roots, X: np.ndarray) -> np.ndarray:
    """Multiply X by the Kronecker product of the matrices."""
    return apply([partial(np.matmul, M) for M in matrices], [len(M) for M in matrices], X)


def solve_masked(roots: Roots, X: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Solve with the kept rows and columns of ``⊗ roots``, which are lower triangular.

    X has a row for every entry of the grid. Dropped rows are ignored, and are 0 in the result.
    """
    if mask.all():
        return apply([partial(_solve_lower, L) for L in roots], [len(L) for L in roots], X)
    first, rest, solution = roots[0], roots[1:], np.zeros(X.shape)
    if not rest:
        solution[mask] = _solve_lower(first[np.ix_(mask, mask)], X[mask])
        return solution
    masks = mask.reshape(len(first), -1)
    blocks, solved = (M.reshape(*masks.shape, -1) for M in (X, solution))
    spread = np.zeros(blocks.shape)
    for i in np.flatnonzero(masks.any(axis=1)):
        left = blocks[i] - np.tensordot(first[i, :i], spread[:i], 1)
        solved[i] = solve_masked(rest, left / first[i, i], masks[i])
        spread[i] = times(rest, solved[i])
    return solution


class MaskedRoot(Masked):
    """``L_mm L_mm'``, where L is the Cholesky factor of the whole grid and m the kept entries."""

    def __init__(self, full: Product, mask: np.ndarray) -> None:
        super().__init__(full, mask)
        self._roots = [np.linalg.cholesky(factor.dense()) for factor in full.factors]

    def diagonal(self) -> np.ndarray:
        return times([L**2 for L in self._roots], 1.0 * self.mask[:, None])[self.mask, 0]

    def logdet(self) -> float:
        pivots = reduce(np.kron, [L.diagonal() for L in self._roots])
        return float(2 * np.log(pivots[self.mask]).sum())

    def logdet_gradient(self) -> np.ndarray:
        slopes = []
        for axis, L in enumerate(self._roots):
            kept = unfold(self.mask, self.full.shape, axis).sum(axis=1)
            slopes.append(np.diag(2 * kept / L.diagonal()))
        return self._through_roots(slopes)

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return solve_masked(self._roots, self._pad(X), self.mask)[self.mask]

    def _solve(self, X: np.ndarray) -> np.ndarray:
        # Read backwards, an upper triangular system is a lower triangular one.
        flipped = [L.T[::-1, ::-1] for L in self._roots]
        white = self._pad(self._whiten(X))
        return solve_masked(flipped, white[::-1], self.mask[::-1])[::-1][self.mask]

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return times(self._roots, self._halfway(X))[self.mask]

    def _trace_gradient(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        shape, products = self.full.shape, [partial(np.matmul, L) for L in self._roots]
        left, right = self._pad(np.hstack([A, B])), self._halfway(np.hstack([B, A]))
        slopes = []
        for axis in range(len(shape)):
            others = apply(but(products, axis), shape, right)
            slopes.append(unfold(left, shape, axis) @ unfold(others, shape, axis).T)
        return self._through_roots(slopes)

    def _halfway(self, X: np.ndarray) -> np.ndarray:
        return times([L.T for L in self._roots], self._pad(X)) * self.mask[:, None]

    def _through_roots(self, slopes: Roots) -> np.ndarray:
        """Carry gradients by the Cholesky factors back to the parameters."""
        found = []
        for factor, L, slope in zip(self.full.factors, self._roots, slopes, strict=True):
            inner = np.tril(L.T @ slope)
            np.fill_diagonal(inner, inner.diagonal() / 2)
            inverse = _solve_lower(L, np.eye(len(L)))
            found.append(factor._trace_gradient(inverse.T @ inner, inverse.T))
        return np.concatenate(found)
