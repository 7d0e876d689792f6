"""Does a component fit better than the same matrix with its conditions shuffled?

Structure that all people share, and that a model lacks, gives any matrix a weight of the same sign
in everyone. So the test over people cannot tell a true component from an arbitrary one. Here the
component is set against itself with its conditions in other orders, the same for all people. Each
version is taken without what the model's other components explain, scaled to the length 1, and
multiplied with the part of the population's G that those others leave.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import permutations
from math import factorial
from typing import Any

import numpy as np

from bayespcm.models.matrix import is_exchangeable
from bayespcm.populations.moments import SubjectMoments
from bayespcm.populations.weights import Regressors, pseudoinverse, stacked

# A component is specific if at most this proportion of the shuffles does as well.
LEVEL = 0.05
# With fewer distinct shuffles than this, no share can be that small.
FEWEST = 20
# Large matrices get fewer shuffles, so that about so many entries are gathered.
_COUNTS, _ENTRIES = (200, 1000), 2**19


class Shuffles:
    """One component in many orders of its conditions, of which the first is its own.

    Parameters
    ----------
    component : (1 or n_subjects, K, K) array
    others : list of such arrays
        The model's other components, with the identity.
    moments : SubjectMoments
        Gives the designs.
    count : int, optional
        The most orders to take. If there are no more than this, all are taken.

    Attributes
    ----------
    is_variance : bool
        Whether the weight is the variance along some contrasts, whatever G is. It then needs no
        shuffles. That is so for the terms of a full factorial design.
    """

    def __init__(
        self,
        component: np.ndarray,
        others: list[np.ndarray],
        moments: SubjectMoments,
        count: int | None = None,
    ) -> None:
        A, self._moments = moments.precision.matrices, moments
        self._matrices = stacked([component, *others])
        self._kept = np.flatnonzero(np.einsum("dii->i", A) > 1e-9)
        own = self._matrices[..., self._kept[:, None], self._kept]
        if np.abs(A.sum(axis=2)).max() < 1e-9:  # the conditions' mean pattern is not measured
            own = own - own.mean(axis=-1, keepdims=True)
            own -= own.mean(axis=-2, keepdims=True)
        flat, size = own.reshape(*own.shape[:2], -1), own.shape[-1]
        lengths = np.linalg.norm(self._matrices, axis=(2, 3)).clip(1e-300)
        flat = flat / lengths[..., None]
        values, vectors = np.linalg.eigh(flat[:, 1:] @ flat[:, 1:].mT)
        roots = np.sqrt(np.where(values > 1e-12, values, np.inf))
        self._basis = (vectors / roots[:, None]).mT @ flat[:, 1:]
        rest = flat[:, :1] - flat[:, :1] @ self._basis.mT @ self._basis
        # The subjects' own matrices keep their relative sizes.
        whole, rest = (_of_length_one(x[:, 0] * lengths[:, :1]) for x in (flat, rest))
        square = rest.reshape(-1, size, size)
        self.is_variance = bool(
            np.einsum("vii->v", square).min() > 1e-6 / len(square)
            and np.linalg.eigvalsh(square).min() > -1e-3 * np.abs(square).max()
        )
        self._count = count or int(np.clip(2 * _ENTRIES // rest.size, *_COUNTS))
        # Shuffling the whole component is exact for an arbitrary matrix. If that has few distinct
        # shuffles, what the others leave of it may have more.
        self._shuffled = whole
        if size < FEWEST and not self.is_variance:
            marks: Any = sum(
                x.take(next(_entries(size, self._count))) @ _triangle(size)[2] for x in whole
            )
            self._shuffled = whole if len(distinct(marks)) >= FEWEST else rest

    @classmethod
    def of(
        cls,
        regressors: Regressors,
        labels: Sequence,
        moments: SubjectMoments,
        count: int | None = None,
    ) -> "Shuffles | None":
        """Shuffle the sum of some of a model's components. None if no order changes it."""
        own, kept = [regressors.components[label] for label in labels], regressors.kept
        if is_exchangeable(np.sum(own, axis=0)[:, kept][..., kept]):
            return None
        others = [G for label, G in regressors.components.items() if label not in labels]
        return cls(np.sum(own, axis=0), others, moments.among(kept), count)

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Return the distinct shuffles' products with the subjects' G, as (n_shuffles, n_sets).

        `weights` is (n_subjects, n_sets), and gives each G its part in the mean.
        """
        moments, own = self._moments, len(self._matrices) > 1
        left = np.zeros((len(self._matrices), weights.shape[1], moments.G[0, 0].size))
        for k, (rows, A, seen, gram) in enumerate(self._designs()):
            G = moments.G if len(rows) == len(moments.G) else moments.G[rows]
            mean = (weights[rows].T[:, None] @ G.reshape(*G.shape[:2], -1).swapaxes(0, 1))[:, 0]
            left[k * own] += _left_over(mean.reshape(-1, *A.shape), A, seen, gram)
        left = left.reshape(*left.shape[:2], *moments.G.shape[2:])
        left = left[..., self._kept[:, None], self._kept].reshape(*left.shape[:2], -1)
        products, lengths, marks = self._projected(left)
        return (products / lengths[:, None])[distinct(marks)]

    def readouts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return one subject's flat matrices that give the products, and each shuffle's mark."""
        ((_, A, seen, gram),), size = self._designs(), len(self._kept)
        orders, square = _orders(size, self._count), self._shuffled.reshape(size, size)
        shuffled = np.zeros((len(orders), *A.shape))
        shuffled[:, self._kept[:, None], self._kept] = square[orders[..., None], orders[:, None]]
        _, lengths, marks = self._projected(np.empty((1, 0, size * size)))
        return _left_over(shuffled, A, seen, gram) / lengths[:, None], marks

    def _designs(self) -> Iterator[tuple]:
        """Yield subjects with one precision A, and the others' ``A G A`` and their products."""
        groups = self._moments.precision.groups(self._matrices)
        for (rows, A, _), (_, seen, gram) in zip(
            groups, self._moments.weighted(self._matrices), strict=True
        ):
            yield rows, A, seen[1:], gram[1:, 1:]

    def _projected(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each shuffle's products with flat matrices, its length and its mark."""
        size, count = len(self._kept), targets.shape[1]
        upper, twice, mark = _triangle(size)
        sums, explained = 0.0, 0.0
        for rest, basis, own in zip(self._shuffled, self._basis, targets, strict=True):
            columns = (np.vstack([own[:, upper], mark, basis[:, upper]]) * twice).T
            found = np.vstack([rest.take(each) @ columns for each in _entries(size, self._count)])
            sums = sums + found[:, : count + 1]
            explained = explained + np.square(found[:, count + 1 :]).sum(axis=1)
        # A shuffle that the other components hold entirely has nothing left to multiply.
        lengths = np.sqrt(np.where(explained < 1 - 1e-9, 1 - explained, np.inf))
        return np.asarray(sums)[:, :count], lengths, np.asarray(sums)[:, count]


def products_in_any_order(matrix: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the products of two symmetric matrices, with the first in many orders."""
    upper, twice, _ = _triangle(len(matrix))
    count = int(np.clip(2 * _ENTRIES // matrix.size, *_COUNTS))
    target = other.take(upper) * twice
    return np.concatenate([matrix.take(each) @ target for each in _entries(len(matrix), count)])


def _of_length_one(values: np.ndarray) -> np.ndarray:
    return values / (np.linalg.norm(values) or 1)


def _left_over(G: np.ndarray, A: np.ndarray, seen: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return the flat ``A (G − fit) A`` of (n, K, K) matrices, as `regress` would fit them."""
    found = (A @ G @ A).reshape(len(G), -1)
    if len(seen):
        found -= G.reshape(len(G), -1) @ seen.T @ pseudoinverse(gram[None])[0][0] @ seen
    return found


@lru_cache(maxsize=8)
def _orders(size: int, count: int) -> np.ndarray:
    """Return all orders, or a sample that is the same in every call. The first changes nothing."""
    if size < 8 and factorial(size) <= count:
        return np.array(list(permutations(range(size))))
    unchanged = np.tile(np.arange(size), (count, 1))
    return np.vstack([unchanged[0], np.random.default_rng(0).permuted(unchanged[1:], axis=1)])


@lru_cache(maxsize=2)
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the flat upper triangle, how often each entry counts, and a matrix without symmetry.

    Two shuffles are the same matrix if their products with that one, their marks, are equal.
    """
    i, j = np.triu_indices(size)
    return i * size + j, 2.0 - (i == j), np.random.default_rng(0).normal(size=len(i))


def _entries(size: int, count: int) -> Iterator[np.ndarray]:
    """Yield blocks of shuffles: where the entries of their upper triangles lie in a flat matrix."""
    step = max(2 * _ENTRIES // (size * (size + 1) // 2), 1)
    for start in range(0, len(_orders(size, count)), step):
        yield _block(size, count, start, start + step)


@lru_cache(maxsize=3)
def _block(size: int, count: int, start: int, stop: int) -> np.ndarray:
    orders, (i, j) = _orders(size, count)[start:stop], np.triu_indices(size)
    return (orders * size).take(i, axis=1) + orders.take(j, axis=1)


def distinct(marks: np.ndarray) -> np.ndarray:
    """Return the first shuffle with each mark, and so the component's own order first."""
    order = np.argsort(marks)
    starts = np.flatnonzero(np.r_[True, np.diff(marks[order]) > 1e-7])
    return np.sort(np.minimum.reduceat(order, starts))


def shuffled_p(products: np.ndarray, structured: np.ndarray) -> np.ndarray:
    """Return the proportion of (n_shuffles, n_sets) products that reach the first; NaN if too few.

    An arbitrary matrix has another chance to fit at each time or place. So if any of them is
    `structured`, which is to say that it has signal, p is at least that of the whole course or map.
    """
    if len(products) < FEWEST:
        return np.full(products.shape[1], np.nan)
    spread = np.sqrt(np.einsum("bt,bt->t", products, products) / len(products))
    found = (products >= products[0] - 1e-6 * spread).mean(axis=0)
    if len(found) == 1 or not structured.any():
        return found
    # Weak structure counts as much as strong, unless it is no more than the noise.
    scale = np.hypot(spread, 2 * np.quantile(spread, 0.1))
    # The eighth power lets a few good fits outweigh many middling ones, but no single noisy one.
    merit = np.maximum(products / np.where(scale > 0, scale, 1), 0)
    for _ in range(3):
        merit *= merit
    # The sets without signal get a fifth of the error rate, so that a weak component there is not
    # judged by what fits the others.
    inside, outside = (
        (len(merit) - np.searchsorted(np.sort(sums), sums * (1 - 1e-6))) / share
        for sums, share in [(merit @ structured, 0.8), (merit @ ~structured, 0.2)]
    )
    either = np.minimum(inside, outside)
    whole = np.where(structured, (either <= inside[0]).mean(), (either <= either[0]).mean())
    return np.maximum(found, whole)


def with_shuffles(p: np.ndarray, p_shuffled: np.ndarray) -> np.ndarray:
    """Raise the p of a test over people to that of the shuffles, where those are not beaten."""
    return np.where(p_shuffled > LEVEL, np.maximum(p, p_shuffled), p)
