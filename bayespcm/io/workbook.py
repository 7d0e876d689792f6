"""Excel workbooks, as the cells of a text table."""

import warnings
from pathlib import Path
from zipfile import ZipFile

from bayespcm.files import unreadable_as
from bayespcm.limits import MOST_TEXT_BYTES, check_limit
from bayespcm.messages import listed

_KIND, _REMEDY = "an Excel workbook", "Save it again as .xlsx or as CSV."


def read_sheet(path: Path) -> list[tuple[int, list[str]]]:
    """Return the numbered rows of the one sheet that holds anything, all of one length."""
    from openpyxl import load_workbook  # slow to import

    with unreadable_as(path, _KIND, _REMEDY), ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    check_limit(size, MOST_TEXT_BYTES, f"{path} unpacks to {{}} bytes", "Save the data as NPZ.")
    sheets = {}
    with unreadable_as(path, _KIND, _REMEDY), path.open("rb") as file, warnings.catch_warnings():
        # These concern styles and extensions, not values.
        warnings.simplefilter("ignore")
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
