"""Non-negative least squares for thousands of right sides with one matrix.

Each column b of the right sides has the weights w ≥ 0 that minimise ``w' A w / 2 − b' w``. Only the
set of weights above 0 is wanted. A set is the right one if its own least-squares weights are
positive, and adding any other would not lower the loss.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

_GUESSING_STEPS, _EXCHANGES = 15, 4
_VALUES_AT_ONCE = 2**17


def one_set(root: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return which weights are above 0, given the Cholesky factor of A."""
    return nnls(root.T, np.linalg.solve(root, b))[0] > 0


def many_sets(A: np.ndarray, B: np.ndarray, slack: float) -> np.ndarray:
    """Return the (n_sides, n_weights) flags of the weights above 0, for each column of B.

    The sets are guessed, and those that prove wrong exchange the weights that are at fault. Any
    that are left after a few rounds are solved one by one.
    """
    used, left = _guessed(A, B), np.arange(B.shape[1])
    for _ in range(_EXCHANGES):
        weights, sides = np.zeros((len(left), len(A))), B.T[left]
        for rows, own in by_size(used[left], 1):
            place = rows[:, None], own
            weights[place] = np.linalg.solve(submatrices(A, own), sides[place][..., None])[..., 0]
        wrong = np.where(used[left], weights, weights @ A - sides) < -slack
        used[left] ^= wrong
        if not len(left := left[wrong.any(axis=1)]):
            return used
    root = np.linalg.cholesky(A)
    used[left] = [nnls(root.T, side)[0] > 0 for side in np.linalg.solve(root, B[:, left]).T]
    return used


def by_size(used: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield some rows of flags whose sets have one size, and the (n_rows, size) members of those.

    There are so few rows at a time that each has room for `width` values per member.
    """
    sizes = used.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]):
        rows, step = np.flatnonzero(sizes == size), _VALUES_AT_ONCE // (size * (size + width)) + 1
        for some in np.split(rows, range(step, len(rows), step)):
            yield some, used[some].nonzero()[1].reshape(len(some), size)


def submatrices(A: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the rows and columns of A that each set has."""
    return A.take(members[:, :, None] * len(A) + members[:, None])


def _guessed(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Take some steps of coordinate descent, from the solution for the mean right side."""
    root = np.linalg.cholesky(A)
    start = nnls(root.T, np.linalg.solve(root, B.mean(axis=1)))[0]
    others = (np.eye(len(A)) - A / A.diagonal()[:, None]).astype(np.float32)
    unit = np.abs(B).max() or 1.0
    sides = (B / unit / A.diagonal()[:, None]).astype(np.float32, order="C")
    weights = np.repeat(start[:, None] / unit, B.shape[1], axis=1).astype(np.float32)
    for _ in range(_GUESSING_STEPS):
        for row, side, weight in zip(others, sides, weights, strict=True):
            np.maximum(side + row @ weights, 0, out=weight)
    return np.ascontiguousarray(weights.T > 0)
