"""Tables that describe conditions, by factors or features, and people, as BIDS participants do."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from bayespcm.data.labels import as_index, plain, positions, warn_alike
from bayespcm.data.pairing import bare, identify, match, people_of, sessions_of
from bayespcm.io.bids import read_json
from bayespcm.io.frames import INDEX_HEADINGS, read_frame
from bayespcm.io.text import (
    SESSION,
    Row,
    header_and_rows,
    is_number,
    key,
    read_rows,
    to_labels,
    to_numbers,
)
from bayespcm.support.files import as_path
from bayespcm.support.messages import listed, warn

_ID, _DATASET = "participant_id", "subject"
# The headings of a column that names the rows, if it has another value in each.
_NAMES = (
    "cond",
    "stimulus",
    "stim",
    "image",
    "item",
    "object",
    "trial_type",
    "label",
    "name",
    "id",
)
_NAMING = {
    f"{name}{end}"
    for name in ("condition", *_NAMES)
    for end in ("", "s", "_id", "id", "_number", "_name")
}
_LABEL_HEADINGS = ("stimuli", *_NAMING, *INDEX_HEADINGS)
_MOST_CROSSED = 6


def read_factors(path: Path, *, encoding: str | None = None) -> tuple[pd.DataFrame, bool]:
    """Return the levels of each factor, and whether the rows are labelled by condition."""
    header, rows = _header_and_rows(read_rows(path, encoding=encoding), path)
    first = [row.cells[0] for row in rows]
    # A factor with a level for each condition would say nothing, so such a column names them.
    labels, columns = _layout(header, rows, len(header) > 1 and len(set(first)) == len(first))
    levels = []
    for j in columns:
        cells = [row.cells[j] for row in rows]
        if gaps := [row.line for row in rows if row.cells[j].lower() in ("", "n/a", "nan")]:
            raise ValueError(
                f"{path}: the factor {header[j]!r} is missing in line {listed(gaps)}. Fill it in, "
                "or remove the column if it is no factor."
            )
        warn_alike(cells, f"{path}: the {header[j]}")
        levels.append(to_labels(cells))
    table = pd.DataFrame(zip(*levels, strict=True), labels, [header[j] for j in columns])
    if extra := _beside_the_design(table):
        warn(
            f"{path}: the column {listed(extra)} is taken as a factor, but is not crossed with the "
            "others, so it takes a part of their effects or interactions. Remove it if it only "
            "describes the conditions."
        )
    return table, labels is not None


def rows_named(levels: pd.DataFrame, conditions: Sequence[Hashable]) -> list[int] | None:
    """Find the row of each condition, if its name holds the levels of just one, as "face/left"."""

    def words(*texts: object) -> Counter:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(map(str, texts)))
        return Counter(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))

    rows = [words(*row) for row in levels.to_numpy(object)]
    fitting = [[k for k, row in enumerate(rows) if row <= words(name)] for name in conditions]
    found = [own[0] for own in fitting if len(own) == 1]
    return found if len(set(found)) == len(conditions) else None


def _beside_the_design(table: pd.DataFrame) -> list[str]:
    """Find columns that name each condition, or that stand beside a complete factorial design."""
    counts = table.nunique().to_numpy()
    varied = np.flatnonzero((counts > 1) & (counts < len(table))).tolist()
    subsets = (s for n in range(_MOST_CROSSED, 1, -1) for s in combinations(varied[:12], n))
    complete = (list(s) for s in subsets if counts[list(s)].prod() == len(table))
    crossed = next((s for s in complete if not table.iloc[:, s].duplicated().any()), varied)
    return [name for j, name in enumerate(table) if crossed and j not in crossed and counts[j] > 1]


def feature_table(rows: list[Row], path: Path) -> np.ndarray | pd.DataFrame:
    """Return conditions by features: a DataFrame if the file has a header, indexed if it can be."""
    rows = _below_titles(rows)
    top = rows[0].cells
    if not (named := not all(map(is_number, top[1:] or top)) or key(top[0]) in _LABEL_HEADINGS):
        rows = [Row(0, [f"feature {j + 1}" for j in range(len(top))]), *rows]
    header, rows = _header_and_rows(rows, path)
    labels, columns = _layout(header, rows, not any(is_number(row.cells[0]) for row in rows))
    names = [header[j] for j in columns]
    values = to_numbers([Row(r.line, [r.cells[j] for j in columns]) for r in rows], names, path)
    return pd.DataFrame(values, labels, to_labels(names)) if named or labels is not None else values


def _below_titles(rows: list[Row]) -> list[Row]:
    filled = [sum(map(bool, row.cells)) for row in rows]
    is_title = [n == 1 < filled[-1] and bool(r.cells[0]) for n, r in zip(filled, rows, strict=True)]
    rows = rows[is_title.index(False) :]
    # Headings that span several columns leave gaps, above the row that names each column.
    spanning = len(rows) > 1 and "" in rows[0].cells and "condition" in map(key, rows[1].cells)
    return rows[spanning and "condition" not in map(key, rows[0].cells) :]


def _header_and_rows(rows: list[Row], path: Path) -> tuple[list[str], list[Row]]:
    """Leave out titles above the table, and empty columns beside it."""
    header, rows = header_and_rows(_below_titles(rows), (), path)
    used = [j for j, name in enumerate(header) if name or any(row.cells[j] for row in rows)]
    return [header[j] for j in used], [Row(r.line, [r.cells[j] for j in used]) for r in rows]


def _layout(header: list[str], rows: list[Row], first: bool) -> tuple[pd.Index | None, list[int]]:
    """Return the conditions' labels, if the table has any, and its other columns."""
    keys = list(map(key, header))
    indexed = keys[0] in INDEX_HEADINGS
    naming = [
        j
        for j, name in enumerate(keys)
        if name in (*_NAMING, "stimuli") and len({row.cells[j] for row in rows}) == len(rows)
    ] * (len(keys) > 1)
    place = (
        keys.index("condition")
        if "condition" in keys
        else next(iter(naming), 0 if indexed or first else None)
    )
    columns = [
        j
        for j, name in enumerate(header)
        if name and j not in (place, *naming) and (j or not indexed)
    ]
    if place is None:
        return None, columns
    labels = to_labels([row.cells[place] for row in rows])
    if keys[place] in INDEX_HEADINGS and labels == list(range(len(rows))):
        return pd.RangeIndex(len(rows), name="condition"), columns  # as pandas numbers its rows
    return as_index(labels, "condition"), columns


def read_participants(
    path: Path | None,
    names: Sequence[Hashable],
    predictors: Sequence[str],
    *,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the chosen columns of a participants table, and the person, for each dataset.

    Datasets named as ``sub-01_ses-pre`` say themselves whose they are, and which session.
    """
    index = as_index(names, "subject")
    person, sessions = pd.Series(people_of(names), index), sessions_of(names)
    known = pd.DataFrame({"session": sessions} if all(sessions) else {}, index)
    if path is not None:
        path = as_path(path)
        table = read_frame(path, (_ID,), (_ID, _DATASET, *SESSION[:2]), encoding=encoding)
        rows = table.iloc[_rows_of(table, names, sessions, path)].set_axis(index)
        person, known = rows[_ID], rows.join(known.drop(columns=rows.columns, errors="ignore"))
    headings = {key(column): column for column in known}
    if unknown := [name for name in predictors if key(name) not in headings]:
        raise ValueError(
            f"{path} has no column {listed(unknown)}. It has {listed(known.columns)}."
            if path
            else f"--predictor {unknown[0]} needs --participants, a table with that column."
        )
    chosen = known[list(dict.fromkeys(headings[key(name)] for name in predictors))]
    chosen = chosen.apply(_typed, path=path)
    described = {} if path is None else read_json(path.with_suffix(".json"))
    for name, entry in described.items():
        levels = entry.get("Levels") if isinstance(entry, dict) else None
        if isinstance(levels, dict) and (column := headings.get(key(name))) in chosen:
            chosen[column] = _as_groups(chosen[column], list(levels))
    return chosen, person


def _as_groups(column: pd.Series, levels: list[str]) -> pd.Series:
    """Take numbers for the names of groups, if the table's description lists each as a level."""
    places = positions([plain(value) for value in column.dropna()], levels)
    if None in places or not is_numeric_dtype(column):
        return column
    return column.map(dict(zip(column.dropna(), (levels[k or 0] for k in places), strict=True)))


def _typed(column: pd.Series, path: Path | None) -> pd.Series:
    """Decide between numbers and groups by the rows that are used."""
    if path is None or not (words := {x for x in column if isinstance(x, str)}):
        return column
    if not (odd := sorted(word for word in words if not is_number(word))):
        return column.map(lambda cell: float(str(cell).replace(",", ".")))
    fractions = any(float(word.replace(",", ".")) % 1 for word in words - set(odd))
    if fractions or len(words) > 2 * len(odd) + 2:
        raise ValueError(
            f"{path}: the column {column.name!r} holds numbers, but also {listed(odd)}. Write "
            "numbers throughout, or names for groups."
        )
    return column


def _rows_of(table: pd.DataFrame, names: Sequence, sessions: list, path: Path) -> list[int]:
    """Find each dataset's row: by the column `subject`, or by its person and session."""

    def rows_with(wanted: Sequence, column: str) -> list[list[int]]:
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for row, label in enumerate(table.get(column, ())):
            groups[plain(label)].append(row)
        distinct, members = list(dict.fromkeys(wanted)), list(groups.values())
        places = dict(zip(distinct, match(distinct, list(groups)), strict=True))
        return [[] if (k := places[each]) is None else members[k] for each in wanted]

    # A name may hold more than its person: a file, a session, or a word such as betas.
    default = all(re.fullmatch(r"(.*:)?subject_\d+", str(name)) for name in names)
    shorter = [str(name).rpartition(":")[2] for name in names], [identify(n).person for n in names]
    people = [names, *(() if default else shorter)]
    by_session = next(
        (table[column].map(bare).tolist() for column in SESSION if column in table), None
    )
    found, by_name = [], rows_with(names, _DATASET)
    by_person = zip(*(rows_with(each, _ID) for each in people), strict=True)
    for name, session, rows, others in zip(names, sessions, by_name, by_person, strict=True):
        if not rows:
            rows = next(filter(None, others), [])
            if by_session and session:
                rows = [row for row in rows if by_session[row].lower() == bare(session).lower()]
        if len(rows) != 1:
            raise ValueError(
                f"{path} has {len(rows) or 'no'} rows for the dataset {name!r}; its participants "
                f"are {listed(table[_ID].unique())}. Give each dataset one row. If the names "
                f"differ, add a column {_DATASET!r} with those of the datasets: {listed(names)}."
            )
        found.append(rows[0])
    return found
