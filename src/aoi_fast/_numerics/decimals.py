"""Decimal floats of any precision, for long formulas on which mpmath is too slow."""

import decimal
import functools
import math
from collections.abc import Hashable
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import Any, Protocol

from aoi_fast._base.surroundings import decimal_context


class Numbers(Hashable, Protocol):
    """What a closed form needs of its numbers, besides Python's operators."""

    zero: Any
    one: Any
    bits: int

    def ratio(self, top: int, bottom: int) -> Any: ...

    def exactly(self, value: Fraction) -> Any: ...

    def root(self, value: Fraction) -> Any:
        """Return a square root."""

    def power_of(self, base: int, exponent: Fraction) -> Any: ...

    def between(self, low: Any, high: Any) -> Any:
        """Return an interval from one to the other, or else the first."""

    def log(self, value: Any) -> float:
        """Return about the logarithm of a number, or of an interval's upper end; -inf up to 0."""


class Decimals:
    """Each operation within `in_use` is off by less than a relative 10^(1 − digits)."""

    zero, one = decimal.Decimal(0), decimal.Decimal(1)

    def __init__(self, digits: int) -> None:
        self.bits = math.floor(digits * math.log2(10))
        self._context = decimal_context(digits, traps=False)

    def in_use(self) -> AbstractContextManager[Any]:
        return decimal.localcontext(self._context)

    def ratio(self, top: int, bottom: int) -> decimal.Decimal:
        return self._context.divide(top, bottom)

    def exactly(self, value: Fraction) -> decimal.Decimal:
        return self.ratio(*value.as_integer_ratio())

    def root(self, value: Fraction) -> decimal.Decimal:
        return self._context.sqrt(self.exactly(value))

    def power_of(self, base: int, exponent: Fraction) -> decimal.Decimal:
        return self._context.power(base, self.exactly(exponent))

    def between(self, low: Any, high: Any) -> Any:
        return low

    def log(self, value: Any) -> float:
        return float(self._context.ln(value)) if value > 0 else -math.inf


decimals = functools.cache(Decimals)
