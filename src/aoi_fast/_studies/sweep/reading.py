"""`read_sweep`: the rows of a sweep's file, for plots and tables."""

import csv
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from aoi_fast._base.atomic import PathLike, as_path, file_errors
from aoi_fast._base.errors import InputError
from aoi_fast._files.text import decode, numbered_lines
from aoi_fast._studies.rows import QUESTIONS, Row, inputs_among, name_parts

from .stored import value_in

Rows: TypeAlias = Iterable[Mapping[str, Any]] | PathLike
_SEPARATORS = ",;\t"
_RESULTS = *QUESTIONS, "mean", "cost", "gap", "error_bound", "point"
_MISSING = "", "nan", "na"


def read_sweep(path: PathLike) -> list[dict[str, Any]]:
    """Read the rows of a sweep's file, finished or not, without computing anything.

    Parameters
    ----------
    path : str or Path
        From ``sweep(out=...)``, also if a spreadsheet or pandas has saved it again.

    Returns
    -------
    list of dict
        Rows as `sweep` returns them.
    """
    with file_errors("read", path):
        data = as_path(path).read_bytes()
    try:
        return _rows(decode(data))
    except (InputError, csv.Error) as error:
        raise InputError(f"cannot use {path}: {error}") from error


def _rows(text: str) -> list[Row]:
    lines = [(k, line) for k, line in numbered_lines(text) if line.strip(f' "{_SEPARATORS}')]
    headers = (k for k, (_, line) in enumerate(lines) if "error_bound" in line.lower())
    if (start := next(headers, None)) is None:
        raise InputError("it has no header with the columns of a sweep")
    numbers, lines_left = zip(*lines[start:], strict=True)
    separator = max(_SEPARATORS, key=lines_left[0].count)
    first, *records = csv.reader(lines_left, delimiter=separator, skipinitialspace=True)
    header, rows = [name.strip().lower() for name in first], []
    for number, cells in zip(numbers[1:], records, strict=False):
        if len(cells) < len(header) and number == text.count("\n") + 1:
            break  # a sweep was stopped in this line
        try:
            pairs = zip(header, cells, strict=True)
            rows.append({k: _value(cell, k) for k, cell in pairs if k not in ("", "sweep")})
        except (ValueError, KeyError) as error:
            cause = (
                error
                if len(cells) == len(header)
                else f"it has {len(cells)} of {len(header)} cells"
            )
            raise InputError(f"line {number} is damaged: {cause}") from None
    return [
        row
        for _, row in sorted(
            ((row.pop("point", 0) or 0, row) for row in rows), key=lambda pair: pair[0]
        )
    ]


def _value(cell: str, column: str) -> Any:
    if (cell := cell.strip()).lower() in _MISSING and column != "policy":
        return None
    try:
        return value_in(cell, column)
    except ValueError:
        if inputs_among([column]) or name_parts(column)[0] in _RESULTS or column.endswith("_error"):
            return value_in(cell.replace(",", "."), column)
        return cell  # a column that the user has added


def rows_of(given: Rows) -> list[Row]:
    """Return rows from a list, a DataFrame or a sweep's file, with None for what is missing."""
    if isinstance(given, str | os.PathLike):
        given = read_sweep(given)
    found = given.to_dict("records") if hasattr(given, "columns") else given  # type: ignore[attr-defined]
    rows = list(found) if isinstance(found, Iterable) else []
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InputError(
            "this needs one or more rows: a list of them, a DataFrame, or a sweep's file"
        )
    columns = dict.fromkeys(column for row in rows for column in row)
    return [{column: _known(row.get(column)) for column in columns} for row in rows]


def _known(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value
