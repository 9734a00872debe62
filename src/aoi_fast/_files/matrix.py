"""Find a policy's numbers in a grid of cells: in named columns, or else in a table."""

import itertools
from typing import NamedTuple

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

from .cells import Row, is_number, number_in, numbers_in
from .grid import Grid
from .names import age_number, is_decision, row_agent
from .table import (
    LONG_COUNT,
    Table,
    empty_row_warnings,
    find_table,
    label_numbers,
    label_order,
    split_titles,
)


class Matrix(NamedTuple):
    """Numbers, and what the file says about them."""

    values: Array
    notes: list[str]  # what was left out
    lines: list[int] | None = None  # in the file, for each row
    names: list[str] | None = None  # of the columns, if each row is a state
    row_agent: int | None = None  # whose age runs down the rows, or along a curve
    warnings: tuple[str, ...] = ()  # that a value may not be at its age, if its place gives that


def parse_matrix(grid: Grid) -> Matrix:
    """Return a policy's numbers, in the order of the ages that label them."""
    titles, rows = split_titles(grid)
    for header in reversed(titles):  # a row of units may follow the names
        if len(header.cells) > 1 and (named := _named_columns(header.cells, rows)):
            skipped = [f"skipped line {title.line}" for title in titles if title != header]
            return named._replace(notes=skipped + named.notes)

    table = find_table(titles, rows, is_policy=True)
    rows = [table.rows[k] for k in _age_order(table.labels, len(table.rows))]
    values = numbers_in(rows, _age_order(table.header, table.width), table.width)
    return Matrix(
        values,
        table.notes,
        lines=[row.line for row in rows],
        row_agent=row_agent(table.corner),
        warnings=(*empty_row_warnings(grid, table), *_shift_warnings(grid, titles, table)),
    )


def _age_order(labels: list[str], size: int) -> list[int]:
    """Return the order of the rows or columns by their labels, or else that of the file."""
    order = label_order(labels) if len(labels) >= LONG_COUNT else None
    return order or list(range(size))


def _shift_warnings(grid: Grid, titles: list[Row], table: Table) -> list[str]:
    """Return the other signs that an age is missing."""
    found = []
    for labels in (table.labels, table.header):
        is_numbered = len(labels) >= LONG_COUNT and label_numbers(labels)
        if is_numbered and not label_order(labels):
            found.append(
                f"the labels {labels[0]} to {labels[-1]} do not count from 0 or 1 in steps of 1, "
                "but are read as the ages 1, 2, 3, …"
            )
    lines = [row.line for row in table.rows]
    if table.width == 1 and not table.labels:
        # In a single column, a blank line is an empty cell, unless all lines are spaced alike.
        gaps = [after - before for before, after in itertools.pairwise(lines)]
        if len(set(gaps)) > 1:
            line = lines[gaps.index(max(gaps))] + 1
            found.append(f"line {line} has no value; if one is missing, the curve shifts")
        if titles and _may_be_first_value(titles[-1], table.rows[0]):
            found.append(
                f"skipped line {titles[-1].line} as a title; if its number is the first value, "
                "the curve shifts"
            )
    if grid.separator in (None, "|"):  # where empty cells around a table are the rule
        return found
    if grid.margin and table.width > 1 and not (table.labels or table.header):
        found.append("skipped an empty first column; if values were lost there, the ages shift")
    if len(grid.rows) == 1 and table.rows[0].is_padded:
        found.append(
            f"line {lines[0]} ends in an empty cell; if a value is missing, the curve is cut short"
        )
    return found


def _may_be_first_value(title: Row, below: Row) -> bool:
    """Say whether a line such as "about 1" could begin the rising curve that follows it."""
    parts = " ".join(title.cells).split()
    if len(parts) != 2 or title.line + 1 != below.line:
        return False
    return any(1 <= number_in(part) <= number_in(below.cells[0]) for part in parts)


def _named_columns(header: list[str], rows: list[Row]) -> Matrix | None:
    """Read rows that are states, if the header names their ages and their decision."""
    width = max(len(header), len(rows[0].cells))
    unnamed = [""] * (width - len(header))
    # An index has no name, and R leaves out even its empty cell.
    has_index = len({row.cells[0] for row in rows}) == len(rows)
    names = unnamed + header if has_index else header + unnamed

    # These three lists hold the numbers of columns.
    ages = [k for k, name in enumerate(names) if age_number(name) is not None]
    others = [k for k, name in enumerate(names) if name and k not in ages and not is_number(name)]
    decisions = [k for k in others if is_decision(names[k])] or others
    if len(ages) == 1 and not others and width <= 2 and "age" in names[ages[0]].lower():
        raise InputError(f"it has the column {names[ages[0]]}, but none with decisions")
    if len(ages) == 2 and not others and len(rows) > 2:  # in "y,x", the second is the threshold
        decisions = [ages.pop()]

    is_wide = any(map(is_number, names)) or (len(ages) == 1 and len(others) > 2)
    if is_wide or len(decisions) != 1 or not _hold_ages(rows, ages):
        return None
    columns = ages + decisions
    unused = [name for k, name in enumerate(names) if name and k not in columns]
    return Matrix(
        numbers_in(rows, columns, width),
        notes=[f"skipped the columns {', '.join(unused)}"] if unused else [],
        lines=[row.line for row in rows],
        names=[names[k] for k in columns],
    )


def _hold_ages(rows: list[Row], columns: list[int]) -> bool:
    """Say whether columns hold ages. In a wide table, columns named like ages hold agents."""
    cells = (row.cells[k] for row in rows for k in columns if k < len(row.cells))
    if any(number_in(cell) > 2 for cell in cells):
        return True
    return len(columns) > 1 and len(rows) == 2 ** len(columns)  # all states with ages up to 2
