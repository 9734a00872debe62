"""Cut text into rows of cells, and trim the empty cells around a table."""

import csv
import itertools
import re
from typing import NamedTuple

from aoi_fast._base.errors import InputError

from .cells import Row, bad_cell, is_number, is_word
from .text import is_comment

SPACES = " "  # as a separator, it stands for any run of white space


class Grid(NamedTuple):
    """The cells of a text file or of a sheet."""

    rows: list[Row]  # those that are not empty
    empty_lines: list[int]  # the rows that have cells, all of them empty
    margin: int = 0  # how many empty columns were cut from the left
    separator: str | None = None  # None for a sheet


def text_grid(text: str) -> Grid:
    """Split the lines that are not comments at their separator."""
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(" ") and not is_comment(line)
    }
    separator = _separator(list(lines.values()))
    rows = []
    for number, line in lines.items():
        if line.strip() or separator in line.strip(" "):
            rows.append(_split(number, line, separator))
    # CSV writers mark an empty cell in a single column as "". Above a header, it is a spacer.
    for row, following in itertools.zip_longest(rows, rows[1:]):
        is_above_header = following and following.cells and all(map(is_word, following.cells))
        if lines[row.line].strip() == '""' and not is_above_header:
            raise bad_cell(row.line, "")
    return trimmed(rows, separator)


def _separator(lines: list[str]) -> str:
    """Pick the separator from a line that is well below any titles."""
    with_values = [line for line in lines if re.search(r"\d|true|false", line, re.IGNORECASE)]
    if not with_values:
        return SPACES
    line = with_values[2 * len(with_values) // 3]
    line = re.sub(r'"[^"]*"', "0", line)  # what is in quotes separates nothing
    for separator in ";|":
        if separator in line:
            return separator
    if re.search(r"[\w.] *\t[\t ]*[\w.+−-]", line):
        return "\t"
    # In "1,0 2,0" the comma is a decimal one, and in "1, 0" it is not.
    if "," not in line or re.search(r"[\w.\]] +[\w+−-]", line):
        return SPACES
    return ","


def _split(number: int, line: str, separator: str) -> Row:
    if separator == SPACES:
        cells = line.split() if line.strip(",; ") else []
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number} cannot be split into cells: {error}") from error
    return row_of(number, list(map(_unquoted, cells)))


def _unquoted(cell: str) -> str:
    cell = cell.strip().strip('"')
    if cell.startswith("'"):  # x' keeps its prime
        cell = cell.strip("'")
    return cell.strip()


def row_of(line: int, cells: list[str]) -> Row:
    """Return a row without the empty cells at its end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return Row(line, cells[:end], is_padded=end < len(cells))


def trimmed(rows: list[Row], separator: str | None) -> Grid:
    """Set the empty rows aside, and cut the empty columns to the left of the table."""
    empty_lines = [row.line for row in rows if not row.cells]
    rows = [row for row in rows if row.cells]
    margin = _margin(rows, is_sheet=separator is None)
    for index, row in enumerate(rows):
        if not any(row.cells[:margin]):
            rows[index] = row._replace(cells=row.cells[margin:])
    return Grid(rows, empty_lines, margin, separator)


def _margin(rows: list[Row], *, is_sheet: bool) -> int:
    """Count the columns on the left that are empty, but for titles in the upper half."""
    indents = [next(k for k, cell in enumerate(row.cells) if cell) for row in rows]
    if sum(is_number(row.cells[-1]) for row in rows) < 2:
        # Before a single row of numbers, an empty cell may as well be a missing value. It is a
        # margin only if a header has it too, or if a sheet has a single cell.
        is_single_cell = len(rows) == 1 and len(rows[0].cells) == indents[0] + 1
        return min(indents) if len(rows) > 1 or (is_sheet and is_single_cell) else 0
    of_table = []
    for index, (row, indent) in enumerate(zip(rows, indents, strict=True)):
        may_be_title = is_word(row.cells[indent]) or len(row.cells) == 1
        if index >= len(rows) // 2 or not may_be_title:
            of_table.append(indent)
    return min(of_table)
