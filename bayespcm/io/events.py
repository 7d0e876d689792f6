"""Events from BIDS tables, and from the timing files of FSL and AFNI."""

import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import groupby, pairwise
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.io.bids import all_of
from bayespcm.io.frames import cells_of, is_measurement, typed
from bayespcm.io.text import Row, key, read_rows, read_text, to_numbers
from bayespcm.item.events import CENSOR, CONDITION, MODULATION, is_missing
from bayespcm.support.files import as_path
from bayespcm.support.messages import check_positive, listed

_TIMES = ("onset", "duration")
_BIDS = (*_TIMES, CONDITION, "response_time")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MARRIED = re.compile(rf"({_NUMBER})(?:\*({_NUMBER}(?:[,*]{_NUMBER})*))?(?::({_NUMBER}))?")
_DESIGNS = {
    rb"^/NumWaves": (
        "FSL's design matrix, whose regressors are already convolved and filtered",
        "the EV files (custom_timing_files/ev1.txt and so on)",
        "mc/prefiltered_func_data_mcf.par",
    ),
    rb"^set fmri\(": (
        "the setup of a FEAT analysis, which names the timing files but holds no times",
        "the EV files (custom_timing_files/ev1.txt and so on)",
        "mc/prefiltered_func_data_mcf.par",
    ),
    rb"^#\s*<matrix": (
        "AFNI's design matrix, whose regressors are already convolved and lack the censored scans",
        "the timing files that went to -stim_times",
        "dfile_rall.1D and the censor file",
    ),
}


class Event(NamedTuple):
    """One entry of a timing file."""

    onset: float
    duration: float = np.nan
    heights: tuple[float, ...] = ()


def read_events(
    path: Any, *, tr: float | None = None, duration: Any = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read a BIDS events table, or make one from the timing files of FSL or AFNI.

    Parameters
    ----------
    path : path, or dict of condition to path
        A ``.tsv``, ``.csv``, ``.txt`` or ``.xlsx`` table with ``onset`` and ``duration``. Or a
        timing file for each condition, as in ``{"face": "ev1.txt", "house": "ev2.txt"}``: FSL's
        three columns, FSL's entry per volume, or AFNI's row per run. A list or pattern in place of
        a file gives a file per run. One timing file alone names its condition.
    tr : float, optional
        The repetition time in seconds. Only FSL's files with an entry per volume need it.
    duration : float, or dict of condition to float, optional
        Seconds for the events that have none, as in most of AFNI's files.
    encoding : str, optional
        The encoding of text files that are neither UTF-8 nor UTF-16, such as "cp1251".

    Returns
    -------
    DataFrame
        With NaN for n/a. Timing files give ``onset``, ``duration`` and ``trial_type`` in the order
        of time; ``modulation`` if a height is not 1; and ``run``, from 1, if they cover several.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> np.savetxt("ev1.txt", [[0, 2, 1], [20, 2, 1]])  # FSL's onset, duration and height
    >>> np.savetxt("ev2.txt", [[10, 2, 1], [30, 2, 1]])
    >>> bp.io.read_events({"face": "ev1.txt", "house": "ev2.txt"})
       onset  duration trial_type
    0    0.0       2.0       face
    1   10.0       2.0      house
    2   20.0       2.0       face
    3   30.0       2.0      house
    """
    if isinstance(path, Mapping):
        runs = read_timing({label: all_of(files) for label, files in path.items()}, tr, encoding)
        table = joined(runs)
    else:
        (table,) = read_tables([as_path(path)], CONDITION, encoding, tr)
    return with_durations([table], duration)[0]


def read_tables(
    paths: Sequence[Path], condition: Hashable, encoding: str | None, tr: float | None = None
) -> list[pd.DataFrame]:
    """Read tables of events, whose labels get their type once over all of them."""
    tables = []
    for path in paths:
        refuse_design(path)
        rows = read_rows(path, encoding=encoding)
        words = (word for row in rows for cell in row.cells for word in cell.split())
        if all(word == "*" or _MARRIED.fullmatch(word) for word in words):
            if len(paths) == 1:
                return [joined(read_timing({path.stem: [path]}, tr, encoding))]
            raise ValueError(
                f"{path} has no header with 'onset' and 'duration'. If it is a timing file of FSL "
                "or AFNI, name its condition: events={'face': 'face_run*.txt', ...}, or --events "
                "'face=face_run*.txt' on the command line."
            )
        tables.append(cells_of(rows, _TIMES, _BIDS, path))
    return typed(tables, {CONDITION, condition}, _TIMES)


def with_durations(tables: list, duration: Any, condition: Hashable = CONDITION) -> list:
    """Fill in the durations that are n/a, with one number or one for each condition."""
    if duration is None:
        return tables
    each = duration if isinstance(duration, Mapping) else {None: duration}
    if not all(
        isinstance(seconds, Real) and 0 <= float(seconds) < np.inf for seconds in each.values()
    ):
        raise ValueError(f"duration is {duration!r}. Give seconds, or 0 for an impulse.")
    tables = list(map(pd.DataFrame, tables))
    kinds = [t.get(condition, pd.Series("", t.index)).astype(object).map(_spelled) for t in tables]
    known = sorted({kind for own in kinds for kind in own})
    seconds = {_spelled(label): value for label, value in each.items() if label is not None}
    if unknown := [label for label in seconds if label not in known]:
        raise ValueError(f"duration names {listed(unknown)}; the conditions are {listed(known)}.")
    found = []
    for table, own in zip(tables, kinds, strict=True):
        filled = own.map(seconds).astype(float).fillna(each.get(None, np.nan))
        given = table.get("duration", filled)
        found.append(table.assign(duration=np.where(is_missing(given), filled, given)))
    return found


def _spelled(label: Hashable) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def refuse_design(path: Path) -> None:
    """Say what a design file of FSL or AFNI is, and which files to give in its place."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(2048)
    for mark, (what, timing, confounds) in _DESIGNS.items():
        if re.search(mark, start, re.MULTILINE):
            raise ValueError(
                f"{path} is {what}. Give {timing} as events, one for each condition: "
                f"{{'face': FILE, ...}}, or --events face=FILE on the command line. Give "
                f"{confounds} as confounds, and the preprocessed runs as data."
            )


def read_timing(
    files: Mapping[Hashable, Sequence[Path]],
    tr: float | None,
    encoding: str | None,
    n_runs: int | None = None,
) -> list[pd.DataFrame]:
    """Return the events of each run, from each condition's file, or its file for each run."""
    found = {
        label: [run for path in paths for run in _runs_in(path, tr, encoding)]
        for label, paths in files.items()
    }
    if not any(run for runs in found.values() for run in runs):
        raise ValueError("The timing files hold no event. Give one for each condition.")
    count = n_runs or max(map(len, found.values()))
    for label, runs in found.items():
        if len(runs) != count and any(runs):
            raise ValueError(
                f"The timing of {label!r} ({listed(map(str, files[label]))}) covers {len(runs)} "
                f"run{'s' * (len(runs) > 1)}, but there are {count}. Give a file for each run, or "
                "AFNI's row for each run: with times from the start of that run, with * for no "
                "event, and with a * at the end of a row that holds just one."
            )
    events = [e for runs in found.values() for run in runs for e in run]
    width = max((len(e.heights) for e in events if set(e.heights) - {1}), default=0)
    heights = [MODULATION + f"_{k + 1}" * (k > 0) for k in range(width)]
    tables = []
    for run in range(count):
        rows: list[tuple] = [
            (e.onset, e.duration, label, *(*e.heights, *[np.nan] * width)[:width])
            for label, runs in found.items()
            for e in (runs[run] if any(runs) else ())
        ]
        rows.sort(key=lambda row: row[0])
        tables.append(pd.DataFrame(rows, columns=[*_TIMES, CONDITION, *heights]))
    return tables


def joined(runs: list[pd.DataFrame]) -> pd.DataFrame:
    """Return one table, with a column ``run`` if there are several."""
    numbered = [table.assign(run=i) for i, table in enumerate(runs, start=1) if len(table)]
    return runs[0] if len(runs) == 1 else pd.concat(numbered, ignore_index=True)


def _runs_in(path: Path, tr: float | None, encoding: str | None) -> list[list[Event]]:
    """Tell the formats apart by their content, and refuse what could be either."""
    refuse_design(path)
    rows = _words(path, encoding)
    if rows and {*_TIMES} <= {*map(key, rows[0].cells)}:
        return [_from_table(path, encoding)]
    if not rows or any(re.search("[*:]", word) for row in rows for word in row.cells):
        return [_afni_row(row, path) for row in rows] or [[]]
    words = [Row(row.line, [word]) for row in rows for word in row.cells]
    numbers = iter(to_numbers(words, ["of times"], path)[:, 0].tolist())
    values = [[next(numbers) for _ in row.cells] for row in rows]
    for row, own in zip(rows, values, strict=True):
        if not np.isfinite(own).all():
            raise ValueError(f"{path}, line {row.line} has a missing value. Fill it in.")
    widths = set(map(len, values))
    if widths == {1}:
        return [_from_column([row[0] for row in values], tr, path)]
    rising = [all(a < b for a, b in pairwise(row)) for row in values]
    # In FSL's rows of onset, duration and height, each number is hardly ever above the last.
    as_fsl = [
        len(row) == 3 and (row[2] == 1 or not up) for row, up in zip(values, rising, strict=True)
    ]
    if widths == {3} and (any(as_fsl) and (path.suffix.lower() != ".1d" or all(as_fsl))):
        return [_from_three_columns(values, path)]
    if 2 * sum(as_fsl) > len(rows):
        line = next(row.line for row in rows if len(row.cells) != 3) if widths != {3} else 1
        raise ValueError(
            f"{path} seems to hold FSL's onset, duration and height, but line {line} does not. "
            "Correct that line. If each row is a run, as in AFNI, end the first row with a *."
        )
    if all(rising) or len(rows) == 1 or len(widths) > 1:
        return [[Event(onset) for onset in row if onset >= 0] for row in values]
    raise ValueError(
        f"{path} has {len(rows)} rows of {widths.pop()} numbers that are not in order, so it is "
        "neither FSL's three columns (onset, duration, height) nor plainly AFNI's row of onsets "
        "per run. Write three columns, or end the first row with a * if it is AFNI's. A file with "
        "a row per scan belongs to the confounds."
    )


def _words(path: Path, encoding: str | None) -> list[Row]:
    """Return the lines that hold anything, without comments or a title above the numbers."""
    if path.suffix.lower() == ".xlsx":
        lines = [(row.line, " ".join(row.cells)) for row in read_rows(path)]
    elif path.is_file() and not path.stat().st_size:  # a condition that did not occur
        return []
    else:
        text = read_text(path, encoding=encoding)
        lines = [(i, _uncommented(line)) for i, line in enumerate(text.splitlines(), start=1)]
        # Commas part AFNI's amplitudes. Anywhere else, they are a spreadsheet's.
        if not any(re.search(r"\*\S|\d:\d", line) for _, line in lines) and any(
            re.search('[,;|"]', line) for _, line in lines
        ):
            rows = read_rows(path, encoding=encoding)
            lines = [(row.line, _uncommented(" ".join(row.cells))) for row in rows]
    rows = [Row(i, line.split()) for i, line in lines if line.strip()]
    while len(rows) > 1 and _is_title(rows[0].cells):
        rows = rows[1:]
    return rows


def _uncommented(line: str) -> str:
    """AFNI ignores whatever follows a #. A spreadsheet's errors start with one too."""
    return re.sub(r"#(?!N/A|[A-Z/0]+[!?]).*", "", line)


def _is_title(words: list[str]) -> bool:
    """A row that is mostly numbers is a damaged row of times, and must not pass for a title."""
    is_header = {*_TIMES} <= {*map(key, words)}
    is_data = 2 * sum(map(is_measurement, words)) > len(words) or re.match(r"[-+*.\d]", words[0])
    return not (is_header or is_data)


def _from_table(path: Path, encoding: str | None) -> list[Event]:
    (table,) = read_tables([path], CONDITION, encoding)
    if CONDITION in table and table[CONDITION].nunique() > 1:
        raise ValueError(f"{path} names several conditions itself. Give it without a condition.")
    name = next((c for c in table if key(c) in (MODULATION, "weight", "height", "amplitude")), None)
    heights = [()] * len(table) if name is None else [(h,) for h in table[name]]
    return list(map(Event, table["onset"], table["duration"], heights))


def _afni_row(row: Row, path: Path) -> list[Event]:
    """Read ``onset*amplitude,amplitude:duration``. AFNI skips a * and a negative onset."""
    events = []
    for word in row.cells:
        if word != "*" and not (found := _MARRIED.fullmatch(word)):
            raise ValueError(
                f"{path}, line {row.line}: {word!r} is not a time as AFNI writes it. Write 30, "
                "30:12 with a duration, 30*5 with an amplitude, 30*5:12 with both, or * for none."
            )
        if word != "*" and found and float(found[1]) >= 0:
            heights = tuple(map(float, re.findall(_NUMBER, found[2] or "")))
            events.append(Event(float(found[1]), float(found[3] or "nan"), heights))
    return events


def _from_three_columns(rows: list[list[float]], path: Path) -> list[Event]:
    """A height of 0 is no event, which is how "0 0 0" stands for an empty EV."""
    if any(duration < 0 for _, duration, _ in rows):
        raise ValueError(
            f"{path} has negative numbers where FSL has durations. Give onset, duration and "
            "height; a file with a row per scan belongs to the confounds."
        )
    return [Event(onset, duration, (height,)) for onset, duration, height in rows if height]


def _from_column(values: list[float], tr: float | None, path: Path) -> list[Event]:
    """One column holds AFNI's onsets if they rise, and otherwise FSL's height in each volume."""
    if all(a < b for a, b in pairwise(values)):
        return [Event(onset) for onset in values if onset >= 0]
    if CENSOR in path.name.lower():
        raise ValueError(f"{path} is a censor file, and holds no events. Give it as confounds.")
    if values.count(0) < 2 or len(set(values)) > max(len(values) / 4, 2):
        raise ValueError(
            f"{path} is one column that holds neither rising onsets nor FSL's 0 and 1 for each "
            "volume. If each row is a run, as in AFNI, end the first row with a *. If it is a time "
            "course, give it as confounds."
        )
    if tr is None and any(values):
        raise ValueError(f"{path} has an entry per volume, as FSL allows. Give tr in seconds.")
    events, start = [], 0
    for height, volumes in groupby(values):
        count = len(list(volumes))
        if height and tr is not None:
            check_positive("tr", tr, "seconds")
            events.append(Event(start * tr, count * tr, (height,)))
        start += count
    return events
