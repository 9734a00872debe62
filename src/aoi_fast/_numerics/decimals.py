"""Decimal floats of any precision, for long formulas on which mpmath is too slow."""

import decimal
import functools
from collections.abc import Hashable
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import Any, Protocol


class Numbers(Hashable, Protocol):
    """What a closed form needs of its numbers, besides Python's operators."""

    zero: Any
    one: Any

    def ratio(self, top: int, bottom: int) -> Any: ...

    def exactly(self, value: Fraction) -> Any: ...

    def root(self, value: Fraction) -> Any:
        """Return a square root."""


class Decimals:
    """Each operation within `in_use` is off by less than a relative 10^(1 − digits)."""

    zero, one = decimal.Decimal(0), decimal.Decimal(1)

    def __init__(self, digits: int) -> None:
        self._context = decimal.Context(
            digits, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX, traps=[]
        )

    def in_use(self) -> AbstractContextManager[Any]:
        return decimal.localcontext(self._context)

    def ratio(self, top: int, bottom: int) -> decimal.Decimal:
        return self._context.divide(top, bottom)

    def exactly(self, value: Fraction) -> decimal.Decimal:
        return self.ratio(*value.as_integer_ratio())

    def root(self, value: Fraction) -> decimal.Decimal:
        return self._context.sqrt(self.exactly(value))


decimals = functools.cache(Decimals)
