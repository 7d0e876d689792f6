"""Model matrices from tables, NumPy, MATLAB and HDF5 files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.labels import loose
from bayespcm.io.arrays import HDF5, read_npy
from bayespcm.io.descriptions import feature_table
from bayespcm.io.text import (
    SUFFIXES,
    Row,
    is_missing,
    is_number,
    read_rows,
    to_labels,
    to_numbers,
    use_of,
)
from bayespcm.io.variables import (
    are_rdms,
    as_square,
    flattened,
    is_triangle,
    matrix_among_variables,
    rdm_among,
    read_variables,
)
from bayespcm.support.files import FileName, existing_file
from bayespcm.support.messages import listed

_SQUARE = "Give one row and one column per condition, and remove totals, means and remarks."


def read_matrix(
    path: FileName, *, variable: str | None = None, encoding: str | None = None
) -> np.ndarray | pd.DataFrame:
    """Read a square model matrix.

    An RDM that is saved as one triangle is filled up. An array of features such as (stimuli,
    channels, height, width) comes as stimuli by features.

    Parameters
    ----------
    path : path
        A ``.npy``, ``.npz`` or ``.mat`` file, or a ``.csv``, ``.tsv``, ``.txt`` or ``.xlsx`` table
        with or without the conditions as row and column labels. Or an ``.hdf5`` file of arrays, or
        of rsatoolbox's RDMs.
    variable : str, optional
        Which matrix to take from a file that holds several, written as in MATLAB: ``G``,
        ``Model(2).G_cent``, ``RDMs(1,2,1).RDM``, ``M.Gc{2}`` or ``Gc(1:4,1:4,end)``. Of
        rsatoolbox's RDMs, its name, or ``RDM2`` for the second.
    encoding : str, optional
        The encoding of a text table that is neither UTF-8 nor UTF-16, such as "cp1251".

    Returns
    -------
    array, or DataFrame if the file has labels

    Examples
    --------
    >>> from scipy.io import savemat
    >>> import bayespcm as bp
    >>> savemat("models.mat", {"Model": {"G": [[2.0, 1], [1, 2]]}})
    >>> bp.io.read_matrix("models.mat", variable="Model.G")
    array([[2., 1.],
           [1., 2.]])
    """
    return ArrayFile(path, encoding).read(variable, square=True)


class ArrayFile:
    """A file of matrices. It is read once, however many are taken from it, and in whichever way."""

    def __init__(self, path: FileName, encoding: str | None = None) -> None:
        self.file = file = existing_file(path)
        self._content: Any
        if (suffix := file.suffix.lower()) in (".mat", ".npz", *HDF5):
            self._content = read_variables(file)
        elif suffix == ".npy":
            self._content = read_npy(file)
        elif suffix in SUFFIXES:
            self._content = read_rows(file, encoding=encoding)
        else:
            remedy = use_of(file) or f"Use {listed(['.mat', '.npy', '.npz', *HDF5, *SUFFIXES])}."
            raise ValueError(f"{file} is not a known kind of matrix file. {remedy}")

    @property
    def holds_rdms(self) -> bool:
        """Whether the file is rsatoolbox's, and so holds no other kind of matrix."""
        return self.file.suffix.lower() in HDF5 and are_rdms(self._content)

    def read(self, variable: str | None, square: bool) -> np.ndarray | pd.DataFrame:
        """Return a square matrix, or else a table of conditions by features."""
        file, content = self.file, self._content
        if self.holds_rdms:
            return rdm_among(content, file, variable)
        if isinstance(content, dict):
            return matrix_among_variables(content, file, variable, square)
        if variable is not None:
            raise ValueError(
                f"{file} is not a MATLAB or NPZ file, so has no {variable!r}. Leave that out."
            )
        if isinstance(content, np.ndarray):
            return as_square(flattened(content)) if square else flattened(content)
        return as_square(_from_text(content, file)) if square else feature_table(content, file)


def _from_text(rows: list[Row], path: Path) -> np.ndarray | pd.DataFrame:
    rows = _trimmed(rows)
    width, top = len(rows[-1].cells), rows[0].cells
    is_vector = len(rows) == 1 or all(len(row.cells) == 1 for row in rows)
    if is_vector and is_number(top[0]) and is_triangle(values := _numbers(rows, width, path)):
        return values
    for row in rows[1:]:
        if len(row.cells) != width:
            raise ValueError(
                f"{path}: line {row.line} has {len(row.cells)} cells but line {rows[-1].line} has "
                f"{width}. Give a full square matrix and nothing else."
            )
    _check_labelled_square(rows, path)
    if len(rows) == width and (len(top) == width - 1 or _has_corner(top)):
        return _frame(rows[1:], [row.cells[0] for row in rows[1:]], top[1 - width :], path)
    if len(top) == width == len(rows) - 1:
        return _frame(rows[1:], top, top, path)
    if len(top) == width == len(rows) + 1 and not is_number(top[0]):
        labels = [row.cells[0] for row in rows]
        return _frame(rows, labels, labels, path)
    if not len(top) == width == len(rows):
        raise ValueError(
            f"{path} holds {len(rows)} rows of {width} cells, which is not a square matrix. "
            + _SQUARE
        )
    return _numbers(rows, width, path)


def _check_labelled_square(rows: list[Row], path: Path) -> None:
    """Name the rows or columns too many, which shift the labels into the place of numbers."""
    top, down = rows[0].cells, [row.cells[0] for row in rows[1:]]
    across = top[1 - len(rows[-1].cells) :]
    if not down or len(rows[-1].cells) < 2:
        return
    named = [sum(map(_is_word, cells)) > len(cells) / 2 for cells in (down, across)]
    if len(down) != len(across) and (all(named) or (not top[0] and len(top) > len(across))):
        surplus = [
            f"the {kind} {listed(alone)} has no {other}"
            for kind, other, own, others in [
                ("row", "column", down, across),
                ("column", "row", across, down),
            ]
            if (alone := [label for label in own if loose(label) not in {*map(loose, others)}])
        ]
        raise ValueError(
            f"{path} has {len(down)} labelled rows but {len(across)} columns, so it is not a "
            f"square matrix: {', and '.join(surplus) or 'a label occurs twice'}. {_SQUARE}"
        )
    # With labels on one side only, a row or column too many makes the table square.
    numbers, kind = (across, "row") if named[0] else (down, "column")
    fractional = any(is_number(cell) and float(cell.replace(",", ".")) % 1 for cell in numbers)
    if len(down) == len(across) and named[0] != named[1] and fractional and _is_word(top[0]):
        raise ValueError(
            f"{path} has labels for its {kind}s only, and one {kind} too many for a square matrix; "
            f"the last is {(down if named[0] else across)[-1]!r}. {_SQUARE}"
        )


def _is_word(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def _has_corner(top: list[str]) -> bool:
    """Tell a row of labels from a row of numbers whose first is damaged."""
    if top[0] and is_missing(top[0]) and all(is_number(x) or is_missing(x) for x in top):
        return False
    if not all(map(is_number, top[1:])):
        return not is_number(top[0])
    return not top[0] or (top[0].replace("_", "").isalpha() and not is_missing(top[0]))


def _trimmed(rows: list[Row]) -> list[Row]:
    """Drop empty columns at either side, titles above, and an index before the labels."""
    filled = [j for row in rows for j, cell in enumerate(row.cells) if cell]
    rows = [Row(row.line, row.cells[min(filled) : max(filled) + 1]) for row in rows]
    while len(rows) > 1 and sum(map(bool, rows[0].cells)) == 1 and not is_number(rows[0].cells[0]):
        rows = rows[1:]
    counts = [row.cells[0] for row in rows[1:]]
    indexed = counts in ([str(i + first) for i in range(len(counts))] for first in (0, 1))
    if indexed and not rows[0].cells[0] and len(rows[-1].cells) == len(rows) + 1:
        return [Row(row.line, row.cells[1:]) for row in rows]
    return rows


def _frame(rows: list[Row], index: list[str], columns: list[str], path: Path) -> pd.DataFrame:
    values = _numbers(rows, len(columns), path)
    spelling = {loose(label): label for label in index}
    if len(spelling) == len(index):
        columns = [spelling.get(loose(label), label) for label in columns]
    return pd.DataFrame(values, index=to_labels(index), columns=to_labels(columns))


def _numbers(rows: list[Row], size: int, path: Path) -> np.ndarray:
    """Convert the last `size` cells of each row."""
    columns = [str(len(rows[0].cells) - size + j + 1) for j in range(size)]
    return to_numbers([Row(row.line, row.cells[-size:]) for row in rows], columns, path)
