"""Sizes past which input is refused before any memory is taken for it."""

from collections.abc import Sequence
from math import prod

MOST_CONDITIONS = 10_000
MOST_ROWS = 200_000
# For steps that need a matrix of rows by rows, which then takes 3.2 GB.
MOST_PAIRED_ROWS = 20_000
# In any one array: 16 GB as float64. A whole brain at 2 mm over 8,000 scans has fewer.
MOST_VALUES = 2 * 10**9
# In one volume: a grid of 0.4 mm over the whole head has fewer.
MOST_VOXELS = 2 * 10**8
# Of a table, unpacked. Parsing takes about ten times as much memory.
MOST_TEXT_BYTES = 10**9
# Of permutations, bootstrap samples or the draws of a chain. They give a p of 0.05 to 0.0002.
MOST_DRAWS = 10**6


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a count above its limit. `what` holds ``{}`` where the count goes."""
    if count > limit:
        head, _, tail = what.rpartition("{}")
        raise ValueError(f"{head}{count:,}{tail}; the limit is {limit:,}. {remedy}")


def check_draws(option: str, count: int) -> None:
    """Refuse more random repetitions than anyone needs, before memory is taken for them."""
    check_limit(count, MOST_DRAWS, f"{option} is {{}}", "A few thousand are usually enough.")


def check_values(shape: Sequence[int], owner: object, remedy: str = "") -> None:
    """Refuse an array of this shape if it is too large."""
    sizes = tuple(map(int, shape))
    check_limit(
        prod(sizes),
        MOST_VALUES,
        f"{owner}: an array of shape {sizes} has {{}} values",
        remedy or "Check that the file is not damaged, or split it.",
    )
