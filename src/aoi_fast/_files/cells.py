"""What a single cell holds, and the numbers in rows of cells.

Only a word can be a title or a label. Whatever else is no number, such as NaN, #DIV/0! or the
typo 1.1x, is taken for a damaged value, so that it is reported and not skipped.
"""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

# Stands for a formula that has no saved value, and is followed by the cell's name, such as A1.
UNSAVED = "#FORMULA IN "

_NUMBER = re.compile(r"[+−-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+−-]?\d+)?")
_TRUTH = {"true": 1.0, "false": 0.0}
_ERROR_VALUE = re.compile(r"#[A-Z]|(?i:[+−-]?(nan|inf|infinity|∞|n/a)$)|Err:\d")
_DAMAGED = re.compile(
    r"""
      [+−(-]* [.,]? \d (?!.*[^\W\d_]{2}) .*    # begins as a number, and has no word: 1.1x, 1+2j
    | [lIoO] [.,] \d+                          # a letter for a digit: O.9
    | = [^=] .*                                # a formula as text
    | \W | \?+ | \#+ | \.\.\.                  # a placeholder
    | (?i: <?na>? | none | null | missing )
    """,
    re.VERBOSE,
)
_GROUPED = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 may be 1.25 or 1250
_SHOWN_CHARACTERS = 40


class Row(NamedTuple):
    """A row of a file."""

    line: int  # counted from 1
    cells: list[str]  # up to the last one that is not empty
    is_padded: bool = False  # whether empty cells follow


@functools.lru_cache(maxsize=4096)
def number_in(cell: str) -> float:
    """Return a cell's finite number, or else NaN. A comma in a cell is a decimal comma."""
    if not _NUMBER.fullmatch(cell):
        return _TRUTH.get(cell.lower(), math.nan)
    number = float(cell.lower().replace(",", ".").replace("d", "e").replace("−", "-"))
    return number if math.isfinite(number) else math.nan


def is_number(cell: str) -> bool:
    return not math.isnan(number_in(cell))


@functools.lru_cache(maxsize=4096)
def is_error_value(cell: str) -> bool:
    """Say whether a program has written this cell in place of a number, as with NaN or #REF!."""
    return bool(_ERROR_VALUE.match(cell))


@functools.lru_cache(maxsize=4096)
def is_word(cell: str) -> bool:
    """Say whether a cell is text that nobody meant as a number."""
    return bool(cell) and not (is_number(cell) or is_error_value(cell) or _DAMAGED.fullmatch(cell))


def bad_cell(line: int, cell: str) -> InputError:
    """Return the error for a cell that has to be a number, and is not."""
    if not cell:
        return InputError(f"line {line} has an empty cell")
    if cell.startswith(UNSAVED):
        return InputError(
            f"the cell {cell.removeprefix(UNSAVED)} has a formula with no saved value; open the "
            "file in a spreadsheet, let it calculate, and save it again"
        )
    return InputError(
        f"line {line} has {cell[:_SHOWN_CHARACTERS]!r}, which is not a number that is real and "
        "finite"
    )


def require_one_decimal_mark(cells: Iterable[str]) -> None:
    """Refuse a number such as 1,250 among others such as 0.5, and the other way round."""
    numbers = sorted(filter(is_number, set(cells)))
    with_point = [cell for cell in numbers if "." in cell]
    with_comma = [cell for cell in numbers if "," in cell]
    for own, others in ((with_comma, with_point), (with_point, with_comma)):
        grouped = next(filter(_GROUPED.fullmatch, own), None)
        if grouped and others:
            raise InputError(
                f"it has both {grouped!r} and {others[0]!r}, so a comma or a point may group "
                "thousands; save it with one decimal mark, and no grouping"
            )


def numbers_in(rows: list[Row], columns: Sequence[int], width: int) -> Array:
    """Return the numbers in some columns of a table, with the shape (rows, columns)."""
    values = np.empty((len(rows), len(columns)))
    spellings: set[str] = set()
    for index, row in enumerate(rows):
        wanted = [row.cells[column] for column in columns if column < len(row.cells)]
        numbers = list(map(number_in, wanted))
        if any(map(math.isnan, numbers)):
            raise bad_cell(row.line, next(cell for cell in wanted if not is_number(cell)))
        if len(row.cells) > width or len(wanted) < len(columns):
            raise _wrong_length(row, width)
        values[index] = numbers
        spellings.update(wanted)
    require_one_decimal_mark(spellings)
    return values


def _wrong_length(row: Row, width: int) -> InputError:
    for cell in row.cells[width:]:
        if cell and not is_number(cell):
            return bad_cell(row.line, cell)
    found = f"{len(row.cells)} numbers"
    if row.is_padded and len(row.cells) < width:
        found += " and then an empty cell"
    return InputError(f"line {row.line} has {found}, but the table is {width} wide")
