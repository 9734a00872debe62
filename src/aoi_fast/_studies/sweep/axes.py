"""The values along one axis of a sweep, from exact ranges and lists."""

import decimal
import itertools
import re
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.exact import exact, listed, whole
from aoi_fast._base.surroundings import decimal_context

MAX_ROWS = 2_000_000
_LOG_DIGITS = 6


def require_rows(count: int) -> None:
    """Refuse a sweep whose rows would not fit in memory."""
    if count > MAX_ROWS:
        raise LimitError(
            f"this sweep would need {float(min(count, 10**300)):.2g} or more rows, and the limit "
            f"is {MAX_ROWS:,}; use coarser steps, or several sweeps"
        )


class Axis(NamedTuple):
    """Values that are not listed yet, so that too many can be refused at once."""

    size: int
    largest: Any  # 0 if they are not numbers
    values: Iterable[Any]  # can be read once


def _listed(values: list[Fraction]) -> Axis:
    return Axis(len(values), max(values, default=0), values)


def axis(values: Any, what: str, *, is_whole: bool = False) -> list[Fraction]:
    """Return the values of `read_axis`."""
    return list(read_axis(values, what, is_whole=is_whole).values)


def read_axis(values: Any, what: str, *, is_whole: bool = False) -> Axis:
    """Read a number, a sequence, or text with numbers and ranges."""
    if isinstance(values, range) and values:
        require_rows(size := (values[-1] - values[0]) // values.step + 1)
        return Axis(size, max(values[0], values[-1]), map(Fraction, values))
    if not isinstance(values, str):
        items = listed(values, "an axis") if isinstance(values, Iterable) else [values]
        return _listed([exact(item, what) for item in items])
    if "," in values:
        parts = [read_axis(part, what, is_whole=is_whole) for part in values.split(",")]
        return Axis(
            size=sum(part.size for part in parts),
            largest=max(part.largest for part in parts),
            values=itertools.chain.from_iterable(part.values for part in parts),
        )
    if found := re.fullmatch(r"([^:]*):([^:]*):\s*log(.*)", values):
        first, last = (exact(end, what) for end in found.groups()[:2])
        spaced = _logarithmic(first, last, whole(found[3], "the N of first:last:logN", least=2))
        if is_whole:  # several may round to one
            return _listed(list(dict.fromkeys(Fraction(round(x)) for x in spaced.values)))
        return spaced
    numbers = [exact(part, what) for part in values.split(":")]
    if is_whole and len(numbers) == 2:
        numbers.append(Fraction(1))
    return _listed(numbers) if len(numbers) == 1 else _linear(values, numbers)


def _logarithmic(first: Fraction, last: Fraction, count: int) -> Axis:
    """Round to short decimals, so that a finer range holds the points of a coarser one."""
    if min(first, last) <= 0:
        raise InputError("a range first:last:logN needs ends above 0")
    require_rows(count)
    context = decimal_context(3 * _LOG_DIGITS)
    short = decimal_context(_LOG_DIGITS)

    def values() -> Iterator[Fraction]:
        with decimal.localcontext(context):
            low, high = ((decimal.Decimal(x.numerator) / x.denominator).ln() for x in (first, last))
            inner = [(low + (high - low) * k / (count - 1)).exp() for k in range(1, count - 1)]
        yield from dict.fromkeys([first, *(Fraction(short.plus(x)) for x in inner), last])

    return Axis(count, max(first, last), values())


def _linear(values: str, numbers: list[Fraction]) -> Axis:
    first, second, third = [*numbers, Fraction(0)][:3]
    is_matlabs = values.count(":") == 2 and second != 0 and (third - first) / second >= 1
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
    size = int(steps) + 1
    require_rows(size)
    return Axis(size, max(first, last), (first + k * step for k in range(size)))
