"""Cut text and worksheets into rows of cells."""

import csv
import functools
import io
import math
import re
import warnings
from typing import Any, NamedTuple

from aoi_fast._base.errors import InputError, LimitError

from .limits import parsing

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_TRUTH = {"true": 1.0, "false": 0.0}
MAX_SHEET_CELLS = 2**22


class Row(NamedTuple):
    """A row that is not empty, and its line in the file."""

    line: int
    cells: list[str]


@functools.lru_cache(maxsize=4096)
def number_in(cell: str) -> float:
    """Return a cell's number, or NaN."""
    if _NUMBER.fullmatch(cell):
        return float(cell.lower().replace(",", ".").replace("d", "e"))
    return _TRUTH.get(cell.lower(), math.nan)


def _separator(lines: list[tuple[int, str]]) -> str:
    """Pick the separator from a line in the middle of the numbers; a space stands for any run."""
    data = [line for _, line in lines if re.search(r"\d|true|false", line, re.IGNORECASE)] or [""]
    line = re.sub(r'"[^"]*"', "0", data[(2 * len(data)) // 3])
    for separator in ";|":
        if separator in line:
            return separator
    if re.search(r"\w *\t[\t ]*\w", line):
        return "\t"
    # In "1,0 2,0" the comma is a decimal one, and in "1, 0" it is not.
    return " " if re.search(r"[\w.] +[\w+-]", line) or "," not in line else ","


def text_rows(lines: list[tuple[int, str]]) -> list[Row]:
    """Split numbered lines at their separator."""
    separator = _separator(lines)
    rows = []
    for number, line in lines:
        try:
            cells = (
                line.split()
                if separator == " "
                else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            )
        except csv.Error as error:
            raise InputError(f"line {number} cannot be split into cells: {error}") from error
        if line.strip() == '""':  # how CSV writers mark a missing value in a single column
            raise InputError(f"line {number} has an empty cell")
        rows.append(Row(number, list(map(_unquoted, cells))))
    return _trimmed(rows)


def _unquoted(cell: str) -> str:
    cell = cell.strip().strip('"')
    return (cell.strip("'") if cell.startswith("'") else cell).strip()  # x' keeps its prime


def _trimmed(rows: list[Row]) -> list[Row]:
    """Drop empty rows, and the empty columns around a table."""
    for row in rows:
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    rows = [row for row in rows if row.cells]
    # In a single row of numbers, an empty cell may as well be a missing value.
    if sum(not math.isnan(number_in(row.cells[-1])) for row in rows) < 2:
        return rows
    indent = min(
        next(i for i, cell in enumerate(row.cells) if cell) for row in rows[len(rows) // 2 :]
    )
    return [Row(line, cells if any(cells[:indent]) else cells[indent:]) for line, cells in rows]


def sheet_rows(data: bytes, sheet: str | None) -> tuple[list[Row], str]:
    """Return the rows of a workbook's only sheet with content, or of a named one, and its name."""
    import openpyxl

    with (
        parsing(".xlsx", "open it in a spreadsheet, and save it as CSV"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = [page for page in book.worksheets if sheet in (None, page.title)]
        found = {page.title: rows for page in pages if (rows := _page_rows(page))}
    if len(found) > 1:  # notes and parameters are smaller than any table
        found = {name: rows for name, rows in found.items() if _has_table(rows)} or found
    if len(found) != 1:
        raise InputError(
            f"its sheets are {', '.join(book.sheetnames)}; name the one with the decisions "
            "(variable=, --variable)"
        )
    ((name, rows),) = found.items()
    return rows, name


def _has_table(rows: list[Row]) -> bool:
    numbers = [number_in(cell) for row in rows for cell in row.cells]
    return sum(number.is_integer() for number in numbers) > 3


def _page_rows(page: Any) -> list[Row]:
    page.reset_dimensions()  # writers often state them wrongly
    rows, count = [], 0
    for line, values in enumerate(page.iter_rows(values_only=True), start=1):
        count += len(values) + 1
        if count > MAX_SHEET_CELLS:
            raise LimitError(
                f"a sheet would need more than the limit of {MAX_SHEET_CELLS:,} cells; cut it to "
                "the ages that matter, or save it as CSV"
            )
        rows.append(Row(line, ["" if value is None else str(value).strip() for value in values]))
    return _trimmed(rows)
