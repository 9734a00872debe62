"""The number types on which the kernels run."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, Number, compiled

from .binary import binary_value
from .libraries import load_mpmath
from .pairs import PAIR_DTYPE, PAIR_ROUNDING
from .wide import WIDE_STEP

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
    bits, rounding = 53, ROUNDING
    seconds = 1e-9  # about the time of a product and a sum

    def code(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return compiled(function)

    def ratio(self, top: int, bottom: int) -> Number:
        return top / bottom  # correctly rounded, however large the integers

    def scalar(self, stored: Number) -> Any:
        return float(stored)

    def zeros(self, shape: int | tuple[int, ...]) -> Array:
        return np.zeros(shape, self.dtype)

    def array(self, values: Iterable[Fraction | float]) -> Array:
        """Return exact numbers, each rounded once."""
        if isinstance(values, np.ndarray) and values.dtype == self.dtype == np.float64:
            return values
        return np.array([self.ratio(*value.as_integer_ratio()) for value in values], self.dtype)

    def exact(self, stored: Number) -> Fraction:
        return binary_value(self.scalar(stored))

    def in_use(self) -> AbstractContextManager[Any]:
        """Return the context within which Python's operators round as this arithmetic does."""
        return contextlib.nullcontext()

    def negligible(self, depth: float) -> float:
        """Return the -log of a power of a failure probability that may count as zero."""
        return FLOAT_DEPTH


class SingleArithmetic(Arithmetic):
    """float32, for iterations that no proof rests on. It halves their memory and its traffic."""

    dtype = np.float32
    zero, one = np.float32(0), np.float32(1)
    item_size = 4
    bits, rounding = 24, 2.0**-24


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


class PairArithmetic(Arithmetic):
    """About 31 digits in compiled kernels."""

    dtype = PAIR_DTYPE
    zero, one = (0.0, 0.0), (1.0, 0.0)
    item_size = 16
    bits, rounding = 102, PAIR_ROUNDING
    seconds = 6e-9

    def ratio(self, top: int, bottom: int) -> Number:
        high = top / bottom
        high_top, high_bottom = high.as_integer_ratio()
        return high, (top * high_bottom - high_top * bottom) / (bottom * high_bottom)

    def scalar(self, stored: Number) -> Any:
        return Fraction(stored[0]) + Fraction(stored[1])


SINGLE, FLOAT, WIDE, PAIR = SingleArithmetic(), Arithmetic(), WideArithmetic(), PairArithmetic()


@functools.cache
def unbounded_floats() -> Any:
    """Return a private mpmath context, for scalars beyond the range of a float."""
    context = load_mpmath().MPContext()
    context.prec = _SCALAR_BITS
    return context


def natural_log(value: Any) -> float:
    """Return the logarithm of a nonnegative float or fraction, or a number of mpmath or gmpy2."""
    if value == 0:
        return -math.inf
    if isinstance(value, float):
        return math.log(value)
    if isinstance(value, Fraction):
        return math.log(value.numerator) - math.log(value.denominator)
    _, mantissa, exponent, _ = value._mpf_
    if exponent < -1e308:
        raise LimitError("this probability is so small that even its logarithm is beyond a float")
    dropped = max(int(mantissa).bit_length() - _SCALAR_BITS, 0)
    if abs(exponent + dropped) < FLOAT_DEPTH:
        return math.log(math.ldexp(int(mantissa >> dropped), int(exponent + dropped)))
    return math.log(int(mantissa >> dropped)) + int(exponent + dropped) * math.log(2)


def decay_rate(p: Fraction) -> float:
    """Return -log(1 - p), which is infinite for p = 1."""
    top, bottom = p.as_integer_ratio()
    if 2 * top < bottom:
        return -math.log1p(-top / bottom)
    return math.log(bottom) - math.log(bottom - top) if top < bottom else math.inf
