"""Tables as people and spreadsheets save them: their encoding, their cells and their header."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple
from zipfile import ZipFile

import numpy as np

from bayespcm.data.labels import number_or_text, plain
from bayespcm.support.files import existing_file, unreadable_as
from bayespcm.support.messages import MOST_TEXT_BYTES, check_limit, ignoring, listed, warn

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
SPM_MODEL = "It is an SPM model: give it to read_regions, or to a command as the data."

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

_NAME_ENCODING = (
    "name the file's encoding, such as encoding='cp1251' or 'shift_jis' (--encoding on the command "
    "line), or save it as UTF-8"
)
# What a file that comes to the wrong reader is, by the end of its name.
_NO_TEXT = {
    r"\.([ng]ii(\.gz)?|img|hdr|mg[hz]|annot|head|brik(\.gz)?)": "It is an image: give it to "
    "read_regions as the estimates, the mask or the atlas (the data, --mask or --atlas on the "
    "command line).",
    r"^SPM\.mat": SPM_MODEL,
    r"\.json": "If it is a BIDS sidecar, leave it in its dataset, where the runs find it, and give "
    "those or the dataset's folder.",
}
_OTHER_TEXT = {
    r"\.xmat\.1D": "It is AFNI's design matrix. Give the betas that it led to as images to "
    "read_regions, or the runs with their timing files to read_runs.",
    r"\.(1D|par)": "If it holds motion or censoring, give it as the confounds of raw runs. If it "
    "is another table of numbers, name it .txt.",
    r"\.(set|fif(\.gz)?)": "It holds EEG or MEG. Give epochs to the command compare, or read them "
    "with MNE and give them to Epochs.",
    r"\.(pkl|pickle)": "It is a pickle, which could run any code. Save it as .npz, or from "
    "rsatoolbox with file_type='hdf5'.",
    r"\.(lut|ctab)": "It is a look-up table: keep it beside its atlas, and give that image.",
}
_KIND, _REMEDY = "an Excel workbook", "Save it again as .xlsx or as CSV."

SESSION = ("session", "session_id", "ses", "sess", "session_number", "day", "visit")


class Row(NamedTuple):
    """The trimmed cells of one line that is not empty."""

    line: int
    cells: list[str]


def read_rows(path: Path, *, encoding: str | None = None) -> list[Row]:
    """Return the rows of a workbook, or of a comma-, semicolon-, tab- or space-separated file."""
    if path.suffix.lower() == ".xlsx":
        rows = [Row(line, [_normal(cell) for cell in cells]) for line, cells in read_sheet(path)]
    else:
        rows = _split(read_text(path, encoding=encoding), path)
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise ValueError(f"{path} holds no table. Check that it is the right file.")
    return rows


def read_text(path: Path, *, encoding: str | None = None) -> str:
    """Decode a file by its byte-order mark, or else by `encoding`, or else as UTF-8."""
    path = existing_file(path)
    size = path.stat().st_size
    check_limit(size, MOST_TEXT_BYTES, f"{path} has {{}} bytes", "Save large data as NPZ.")
    if other := use_of(path, _NO_TEXT):
        raise ValueError(f"{path} is not a text table. {other}")
    content = path.read_bytes()
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None or marked:
        text = _decode(content, marked, path)
    else:
        text = _decode_as(content, encoding, path)
    if "\0" in text:
        raise ValueError(f"{path} is not a text table, or is cut short. Save it again as CSV.")
    return _normal(text).rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def use_of(path: Path, kinds: dict[str, str] = _NO_TEXT | _OTHER_TEXT) -> str | None:
    """Say what to do with a file that is no table of estimates, if its name tells what it is."""
    return next((use for end, use in kinds.items() if re.search(f"(?i){end}$", path.name)), None)


def is_missing(cell: str) -> bool:
    """Say whether a cell is empty, or spells a missing value."""
    return cell.lower() in _MISSING


def is_utf8(content: bytes) -> bool:
    """Say whether bytes are valid UTF-8."""
    return content.decode(errors="ignore").encode() == content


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


def numbers_in(text: str, path: Path, width: int) -> np.ndarray:
    """Return the lines of numbers that make up a part of a file, as (n_lines, width)."""
    rows = [Row(row.line, list(filter(None, row.cells))) for row in _split(text, path)]
    rows = [row for row in rows if row.cells]
    if not rows or any(len(row.cells) != width for row in rows):
        raise ValueError(
            f"{path} does not have {width} numbers in each row. It may be cut short. Copy it again."
        )
    values = to_numbers(rows, list(map(str, range(1, width + 1))), path)
    if not np.isfinite(values).all():
        raise ValueError(f"{path} lacks some of its numbers. Copy it again.")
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


def _decode(content: bytes, encoding: str | None, path: Path) -> str:
    if encoding is None and content[:2].count(0) == 1:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    if "\0" not in text:
        warn(
            f"{path} is not UTF-8, and was read as Western European (Windows-1252). If labels look "
            f"wrong, {_NAME_ENCODING}."
        )
    return text


def _decode_as(content: bytes, encoding: str, path: Path) -> str:
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is not known: {_NAME_ENCODING}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line} is not in the encoding {encoding!r}. Name the one that it was "
            "saved in, or save all tables as UTF-8."
        ) from None
    # Text in another encoding is hardly ever valid UTF-8 by chance.
    if not content.isascii() and is_utf8(content) and text != content.decode():
        warn(
            f"{path} seems to be UTF-8, but was read as {encoding!r}. If labels look wrong, save "
            "all tables in one encoding."
        )
    return text


def _is_remark(line: str) -> bool:
    """Recognise comments, and the line by which Excel declares its separator."""
    return line.startswith("# ") or bool(re.fullmatch(r"sep=.\s*", line))


def _delimiter(lines: Sequence[str]) -> str:
    """Choose the separator that most lines hold. A comma yields to others, as it may be decimal."""
    bare = [re.sub(r'"[^"]*"', "cell", line) for line in lines if line.strip()][:200]
    bare = [line.strip() for line in bare]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in bare) > len(bare)

    def agreement(mark: str) -> tuple[int, int]:
        """Return how many lines hold the mark equally often, and how often that is."""
        counts = Counter(len(re.findall(mark, line)) for line in bare)
        return max(((n, count) for count, n in counts.items() if count), default=(0, 0))

    first, *others = [mark for mark in "\t;|, " if most(re.escape(mark))] or [" "]
    lines_alike, count = agreement(re.escape(first))
    # A mark may also lie within the labels. A separator is as often in the header as in the rows.
    for other in others if first != "\t" else ():
        own = agreement(" +" if other == " " else re.escape(other))
        is_decimal = other == "," and not most(r"\D,|,\D|\.\d+,")
        is_padding = other == " " and (own[1] <= count or most(f" [{first}]|[{first}] "))
        is_better = own > (lines_alike, count) if first == "|" else own[0] > lines_alike
        if is_better and not (is_decimal or is_padding or (other == " " and own[0] == lines_alike)):
            return other
    return first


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


def read_sheet(path: Path) -> list[tuple[int, list[str]]]:
    """Return the numbered rows of the one sheet that holds anything, all of one length."""
    from openpyxl import load_workbook  # slow to import

    path = existing_file(path)
    with unreadable_as(path, _KIND, _REMEDY), ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    check_limit(size, MOST_TEXT_BYTES, f"{path} unpacks to {{}} bytes", "Save the data as NPZ.")
    sheets = {}
    # openpyxl's warnings concern styles and extensions, not values.
    with unreadable_as(path, _KIND, _REMEDY), path.open("rb") as file, ignoring():
        for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # the declared ones may be wrong, or span the whole sheet
            rows = enumerate(map(_cells, sheet.iter_rows(values_only=True)), start=1)
            if filled := [(line, cells) for line, cells in rows if cells]:
                sheets[sheet.title] = filled
    if len(sheets) > 1:
        raise ValueError(f"{path} has the sheets {listed(sheets)}. Save the one you mean alone.")
    found = next(iter(sheets.values()), [])
    width = max((len(cells) for _, cells in found), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in found]


def _cells(values: tuple) -> list[str]:
    cells = ["" if value is None else str(value).strip() for value in values]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def key(name: str) -> str:
    """Return a heading without its letter case, and with one spelling of its separators."""
    return "_".join(name.casefold().replace("-", " ").split())


def header_and_rows(
    rows: list[Row], required: Sequence[str], path: Path
) -> tuple[list[str], list[Row]]:
    """Take the first row with the required columns as the header, skipping any title."""
    first = next((i for i, r in enumerate(rows) if {*required} <= {*map(key, r.cells)}), -1)
    if first < 0:
        _refuse_events(rows, path)
        raise ValueError(
            f"{path} has no header with the columns {' and '.join(map(repr, required))}; it starts "
            f"with {listed(rows[0].cells)}. Name the columns in a row above the data, "
            "and transpose the table if its observations run across."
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


def _refuse_events(rows: list[Row], path: Path) -> None:
    """Recognise a BIDS events table, FSL's three columns, or AFNI's times on one line."""
    lines = [" ".join(row.cells).split() for row in rows]
    timed = all(re.fullmatch(r"[\d.*:]+", word) for line in lines for word in line)
    is_fsl = all(len(line) == 3 for line in lines) and len({line[2] for line in lines}) == 1
    if {"onset", "duration"} <= {*map(key, rows[0].cells)} or (
        timed and (is_fsl or len(lines) == 1)
    ):
        raise ValueError(
            f"{path} holds the times of events, and no estimates or labels. Give the runs as data, "
            "and this file as their events (--events on the command line)."
        )
