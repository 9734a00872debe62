"""Read a matrix of numbers from text, as MATLAB, NumPy, pandas and spreadsheets write it."""

import csv
import functools
import math
import re
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_NO_VALUE = re.compile(r"#[A-Z]|(?i:-?(nan|inf|n/a)$)")
_TRUTH = {"true": 1.0, "false": 0.0}


class Matrix(NamedTuple):
    """Numbers, the file's line for each row of them if it has lines, and what was left out."""

    values: Array
    lines: list[int] | None
    notes: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]


@functools.lru_cache(maxsize=4096)
def _number(cell: str) -> float:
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


def _split(lines: list[tuple[int, str]]) -> list[_Row]:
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
        cells = [cell.strip().strip("\"'").strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(number, cells))
    indent = min(
        (next(i for i, cell in enumerate(row.cells) if cell) for row in rows[len(rows) // 2 :]),
        default=0,
    )
    return [
        _Row(row.line, row.cells if any(row.cells[:indent]) else row.cells[indent:]) for row in rows
    ]


def _counts_up(cells: list[str]) -> bool:
    """Say whether cells are 0, 1, 2, … or 1, 2, 3, …."""
    first = _number(cells[0]) if cells else math.nan
    return first in (0, 1) and all(_number(cell) == first + k for k, cell in enumerate(cells))


def _is_title(row: _Row, width: int) -> bool:
    """Say whether a leading row is words. A row of numbers with a typo in it is not."""
    if any(_NO_VALUE.match(cell) for cell in row.cells):
        return False
    words = sum(math.isnan(_number(cell)) for cell in row.cells if cell)
    return (
        2 * words > len(row.cells)
        or (words > 0 and len(row.cells) not in (width, width - 1))
        or words == sum(map(bool, row.cells))
    )


def read_matrix(lines: list[tuple[int, str]]) -> Matrix:
    """Parse a matrix, leaving out titles, a header row and an index column."""
    rows, notes = _split(lines), []
    width = len(rows[-1].cells) if rows else 0
    named_columns = False
    while rows and _is_title(rows[0], width):
        title = rows.pop(0)
        named_columns = len(title.cells) == width and not title.cells[0]
        notes.append(f"skipped line {title.line}")
    if not rows:
        raise InputError("it has no rows of numbers")

    # A header or index of three or more entries cannot be decisions, as those have two values.
    top = rows[0].cells
    corner = len(top) == width and math.isnan(_number(top[0])) and _counts_up(top[1:])
    corner = corner and (width > 3 or not top[0])
    corner = corner or (len(top) == width > 3 and _number(top[0]) == 0 and _counts_up(top[1:]))
    bare = len(top) >= max(width - 1, 3) and _counts_up(top)
    lone = width == 1 and top == ["0"]  # pandas' name for a single column
    if len(rows) > 1 and (corner or bare or lone):
        notes.append(f"skipped the header in line {rows.pop(0).line}")
    if len(rows) > 2 and len(rows[0].cells) == 1 < width and _is_title(rows[0], width):
        notes.append(f"skipped line {rows.pop(0).line}")  # the index's name, on a line of its own
    left = [row.cells[0] for row in rows]
    labels = all(cell and math.isnan(_number(cell)) for cell in left) and len(rows) > 1
    if width > 1 and (labels or (_counts_up(left) and (len(rows) > 2 or corner or named_columns))):
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
        notes.append("skipped the index column")

    values = np.empty((len(rows), len(rows[0].cells)))
    for index, (line, cells) in enumerate(rows):
        numbers = list(map(_number, cells))
        for cell in (cell for cell, value in zip(cells, numbers, strict=True) if math.isnan(value)):
            found = f"{cell[:40]!r}, which is not a number" if cell else "an empty cell"
            raise InputError(f"line {line} has {found}")
        if len(cells) != values.shape[1]:
            raise InputError(
                f"line {line} has {len(cells)} numbers, but line {rows[0].line} has "
                f"{values.shape[1]}"
            )
        values[index] = numbers
    return Matrix(values, [row.line for row in rows], notes)
