"""Checks on the numbers that users pass in, and on runs or subjects that are copies of others."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from bayespcm.support.messages import ConvergenceWarning, listed, warn

# Relative to the largest entry. It admits matrices stored in single precision.
_ASYMMETRY = 1e-6

_ONE_REGION = " If these are subjects' regions, take one, as in [each['V1'] for each in data]."

# Values agree if they differ by less than single precision would make them.
_ROUNDING = 1e-6
# Fewer values than this, which are not 0, may agree by chance. Counts do so more easily.
_LEAST, _LEAST_COUNTS = 6, 40
SAME = "hold the same patterns"


def as_matrix(values: ArrayLike, what: str, *, allow_vector: bool = False) -> np.ndarray:
    """Return a private, read-only float64 copy of a finite matrix.

    `what` names the owner and the argument, and opens every message.
    """
    matrix = as_floats(values, what)
    if allow_vector and matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(
            f"{what} has shape {matrix.shape}. Pass a matrix with at least one row and one column."
        )
    finite = np.isfinite(matrix)
    if not finite.all():
        raise ValueError(f"{what} holds NaN or infinite values {_locate(~finite)}")
    matrix.flags.writeable = False
    return matrix


def as_symmetric(values: ArrayLike, what: str) -> np.ndarray:
    """Return a private, read-only copy of a symmetric matrix, free of rounding asymmetry."""
    matrix = as_matrix(values, what)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{what} has shape {matrix.shape}. Pass a square matrix.")
    gap = np.abs(matrix - matrix.T)
    if gap.max() > _ASYMMETRY * np.abs(matrix).max():
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise ValueError(
            f"{what} is not symmetric: entry [{i}, {j}] is {matrix[i, j]:g} but [{j}, {i}] is "
            f"{matrix[j, i]:g}. Check the matrix; if the gap is rounding, average it with its "
            "transpose."
        )
    matrix = (matrix + matrix.T) / 2
    matrix.flags.writeable = False
    return matrix


def one_or_many(
    items: Any, kind: type, argument: str, also: Callable[[Any], bool] = lambda _: False
) -> tuple:
    """Accept one instance of `kind`, or of what `also` admits, or a sequence of them."""
    many = isinstance(items, Iterable) and not (isinstance(items, str | np.ndarray) or also(items))
    found = tuple(items) if many else (items,)
    if not found:
        raise ValueError(f"`{argument}` is empty. Pass at least one {kind.__name__}.")
    for item in found:
        if not (isinstance(item, kind) or also(item)):
            raise TypeError(
                f"`{argument}` holds a {type(item).__name__}. "
                f"Pass a bayespcm {kind.__name__} or a list of them."
                + _ONE_REGION
                * (isinstance(item, dict) and argument == "data")
            )
    return found


def check_unique(names: Iterable[Hashable], what: str) -> None:
    """Refuse duplicate names, since results are labelled by them."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"Duplicate {what}: {listed(repeated)}. Give each a name of its own.")


def as_floats(values: ArrayLike, what: str) -> np.ndarray:
    """Return a private float64 copy, in C order."""
    try:
        if sparse.issparse(values):
            values = sparse.csr_array(values).toarray()
        if np.iscomplexobj(values):
            raise TypeError("complex numbers are not supported")
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} is not a matrix of real numbers ({error}). "
            "Pass numbers only, in rows of equal length."
        ) from None


def _locate(bad: np.ndarray) -> str:
    """Say where a matrix is bad, by whole rows if that is the pattern and otherwise by columns."""
    rows, columns = np.flatnonzero(bad.any(axis=1)), np.flatnonzero(bad.any(axis=0))
    if len(rows) < len(bad) and bad[rows].all():
        return f"throughout row {listed(rows)} (counted from 0). Remove or correct those rows."
    return (
        f"in column {listed(columns)}, first in row {rows[0]} (counted from 0). "
        "Remove or correct those columns."
    )


def finite_scores(result: Any) -> pd.DataFrame:
    """Return the subject-by-model scores of a result or DataFrame; warn of unconverged fits."""
    scores = result if isinstance(result, pd.DataFrame) else getattr(result, "scores", None)
    if scores is None and hasattr(result, "similarity"):
        raise TypeError(
            f"A {type(result).__name__} holds similarities, not log evidence. "
            "Compare its models with rsa.compare(result)."
        )
    if not isinstance(scores, pd.DataFrame) or scores.empty:
        raise TypeError(
            f"Cannot compare a {type(result).__name__} that holds no scores. Pass the result of "
            "bayespcm.evidence, bayespcm.crossvalidate or bayespcm.fit, or a DataFrame with a row "
            "per subject and a column per model."
        )
    if copies := [note for note in getattr(result, "notes", ()) if SAME in str(note)]:
        raise ValueError(copies[0])
    check_unique(scores.columns, "model names")
    values = pd.to_numeric(scores.to_numpy().ravel(), errors="coerce").astype(float)
    missing = ~np.isfinite(values.reshape(scores.shape))
    for j in np.flatnonzero(missing.any(axis=0)):
        raise ValueError(
            f"Model {scores.columns[j]!r} has no finite score for subject "
            f"{listed(scores.index[missing[:, j]])}. Leave out that model or subject; subject "
            "labels belong in the index."
        )
    if result is not scores and not result.converged.all(axis=None):
        failed = listed(scores.columns[~result.converged.all()])
        warn(f"The scores of {failed} come from fits that did not converge.", ConvergenceWarning)
    return pd.DataFrame(values.reshape(scores.shape), scores.index, scores.columns)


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
