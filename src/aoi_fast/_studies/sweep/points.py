"""The points of a sweep, from exact ranges and lists."""

import itertools
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.exact import Real, exact, listed

MAX_ROWS = 2_000_000


def require_rows(count: int) -> None:
    """Refuse a sweep whose rows would not fit in memory."""
    if count > MAX_ROWS:
        raise LimitError(
            f"this sweep would need {float(min(count, 10**300)):.2g} or more rows, and the limit "
            f"is {MAX_ROWS:,}; use coarser steps, or several sweeps"
        )


def _axis(values: Any) -> list[Fraction]:
    if not isinstance(values, str):
        items = listed(values, "an axis") if isinstance(values, Iterable) else [values]
        return [exact(item, "a success probability") for item in items]
    if "," in values:
        return [value for part in values.split(",") for value in _axis(part)]
    numbers = [exact(part, "a success probability") for part in values.split(":")]
    if len(numbers) == 1:
        return numbers
    first, second, third = [*numbers, Fraction(0)][:3]
    is_matlabs = len(numbers) == 3 and second != 0 and (third - first) / second >= 1
    if is_matlabs and third != 0 and (second - first) / third < 1:
        a, b, c = values.split(":")
        raise InputError(f"a range is first:last:step, so for MATLAB's {values} write {a}:{c}:{b}")
    if len(numbers) != 3 or third == 0 or (second - first) / third < 0:
        raise InputError(f"a range is first:last:step, such as 0.1:0.9:0.1, not {values!r}")
    first, last, step = numbers
    steps = (last - first) / step
    if steps.denominator != 1:
        raise InputError(
            f"the range {values!r} does not end on its last value; a range is first:last:step and "
            "includes both ends"
        )
    require_rows(int(steps) + 1)
    return [first + k * step for k in range(int(steps) + 1)]


def sweep_points(*axes: Real | Iterable[Real]) -> list[tuple[Fraction, ...]]:
    """Return all combinations of the agents' probabilities, the last agent varying fastest.

    Parameters
    ----------
    *axes
        For each agent: a number, a sequence, or text with comma-separated numbers and exact
        ranges ``first:last:step``, which include both ends.

    Examples
    --------
    >>> [float(p) for p, q in sweep_points("0.1:0.3:0.1,0.9", 0.5)]
    [0.1, 0.2, 0.3, 0.9]
    """
    values = [_axis(axis) for axis in axes]
    require_rows(math.prod(map(len, values)))
    return list(itertools.product(*values))
