"""The exact covariance of some entries of a grid, by whichever route is cheapest."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse

from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import Known
from bayespcm.matnormal.covariances.product import Product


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
