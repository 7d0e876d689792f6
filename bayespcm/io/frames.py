"""Tables with named columns, such as events and labels, and the type that each column gets."""

import os
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.labels import warn_alike
from bayespcm.io.text import (
    Row,
    header_and_rows,
    is_missing,
    is_number,
    key,
    read_rows,
    to_labels,
    to_numbers,
)
from bayespcm.support.messages import listed, warn

INDEX_HEADINGS = ("", "index", "unnamed:_0")
# Among labels only these are missing. "na" is a syllable, and "null" names many a condition.
_NO_LABEL = ("", "n/a", "#n/a")


class Cells(NamedTuple):
    """A table whose cells are still text."""

    path: Path
    header: list[str]
    rows: list[Row]

    def named(self) -> list[int]:
        """Return the columns that have a heading, without an index in front."""
        header = self.header
        first = next(j for j, name in enumerate(header) if name or any(self.column(j)))
        return [
            j
            for j, name in enumerate(header)
            if name and not (j == first and key(name) in INDEX_HEADINGS)
        ]

    def column(self, j: int) -> list[str]:
        """Return the text of one column."""
        return [row.cells[j] for row in self.rows]

    def numbers(self, columns: list[int]) -> np.ndarray:
        """Return some columns as floats, with NaN for what is missing."""
        chosen = [Row(row.line, [row.cells[j] for j in columns]) for row in self.rows]
        return to_numbers(chosen, [repr(self.header[j]) for j in columns], self.path)


def read_frame(
    path: Path,
    required: Sequence[str],
    known: Collection[str],
    numeric: Collection[str] = (),
    *,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table with the `required` columns. The `known` ones may be spelled loosely."""
    table = cells_of(read_rows(path, encoding=encoding), required, known, path)
    return typed([table], set(known) - set(numeric), numeric)[0]


def cells_of(rows: list[Row], required: Sequence[str], known: Collection[str], path: Path) -> Cells:
    """Find the header, and give the `known` columns their standard spelling."""
    header, rows = header_and_rows(rows, required, path)
    table = Cells(path, [key(name) if key(name) in known else name for name in header], rows)
    names = [table.header[j] for j in table.named()]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{path} has several columns named {listed(sorted(repeated))}. Keep one.")
    return table


def typed(
    tables: Sequence[Cells], labels: Collection[Hashable], numeric: Collection[str]
) -> list[pd.DataFrame]:
    """Give each column one type in all the tables, so that 1 in one is not "1" in another.

    Columns that are neither `labels` nor `numeric` are numbers if all their cells allow it.
    """
    texts = [{table.header[j]: table.column(j) for j in table.named()} for table in tables]
    meanings: dict[str, dict] = {}
    for name in dict.fromkeys(name for text in texts for name in text if name not in numeric):
        columns = [set(text[name]) for text in texts if name in text]
        if name in labels or not all(map(is_measurement, set().union(*columns))):
            meanings[name] = _meanings(columns)
        if name in labels:
            _check_labels(meanings[name], name, [table.path for table in tables])
    found = []
    for table, text in zip(tables, texts, strict=True):
        names = [name for name in text if name not in meanings]
        values = dict(
            zip(names, table.numbers(list(map(table.header.index, names))).T, strict=True)
        )
        for name in text.keys() - names:
            values[name] = [meanings[name].get(cell, np.nan) for cell in text[name]]
        found.append(pd.DataFrame({name: values[name] for name in text}))
    return found


def is_measurement(cell: str) -> bool:
    """Say whether a cell can stand in a column of numbers."""
    return is_number(cell) or is_missing(cell)


def _meanings(columns: list[set[str]]) -> dict[str, Hashable]:
    """Return the label of each cell. "1" and "1.0" are one, unless some table holds both."""
    cells = sorted(set().union(*columns), key=lambda cell: (len(cell), cell))
    value = {cell: to_labels([cell])[0] for cell in cells if cell.lower() not in _NO_LABEL}
    if any(len({value.get(cell, cell) for cell in own}) < len(own) for own in columns):
        return {cell: cell for cell in value}
    if not any(isinstance(each, str) for each in value.values()):
        return value
    shortest = {each: cell for cell, each in reversed(value.items())}
    return {cell: shortest[each] for cell, each in value.items()}


def _check_labels(meanings: dict[str, Hashable], name: str, paths: list[Path]) -> None:
    where = paths[0] if len(paths) == 1 else Path(os.path.commonpath(map(os.path.abspath, paths)))
    labels = list(map(str, dict.fromkeys(meanings.values())))
    warn_alike(labels, f"{where}: the {name}")
    # MATLAB writes NaN, and R writes NA, where BIDS has n/a. NA beside BA and DA is a syllable.
    others = [label for label in labels if label.lower() not in ("na", "nan")]
    spelled = {"NaN"} if any(map(str.isupper, others)) else {"NaN", "NA"}
    odd = set(labels) - set(others) if others and all(map(is_number, others)) else spelled
    if odd := odd & set(labels):
        warn(
            f"{where}: the {name} {listed(sorted(odd))} counts as a label like any other. If it "
            "stands for a missing value, write n/a."
        )
