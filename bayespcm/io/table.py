"""Data tables: a row per observation, with `subject`, `run`, `condition` and the channels."""

from collections import Counter
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np

from bayespcm.data.dataset import Dataset
from bayespcm.io.text import Row, is_missing, is_number, loose, read_rows, to_labels, to_numbers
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
    header, rows = _header_and_rows(read_rows(path), path)
    keys = [_key(name) for name in header]
    labels = {key: _labels(rows, keys, key, path) for key in _LABELS if key in keys}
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


def _key(name: str) -> str:
    return "_".join(name.casefold().replace("-", " ").split())


def _header_and_rows(rows: list[Row], path: Path) -> tuple[list[str], list[Row]]:
    """Skip any title, and bring the rows below the header to its length."""
    first = next(
        (i for i, r in enumerate(rows) if {"run", "condition"} <= {*map(_key, r.cells)}), -1
    )
    if first < 0:
        raise ValueError(
            f"{path} has no header with the columns 'run' and 'condition'; it starts with "
            f"{listed(rows[0].cells)}. Name the columns subject (optional), run, condition, and "
            "then one per channel."
        )
    header = rows[first].cells
    body = [row for row in rows[first + 1 :] if row.cells != header]
    if not body:
        raise ValueError(f"{path} has a header but no rows. Add a row per observation.")
    if all(len(row.cells) == len(header) + 1 for row in body) and any(r.cells[-1] for r in body):
        header = ["", *header]  # R writes row names without a heading
    used = max(j for j, name in enumerate(header) if name) + 1
    for row in body:
        if len(row.cells) < used or any(row.cells[len(header) :]):
            raise ValueError(
                f"{path}, line {row.line} has {len(row.cells)} cells but the header has {used}. "
                "Complete or remove that line, and check that the file is not cut short."
            )
    return header, [Row(r.line, (r.cells + [""] * len(header))[: len(header)]) for r in body]


def _labels(rows: list[Row], keys: list[str], key: str, path: Path) -> list[Hashable]:
    if keys.count(key) > 1:
        raise ValueError(f"{path} has {keys.count(key)} columns named {key!r}. Keep one.")
    cells = [row.cells[keys.index(key)] for row in rows]
    for row, cell in zip(rows, cells, strict=True):
        # "null" and "none" are common names of conditions.
        if is_missing(cell) and cell.lower() not in ("null", "none"):
            raise ValueError(
                f"{path}, line {row.line}: the {key} is missing. Fill it in, or remove the line."
            )
    spellings = Counter(map(loose, set(cells)))
    if alike := sorted(cell for cell in set(cells) if spellings[loose(cell)] > 1):
        warn(
            f"{path}: the {key} labels {listed(alike)} look alike but count as different. "
            "If they mean the same, spell them the same."
        )
    return to_labels(cells)


def _channel_columns(header: list[str], rows: list[Row], path: Path) -> list[int]:
    keys = [_key(name) for name in header]
    if groupings := [name for name, key in zip(header, keys, strict=True) if key in _GROUPINGS]:
        raise ValueError(
            f"{path} has the column {listed(groupings)}, which is no channel. Rename it to "
            "'subject' if it names subjects; otherwise fold it into 'run', or split the file by it."
        )
    labels = [keys.index(key) for key in _LABELS if key in keys]
    others = [j for j, key in enumerate(keys) if j not in labels and key not in _DESCRIPTIONS]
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
