"""Read `--cost`."""

import os
import re
from typing import Any

import aoi_fast as aoi
from aoi_fast._files.brackets import COMMA_HINT, bracket_rows
from aoi_fast._studies.sweep.axes import axis

HELP = (
    "A cost of the age, once or for each agent: age, power:K, exponential:BASE, deadline:D, or "
    "estimation:A or estimation:A+NOISE, where a matrix is a file, FILE#NAME, or such as "
    "'1.1,0.2;0,0.9'."
)
_INLINE = re.compile(r"[-+\d\s.,;/eE\[\]]+")
_PLUS = re.compile(r"(?<![\d.][eE])\+")  # but not that of 1e+3


def _inline_matrix(text: str) -> str | list[list[str]]:
    """Return a number or the rows of a matrix, still as text, so that they are read exactly."""
    try:
        rows = [row.cells for row in bracket_rows([(1, text)])]
    except aoi.InputError as error:
        raise aoi.InputError(f"the matrix {text!r} has an empty cell") from error
    lengths = [len(row) for row in rows]
    if lengths == [1]:
        return rows[0][0]
    if "," in text and any(length > len(rows) for length in lengths):
        raise aoi.InputError(f"the matrix {text!r} must be square; {COMMA_HINT}")
    return rows


def _matrix(text: str) -> Any:
    """Return the matrix in FILE, in FILE#NAME, or in the text itself."""
    if os.path.exists(text):
        return aoi.costs.read_matrix(text)
    if _INLINE.fullmatch(text):
        return _inline_matrix(text)
    if "#" not in text:
        return aoi.costs.read_matrix(text)  # which reports that there is no such file
    path, _, variable = text.rpartition("#")
    return aoi.costs.read_matrix(path, variable=variable or None)


def _plant(text: str) -> Any:
    """Return the cost for A or A+NOISE."""
    parts = [text] if os.path.exists(text) else _PLUS.split(text, maxsplit=1)
    return aoi.costs.Estimation(*map(_matrix, parts))


def read_cost(text: str) -> Any:
    """Return the cost that one `--cost` names."""
    kinds: dict[str, Any] = {
        "power": aoi.costs.Power,
        "exponential": aoi.costs.Exponential,
        "deadline": aoi.costs.Deadline,
        "estimation": _plant,
    }
    kind, _, argument = (part.strip() for part in text.partition(":"))
    if kind.lower() in ("age", "linear") and not argument:
        return aoi.costs.Power(1)
    if kind.lower() not in kinds or not argument:
        raise aoi.InputError(f"--cost cannot be {text!r}. {HELP}")
    return kinds[kind.lower()](argument)


def read_costs(text: str) -> list[Any]:
    """Return the costs along a sweep's axis, as in deadline:5:20:5."""
    kind, _, argument = text.partition(":")
    if not re.fullmatch(r"[-+\d./eE]+:[-+\d./eE]+:.+", argument):
        return [read_cost(text)]
    is_whole = kind.lower() == "deadline"
    return [read_cost(f"{kind}:{value}") for value in axis(argument, "--cost", is_whole=is_whole)]
