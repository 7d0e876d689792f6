"""Data tables: a row per observation, with `subject`, `run`, `condition` and the channels."""

from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np

from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import warn_alike
from bayespcm.data.pairing import runs_within
from bayespcm.io.header import SESSION, header_and_rows, key
from bayespcm.io.text import Row, is_missing, is_number, read_rows, to_labels, to_numbers
from bayespcm.messages import listed, warn

_LABELS = ("subject", "run", "condition")
# Columns that describe an observation, and would pass for channels because they hold numbers.
_DESCRIPTIONS = {
    *("trial", "trial_number", "trial_id", "trial_index", "trial_type", "onset", "duration"),
    *("time", "response_time", "rt", "block", "repetition", "index", "level_0", "row", "id"),
    *("stimulus", "stimulus_id", "stim", "image", "image_id", "item", "position"),
    *SESSION,
}
# These would split the rows in a way that the reader cannot guess.
_GROUPINGS = {
    *("participant", "participantid", "subjectid", "subj", "subjid", "sub", "sn", "pid"),
    *("patient", "animal", "roi", "region"),
}
# These mark a table with a row per channel.
_LONG_FORMAT = {"voxel", "voxelid", "vertex", "channel", "sensor", "electrode", "neuron", "unit"}
# A channel whose spread is this many times the typical one's outweighs a hundred others.
_ODD_SPREAD = 10


def read_table(path: Path, encoding: str | None) -> list[Dataset]:
    """Return a dataset per subject, in order of appearance; one named after the file if none."""
    header, rows = header_and_rows(read_rows(path, encoding=encoding), ("run", "condition"), path)
    keys = [key(name) for name in header]
    labels = {name: _labels(rows, keys, name, path) for name in _LABELS if name in keys}
    sessions = next((_labels(rows, keys, name, path) for name in SESSION if name in keys), None)
    labels["run"] = runs_within(sessions, labels["run"], labels.get("subject"))
    channels = _channel_columns(header, rows, labels, path)
    names = [repr(header[j]) for j in channels]
    values = to_numbers([Row(r.line, [r.cells[j] for j in channels]) for r in rows], names, path)
    lines = np.array([row.line for row in rows])
    onsets = _onsets(rows, keys, path)
    return [
        Dataset(
            _measured(values[own], lines[own], names, f"{path}, subject {name!r}"),
            condition=[labels["condition"][i] for i in own],
            run=[labels["run"][i] for i in own],
            onset=None if onsets is None else onsets[own],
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
    warn_alike(cells, f"{path}: the {column}")
    return to_labels(cells)


def _onsets(rows: list[Row], keys: list[str], path: Path) -> np.ndarray | None:
    """Return the column "onset", if it is there and has a number in every row."""
    if "onset" not in keys:
        return None
    own = [Row(row.line, [row.cells[keys.index("onset")]]) for row in rows]
    if not all(is_number(row.cells[0]) for row in own):
        return None
    return found if np.isfinite(found := to_numbers(own, ["'onset'"], path)).all() else None


def _channel_columns(header: list[str], rows: list[Row], found: dict, path: Path) -> list[int]:
    keys = [key(name) for name in header]
    bare = {name: key(name).replace("_", "") for name in header}
    if long := [name for name in header if bare[name] in _LONG_FORMAT]:
        raise ValueError(
            f"{path} has the column {listed(long)}, so seems to have a row per channel. Pivot it "
            "to a row per observation and a column per channel."
        )
    if groupings := [name for name in header if bare[name] in _GROUPINGS]:
        raise ValueError(
            f"{path} has the column {listed(groupings)}, which is no channel. Rename it to "
            "'subject' if it names subjects; otherwise fold it into 'run', or split the file by it."
        )
    labels = [keys.index(name) for name in _LABELS if name in keys]
    others = [j for j, name in enumerate(keys) if j not in labels and name not in _DESCRIPTIONS]
    named = [j for j in others if keys[j] and not keys[j].startswith("unnamed:")]
    channels = [j for j in named if not _is_text([row.cells[j] for row in rows])]
    channels = [j for j in channels if j > min(labels)] or channels
    if "subject" not in found:
        _check_one_subject(header, rows, channels, found, path)
    # An unnamed column before the labels is an index, and needs no remark.
    filled = [j for j in others if j > min(labels) and any(row.cells[j] for row in rows)]
    if ignored := sorted({*named, *filled} - {*channels}):
        warn(
            f"{path}: ignored the column {listed(header[j] or j + 1 for j in ignored)}. "
            "Channels hold numbers, have a heading, and stand after the labels; subjects are told "
            "apart only by a column named 'subject'."
        )
    if not channels:
        raise ValueError(f"{path} has no channels. Add their columns after 'run' and 'condition'.")
    return channels


def _check_one_subject(
    header: list[str], rows: list[Row], channels: list[int], labels: dict, path: Path
) -> None:
    """Refuse a column that takes few values, and within each of them repeats the whole design."""
    cells = list(zip(labels["run"], labels["condition"], strict=True))
    for j in set(range(len(header))) - set(channels):
        if key(header[j]) in (_DESCRIPTIONS - {"id"}) | set(_LABELS):
            continue
        values = [row.cells[j] for row in rows]
        levels, pairs = dict.fromkeys(values), set(zip(values, cells, strict=True))
        if min(len(levels), len(set(cells))) > 1 and len(pairs) >= 0.8 * len(levels) * len(
            set(cells)
        ):
            raise ValueError(
                f"{path}: the runs and conditions repeat for each value of the column "
                f"{header[j] or j + 1!r} ({listed(levels)}). Name it 'subject' if these are "
                "subjects; if all rows are one subject's, remove it."
            )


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
    _warn_odd(values[:, present], lines, np.array(names)[present], owner)
    return values[:, present]


def _warn_odd(values: np.ndarray, lines: np.ndarray, names: np.ndarray, owner: str) -> None:
    """Warn of a column that seems no channel, and of rows that were pasted twice."""
    spread = values.std(axis=0)
    if np.median(spread) > 0 and (odd := spread > _ODD_SPREAD * np.median(spread)).any():
        warn(
            f"{owner}: column {', '.join(names[odd][:8])} varies over {_ODD_SPREAD} times as much "
            "as the typical channel, and will dominate the fit. Remove it if it is no channel, and "
            "otherwise prewhiten."
        )
    first = np.unique(values, axis=0, return_index=True)[1]
    # Counts, or a few rounded values, may repeat by chance.
    if len(first) < len(values) and values.shape[1] > 3 and (values % 1).any():
        warn(
            f"{owner}: line {listed(np.delete(lines, first))} repeats the values of an earlier "
            "line. Copies make the evidence look stronger than it is; remove them."
        )
