"""The exact value of a binary number."""

import numbers
from fractions import Fraction
from typing import Any

from aoi_fast._base.exact import exact


def binary_value(number: Any) -> Fraction:
    """Return a number exactly; a float or an mpmath number counts at its binary value."""
    if isinstance(number, Fraction):
        return number
    if hasattr(number, "_mpf_"):
        sign, mantissa, exponent, _ = number._mpf_
        if mantissa == 0 and exponent != 0:
            raise OverflowError("not finite")
        return (-1) ** sign * int(mantissa) * Fraction(2) ** int(exponent)
    if isinstance(number, numbers.Real) and hasattr(number, "as_integer_ratio"):
        if number != number:
            raise OverflowError("not finite")
        return Fraction(*number.as_integer_ratio())
    return exact(number, "a value compared with an interval")
