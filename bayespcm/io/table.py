"""Data tables: a row per observation, with `subject`, `run`, `condition` and the channels."""

from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np

from bayespcm.data.dataset import Dataset
from bayespcm.io.header import header_and_rows, key, warn_alike
from bayespcm.io.text import Row, is_missing, is_number, read_rows, to_labels, to_numbers
from bayespcm.messages import listed, warn

_LABELS = ("subject", "run", "condition")
# Columns that describe an observation, and would pass for channels because they hold numbers.
_DESCRIPTIONS = {
    *("trial", "trial_number", "trial_id", "trial_index", "trial_type", "onset", "duration"),
    *("time", "response_time", "rt", "block", "repetition", "index", "level_0", "row", "id"),
}
# These would split the rows in a way that the reader cannot guess.
_GROUPINGS = {"participant", "participant_id", "subject_id", "subj", "sub", "sn", "session", "roi"}


def read_table(path: Path) -> list[Dataset]:
    """Return a dataset per subject, in order of appearance; one named after the file if none."""
    header, rows = header_and_rows(read_rows(path), ("run", "condition"), path)
    keys = [key(name) for name in header]
    labels = {name: _labels(rows, keys, name, path) for name in _LABELS if name in keys}
    channels = _channel_columns(header, rows, path)
    names = [repr(header[j]) for j in channels]
    values = to_numbers([Row(r.line, [r.cells[j] for j in channels]) for r in rows], names, path)
    lines = np.array([row.line for row in rows])
    return [
        Dataset(
            _measured(values[own], lines[own], names, f"{path}, subject {name!r}"),
            condition=[labels["condition"][i] for i in own],
            run=[labels["run"][i] for i in own],
            name=name,
        )
        for name, own in _by_subject(labels.get("subject", [path.stem] * len(rows)))
    ]


def _labels(rows: list[Row], keys: list[str], column: str, path: Path) -> list[Hashable]:
    if keys.count(column) > 1:
        raise ValueError(f"{path} has {keys.count(column)} columns named {column!r}. Keep one.")
    cells = [row.cells[keys.index(column)] for row in rows]
    for row, cell in zip(rows, cells, strict=True):
        # "null" and "none" are common names of conditions.
        if is_missing(cell) and cell.lower() not in ("null", "none"):
            raise ValueError(
                f"{path}, line {row.line}: the {column} is missing. Fill it in, or remove the line."
            )
    warn_alike(cells, column, path)
    return to_labels(cells)


def _channel_columns(header: list[str], rows: list[Row], path: Path) -> list[int]:
    keys = [key(name) for name in header]
    if groupings := [name for name in header if key(name) in _GROUPINGS]:
        raise ValueError(
            f"{path} has the column {listed(groupings)}, which is no channel. Rename it to "
            "'subject' if it names subjects; otherwise fold it into 'run', or split the file by it."
        )
    labels = [keys.index(name) for name in _LABELS if name in keys]
    others = [j for j, name in enumerate(keys) if j not in labels and name not in _DESCRIPTIONS]
    named = [j for j in others if keys[j] and not keys[j].startswith("unnamed:")]
    channels = [j for j in named if not _is_text([row.cells[j] for row in rows])]
    channels = [j for j in channels if j > min(labels)] or channels
    # An unnamed column before the labels is an index, and needs no remark.
    filled = [j for j in others if j > min(labels) and any(row.cells[j] for row in rows)]
    if ignored := sorted({*named, *filled} - {*channels}):
        warn(
            f"{path}: ignored the column {listed(header[j] or j + 1 for j in ignored)}. "
            "Channels hold numbers, have a heading, and stand after the labels."
        )
    if not channels:
        raise ValueError(f"{path} has no channels. Add their columns after 'run' and 'condition'.")
    return channels


def _is_text(cells: list[str]) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _by_subject(subjects: list[Hashable]) -> Iterator[tuple[Hashable, list[int]]]:
    rows: dict[Hashable, list[int]] = {}
    for i, subject in enumerate(subjects):
        rows.setdefault(subject, []).append(i)
    yield from rows.items()


def _measured(values: np.ndarray, lines: np.ndarray, names: list[str], owner: str) -> np.ndarray:
    """Drop the columns that a subject leaves empty, which is how channel counts may differ."""
    present = ~np.isnan(values).all(axis=0)
    if not present.any():
        raise ValueError(f"{owner}: every channel is empty. Fill in or remove those rows.")
    for i, j in np.argwhere(~np.isfinite(values) & present):
        raise ValueError(
            f"{owner}, line {lines[i]}, column {names[j]}: the value is missing (NaN) or infinite. "
            "Fill it in, or remove that line or column."
        )
    if not present[: present.sum()].all():
        empty = (names[j].strip("'") for j in np.flatnonzero(~present))
        warn(f"{owner}: dropped {(~present).sum()} empty channels ({listed(empty)}).")
    return values[:, present]
