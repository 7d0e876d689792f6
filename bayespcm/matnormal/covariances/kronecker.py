"""Kronecker products of covariances, with or without a mask."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import solve_triangular

from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import Known, as_covariance
from bayespcm.support.messages import check_choice

Operation = Callable[[np.ndarray], np.ndarray]

# The exact route holds a few dense blocks, and one of this size takes 3.2 GB.
_MOST_IN_BLOCK = 20_000

Roots = Sequence[np.ndarray]
_solve_lower = partial(solve_triangular, lower=True, check_finite=False)


def apply(
    operations: Sequence[Operation | None], shape: Sequence[int], X: np.ndarray
) -> np.ndarray:
    """Multiply X by the Kronecker product of linear operations; None is the identity.

    The first acts on all blocks of rows at once, and the rest recurse within the blocks. With
    triangular solves for operations, this is the recursive triangular solve.
    """
    if not operations:
        return X
    first, width, inner = operations[0], X.shape[1], prod(shape[1:])
    blocks = X.reshape(shape[0], inner * width)
    blocks = blocks if first is None else first(blocks)
    count = len(blocks)
    side_by_side = blocks.reshape(count, inner, width).swapaxes(0, 1).reshape(inner, count * width)
    done = apply(operations[1:], shape[1:], side_by_side)
    return done.reshape(len(done), count, width).swapaxes(0, 1).reshape(count * len(done), width)


def unfold(X: np.ndarray, shape: Sequence[int], axis: int) -> np.ndarray:
    """Rearrange X so that its rows run along one axis of the grid."""
    return X.reshape(prod(shape[:axis]), shape[axis], -1).swapaxes(0, 1).reshape(shape[axis], -1)


def but(operations: Sequence[Operation], axis: int) -> list[Operation | None]:
    """Leave out the operation on one axis."""
    return [None if i == axis else operation for i, operation in enumerate(operations)]


class Product(Covariance):
    """``Σ = Σ_0 ⊗ Σ_1 ⊗ ...``, with the parameters of the factors in turn."""

    def __init__(self, factors: Sequence[Covariance]) -> None:
        self.factors, self.shape = tuple(factors), tuple(factor.size for factor in factors)
        self.size = prod(self.shape)
        self._has_scale = any(factor._has_scale for factor in factors)
        self._is_diagonal = all(factor._is_diagonal for factor in factors)

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate([factor.parameters for factor in self.factors])

    def diagonal(self) -> np.ndarray:
        return reduce(np.kron, [factor.diagonal() for factor in self.factors])

    def logdet(self) -> float:
        return sum(self.size // factor.size * factor.logdet() for factor in self.factors)

    def logdet_gradient(self) -> np.ndarray:
        return np.concatenate([self.size // f.size * f.logdet_gradient() for f in self.factors])

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return apply([factor._solve for factor in self.factors], self.shape, X)

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return apply([factor._multiply for factor in self.factors], self.shape, X)

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return apply([factor._whiten for factor in self.factors], self.shape, X)

    def _with(self, parameters: np.ndarray) -> "Product":
        stops = np.cumsum([len(factor.parameters) for factor in self.factors])
        parts = zip(self.factors, np.split(parameters, stops[:-1]), strict=True)
        return Product([factor._with(own) for factor, own in parts])

    def _trace_gradient(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        products, slopes = [factor._multiply for factor in self.factors], [np.empty(0)]
        for axis, factor in enumerate(self.factors):
            if len(factor.parameters):
                pair = A, apply(but(products, axis), self.shape, B)
                slopes.append(factor._trace_gradient(*[unfold(M, self.shape, axis) for M in pair]))
        return np.concatenate(slopes)

    def _refit(self, X: np.ndarray, count: float) -> "Product":
        """Refit each factor in turn, with the others whitened away."""
        factors = list(self.factors)
        for axis, factor in enumerate(self.factors):
            others = [other._whiten for i, other in enumerate(factors) if i != axis]
            rest = self.shape[:axis] + self.shape[axis + 1 :]
            grid = np.moveaxis(X.reshape(*self.shape, -1), axis, -1).reshape(prod(rest), -1)
            white = apply(others, rest, grid).reshape(-1, factor.size).T
            factors[axis] = factor._refit(white, count * prod(rest))
        return Product(factors)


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


class Masked(Covariance):
    """The rows and columns of a Kronecker product that a flat boolean mask keeps."""

    def __init__(self, full: Product, mask: np.ndarray) -> None:
        self.full, self.mask, self.size = full, mask, int(mask.sum())

    def diagonal(self) -> np.ndarray:
        return self.full.diagonal()[self.mask]

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return self.full._multiply(self._pad(X))[self.mask]

    def _trace_gradient(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return self.full._trace_gradient(self._pad(A), self._pad(B))

    def _pad(self, X: np.ndarray) -> np.ndarray:
        padded = np.zeros((self.full.size, X.shape[1]))
        padded[self.mask] = X
        return padded


class Independent(Masked):
    """All factors are diagonal, so dropped entries say nothing of the others."""

    def logdet(self) -> float:
        return float(np.log(self.diagonal()).sum())

    def logdet_gradient(self) -> np.ndarray:
        ones = np.ones((self.size, 1))
        return self._trace_gradient(self._solve(ones), ones)

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return X / self.diagonal()[:, None]

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return X / np.sqrt(self.diagonal())[:, None]


class FewKept(Masked):
    """Factor the kept block of the covariance."""

    def __init__(self, full: Product, mask: np.ndarray) -> None:
        super().__init__(full, mask)
        self._block = MaskedBlock(full, mask, inverse=False)

    def logdet(self) -> float:
        return self._block.logdet()

    def logdet_gradient(self) -> np.ndarray:
        return self._block.slope()

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return self._block._solve(X)

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return self._block._whiten(X)


class FewDropped(Masked):
    """Factor the dropped block of the precision Λ: ``ln|Σ_mm| = ln|Σ| + ln|Λ_uu|``."""

    def __init__(self, full: Product, mask: np.ndarray) -> None:
        super().__init__(full, mask)
        self._block = MaskedBlock(full, ~mask, inverse=True)

    def logdet(self) -> float:
        return self.full.logdet() + self._block.logdet()

    def logdet_gradient(self) -> np.ndarray:
        return self.full.logdet_gradient() + self._block.slope()

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return self.full._solve(self._filled(X))[self.mask]

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return self.full._whiten(self._filled(X))

    def _filled(self, X: np.ndarray) -> np.ndarray:
        """Give the dropped entries their conditional means, which add nothing to a distance."""
        padded = self._pad(X)
        padded[~self.mask] = -self._block._solve(self.full._solve(padded)[~self.mask])
        return padded


class MaskedBlock(Known):
    """A principal block of a Kronecker product or of its inverse, built entry by entry."""

    def __init__(self, full: Product, chosen: np.ndarray, inverse: bool) -> None:
        self._factors, self._inverse, self._axes = full.factors, inverse, []
        positions = np.unravel_index(np.flatnonzero(chosen), full.shape)
        for factor, position in zip(full.factors, positions, strict=True):
            used, place = np.unique(position, return_inverse=True)
            picks = 1.0 * (np.arange(factor.size)[:, None] == used)
            columns = factor._solve(picks) if inverse else factor._multiply(picks)
            self._axes.append((columns[used], place, columns if inverse else picks))
        super().__init__(reduce(np.multiply, self._entries()), "The masked covariance")

    def slope(self) -> np.ndarray:
        """Return the gradient of the log determinant by the parameters of the factors."""
        inverse, slopes = self._solve(np.eye(self.size)), []
        for axis, (factor, (_, place, side)) in enumerate(
            zip(self._factors, self._axes, strict=True)
        ):
            gather = sparse.csr_array((np.ones(self.size), (place, np.arange(self.size))))
            weights = gather @ reduce(np.multiply, self._entries(axis), inverse) @ gather.T
            slopes.append(factor._trace_gradient(side @ weights, side))
        return np.concatenate(slopes) * (-1 if self._inverse else 1)

    def _entries(self, without: int | None = None) -> Iterator[np.ndarray]:
        for axis, (small, place, _) in enumerate(self._axes):
            if axis != without:
                yield small[np.ix_(place, place)]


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


class Kronecker(Covariance):
    """A covariance over a grid, such as of voxels, from one covariance per axis.

    It is ``Σ = Σ_0 ⊗ Σ_1 ⊗ ...`` in C order, or the part of it that a mask keeps. Its parameters
    are those of the factors in turn.

    Parameters
    ----------
    factors : sequence of Covariance or arrays
        One per axis of the grid. The last axis varies fastest. An array has no parameters.
    mask : bool array, optional
        The entries to keep, in the shape of the grid or flat.
    masking : {"exact", "cholesky"}
        "exact" gives the kept rows and columns of Σ. Its cost is cubic in the number of kept or of
        dropped entries, whichever is smaller, unless the mask is a box or another product of masks
        per axis. "cholesky" masks the Cholesky factor instead. That is fast for any mask, but it
        is a different covariance, with smaller variances, which depends on the order of the axes.

    Examples
    --------
    >>> from bayespcm import matnormal
    >>> matnormal.Kronecker([matnormal.AR1(10, rho=0.4), matnormal.AR1(12, rho=0.4)])
    <Kronecker covariance of size 120, on a grid of 10 × 12>
    """

    def __init__(
        self, factors: Sequence[Any], *, mask: ArrayLike | None = None, masking: str = "exact"
    ) -> None:
        check_choice("masking", masking, ("exact", "cholesky"))
        if isinstance(factors, Covariance) or not len(factors):
            raise ValueError("factors must be a list with a covariance or an array for each axis.")
        self._full = Product([as_covariance(f, f"Factor {i}") for i, f in enumerate(factors)])
        self.factors, self.masking = self._full.factors, masking
        self.mask = None if mask is None else _flat_mask(mask, self._full)
        self._route = _route(self._full, self.mask, masking)
        self.size = self._route.size
        self._has_scale, self._is_diagonal = self._full._has_scale, self._full._is_diagonal

    def __repr__(self) -> str:
        grid = " × ".join(map(str, self._full.shape))
        return f"<Kronecker covariance of size {self.size}, on a grid of {grid}>"

    @property
    def parameters(self) -> np.ndarray:
        return self._full.parameters

    def diagonal(self) -> np.ndarray:
        return self._route.diagonal()

    def logdet(self) -> float:
        return self._route.logdet()

    def logdet_gradient(self) -> np.ndarray:
        return self._route.logdet_gradient()

    def _solve(self, X: np.ndarray) -> np.ndarray:
        return self._route._solve(X)

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return self._route._multiply(X)

    def _whiten(self, X: np.ndarray) -> np.ndarray:
        return self._route._whiten(X)

    def _trace_gradient(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return self._route._trace_gradient(A, B)

    def _with(self, parameters: np.ndarray) -> Covariance:
        return Kronecker(self._full._with(parameters).factors, mask=self.mask, masking=self.masking)

    def _refit(self, X: np.ndarray, count: float) -> Covariance:
        if self._route is not self._full:
            return super()._refit(X, count)
        return Kronecker(self._full._refit(X, count).factors, mask=self.mask, masking=self.masking)


def _flat_mask(mask: ArrayLike, full: Product) -> np.ndarray:
    given = np.asarray(mask)
    if given.shape not in (full.shape, (full.size,)):
        raise ValueError(
            f"mask has shape {given.shape}. Give the shape of the grid, {full.shape}, "
            f"or a flat mask of {full.size} entries."
        )
    if not np.isin(given, (0, 1)).all():
        raise ValueError("mask holds values other than True and False. Give a flag per entry.")
    if not given.any():
        raise ValueError("mask keeps nothing. Set the entries to keep to True.")
    flat = given.astype(bool).ravel()
    flat.flags.writeable = False
    return flat


def _route(full: Product, mask: np.ndarray | None, masking: str) -> Covariance:
    if mask is None or mask.all():
        return full
    if full._is_diagonal:
        return Independent(full, mask)
    if masking == "cholesky":
        return MaskedRoot(full, mask)
    sides = [unfold(mask, full.shape, axis).any(axis=1) for axis in range(len(full.shape))]
    if len(sides) > 1 and not all(side.all() for side in sides):
        # Slices without a kept entry go first. That alone deals with a product of masks.
        cut = [Kronecker([f], mask=side) for f, side in zip(full.factors, sides, strict=True)]
        return _route(Product(cut), mask[reduce(np.logical_and.outer, sides).ravel()], masking)
    kept = int(mask.sum())
    if min(kept, full.size - kept) > _MOST_IN_BLOCK:
        raise ValueError(
            f"The mask keeps {kept} entries and drops {full.size - kept}, and exact masking needs "
            f"one of the two to be at most {_MOST_IN_BLOCK}. Analyse regions apart, or accept the "
            "different covariance of masking='cholesky'."
        )
    return FewKept(full, mask) if 2 * kept <= full.size else FewDropped(full, mask)
