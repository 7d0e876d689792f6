"""Tables with a row per scan: fMRIPrep's confounds, motion parameters and censor files."""

import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.io.bids import is_path
from bayespcm.io.events import refuse_design
from bayespcm.io.frames import Cells, is_measurement
from bayespcm.io.text import Row, header_and_rows, key, read_rows
from bayespcm.item.events import CENSOR
from bayespcm.support.files import FileName, as_path
from bayespcm.support.messages import listed

# How fMRIPrep names these files: since version 1.2, and before.
FMRIPREP_CONFOUNDS = r".*(desc-confounds.*|_bold_confounds)\.tsv"
_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_OLD_MOTION = ("x", "y", "z", "rotx", "roty", "rotz")


def read_confounds(
    path: FileName, *, columns: Sequence[str] | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read a table with a row per scan, with or without a header.

    That is fMRIPrep's table, FSL's ``.par``, AFNI's ``.1D`` or SPM's ``rp_*.txt``. A censor file,
    which is one column with 0 for each scan to leave out and 1 for the others, gives the column
    ``censor``. `item.estimate_trials` then leaves those scans out.

    Parameters
    ----------
    path : path
        The confounds file of one run.
    columns : sequence of str, optional
        The columns to take; ``*`` matches any text. Default: from a file named as by fMRIPrep
        (``*desc-confounds*`` or ``*_bold_confounds.tsv``), the six motion parameters and the
        non-steady-state outliers; from any other, all. Columns without a header count from "1".
    encoding : str, optional
        Such as "cp1251", for a file that is not UTF-8 or UTF-16.

    Returns
    -------
    DataFrame
        Scan by confound.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> np.savetxt("rp_run1.txt", np.random.default_rng(0).normal(size=(120, 6)))
    >>> bp.io.read_confounds("rp_run1.txt").shape
    (120, 6)
    """
    file = as_path(path)
    refuse_design(file)
    table = _cells(read_rows(file, encoding=encoding), file)
    header, chosen = table.header, table.named()
    keys = [key(name) for name in header]
    if [keys[j] for j in chosen] in (["1"], ["0"]) and _censors(
        kept := table.numbers(chosen), file
    ):
        return pd.DataFrame(kept, columns=[CENSOR])
    if columns is None and (
        "desc-confounds" in file.name or re.match(FMRIPREP_CONFOUNDS, file.name)
    ):
        outliers = [k for k in keys if k.replace("_", "").startswith("nonsteadystate")]
        columns = [*(_OLD_MOTION if "rotx" in keys else _MOTION), *outliers]
    if columns is not None:
        patterns = [columns] if isinstance(columns, str) else columns
        found = {p: [j for j in chosen if fnmatchcase(keys[j], key(p))] for p in patterns}
        # fMRIPrep writes a column for each outlier, and so none for a run that has none.
        if unknown := [p for p, own in found.items() if not own and not _are_outliers(p, keys)]:
            raise ValueError(f"{file} has no column {listed(unknown)}. It has {listed(header)}.")
        chosen = list(dict.fromkeys(j for places in found.values() for j in places))
    return pd.DataFrame(table.numbers(chosen), columns=[header[j] for j in chosen])


def side_by_side(tables: Sequence[tuple[Any, Any]]) -> Any:
    """Join one run's confounds, each given with its file. Their columns keep distinct names."""
    if len(tables) < 2:
        return tables[0][1] if tables else None
    if len({len(table) for _, table in tables}) > 1:
        counts = [f"{source} has {len(table)}" for source, table in tables if is_path(source)]
        raise ValueError(
            f"A run's confounds differ in their rows: {', '.join(counts)}. Check them."
        )
    frames = [pd.DataFrame(table).reset_index(drop=True) for _, table in tables]
    times = Counter(name for frame in frames for name in frame if name != CENSOR)
    for k, frame in enumerate(frames, start=1):
        frame.columns = [f"{name} (table {k})" if times[name] > 1 else name for name in frame]
    return pd.concat(frames, axis=1)


def _are_outliers(pattern: str, keys: list[str]) -> bool:
    kinds = ("motion_outlier00", "non_steady_state_outlier00", "nonsteadystateoutlier00")
    known = "trans_x" in keys or "rotx" in keys
    return known and "*" in pattern and any(fnmatchcase(kind, key(pattern)) for kind in kinds)


def _censors(values: np.ndarray, path: Path) -> bool:
    """Tell a censor file from a column that marks a few scans with 1, as FSL's outliers do."""
    mostly_kept = values.mean() > 0.5 or (CENSOR in path.name.lower() and values.sum() > 1)
    return bool(np.isin(values, (0, 1)).all() and mostly_kept)


def _cells(rows: list[Row], path: Path) -> Cells:
    """Take a row of names above the numbers as the header, or number the columns."""
    if path.suffix.lower() == ".1d":
        rows = _without_comments(rows)
    # pandas heads unnamed columns with their numbers. In a table of 0 and 1, "0 1" is data.
    first = [cell for cell in rows[0].cells if cell] if rows else []
    numbered = len(first) > 1 and first == [str(j) for j in range(len(first))]
    numbered = numbered and not {c for row in rows for c in row.cells} <= {"0", "1", ""}
    start = next((i for i in range(numbered, len(rows)) if _is_data(rows[i].cells)), None)
    if start is None:
        raise ValueError(
            f"{path} holds no rows of numbers. Give a row per scan; the times of events are not "
            "confounds, and go with the events."
        )
    filled = [sum(map(bool, row.cells)) for row in rows]
    # A title has one cell. Anything between the header and the numbers is then an error.
    headers = [i for i in range(start) if filled[i] > 1] or [start - 1] * (
        start > 0 and filled[start] == 1
    )
    if headers:
        return Cells(path, *header_and_rows(rows[headers[0] :], (), path))
    # These names are no numbers yet, as a row of data that equals the header would be skipped.
    names = [f"#{j + 1}" * bool(cell) for j, cell in enumerate(rows[start].cells)]
    header, body = header_and_rows([Row(0, names), *rows[start:]], (), path)
    header, counted = [name.lstrip("#") for name in header], [row.cells[0] for row in body]
    if len(header) > 1 and counted in ([str(i + k) for i in range(len(body))] for k in (0, 1)):
        header[0] = ""
    return Cells(path, header, body)


def _without_comments(rows: list[Row]) -> list[Row]:
    """AFNI ignores whatever follows a #."""
    ends = [[*(c.startswith("#") for c in row.cells), True].index(True) for row in rows]
    return [Row(row.line, row.cells[:end]) for row, end in zip(rows, ends, strict=True) if end]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_measurement, filled)) > len(filled)
