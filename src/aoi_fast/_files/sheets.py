"""Read the cells of an .xlsx workbook.

A workbook stores a formula together with the value that a spreadsheet last calculated for it.
Libraries such as openpyxl and XlsxWriter calculate nothing, so their files lack that value.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from aoi_fast._base.errors import InputError, LimitError

from .cells import UNSAVED, is_number, number_in
from .grid import Grid, row_of, trimmed
from .limits import parsing

MAX_SHEET_CELLS = 2**22
_SMALLEST_TABLE = 4  # cells; a sheet with fewer holds notes or parameters


class Sheet(NamedTuple):
    """A workbook's sheet."""

    grid: Grid
    name: str


def read_sheets(data: bytes, wanted: str | None) -> list[Sheet]:
    """Return the named sheet, or else all that are not empty."""
    import openpyxl

    with (
        parsing(".xlsx", "open it in a spreadsheet, and save it as CSV"),
        warnings.catch_warnings(action="ignore"),  # about styles and extensions
    ):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        pages = [page for page in book.worksheets if wanted in (None, page.title)]
        sheets = [Sheet(_grid(page, data), page.title) for page in pages]
    sheets = [sheet for sheet in sheets if sheet.grid.rows]
    if not sheets:
        cause = f"it has no sheet {wanted} with cells" if wanted else "it has no rows of numbers"
        raise InputError(f"{cause}; its sheets are {', '.join(book.sheetnames)}")
    return sheets


def choose_sheet(sheets: list[Sheet], *, whole_numbers: bool) -> Sheet:
    """Return the only sheet, or else the only one with a table, of whole numbers if so asked."""

    def is_entry(cell: str) -> bool:
        if cell.startswith(UNSAVED):
            return True
        return number_in(cell).is_integer() if whole_numbers else is_number(cell)

    def has_table(sheet: Sheet) -> bool:
        entries = sum(is_entry(cell) for row in sheet.grid.rows for cell in row.cells)
        return entries >= _SMALLEST_TABLE

    candidates = sheets if len(sheets) == 1 else list(filter(has_table, sheets))
    if len(candidates) != 1:
        names = ", ".join(sheet.name for sheet in sheets)
        how = "--variable" if whole_numbers else "FILE#NAME"
        raise InputError(f"its sheets are {names}; name the one to read (variable=, {how})")
    return candidates[0]


def _grid(page: Any, data: bytes) -> Grid:
    cells = []  # the text of each cell, by row and column
    formulas: set[tuple[int, int]] = set()  # their rows and columns, from 1
    for row in _rows(page):
        cells.append([_text(cell.value) for cell in row])
        formulas.update((cell.row, cell.column) for cell in row if cell.data_type == "f")
    if formulas:
        for (line, column), text in _formula_values(data, page.title, formulas).items():
            cells[line - 1][column - 1] = text
    # Every row of a sheet goes on in empty cells, whether or not they are stored.
    rows = [row_of(line, row)._replace(is_padded=True) for line, row in enumerate(cells, start=1)]
    return trimmed(rows, separator=None)


def _rows(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # writers often state them wrongly
    count = 0
    for row in page.iter_rows():
        count += len(row) + 1
        if count > MAX_SHEET_CELLS:
            raise LimitError(
                f"a sheet would need more than the limit of {MAX_SHEET_CELLS:,} cells; cut it to "
                "the ages that matter, or save it as CSV"
            )
        yield row


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _formula_values(
    data: bytes, title: str, places: set[tuple[int, int]]
) -> dict[tuple[int, int], str]:
    """Return the saved value of the formula in each place, or a mark that it has none."""
    import openpyxl

    page = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[title]
    cells = [
        cell
        for line, row in enumerate(_rows(page), start=1)
        for column, cell in enumerate(row, start=1)
        if (line, column) in places
    ]
    # XlsxWriter saves 0 for every formula, and asks the spreadsheet to calculate on opening.
    are_placeholders = all(cell.value == 0 for cell in cells) and _asks_to_be_calculated(data)
    values = {}
    for cell in cells:
        is_saved = cell.value is not None or cell.data_type == "str"  # "" is a value too
        if is_saved and not are_placeholders:
            values[cell.row, cell.column] = _text(cell.value)
        else:
            values[cell.row, cell.column] = UNSAVED + cell.coordinate
    return values


def _asks_to_be_calculated(data: bytes) -> bool:
    """Look in the file itself, since openpyxl reports this flag as set where it is absent."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)
