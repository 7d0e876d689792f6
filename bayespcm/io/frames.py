"""Tables that describe a measurement: events, confounds, and the labels of images."""

from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from bayespcm.files import FileName
from bayespcm.io.header import header_and_rows, key, warn_alike
from bayespcm.io.text import Row, is_missing, is_number, read_rows, to_labels, to_numbers
from bayespcm.messages import listed

_BIDS = ("onset", "duration", "trial_type", "response_time")
_FMRIPREP = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
INDEX_HEADINGS = ("", "index", "unnamed:_0")


def read_events(path: FileName) -> pd.DataFrame:
    """Read a BIDS events table, with NaN for n/a.

    Parameters
    ----------
    path : path
        A ``.tsv``, ``.csv``, ``.txt`` or ``.xlsx`` table with ``onset`` and ``duration``.
    """
    return read_frame(Path(path), ("onset", "duration"), _BIDS, numeric=("onset", "duration"))


def read_confounds(path: FileName, *, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """Read a table with a row per scan, with or without a header.

    Parameters
    ----------
    path : path
    columns : sequence of str, optional
        The columns to take; ``*`` matches any text. Default: from a file named as by fMRIPrep
        (``*desc-confounds*``), the six motion parameters and the non-steady-state outliers; from
        any other, all.
    """
    file = Path(path)
    header, rows = _confound_rows(read_rows(file), file)
    keys = [key(name) for name in header]
    if columns is None and "desc-confounds" in file.name:
        columns = [*_FMRIPREP, *(k for k in keys if k.startswith("non_steady_state"))]
    chosen = _named_columns(header, rows)
    if columns is not None:
        patterns = [columns] if isinstance(columns, str) else columns
        found = {p: [j for j in chosen if fnmatchcase(keys[j], key(p))] for p in patterns}
        if unknown := [pattern for pattern, places in found.items() if not places]:
            raise ValueError(f"{file} has no column {listed(unknown)}. It has {listed(header)}.")
        chosen = list(dict.fromkeys(j for places in found.values() for j in places))
    return pd.DataFrame(_numbers(header, rows, chosen, file), columns=[header[j] for j in chosen])


def read_frame(
    path: Path, required: Sequence[str], known: Collection[str], numeric: Collection[str] = ()
) -> pd.DataFrame:
    """Read a table with the `required` columns. The `known` ones may be spelled loosely."""
    header, rows = header_and_rows(read_rows(path), required, path)
    header = [key(name) if key(name) in known else name for name in header]
    used = _named_columns(header, rows)
    if repeated := {header[j] for j in used if header.count(header[j]) > 1}:
        raise ValueError(f"{path} has several columns named {listed(sorted(repeated))}. Keep one.")
    cells = {j: [row.cells[j] for row in rows] for j in used}
    measured = [j for j in used if header[j] not in known or header[j] == "response_time"]
    numbers = [j for j in used if header[j] in numeric]
    numbers += [j for j in measured if all(map(_is_measurement, cells[j]))]
    values = dict(zip(numbers, _numbers(header, rows, numbers, path).T, strict=True))
    return pd.DataFrame(
        {
            header[j]: values[j] if j in values else _labels(cells[j], header[j], known, path)
            for j in used
        }
    )


def _labels(cells: list[str], name: str, known: Collection[str], path: Path) -> list:
    # "null" and "none" are common names of conditions.
    absent = [is_missing(cell) and cell.lower() not in ("null", "none") for cell in cells]
    present = [cell for cell, gone in zip(cells, absent, strict=True) if not gone]
    if name in known:
        warn_alike(present, name, path)
    labels = iter(to_labels(present))
    return [np.nan if gone else next(labels) for gone in absent]


def _numbers(header: list[str], rows: list[Row], columns: list[int], path: Path) -> np.ndarray:
    chosen = [Row(row.line, [row.cells[j] for j in columns]) for row in rows]
    return to_numbers(chosen, [repr(header[j]) for j in columns], path)


def _named_columns(header: list[str], rows: list[Row]) -> list[int]:
    """Leave out columns without a heading, and an index in front."""
    first = next(j for j in range(len(header)) if header[j] or any(r.cells[j] for r in rows))
    return [
        j
        for j, name in enumerate(header)
        if name and not (j == first and key(name) in INDEX_HEADINGS)
    ]


def _confound_rows(rows: list[Row], path: Path) -> tuple[list[str], list[Row]]:
    """Take a row of names above the numbers as the header, or number the columns."""
    start = next((i for i, row in enumerate(rows) if _is_data(row.cells)), None)
    if start is None:
        raise ValueError(f"{path} holds no rows of numbers. Give a row per scan.")
    filled = [sum(map(bool, row.cells)) for row in rows]
    # A title has one cell. Anything between the header and the numbers is then an error.
    headers = [i for i in range(start) if filled[i] > 1] or [start - 1] * (
        start > 0 and filled[start] == 1
    )
    if headers:
        return header_and_rows(rows[headers[0] :], (), path)
    names = [str(j + 1) * bool(cell) for j, cell in enumerate(rows[-1].cells)]
    header, body = header_and_rows([Row(0, names), *rows[start:]], (), path)
    counted = [row.cells[0] for row in body]
    if len(header) > 1 and counted in ([str(i + k) for i in range(len(body))] for k in (0, 1)):
        header[0] = ""
    return header, body


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    # pandas heads unnamed columns with their numbers.
    numbered = len(filled) > 1 and filled == [str(j) for j in range(len(filled))]
    return not numbered and 2 * sum(map(_is_measurement, filled)) > len(filled)


def _is_measurement(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)
