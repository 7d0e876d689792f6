"""Datasets from one or several files, such as tables of observations, and their labels."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from copy import copy
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import warn_alike
from bayespcm.data.pairing import identify, match, pair, runs_within
from bayespcm.io.arrays import read_npy
from bayespcm.io.first_level import is_model, labels_of_model
from bayespcm.io.frames import Cells, read_frame, typed
from bayespcm.io.glmsingle import glmsingle_dataset, is_glmsingle
from bayespcm.io.text import (
    SESSION,
    SUFFIXES,
    Row,
    header_and_rows,
    is_missing,
    is_number,
    key,
    read_rows,
    to_labels,
    to_numbers,
    use_of,
)
from bayespcm.io.variables import read_variables_as_datasets
from bayespcm.support.files import FileName, as_path, existing_file
from bayespcm.support.messages import listed, warn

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

_COLUMNS = ("subject", "session", "run", "condition", "file")


def read_datasets(
    paths: FileName | Iterable[FileName],
    *,
    labels: FileName | Iterable[FileName] | None = None,
    encoding: str | None = None,
) -> list[Dataset]:
    r"""Read activity estimates from tables, MATLAB or NumPy files.

    Parameters
    ----------
    paths : path or sequence of paths
        A ``.mat`` or ``.npz`` file holds ``Y`` or ``Data``, with ``condVec`` and ``partVec`` or
        with ``condition`` and ``run``. A ``.csv``, ``.tsv``, ``.txt`` or ``.xlsx`` table has a row
        per observation: ``subject`` (optional), ``run``, ``condition``, then the channels. A
        ``.npy`` file holds one subject's Y alone. GLMsingle's betas, or their folder, are one
        subject.
    labels : path or sequence of paths, optional
        For ``.npy`` files, a table with the ``run`` and ``condition`` of each row. Several tables
        go to the files whose names they share.
    encoding : str, optional
        The encoding of text tables that are neither UTF-8 nor UTF-16, such as "cp1251".

    Returns
    -------
    list of Dataset
        One per subject. Names that occur in several files get the file's name in front.

    Examples
    --------
    >>> from pathlib import Path
    >>> import bayespcm as bp
    >>> rows = ["run,condition,v1,v2", "1,a,0.3,1.2", "1,b,0.9,0.1", "2,a,0.4,1.0", "2,b,1.1,0.2"]
    >>> _ = Path("s01.csv").write_text("\n".join(rows))
    >>> bp.io.read_datasets("s01.csv")
    [<Dataset 's01': 4 rows, 2 channels, 2 conditions, 2 runs>]
    """
    return datasets_in(_paths(paths), _paths(labels), encoding)


def datasets_in(
    files: list[Path], tables: list[Path], encoding: str | None, others: Sequence[str] = ()
) -> list[Dataset]:
    """Do that, where the columns `others` of text tables are no channels."""
    for file, count in Counter(file.resolve() for file in files).items():
        if count > 1:
            raise ValueError(f"{file} is given {count} times, which would inflate the evidence.")
    own: list = [next(iter(tables), None)] * len(files)
    if len(tables) > 1:
        own = [tables[k] for k in pair(files, tables, "tables of labels")]
    found = [
        (file, dataset)
        for file, table in zip(files, own, strict=True)
        for dataset in _read(file, table, encoding, others)
    ]
    datasets = [dataset for _, dataset in found]
    if len({dataset.name for dataset in datasets}) < len(datasets):
        short = len({file.stem for file in files}) == len(files)
        datasets = [
            _prefixed(d, file.stem if short else str(file.with_suffix("")), file)
            for file, d in found
        ]
    return datasets


def _paths(given: FileName | Iterable[FileName] | None) -> list[Path]:
    items = [given] if isinstance(given, str | PathLike) else () if given is None else given
    return [as_path(item) for item in items]


def _read(
    path: Path, labels: FileName | None, encoding: str | None, others: Sequence[str]
) -> list[Dataset]:
    if is_glmsingle(path):
        return [glmsingle_dataset(path, labels and _labels(labels, path, encoding))]
    suffix = existing_file(path).suffix.lower()
    if suffix not in (known := [".mat", ".npz", ".npy", *SUFFIXES]):
        remedy = use_of(path) or f"Use {listed(known)}."
        raise ValueError(f"{path} is not a known kind of data file. {remedy}")
    if (suffix == ".npy") != (labels is not None):
        cause = "has labels of its own. Leave out" if labels else "holds no labels. Give"
        raise ValueError(f"{path} {cause} the table of labels.")
    if labels is None:
        return (
            read_table(path, encoding, others)
            if suffix in SUFFIXES
            else read_variables_as_datasets(path)
        )
    table = _labels(labels, path, encoding)
    return [Dataset(read_npy(path), condition=table["condition"], run=table["run"], name=path.stem)]


def _labels(
    source: FileName, data: Path, encoding: str | None, others: Sequence[str] = ()
) -> pd.DataFrame:
    """Return the rows of a table of labels that belong to a file of data."""
    subject = data.parent.name if is_glmsingle(data) else data.stem
    return labels_of(labels_with(source, encoding, others), subject, source)


def _prefixed(dataset: Dataset, prefix: str, file: Path) -> Dataset:
    renamed = copy(dataset)
    vars(renamed)["name"] = prefix if dataset.name == file.stem else f"{prefix}:{dataset.name}"
    return renamed


def read_table(path: Path, encoding: str | None, others: Sequence[str] = ()) -> list[Dataset]:
    """Return a dataset per subject, in order of appearance; one named after the file if none."""
    header, rows = header_and_rows(read_rows(path, encoding=encoding), ("run", "condition"), path)
    keys = [key(name) for name in header]
    labels = {name: _column(rows, keys, name, path) for name in _LABELS if name in keys}
    sessions = next((_column(rows, keys, name, path) for name in SESSION if name in keys), None)
    labels["run"] = runs_within(sessions, labels["run"], labels.get("subject"))
    # Under the name of a description, a column is passed over in silence.
    header = [
        "trial" if own in map(key, others) else name for name, own in zip(header, keys, strict=True)
    ]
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


def columns_of(table: pd.DataFrame | None, names: Sequence[str], what: str) -> pd.DataFrame:
    """Return the columns that hold covariates."""
    if table is None or not set(names) <= set(table):
        known = "none" if table is None else listed(table)
        raise ValueError(f"{what} lack the column {listed(names)}. They have {known}.")
    return table[list(names)].reset_index(drop=True)


def read_covariates(
    path: Path, names: Sequence[str], encoding: str | None, labels: Path | None = None
) -> list[pd.DataFrame]:
    """Return some columns of a table of data or of its labels, for each of the file's subjects."""
    if labels is not None:
        table = _labels(labels, path, encoding, names)
        return [columns_of(table, names, f"The labels in {labels}")]
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} has no named columns. Covariates need a table, events or epochs.")
    header, rows = header_and_rows(read_rows(path, encoding=encoding), ("run", "condition"), path)
    keys = [key(name) for name in header]
    if missing := [name for name in names if key(name) not in keys]:
        raise ValueError(f"{path} has no column {listed(missing)}. It has {listed(header)}.")
    places = [keys.index(key(name)) for name in names]
    own = [Row(row.line, [row.cells[j] for j in places]) for row in rows]
    (table,) = typed([Cells(path, list(names), own)], (), ())
    if "subject" not in keys:
        return [table]
    return [table.iloc[each] for _, each in _by_subject(_column(rows, keys, "subject", path))]


def _column(rows: list[Row], keys: list[str], column: str, path: Path) -> list[Hashable]:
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


def read_labels(path: FileName, *, encoding: str | None = None) -> pd.DataFrame:
    """Read the ``run`` and ``condition`` of each volume or row, and its ``file`` if known.

    Parameters
    ----------
    path : path
        A table with those columns, and optionally ``subject`` and ``session``. Runs that have
        one number in several sessions get labels of their own, such as "ses-2_run-1"; files count
        from its folder. Or the ``SPM.mat`` of a first-level model, or its folder: then each
        condition's beta is listed, and derivatives, modulators, nuisance regressors and constants
        are not. Or a FEAT folder, an AFNI bucket or GLMsingle's betas, or a list of one subject's.
    encoding : str, optional
        The encoding of a text table that is neither UTF-8 nor UTF-16, such as "cp1251".

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> pd.DataFrame({"run": [1, 1, 2, 2], "condition": ["face", "house"] * 2}).to_csv("labels.csv")
    >>> bp.io.read_labels("labels.csv")["condition"].tolist()
    ['face', 'house', 'face', 'house']
    """
    return labels_with(path, encoding)


def labels_with(path: FileName, encoding: str | None, others: Sequence[str] = ()) -> pd.DataFrame:
    """Read labels, and keep the columns `others` of a table too, in which values may be missing."""
    if is_model(path):
        return labels_of_model(path)
    source = as_path(path)
    table = read_frame(source, ("run", "condition"), _COLUMNS, encoding=encoding)
    spellings = [name for name in table if key(name) in SESSION]
    table = table.rename(
        columns={name: "session" for name in spellings[:1] if "session" not in table}
    )
    further = table[[name for name in others if name in table and name not in _COLUMNS]]
    table = table[[name for name in _COLUMNS if name in table]]
    if "session" in table and table["session"].isna().all():
        table = table.drop(columns="session")
    for i, j in np.argwhere(table.isna().to_numpy()):
        raise ValueError(
            f"{source}: the {table.columns[j]} is missing in row {i + 1} below the header. "
            "Fill it in, or remove that row and its volume."
        )
    if "session" in table:
        table["run"] = runs_within(table.pop("session"), table["run"], table.get("subject"))
    if "file" in table:
        table["file"] = [
            str(source.parent / str(name).replace("\\", "/")) for name in table["file"]
        ]
        if (repeated := table["file"].duplicated()).any():
            raise ValueError(f"{source} lists {listed(table['file'][repeated])} twice. Correct it.")
    return table.join(further)


def labels_of(table: pd.DataFrame, subject: str, source: FileName) -> pd.DataFrame:
    """Return one subject's rows, if the table has those of several."""
    if "subject" not in table or table["subject"].nunique() == 1:
        return table
    known = list(table["subject"].unique())
    # A file is often named after more than its subject, as s01_betas.npy is.
    places = match([subject], known) + match([identify(subject).person], known)
    if (place := next((each for each in places if each is not None), None)) is None:
        raise ValueError(
            f"{source} has no rows for subject {subject!r}, only for {listed(known)}. Name the "
            "data files after the subjects."
        )
    return table[table["subject"] == known[place]]
