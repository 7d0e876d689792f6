"""Labels of conditions, runs and channels: matching and ordering them, and choosing by them."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence, Set
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.support.messages import listed, warn, warn_once

Labels = tuple[Hashable, ...]

_SPREADSHEET_ERRORS = {"#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}


def plain(label: Any) -> Hashable:
    """Return a label as a Python object, so that uint8 3, 3.0 and 3 are one label."""
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label.decode(errors="replace") if isinstance(label, bytes) else label


def in_order(labels: Iterable[Any]) -> Labels:
    """Sort distinct labels: numbers by value, then the rest as text."""
    distinct = set(labels)
    try:
        return tuple(sorted(distinct))
    except TypeError:
        if twins := sorted(x for x in distinct if isinstance(x, Real) and str(x) in distinct):
            raise ValueError(
                f"The label {listed(twins)} occurs both as a number and as text, and would count "
                "twice. Give all labels one type, as in [str(label) for label in labels], or read "
                "all runs and subjects in one call."
            ) from None
        return tuple(sorted(distinct, key=lambda x: (0, x) if isinstance(x, Real) else (1, str(x))))


def is_text(label: Hashable) -> bool:
    """Say whether a label is text or holds some, so that the alphabet decides its place."""
    return isinstance(label, str) or (isinstance(label, tuple) and any(map(is_text, label)))


def is_reordered(labels: Iterable[Hashable]) -> bool:
    """Say whether there are text labels, and they first appear in another order than sorted."""
    seen = tuple(dict.fromkeys(labels))
    return any(map(is_text, seen)) and seen != in_order(seen)


def warn_of_order(owner: str, conditions: Labels, remedy: str) -> None:
    """Say that values without labels were matched to conditions that sorting has reordered."""
    warn_once(
        f"{owner}: values without labels are matched to the conditions in sorted order "
        f"({listed(conditions)}), but the labels first appear in another order. {remedy}"
    )


def encode(values: Any, n_rows: int, what: str) -> tuple[Labels, np.ndarray]:
    """Return the sorted distinct labels, and each row's position among them."""
    rows = _as_list(values, what)
    if len(rows) != n_rows:
        raise ValueError(
            f"{what} has {len(rows)} labels but Y has {n_rows} rows. Give one label per row, "
            "and check that Y is observations by channels, not the transpose."
        )
    known = {raw: plain(raw) for raw in set(rows)}
    if any(_is_missing(label) for label in known.values()):
        missing = [i for i, raw in enumerate(rows) if _is_missing(plain(raw))]
        raise ValueError(
            f"{what} is missing (None or NaN) in row {listed(missing)} (counted from 0). "
            "Label those rows or remove them."
        )
    labels = in_order(known.values())
    position = {label: i for i, label in enumerate(labels)}
    codes = np.array([position[known[raw]] for raw in rows])
    codes.flags.writeable = False
    return labels, codes


def number_or_text(label: Hashable) -> Hashable:
    """Read "3" as 3, as a table's header means it. Other labels stay as they are."""
    if isinstance(label, str) and "_" not in label:
        for kind in (int, float):
            try:
                number = kind(label)
            except ValueError:
                continue
            return plain(number) if abs(number) < np.inf else label
    return label


def loose(label: str) -> str:
    """Return a label without its letter case, spaces and final punctuation."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;")


def warn_alike(labels: Iterable[Any], owner: str) -> None:
    """Warn of failed formulas, and of labels that differ only in case, spaces or punctuation."""
    words = {label for label in labels if isinstance(label, str)}
    if errors := sorted(_SPREADSHEET_ERRORS & words):
        warn(
            f"{owner} label {listed(errors)} is a spreadsheet's error, but counts as a label of "
            "its own. Correct the formula, or remove those rows."
        )
    spellings = Counter(map(loose, words))
    if alike := sorted(word for word in words if spellings[loose(word)] > 1):
        warn(
            f"{owner} labels {listed(alike)} look alike but count as different. "
            "If they mean the same, spell them the same."
        )


def positions(wanted: Sequence[Hashable], available: Sequence[Hashable]) -> list[int | None]:
    """Find each wanted label among the available ones; "3" matches 3 where nothing is equal."""
    exact = {label: i for i, label in enumerate(available)}
    as_read = {number_or_text(label): i for i, label in enumerate(available)}
    return [exact.get(label, as_read.get(number_or_text(label))) for label in wanted]


def is_numbered(table: object) -> bool:
    """Say whether this is a table whose rows have only the numbers that pandas gives by default."""
    index = table.index if isinstance(table, pd.DataFrame | pd.Series) else None
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def check_not_shifted(conditions: Sequence[Hashable], n_rows: int, what: str) -> None:
    """Refuse to take default row numbers for conditions that may well be counted from 1."""
    places = positions(conditions, range(n_rows))
    if None not in places and 0 not in places:
        raise ValueError(
            f"{what} has {n_rows} rows with only the default numbers 0 to {n_rows - 1}, and the "
            f"data have the conditions {listed(conditions)}. Row numbers are no labels, so each "
            "condition might get its neighbour's row. Label the rows by condition; for "
            "`factorial`, in a column 'condition'."
        )


def align_square(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Put the columns of a labelled square matrix in the order of its rows."""
    rows, columns = ([plain(label) for label in axis] for axis in frame.axes)
    order = positions(rows, columns)
    if len(rows) != len(columns) or None in order:
        raise ValueError(
            f"{what} has rows labelled {listed(rows)} but columns labelled {listed(columns)}. "
            "Label both with the conditions, or pass a bare array."
        )
    return frame.iloc[:, order]


def as_index(labels: Sequence[Hashable], name: str) -> pd.Index:
    """Return a flat pandas index, also for labels that are tuples."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def _as_list(values: Any, what: str) -> list:
    if isinstance(values, np.ndarray | pd.DataFrame):
        array = np.asarray(values)
        if array.ndim == 0 or array.size != max(array.shape):
            raise ValueError(
                f"{what} has shape {array.shape}. Give one label per row; "
                "a design matrix goes in `design`."
            )
        return list(array.ravel()) if array.dtype.kind == "M" else array.ravel().tolist()
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"{what} is the single value {values!r}. Give one label per row.")
    rows = list(values)
    if not all(isinstance(row, Hashable) for row in rows):
        raise ValueError(f"{what} holds lists or arrays. Give a flat list with one label per row.")
    return rows


def _is_missing(label: Hashable) -> bool:
    return not isinstance(label, int | str | tuple) and bool(pd.isna(label))


# A run of zeros counts as lost signal if the channel's other zeros make it less likely than this.
_CHANCE = 1e-3


def labels_among(wanted: Any, labels: Labels, kind: str, owner: str) -> np.ndarray:
    """Flag the labels that are wanted, which are all of them for None."""
    if wanted is None:
        return np.ones(len(labels), dtype=bool)
    alone = isinstance(wanted, str) or not np.iterable(wanted)
    alone = alone or (isinstance(wanted, tuple) and wanted in labels)
    given = [plain(label) for label in ([wanted] if alone else wanted)]
    places = positions(given, labels)
    if None in places or not given:
        missing = (label for label, place in zip(given, places, strict=True) if place is None)
        cause = f"there is no {kind} {listed(missing)}" if given else f"no {kind} is selected"
        raise ValueError(f"{owner}: {cause}. Choose from {listed(labels)}.")
    return np.isin(np.arange(len(labels)), np.array(places))


def columns_among(wanted: Any, channels: np.ndarray, count: int, owner: str) -> np.ndarray:
    """Return the places, among the kept `channels`, of some of the `count` that were given."""
    if wanted is None or isinstance(wanted, slice):
        wanted = range(count)[wanted or slice(None)]
    given = np.ravel(list(wanted) if isinstance(wanted, Set | Iterator) else wanted)
    if given.dtype == bool and len(given) in (count, len(channels)):
        given = np.flatnonzero(given) if len(given) == count else channels[given]
    valid = given.dtype.kind in "iu" and ((given >= 0) & (given < count)).all()
    if not valid or not len(columns := np.flatnonzero(np.isin(channels, given))):
        raise ValueError(
            f"{owner}: `channels` must select some of the usable channels. Give whole numbers from "
            f"0 to {count - 1}, or a boolean mask of {count} values."
        )
    return columns


def usable_channels(Y: np.ndarray, run_codes: np.ndarray, owner: str) -> np.ndarray:
    """Return the columns of Y to keep, with a warning that counts the others.

    Constant channels and those that are zero throughout a run lie outside the brain or the field
    of view. Left in, they would count as evidence that signal and noise are small.
    """
    constant, lost = unusable_channels(Y, run_codes)
    kept = np.flatnonzero(~(constant | lost))
    if len(kept) == 0:
        raise ValueError(
            f"{owner}: every channel is constant or is zero throughout a run. "
            "Check the mask that selected the channels, and remove runs without data."
        )
    causes = [
        f"{bad.sum()} {cause} (column {listed(np.flatnonzero(bad))})"
        for bad, cause in [(constant, "constant"), (lost, "zero throughout a run")]
        if bad.any()
    ]
    if causes:
        warn(
            f"{owner}: dropped {Y.shape[1] - len(kept)} of {Y.shape[1]} channels: "
            f"{'; '.join(causes)}. Columns are counted from 0."
        )
    return kept


def unusable_channels(Y: np.ndarray, run_codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flag the columns that are constant, and the others that are zero throughout a run."""
    constant = ~(Y[0] != Y).any(axis=0)
    return constant, _zero_in_a_run(Y, run_codes) & ~constant


def _zero_in_a_run(Y: np.ndarray, run_codes: np.ndarray) -> np.ndarray:
    """Flag runs of zeros, except in data such as spike counts where they arise by chance."""
    zero = Y == 0
    if not zero.any():
        return np.zeros(Y.shape[1], dtype=bool)
    lengths = np.bincount(run_codes)
    blank = np.array([zero[run_codes == run].all(axis=0) for run in range(len(lengths))])
    blank_rows = lengths @ blank
    zero_rate = (zero.sum(axis=0) - blank_rows) / np.maximum(len(Y) - blank_rows, 1)
    zero_rate = np.maximum(zero_rate, np.median(zero_rate))
    return (blank_rows > 1) & (zero_rate**blank_rows < _CHANCE)
