"""Read `--cost`."""

import os
import re
from typing import Any

import aoi_fast as aoi
from aoi_fast._studies.sweep.axes import axis

HELP = (
    "A cost of the age, once or for each agent: age, power:K, exponential:BASE, deadline:D, or "
    "estimation:A or estimation:A+NOISE, where a matrix is a file, FILE#NAME, or such as "
    "'1.1,0.2;0,0.9'."
)
_INLINE = re.compile(r"[-+\d\s.,;/eE\[\]]+")


def _matrix(text: str) -> Any:
    if not os.path.exists(text) and _INLINE.fullmatch(text):
        rows = [row.replace(",", " ").split() for row in re.split(r"[;\]]", text.replace("[", ""))]
        found = [row for row in rows if row]
        return found[0][0] if list(map(len, found)) == [1] else found
    path, _, variable = (
        (text, "", "") if os.path.exists(text) or "#" not in text else text.rpartition("#")
    )
    return aoi.costs.read_matrix(path, variable=variable or None)


def _plant(text: str) -> Any:
    parts = [text] if os.path.exists(text) else re.split(r"(?<![\d.][eE])\+", text, maxsplit=1)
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
