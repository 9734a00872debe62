"""Find the numbers in rows of cells, as MATLAB, NumPy, pandas and spreadsheets write them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

from .cells import Row, number_in
from .names import age_number, is_decision, row_agent

_NO_VALUE = re.compile(r"#[A-Z]|(?i:-?(nan|inf|n/a)$)")


class Matrix(NamedTuple):
    """Numbers, and what the file says about them."""

    values: Array
    notes: list[str]  # what was left out
    lines: list[int] | None = None  # in the file, for each row
    names: list[str] | None = None  # of the columns, if each row is a state
    row_agent: int | None = None  # whose age runs down the rows, or along a curve


def counts_up(cells: list[str]) -> bool:
    """Say whether cells are 0, 1, 2, … or 1, 2, 3, …."""
    first = number_in(cells[0]) if cells else math.nan
    return first in (0, 1) and all(number_in(cell) == first + k for k, cell in enumerate(cells))


def _label_order(cells: list[str]) -> list[int] | None:
    """Return the order that makes three or more labels count up, such as 3, 2, 1 or y10, y2, y1."""
    labels = [re.sub(r"^[^\d#]*(?=\d+$)", "", cell) for cell in cells]
    order = sorted(range(len(labels)), key=lambda index: number_in(labels[index]))
    return order if len(order) > 2 and counts_up([labels[index] for index in order]) else None


def is_title(row: Row, width: int) -> bool:
    """Say whether a leading row is words. A row of numbers with a typo in it is not."""
    if any(_NO_VALUE.match(cell) for cell in row.cells):
        return False
    words = sum(math.isnan(number_in(cell)) for cell in row.cells if cell)
    return (
        2 * words > len(row.cells)
        or (words > 0 and len(row.cells) not in (width, width - 1))
        or words == sum(map(bool, row.cells))
    )


def numbers_in(rows: list[Row], columns: Sequence[int], width: int) -> Array:
    """Return some columns of rows that all have to be `width` long."""
    values = np.empty((len(rows), len(columns)))
    for index, (line, cells) in enumerate(rows):
        wanted = [cells[column] for column in columns if column < len(cells)]
        numbers = list(map(number_in, wanted))
        for cell in (
            cell for cell, value in zip(wanted, numbers, strict=True) if math.isnan(value)
        ):
            found = f"{cell[:40]!r}, which is not a number" if cell else "an empty cell"
            raise InputError(f"line {line} has {found}")
        if len(cells) > width or len(wanted) < len(columns):
            raise InputError(f"line {line} has {len(cells)} numbers, but the table is {width} wide")
        values[index] = numbers
    return values


def _named_columns(header: list[str], rows: list[Row]) -> Matrix | None:
    """Read rows that are states, if the header names their ages and their decision."""
    width = max(len(header), len(rows[0].cells))
    # An index has no name, and R leaves out even its empty cell.
    unnamed, has_index = (
        [""] * (width - len(header)),
        len({row.cells[0] for row in rows}) == len(rows),
    )
    names = unnamed + header if has_index else header + unnamed
    ages = [k for k, name in enumerate(names) if age_number(name) is not None]
    others = [
        k for k, name in enumerate(names) if k not in ages and name and math.isnan(number_in(name))
    ]
    decisions = [k for k in others if is_decision(names[k])] or others
    if len(ages) == 1 and not others and width <= 2 and "age" in names[ages[0]].lower():
        raise InputError(f"it has the column {names[ages[0]]}, but none with decisions")
    if len(ages) == 2 and not others and len(rows) > 2:  # in "y,x", the second is the threshold
        ages, decisions = ages[:1], ages[1:]
    # In a wide table, columns with such names hold agents and not ages.
    holds_ages = any(
        number_in(cell) > 2 for row in rows for k in ages for cell in row.cells[k : k + 1]
    )
    is_wide = any(number_in(name) >= 0 for name in names) or (len(ages) == 1 and len(others) > 2)
    if (
        not ages
        or len(decisions) != 1
        or is_wide
        or not (holds_ages or len(rows) == 2 ** len(ages) > 2)
    ):
        return None
    columns = ages + decisions
    unused = [name for k, name in enumerate(names) if name and k not in columns]
    notes = [f"skipped the columns {', '.join(unused)}"] if unused else []
    lines = [row.line for row in rows]
    return Matrix(numbers_in(rows, columns, width), notes, lines, [names[k] for k in columns])


def parse_matrix(rows: list[Row]) -> Matrix:
    """Parse a matrix, leaving out titles, a header row and an index column."""
    width, titles = len(rows[-1].cells) if rows else 0, []
    while rows and is_title(rows[0], width) and not _is_corner_row(rows[0].cells, width):
        titles.append(rows.pop(0))
    if not rows:
        raise InputError("it has no rows of numbers")
    header = titles[-1].cells if titles else []
    notes = [f"skipped line {title.line}" for title in titles]
    for title in titles[::-1]:  # a row of units may follow the names
        if len(title.cells) > 1 and (named := _named_columns(title.cells, rows)):
            skipped = [note for note, other in zip(notes, titles, strict=True) if other != title]
            return named._replace(notes=skipped + named.notes)

    # A header or index of three or more entries cannot be decisions, as those have two values.
    top, has_index = rows[0].cells, len(header) == width and not header[0]
    corner = _is_corner_row(top, width)
    corner = corner or (len(top) == width > 3 and number_in(top[0]) == 0 and counts_up(top[1:]))
    bare = len(top) >= max(width - 1, 3) and counts_up(top)
    lone = width == 1 and top == ["0"]  # pandas' name for a single column
    if len(rows) > 1 and (corner or bare or lone):
        header = top
        notes.append(f"skipped the header in line {rows.pop(0).line}")
    axis = row_agent(header[0]) if len(header) == width > 1 else None
    if len(rows) > 2 and len(rows[0].cells) == 1 < width and is_title(rows[0], width):
        # pandas prints the index's name on a line of its own, and the columns' in the corner.
        axis = row_agent(rows[0].cells[0])
        notes.append(f"skipped line {rows.pop(0).line}")
    left = [row.cells[0] for row in rows]
    labels = all(cell and math.isnan(number_in(cell)) for cell in left) and (
        len(rows) > 1 or corner
    )
    is_index = counts_up(left) and (len(rows) > 2 or corner or has_index)
    order = _label_order(left) if labels or corner or has_index else None
    indexed = width > 1 and bool(labels or is_index or order)
    if indexed:
        rows = [Row(rows[k].line, rows[k].cells[1:]) for k in order or range(len(rows))]
        notes.append("skipped the index column")
    width = len(rows[0].cells)
    columns = _label_order(header[-width:]) if len(header) >= width else None
    values = numbers_in(rows, columns or range(width), width)
    return Matrix(values, notes, [row.line for row in rows], row_agent=axis if indexed else None)


def _is_corner_row(cells: list[str], width: int) -> bool:
    """Say whether a row is a corner cell, and then the ages that label the columns."""
    if len(cells) != width or not math.isnan(number_in(cells[0])) or _NO_VALUE.match(cells[0]):
        return False
    is_numbered = all(number_in(cell) >= 0 for cell in cells[1:]) and _label_order(cells[1:])
    return bool(
        is_numbered or (counts_up(cells[1:]) and (not cells[0] or row_agent(cells[0]) is not None))
    )
