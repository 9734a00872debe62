"""mpmath's interval arithmetic, in private contexts and with only + - × ÷."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array, Number

from .arithmetic import Arithmetic
from .libraries import load_mpmath

_LARGEST_EXPONENT = 10**300  # that becomes a float


class IntervalArithmetic(Arithmetic):
    """Intervals that round outward; kernels run as Python source on them."""

    dtype = object
    chunk = 256

    def __init__(self, bits: int) -> None:
        # The precision is set once, so threads can share the context.
        self._context = load_mpmath().ctx_iv.MPIntervalContext()
        self._context.prec = self.bits = bits
        self.zero, self.one = self._context.mpf(0), self._context.mpf(1)
        self.item_size = 400 + bits // 3

    @staticmethod
    def with_bits(bits: int) -> "IntervalArithmetic":
        """Return a shared arithmetic with at least this precision."""
        return _shared(-(-bits // 32) * 32)

    def code(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    def ratio(self, top: int, bottom: int) -> Number:
        return self._context.mpf(top) / self._context.mpf(bottom)

    def exactly(self, value: Fraction | float) -> Number:
        """Enclose a rational, or the binary value of a float."""
        return self.ratio(*value.as_integer_ratio())

    def root(self, value: Fraction) -> Number:
        """Enclose a square root, by way of integers."""
        top, bottom = value.as_integer_ratio()
        square = top * bottom << 2 * self.bits
        low = math.isqrt(square)
        return self.between(
            *(self.ratio(end, bottom << self.bits) for end in (low, low + (low * low < square)))
        )

    def power_of(self, base: int, exponent: Fraction) -> Number:
        """Enclose a rational power: guess it, and check the guess by whole powers."""
        top, bottom = exponent.as_integer_ratio()
        target = power(self.ratio(base, 1), top)
        if bottom == 1:
            return target
        guess, spare = (
            self._context.mpf(base) ** self.exactly(exponent),
            self.ratio(1, 1 << self.bits - 8),
        )
        while True:
            low, high = (guess * (1 - spare)).a, (guess * (1 + spare)).b
            if power(low, bottom).b <= target.a and target.b <= power(high, bottom).a:
                return self.between(low, high)
            spare *= 256

    def log(self, value: Number) -> float:
        high = value.b
        return math.log1p(float((high - 1).b)) if 0.5 < high < 2 else log_ends(high)[1]

    def between(self, low: Number, high: Number) -> Number:
        """Return the interval from the lower end of `low` to the upper end of `high`."""
        return self._context.make_mpf((low._mpi_[0], high._mpi_[1]))

    def scalar(self, stored: Number) -> Any:
        return stored

    def zeros(self, shape: int | tuple[int, ...]) -> Array:
        out = np.empty(shape, object)
        out.fill(self.zero)
        return out

    def negligible(self, depth: float) -> float:
        return math.inf


_shared = functools.lru_cache(maxsize=32)(IntervalArithmetic)


def binary_ends(interval: Number) -> list[tuple[int, int]]:
    """Return both ends of a finite interval as (m, e), meaning m·2^e."""
    if any(mantissa == 0 and exponent != 0 for _, mantissa, exponent, _ in interval._mpi_):
        raise OverflowError("the interval is not finite")
    return [(int(-m if sign else m), int(e)) for sign, m, e, _ in interval._mpi_]


def ends(interval: Number) -> tuple[Fraction, Fraction]:
    """Return both ends of an interval exactly."""
    low, high = (m * Fraction(2) ** e for m, e in binary_ends(interval))
    return low, high


def log_ends(interval: Number) -> tuple[float, float]:
    """Return the approximate logarithms of both ends, -inf for one that is not positive."""
    low, high = (
        math.log(m) + max(e, -_LARGEST_EXPONENT) * math.log(2) if m > 0 else -math.inf
        for m, e in binary_ends(interval)
    )
    return low, high


def is_narrow(interval: Number, bits: int) -> bool:
    """Say whether an interval is a point, or positive with a relative width of at most 2^-bits."""
    return bool(interval.delta.b == 0 or (interval.delta * 2**bits).b <= interval.a)


def power(base: Number, exponent: int) -> Number:
    """Raise an interval to a whole power by multiplying."""
    result = base * 0 + 1
    for bit in bin(exponent)[2:]:
        result = result * result * base if bit == "1" else result * result
    return result
