"""Tell a table's entries from what surrounds them, by the same rules for policies and plants.

    Policy for p = 0.6        titles
    x/y   1  2  3             a corner, and the header
    1     1  2  2             a label, and the entries of its row
    2     1  1  2

A row or a column is left out only on evidence that it holds no entries:

- It is made of words.
- It counts 0, 1, 2, … or 1, 2, 3, …, and the header has a corner, or leaves out its cell.
- In a policy, it counts to three or beyond, which decisions between two agents cannot do.

The shape of what would be left is no evidence.
"""

import re
from typing import NamedTuple

from aoi_fast._base.errors import InputError

from .cells import Row, bad_cell, is_error_value, is_number, is_word, number_in
from .grid import Grid
from .names import row_agent

LONG_COUNT = 3  # the length from which a count cannot be decisions
_NUMBERED = re.compile(r"[^\d#]*(\d+)[^\dij]*")  # y10, [3,] or 2:, but not the imaginary 2j
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")


class Table(NamedTuple):
    """A table's entries, which are still text, and what stands around them."""

    rows: list[Row]  # without their labels
    width: int  # the number of entries in a row
    header: list[str]  # the names above the entries, if there are as many
    labels: list[str]  # one for each row, or none
    corner: str  # the name of the labels
    notes: list[str]  # what was left out


def counts_up(cells: list[str]) -> bool:
    """Say whether cells are 0, 1, 2, … or 1, 2, 3, …."""
    if not cells or cells[0].isalpha():  # False and True are no count
        return False
    first = number_in(cells[0])
    return first in (0, 1) and all(number_in(cell) == first + k for k, cell in enumerate(cells))


def label_numbers(labels: list[str]) -> list[float] | None:
    """Return the numbers in labels such as 3 or y3, if each has one."""
    numbers = []
    for label in labels:
        if is_number(label):
            numbers.append(number_in(label))
        elif numbered := _NUMBERED.fullmatch(label):
            numbers.append(float(numbered[1]))
        else:
            return None
    return numbers


def label_order(labels: list[str]) -> list[int] | None:
    """Return the order that makes labels such as 3, 2, 1 or y10, y2, y1 count up from 0 or 1."""
    numbers = label_numbers(labels)
    if not numbers or min(numbers) not in (0, 1):
        return None
    order = sorted(range(len(numbers)), key=numbers.__getitem__)
    first = numbers[order[0]]
    return order if all(numbers[k] == first + step for step, k in enumerate(order)) else None


def _is_long_count(cells: list[str]) -> bool:
    return len(cells) >= LONG_COUNT and all(map(is_number, cells)) and bool(label_order(cells))


def _are_names(cells: list[str]) -> bool:
    """Say whether cells are words, or are numbered like 1:, 2:, 3:."""
    if all(map(is_word, cells)):
        return True
    return len(cells) > 1 and not any(map(is_number, cells)) and bool(label_order(cells))


def _width(rows: list[Row]) -> int:
    """Return the length of the longest row in the block of numbers that ends the file."""
    width = len(rows[-1].cells)
    has_label = is_word(rows[-1].cells[0])
    for row in reversed(rows):
        if is_word(row.cells[0]) != has_label or any(map(is_word, row.cells[1:])):
            break
        if any(map(is_number, row.cells)):
            width = max(width, len(row.cells))
    return width


def _is_title(cells: list[str], width: int) -> bool:
    """Say whether a leading row is words. A row of entries with a typo or a remark is not."""
    filled = [cell for cell in cells if cell]
    if any(map(is_error_value, filled)):
        return False
    if _are_names(filled) or (len(filled) == 1 and _DATE.fullmatch(filled[0])):
        return True
    numbers = sum(map(is_number, filled))
    words = sum(map(is_word, filled))
    if not words:  # such as a time, if it is too short for a row of the table
        return not numbers and width > 1 and len(cells) < max(2, width - 1)
    if not numbers or 2 * (len(filled) - numbers) > len(cells):
        return True
    # What is left has as many numbers as words, like "Table 1" or "p,0.6,0.2".
    if len(cells) in (width, width - 1):
        return False
    if is_number(filled[0]):
        return numbers == words and numbers < width
    return numbers < max(width, LONG_COUNT) or _is_long_count(cells[1 - width :])


def _is_dashes(row: Row) -> bool:
    """Say whether a row is -,-,-. Below a header, that says "no unit", or else "no value"."""
    return set(row.cells) == {"-"}


def split_titles(grid: Grid) -> tuple[list[Row], list[Row]]:
    """Return the leading rows of words, of which the last may be a header, and the other rows."""
    if grid.rows:
        width = _width(grid.rows)
        for count, row in enumerate(grid.rows):
            is_units = count > 0 and _is_dashes(row)
            if not (is_units or _is_title(row.cells, width)):
                return grid.rows[:count], grid.rows[count:]
    raise InputError("it has no rows of numbers")


def find_table(titles: list[Row], rows: list[Row], *, is_policy: bool) -> Table:
    """Take the header and the labels off the rows that follow the titles."""
    _require_no_error_values(rows)
    width = _width(rows)
    notes = [f"skipped line {title.line}" for title in titles]
    header = titles[-1].cells if titles else []
    corner = None

    # pandas prints the name of the labels on a line of its own, below the header.
    second = rows[1].cells if len(rows) > 2 else []
    has_name_line = width > 2 and len(second) == 1 and is_word(second[0])
    below = rows[2:] if has_name_line else rows[1:]
    if below and _is_numbered_header(rows[0], below, width, is_policy):
        header = rows[0].cells
        notes.append(f"skipped the header in line {rows[0].line}")
        if has_name_line:
            corner = second[0]
            notes.append(f"skipped line {rows[1].line}")
        rows = below

    labels = [row.cells[0] for row in rows]
    if width > 1 and _are_labels(labels, header, width, is_policy):
        if corner is None and len(header) == width:
            corner = header[0]
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
        width -= 1
        notes.append("skipped the index column")
    else:
        labels = []

    _require_all_columns(header, width, rows[0].line, has_labels=bool(labels))
    header = header[-width:] if len(header) >= width else []
    return Table(rows, width, header, labels, corner or "", notes)


def _require_no_error_values(rows: list[Row]) -> None:
    """Name a cell such as #REF! first, since it can make the whole layout look wrong."""
    for row in rows:
        if any(map(is_error_value, set(row.cells))):
            raise bad_cell(row.line, next(filter(is_error_value, row.cells)))


def _require_all_columns(header: list[str], width: int, line: int, *, has_labels: bool) -> None:
    """Refuse rows that end before a header such as y1, y2, y3 does."""
    names = header[1:] if has_labels else header
    if len(names) > width and label_order(names):
        raise InputError(
            f"its header names {len(names)} columns, but line {line} has an empty cell after "
            f"{width} of them"
        )


def _is_numbered_header(top: Row, below: list[Row], width: int, is_policy: bool) -> bool:
    """Say whether the first row that has numbers is a header."""
    cells = top.cells
    left = [row.cells[0] for row in below]
    if len(cells) == width > 1 and not is_number(cells[0]):
        return _is_header_with_corner(top, left, is_policy)
    # pandas prints no corner. Unlike a row that has lost its end, its header has labels below.
    is_short_count = len(cells) == width - 1 and not top.is_padded and counts_up(cells)
    if is_short_count and (cells == left or (len(cells) > 1 and _may_be_labels(left))):
        return True
    if not is_policy:
        return False
    if width == 1:
        return cells == ["0"]  # pandas' name for a single column; no threshold is 0
    if len(cells) >= max(width - 1, LONG_COUNT) and counts_up(cells):
        return True
    return _has_zero_corner(cells, width)


def _may_be_labels(left: list[str]) -> bool:
    return _are_names(left) or counts_up(left) or _is_long_count(left)


def _is_header_with_corner(top: Row, left: list[str], is_policy: bool) -> bool:
    """Say whether a row is a header, if it begins with no number, and `left` is below that."""
    corner, *names = top.cells
    if is_error_value(corner):
        return False
    if is_policy and _is_long_count(names):
        if not _may_be_labels(left):
            raise InputError(
                f"line {top.line} is a header with a corner, but the column below the corner "
                "does not count the ages from 0 or 1"
            )
        return True
    if is_word(corner) and _are_names(left) and len(left) > 1:
        if label_order([corner, *left]):  # it is the first of the labels s1, s2, s3
            return False
        if label_order(left):  # they begin below it
            return True

    # A short count may be entries, and what is before it a label, a typo or a lost entry.
    if not (counts_up(names) and _may_be_labels(left)):
        return False
    if is_policy:
        return not corner or row_agent(corner) is not None
    if not all(map(str.isdigit, names)):  # 1.0 is written like an entry
        return False
    return not corner or (is_word(corner) and len(left) > 1 and counts_up(left))


def _has_zero_corner(header: list[str], width: int) -> bool:
    """Say whether a header has 0 in its corner, as a matrix of numbers alone must have."""
    return len(header) == width > LONG_COUNT and number_in(header[0]) == 0 and counts_up(header[1:])


def _leaves_room_for_labels(header: list[str], width: int) -> bool:
    """Say whether a header shows that the first column is not like the others."""
    if len(header) == width - 1:  # as R writes it
        return len(header) > 1 and bool(label_order(header))
    if len(header) != width or is_number(header[0]):
        return False
    if not header[0] or counts_up(header[1:]):
        return True
    return width > 2 and bool(label_order(header[1:])) and not label_order(header)


def _are_labels(left: list[str], header: list[str], width: int, is_policy: bool) -> bool:
    """Say whether the first column labels the rows."""
    has_room = _leaves_room_for_labels(header, width)
    if _are_names(left):
        if len(left) == 1:  # before a curve, a single word may be a typo
            return has_room or width == 2
        return has_room or len(header) == width or len(set(left)) > 1
    if has_room and (counts_up(left) or _is_long_count(left)):
        return True
    if left == header and counts_up(left) and width == 2:
        return True
    if not is_policy:
        return False
    if _has_zero_corner(header, width) and len(left) > 1:
        return counts_up(left) or _is_long_count(left)
    return len(left) >= LONG_COUNT and counts_up(left)


def empty_row_warnings(grid: Grid, table: Table) -> list[str]:
    """Warn of empty rows where a row of entries may have stood, unless labels rule that out."""
    if label_order(table.labels):
        return []
    first, last = table.rows[0].line, table.rows[-1].line
    above = [row for row in grid.rows if row.line < first]
    has_header = bool(above and table.header and table.width > 1)
    if grid.separator is None:  # a sheet has empty rows all around its table
        start = above[-1].line if has_header else first
        lines = [line for line in grid.empty_lines if start < line < last]
    else:
        start = above[-1].line if above else 0
        lines = [line for line in grid.empty_lines if start < line]
    lines = [row.line for row in above if _is_dashes(row)] + lines
    return [skipped_rows(lines)] if lines else []


def skipped_rows(lines: list[int], most_shown: int = 5) -> str:
    """Return the warning about rows that have only empty cells."""
    shown = ", ".join(f"line {line}" for line in lines[:most_shown])
    if len(lines) > most_shown:
        shown += f" and {len(lines) - most_shown} more"
    return f"skipped {shown}, with no values; if they were lost, a row is missing"
