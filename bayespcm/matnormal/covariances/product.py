"""A Kronecker product without a mask."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import prod

import numpy as np

from bayespcm.matnormal.covariances.base import Covariance

Operation = Callable[[np.ndarray], np.ndarray]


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
