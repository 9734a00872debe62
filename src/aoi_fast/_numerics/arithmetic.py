"""The number types on which the kernels run."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, Number, compiled

from .operations import WIDE_STEP

ROUNDING = 2.0**-53  # u, the relative error of one float64 operation
SLACK = 1.001  # covers a bound's second-order terms, underflow, and its own rounding
SMALLEST_NORMAL = 2.2250738585072014e-308
FLOAT_DEPTH = 700.0  # exp(-700) is about the smallest normal float
FASTEST_RATE = 1e9  # stands for the infinite decay rate of a perfect link, so that 0·rate is 0
_SCALAR_BITS = 80


class Arithmetic:
    """float64 in compiled kernels; subclasses change the number type.

    Kernels work on stored numbers. `scalar` turns one into a number for Python's operators.
    """

    dtype: Any = np.float64
    zero: Number = 0.0
    one: Number = 1.0
    chunk = 1 << 15  # segments for each kernel call: within the cache, and soon interruptible
    item_size = 8
    rounding = ROUNDING

    def code(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return compiled(function)

    def ratio(self, top: int, bottom: int) -> Number:
        return top / bottom  # correctly rounded, however large the integers

    def scalar(self, stored: Number) -> Any:
        return float(stored)

    def zeros(self, shape: int | tuple[int, int]) -> Array:
        return np.zeros(shape, self.dtype)

    def negligible(self, depth: float) -> float:
        """Return the -log of a power of a failure probability that may count as zero."""
        return FLOAT_DEPTH


class WideArithmetic(Arithmetic):
    """float64 digits with an unbounded exponent, in compiled kernels."""

    dtype = np.complex128
    zero = 0j
    one = 1 + 0j
    item_size = 16

    def ratio(self, top: int, bottom: int) -> Number:
        exponent = round((top.bit_length() - bottom.bit_length()) / WIDE_STEP) * WIDE_STEP
        return complex(Fraction(top, bottom) / Fraction(2) ** exponent, exponent) if top else 0j

    def scalar(self, stored: Number) -> Any:
        return unbounded_floats().ldexp(float(stored.real), int(stored.imag))

    def negligible(self, depth: float) -> float:
        return 2 * (depth + FLOAT_DEPTH) + 100


FLOAT, WIDE = Arithmetic(), WideArithmetic()


@functools.cache
def unbounded_floats() -> Any:
    """Return a private mpmath context, for scalars beyond the range of a float."""
    import mpmath

    context = mpmath.MPContext()
    context.prec = _SCALAR_BITS
    return context


def natural_log(value: Any) -> float:
    """Return the logarithm of a nonnegative float or mpmath number."""
    if value == 0:
        return -math.inf
    logarithm = math.log(value) if isinstance(value, float) else unbounded_floats().log(value)
    if logarithm < -1e308:
        raise LimitError("this probability is so small that even its logarithm is beyond a float")
    return float(logarithm)


def decay_rate(p: Fraction) -> float:
    """Return -log(1 - p), which is infinite for p = 1."""
    top, bottom = p.as_integer_ratio()
    if 2 * top < bottom:
        return -math.log1p(-top / bottom)
    return math.log(bottom) - math.log(bottom - top) if top < bottom else math.inf
