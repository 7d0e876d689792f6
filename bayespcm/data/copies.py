"""Finding runs and subjects that hold the same values. Their shared noise would pass for signal."""

from collections.abc import Hashable, Iterable, Iterator
from functools import lru_cache

import numpy as np

# Values agree if they differ by less than single precision would make them.
_ROUNDING = 1e-6
# Fewer values than this, which are not 0, may agree by chance. Counts do so more easily.
_LEAST, _LEAST_COUNTS = 6, 40
SAME = "hold the same patterns"


def sketches(values: np.ndarray, codes: np.ndarray) -> list[np.ndarray | None]:
    """Return the `sketch` of each group of rows, which `codes` numbers from 0."""
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    if np.count_nonzero(values[:, :_LEAST] % 1) < len(values) * _LEAST:
        return [sketch(values[rows]) for rows in groups]
    numbers = values @ _direction(values.shape[1])  # every row has values enough
    return [np.sort(numbers[rows]) for rows in groups]


def sketch(values: np.ndarray) -> np.ndarray | None:
    """Reduce each row to one number, in sorted order. None if the values are too few to tell."""
    rows = values.reshape(len(values), -1)
    some = rows[:, :: -(-rows.shape[1] // 256)]
    some = some[some != 0]
    if some.size < (_LEAST if (some[:_LEAST_COUNTS] % 1).any() else _LEAST_COUNTS):
        return None
    return np.sort(rows @ _direction(rows.shape[1]))


@lru_cache(maxsize=8)
def _direction(width: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=width)


def copies_among(named: Iterable[tuple[Hashable, np.ndarray | None]]) -> Iterator[tuple]:
    """Yield pairs of names whose `sketch` is the same."""
    known = [(name, own) for name, own in named if own is not None]
    sizes = np.sqrt([own @ own for _, own in known])
    order = np.argsort(sizes, kind="stable")
    reach = np.searchsorted(sizes[order], sizes[order] * (1 + _ROUNDING), side="right")
    for k in np.flatnonzero(reach > np.arange(len(order)) + 1):
        for other in order[k + 1 : reach[k]]:
            (first, a), (second, b) = (known[i] for i in sorted((order[k], other)))
            # The rows may differ little beside a large baseline, so their spread must agree too.
            slack = min(_ROUNDING * np.abs(a).max(), 1e-3 * (np.ptp(a) or np.inf))
            if a.shape == b.shape and np.abs(a - b).max() <= slack:
                yield first, second
                break


def refuse_copies(named: Iterable[tuple[Hashable, np.ndarray | None]], what: str) -> None:
    """Refuse runs or subjects, as `what` calls them, of which two hold the same values."""
    for first, second in copies_among(named):
        raise ValueError(
            f"The {what} {first} and {second} {SAME}, so their noise would pass "
            "for signal. Give each once, and check how the files were made."
        )
