"""Delimited text as people and spreadsheets save it: the one place that decodes and splits it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayespcm.data.labels import number_or_text, plain
from bayespcm.files import existing_file
from bayespcm.io.workbook import read_sheet
from bayespcm.limits import MOST_TEXT_BYTES, check_limit
from bayespcm.messages import warn

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Row(NamedTuple):
    """The trimmed cells of one line that is not empty."""

    line: int
    cells: list[str]


def read_rows(path: Path) -> list[Row]:
    """Return the rows of a workbook, or of a comma-, semicolon-, tab- or space-separated file."""
    size = existing_file(path).stat().st_size
    check_limit(size, MOST_TEXT_BYTES, f"{path} has {{}} bytes", "Save large data as NPZ.")
    if path.suffix.lower() == ".xlsx":
        rows = [Row(line, [_normal(cell) for cell in cells]) for line, cells in read_sheet(path)]
    else:
        rows = _split(_normal(_decode(path.read_bytes(), path)).rstrip("\x1a"), path)
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise ValueError(f"{path} holds no table. Check that it is the right file.")
    return rows


def is_missing(cell: str) -> bool:
    """Say whether a cell is empty, or spells a missing value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Say whether a cell holds a finite number, with a decimal point or comma."""
    return not isinstance(number_or_text(cell.replace(",", ".")), str)


def to_labels(cells: Sequence[str]) -> list[Hashable]:
    """Return numbers if all cells are numbers and that merges none of them, and otherwise text."""
    distinct = set(cells)
    numbers = {cell: plain(number_or_text(cell.replace(",", "."))) for cell in distinct}
    numeric = not any(isinstance(number, str) for number in numbers.values())
    if numeric and len(set(numbers.values())) == len(distinct):
        return [numbers[cell] for cell in cells]
    return list(cells)


def loose(label: str) -> str:
    """Return a label without its letter case, spaces and final punctuation."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;")


def to_numbers(rows: Sequence[Row], columns: Sequence[str], path: Path) -> np.ndarray:
    """Convert rows of equal length, with NaN for missing values. `columns` are for messages."""
    try:
        return np.array([row.cells for row in rows], dtype=float)
    except ValueError:
        _check_decimal_mark(rows, path)
    values = np.empty((len(rows), len(columns)))
    for target, row in zip(values, rows, strict=True):
        for j, cell in enumerate(row.cells):
            try:
                target[j] = np.nan if is_missing(cell) else float(cell.replace(",", "."))
            except ValueError:
                raise ValueError(
                    f"{path}, line {row.line}, column {columns[j]}: {cell!r} is not a number. "
                    "Correct it, or remove the column if it holds no measurements."
                ) from None
    return values


def _normal(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\N{MINUS SIGN}", "-"))


def _split(text: str, path: Path) -> list[Row]:
    lines = ["\n" if _is_remark(line) else line for line in io.StringIO(text, newline=None)]
    delimiter = _delimiter(lines)
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {reader.line_num}: {error}. Check for a quote that is not closed."
        ) from None


def _decode(content: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:2].count(0) == 1:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8, and was read as Western European (Windows-1252). "
                "If labels look wrong, save it as UTF-8."
            )
    if "\0" in text:
        raise ValueError(f"{path} is not a text table, or is cut short. Save it again as CSV.")
    return text


def _is_remark(line: str) -> bool:
    """Recognise comments, and the line by which Excel declares its separator."""
    return line.startswith("# ") or bool(re.fullmatch(r"sep=.\s*", line))


def _delimiter(lines: Sequence[str]) -> str:
    """Choose the separator that most lines hold. A comma yields to others, as it may be decimal."""
    bare = [re.sub(r'"[^"]*"', "cell", line) for line in lines if line.strip()][:200]
    for candidate in "\t;|,":
        if 2 * sum(candidate in line.strip() for line in bare) > len(bare):
            return candidate
    return " "


def _check_decimal_mark(rows: Sequence[Row], path: Path) -> None:
    """Refuse tables in which a comma may as well separate thousands."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = [(line, cell) for line, cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    points = any("." in cell and is_number(cell) for _, cell in cells)
    if commas and (points or all(_THOUSANDS_COMMA.fullmatch(cell) for _, cell in commas)):
        line, cell = commas[0]
        raise ValueError(
            f"{path}, line {line}: the comma in {cell!r} may mark decimals or thousands. "
            "Save the numbers with one kind of decimal mark and no thousands separators."
        )
