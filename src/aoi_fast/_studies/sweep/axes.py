"""The values along one axis of a sweep, from exact ranges and lists."""

import decimal
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.exact import exact, listed, whole

MAX_ROWS = 2_000_000
_LOG_DIGITS = 6


def require_rows(count: int) -> None:
    """Refuse a sweep whose rows would not fit in memory."""
    if count > MAX_ROWS:
        raise LimitError(
            f"this sweep would need {float(min(count, 10**300)):.2g} or more rows, and the limit "
            f"is {MAX_ROWS:,}; use coarser steps, or several sweeps"
        )


def axis(values: Any, what: str, *, is_whole: bool = False) -> list[Fraction]:
    """Read a number, a sequence, or text with numbers and ranges."""
    if not isinstance(values, str):
        items = listed(values, "an axis") if isinstance(values, Iterable) else [values]
        return [exact(item, what) for item in items]
    if "," in values:
        return [x for part in values.split(",") for x in axis(part, what, is_whole=is_whole)]
    if found := re.fullmatch(r"([^:]*):([^:]*):\s*log(.*)", values):
        first, last = (exact(end, what) for end in found.groups()[:2])
        spaced = _logarithmic(first, last, whole(found[3], "the N of first:last:logN", least=2))
        return list(dict.fromkeys(Fraction(round(x)) if is_whole else x for x in spaced))
    numbers = [exact(part, what) for part in values.split(":")]
    return numbers if len(numbers) == 1 else _linear(values, numbers)


def _logarithmic(first: Fraction, last: Fraction, count: int) -> list[Fraction]:
    """Round to short decimals, so that a finer range holds the points of a coarser one."""
    if min(first, last) <= 0:
        raise InputError("a range first:last:logN needs ends above 0")
    require_rows(count)
    with decimal.localcontext(decimal.Context(3 * _LOG_DIGITS)):
        low, high = ((decimal.Decimal(x.numerator) / x.denominator).ln() for x in (first, last))
        inner = [(low + (high - low) * k / (count - 1)).exp() for k in range(1, count - 1)]
    return [first, *map(Fraction, map(decimal.Context(_LOG_DIGITS).plus, inner)), last]


def _linear(values: str, numbers: list[Fraction]) -> list[Fraction]:
    first, second, third = [*numbers, Fraction(0)][:3]
    is_matlabs = len(numbers) == 3 and second != 0 and (third - first) / second >= 1
    if is_matlabs and third != 0 and (second - first) / third < 1:
        a, b, c = values.split(":")
        hint = f"a range is first:last:step, so for MATLAB's {values} write {a}:{c}:{b}"
        if third.denominator == 1 and third > 1 and second > first:  # as in linspace
            hint += f", or for {c} points {a}:{b}:{(second - first) / (third - 1)}"
        raise InputError(hint)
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
