"""Read users' numbers as the exact rationals and integers that they meant."""

import math
import operator
import re
from collections.abc import Iterable, Mapping, Set
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from .errors import InputError
from .surroundings import decimal_context, isolated

Real: TypeAlias = float | str | Fraction | Decimal | np.floating[Any] | np.integer[Any]

_ROWS = list, tuple, np.ndarray
_RATIO = re.compile(r"\s*([-+]?\d+(?:_\d+)*)\s*/\s*(\d+(?:_\d+)*)\s*")
_READING = decimal_context(1)  # reading never rounds; this only keeps its errors from the caller's
_ULPS = 4
_TYPED_DIGITS = 12
_TYPED_DENOMINATOR = 10_000
_MAX_EXPONENT = 10_000  # Fraction("1e999999999") would hang


def exact(value: Any, what: str) -> Fraction:
    """Return the rational that `value` stands for; `what` names it in errors."""
    if isinstance(value, float) and -1e6 < value < 1e6:
        millionths = round(value * 1e6)
        if millionths / 1e6 == value:  # the usual case, a short decimal
            return Fraction(millionths, 1_000_000)
    if isinstance(value, Fraction):
        top, bottom = value.as_integer_ratio()
        if type(top) is int and type(bottom) is int:
            return value
        return Fraction(int(top), int(bottom))  # it was made of NumPy's integers, which wrap round
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return Fraction(int(value))
    if isinstance(value, float | np.floating) and math.isfinite(value):
        return _as_typed(value)
    if isinstance(value, str | Decimal):
        try:
            if isinstance(value, str) and value.count("%") == 1 and value.rstrip().endswith("%"):
                return exact(value.rstrip()[:-1], what) / 100
            if ratio := _RATIO.fullmatch(str(value)):
                return Fraction(Decimal(ratio[1])) / Fraction(Decimal(ratio[2]))
            decimal = Decimal(value, _READING)
            if decimal.is_finite() and abs(decimal.adjusted()) <= _MAX_EXPONENT:
                return Fraction(decimal)
        except (ValueError, ArithmeticError):
            pass
    hint = (
        "; use a decimal point, and spaces between agents"
        if isinstance(value, str) and "," in value
        else ""
    )
    raise InputError(f"{what} must be a finite number such as 0.6 or '1/3', not {value!r}{hint}")


@isolated
def _as_typed(value: float | np.floating[Any]) -> Fraction:
    if not isinstance(value, np.float16 | np.float32):
        value = np.float64(value)
    digits = min(_TYPED_DIGITS, np.finfo(value.dtype).precision)
    binary = Fraction(float(value))
    slack = _ULPS * Fraction(float(abs(np.spacing(value))))
    # Within a narrow float's few ulps there may be several decimals: take the shortest.
    for length in (digits,) if digits == _TYPED_DIGITS else range(1, digits + 1):
        decimal = Fraction(f"{float(value):.{length}g}")
        if abs(decimal - binary) <= slack:
            return decimal
    simple = binary.limit_denominator(_TYPED_DENOMINATOR)
    if abs(simple - binary) <= slack:
        return simple
    return Fraction(np.format_float_scientific(value))  # the shortest, whatever the print options


def whole(value: Any, what: str, least: int = 1) -> int:
    """Return `value` as an int of at least `least`; 1e7 and "1e7" count as whole."""
    try:
        number: int | Fraction = operator.index(value)
    except TypeError:
        try:
            number = Fraction(value) if isinstance(value, float) else exact(value, what)
        except (ValueError, OverflowError):
            number = least - 1
    if isinstance(value, bool) or number.denominator != 1 or number < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(number)


def listed(values: Any, what: str) -> list[Any]:
    """Return the items of an ordered collection."""
    if type(values) is list or type(values) is tuple:
        return list(values)
    if hasattr(values, "to_numpy"):  # a DataFrame would yield its column names
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.ndim == 2 and 1 in values.shape:
        return list(np.asarray(values).ravel())
    unordered = isinstance(values, str | bytes | Mapping | Set)
    if unordered or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise InputError(f"{what} must be a list or array, not {values!r}")
    return list(values)


def listed_numbers(values: Any, what: str) -> list[Any]:
    """Return the numbers of a list, which may also be one row or one column of a matrix."""
    items = listed(values, what)
    if items and isinstance(items[0], _ROWS) and np.ndim(items[0]):
        rows = [listed(item, what) for item in items]
        if len(rows) == 1 or all(len(row) == 1 for row in rows):
            return [number for row in rows for number in row]
    return items


def one_each(values: Any, agents: int, what: str, least: int = 1) -> tuple[int, ...]:
    """Return one whole number for each agent."""
    items = listed(values, what)
    if len(items) != agents:
        raise InputError(f"{what} needs one entry for each of the {agents} agents, not {values!r}")
    return tuple(whole(item, f"each entry of {what}", least) for item in items)


def probability_level(value: Any) -> Fraction:
    """Return the level of a quantile or a confidence interval."""
    level = exact(value, "level")
    if not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.99, not {value!r}")
    return level


def text(value: Fraction) -> str:
    """Write a rational exactly: as a decimal where it has one, else as a fraction."""
    for places in range(value.denominator.bit_length()):
        scaled, rest = divmod(value.numerator * 10**places, value.denominator)
        if rest == 0:
            return str(Decimal(f"{integer_text(scaled)}e-{places}")).lower()
    return fraction_text(value)


def integer_text(value: int) -> str:
    """Return `str(value)`, also past the digits that `sys.set_int_max_str_digits` allows."""
    return str(Decimal(value))


def fraction_text(value: Fraction) -> str:
    """Return `str(value)`, likewise for any number of digits."""
    top, bottom = map(integer_text, value.as_integer_ratio())
    return top if bottom == "1" else f"{top}/{bottom}"
