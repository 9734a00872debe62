"""Floats of any precision, rounded to nearest. Kernels run as Python source on them."""

import functools
import operator
import sys
import types
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array, Number

from .arithmetic import Arithmetic
from .libraries import gmpy2_fault, load_mpmath

# On these numbers the operations are Python's own, which saves most of a step's time.
_PLAIN = {
    "add": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "load": operator.getitem,
    "store": operator.setitem,
    "unsigned": operator.index,
    "like": lambda sample, value: value,
}


@functools.cache
def _plain_namespace(module: str) -> dict[str, Any]:
    """Return a module's names, with its functions bound to Python's operators."""
    original = vars(sys.modules[module])
    names = original | _PLAIN
    for name, value in original.items():
        if isinstance(value, types.FunctionType) and value.__globals__ is original:
            names[name] = types.FunctionType(value.__code__, names, name, value.__defaults__)
    return names


class MpmathArithmetic(Arithmetic):
    """mpmath's numbers, in a private context."""

    dtype = object

    def __init__(self, bits: int) -> None:
        self._context = load_mpmath().MPContext()
        self._context.prec = self.bits = bits
        self.zero, self.one = self._context.mpf(0), self._context.mpf(1)
        self.item_size = 200 + bits // 6
        self.seconds = 3e-6 + 1.5e-5 * (bits / 3400) ** 1.6  # Karatsuba's exponent

    def code(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _plain_namespace(function.__module__)[function.__name__]

    def ratio(self, top: int, bottom: int) -> Number:
        return self._context.fdiv(top, bottom)

    def scalar(self, stored: Number) -> Any:
        return stored

    def zeros(self, shape: int | tuple[int, ...]) -> Array:
        return np.full(shape, self.zero, object)


class GmpyArithmetic(MpmathArithmetic):
    """MPFR's numbers, through gmpy2. They round as the calling thread's context says."""

    def __init__(self, bits: int) -> None:
        import gmpy2

        self._gmpy, self.bits = gmpy2, bits
        self.zero, self.one = gmpy2.mpfr(0), gmpy2.mpfr(1)
        self.item_size = 100 + bits // 8
        self.seconds = 1.5e-6 + 1.5e-6 * (bits / 3400) ** 1.5

    def in_use(self) -> Any:
        # Unlike mpmath's, these exponents have an end, and an underflow must not pass for 0.
        lowest = self._gmpy.get_emin_min()
        return self._gmpy.context(precision=self.bits, emin=lowest, trap_underflow=True)

    def ratio(self, top: int, bottom: int) -> Number:
        with self.in_use():
            return self._gmpy.mpfr(self._gmpy.mpq(top, bottom))

    def exact(self, stored: Number) -> Fraction:
        return Fraction(*map(int, stored.as_integer_ratio()))


@functools.lru_cache(maxsize=32)
def multiprecision(bits: int) -> Arithmetic:
    """Return the quickest arithmetic of this precision: gmpy2's if that can be imported."""
    return GmpyArithmetic(bits) if gmpy2_fault() is None else MpmathArithmetic(bits)
