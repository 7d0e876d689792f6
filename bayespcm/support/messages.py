"""Warnings, and the checks of options and of sizes whose wording error messages share."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from numbers import Integral, Real
from pathlib import Path
from threading import RLock

_PACKAGE = str(Path(__file__).parents[1])
_MOST_LISTED = 8
_SAID: ContextVar[set[str]] = ContextVar("said")
_COLLECTED: ContextVar[list | None] = ContextVar("collected", default=None)
# Python keeps one list of warning filters for all threads.
_FILTERS = RLock()


class ConvergenceWarning(UserWarning):
    """A fit did not reach a maximum, or the chains of a sampler did not mix.

    Examples
    --------
    Make it an error, so that a script stops at such a result:

    >>> import warnings
    >>> import bayespcm as bp
    >>> warnings.simplefilter("error", bp.ConvergenceWarning)
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if message in _SAID.get(set()):
        return
    if (collected := _COLLECTED.get()) is not None:
        collected.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("contextlib", "functools")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_once(message: str) -> None:
    """Issue a warning that the rest of `one_call` does not repeat, not even from a worker."""
    warn(message)
    _SAID.get(set()).add(message)


@contextmanager
def one_call() -> Iterator[None]:
    """Mark a call by the user, with all its folds, subjects and inner calls, for `warn_once`."""
    token = _SAID.set(_SAID.get(set()))
    try:
        yield
    finally:
        _SAID.reset(token)


@contextmanager
def collected_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Keep what this thread passes to `warn` in a list, and do not issue it."""
    collected: list = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextmanager
def ignoring(category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """Drop a library's warnings. Threads take turns, or one would restore another's filters."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


def listed(items: Iterable[object]) -> str:
    """Quote the first few items, and count the rest."""
    words = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{option}={value!r} is not known. Choose one of {listed(choices)}.")


def check_count(option: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{option} is {value!r}. Give a whole number of at least {least}.")


def check_positive(option: str, value: object, unit: str) -> None:
    """Refuse a value that is not a positive, finite number."""
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{option} is {value!r}. Give a positive number, in {unit}.")


def check_probability(option: str, value: object) -> None:
    """Refuse a value that does not lie strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{option} is {value!r}. Give a number between 0 and 1, such as 0.95.")


def recorded_seed(seed: object) -> int | None:
    """Return the seed as a result records it. The state of a generator is not kept."""
    return int(seed) if isinstance(seed, Integral) else None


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
