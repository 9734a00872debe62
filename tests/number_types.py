"""Number types that run the product's own source, to count its roundings or to magnify them."""

import math
import operator
from fractions import Fraction
from functools import total_ordering

import numpy as np

from aoi_fast._numerics.arithmetic import Arithmetic


@total_ordering
class Number:
    """Python's operators, on top of a subclass's `value` and `apply`."""

    __array_ufunc__ = None  # or NumPy's scalars would turn it into a float

    def __float__(self):
        return float(self.value)

    def __eq__(self, other):
        return self.value == getattr(other, "value", other)

    def __lt__(self, other):
        return self.value < getattr(other, "value", other)

    def __add__(self, other):
        return self.apply(operator.add, self, other)

    def __mul__(self, other):
        return self.apply(operator.mul, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other):
        return self.apply(operator.sub, self, other)

    def __truediv__(self, other):
        return self.apply(operator.truediv, self, other)

    def __rtruediv__(self, other):
        return self.apply(operator.truediv, other, self)


class InPython(Arithmetic):
    """Runs the kernels uncompiled, on arrays of objects."""

    dtype = object

    def code(self, function):
        return function

    def scalar(self, stored):
        return stored

    def zeros(self, shape):
        return np.full(shape, self.zero, object)


class Counted(Number):
    """A sum of nonnegative terms, each of which has passed some number of roundings.

    `most` is the largest such number. `error` is Σ term·number, which is the worst absolute error
    to first order, in units of u. Every operation counts, but for a product with an exact 1.
    """

    def __init__(self, counting, value, most=0, error=None):
        self.counting, self.value = counting, value
        self.most = most if value else 0  # zero has no terms
        self.error = most * value if error is None else error

    def apply(self, operation, *operands):
        a, b = (n if isinstance(n, Counted) else Counted(self.counting, float(n)) for n in operands)
        value, step = operation(a.value, b.value), int(self.counting.active)
        if operation in (operator.add, operator.sub):
            most, error = max(a.most, b.most), a.error + b.error
        elif operation is operator.mul:
            most, error = a.most + b.most, a.error * b.value + b.error * a.value
            step *= not any(n.value == 1 and n.most == 0 for n in (a, b))
        else:
            most, error = a.most + b.most, (a.error + b.error * value) / b.value
        return Counted(self.counting, value, most + step, error + step * abs(value))


class Counting(InPython):
    """Counts all roundings, or only those in some kernels; None names the code between kernels."""

    def __init__(self, only=None):
        self._only = only
        self.active = self._counts(None)
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def _counts(self, name):
        return self._only is None or name in self._only

    def number(self, value, roundings=0):
        return Counted(self, value, roundings)

    def ratio(self, top, bottom):
        return self.number(top / bottom, int(self._counts("ratio")))

    def code(self, function):
        def run(*arguments):
            self.active = self._counts(function.__name__)
            result = function(*arguments)
            self.active = self._counts(None)
            return result

        return run


class Rounded(Number):
    """A number of a few bits, rounded from the exact result in one direction."""

    def __init__(self, directed, exact):
        unit = Fraction(2) ** (math.frexp(exact)[1] - directed.bits)
        self.directed, self.value = directed, directed.direction(exact / unit) * unit

    def apply(self, operation, *operands):
        a, b = (Fraction(getattr(n, "value", n)) for n in operands)
        return Rounded(self.directed, operation(a, b))


class Directed(InPython):
    """Rounds with `math.floor` or `math.ceil`, so that errors pile up instead of cancelling."""

    def __init__(self, bits, direction):
        self.bits, self.direction, self.rounding = bits, direction, 2.0 ** (1 - bits)
        self.zero, self.one = self.ratio(0, 1), self.ratio(1, 1)

    def ratio(self, top, bottom):
        return Rounded(self, Fraction(top, bottom))
