"""Powers, exponentials and deadlines."""

import itertools
import math
import operator
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._numerics.decimals import Numbers
from aoi_fast._numerics.interval_arithmetic import power
from aoi_fast._numerics.search import first_true

from .growth import MAX_AGES, Growth, require_ages


class PowerGrowth(Growth):
    """a^order."""

    def __init__(self, order: Fraction) -> None:
        self.order = order
        self.is_unbounded = order > 0

    def values(self, ages: Array) -> Array:
        with np.errstate(over="ignore"):
            return ages ** float(self.order)

    def _at(self, age: int, numbers: Numbers) -> Any:
        return numbers.power_of(age, self.order) if age else numbers.zero

    def steps(self, count: int, numbers: Numbers) -> list[Any]:
        values = [self._at(age, numbers) for age in range(count + 1)]
        return [later - value for value, later in itertools.pairwise(values)]

    def _summed(self, decay: Any, first: int, numbers: Numbers, stride: int, depth: float) -> Any:
        """Sum terms until the rest is below exp(-depth), and bound that rest.

        With n = ⌈order⌉, Δ(r) ≤ (r + 1)^n. From r + 1 = A on, the terms of that bound fall at least
        by x = decay·(1 + stride/A)^n, so they add up to A^n/(1 − x) at most. A depth of 0 stops as
        soon as x ≤ √decay.
        """
        rate = -numbers.log(decay)
        order = math.ceil(self.order)

        def is_enough(terms: int) -> bool:
            age = first + terms * stride + 1
            if order * math.log1p(stride / age) >= rate / 2:
                return False
            log_rest = order * math.log(age) - math.log(min(rate, 1)) - terms * rate
            return depth == 0 or log_rest < -depth

        count = first_true(is_enough, 1, MAX_AGES + 1)
        require_ages(count)
        age = first + count * stride + 1
        ratio = decay * power(numbers.ratio(age + stride, age), order)
        total = numbers.between(numbers.zero, age**order / (1 - ratio))
        for start in reversed(range(first, age - 1, stride)):  # by Horner's rule
            total = total * decay + (self._at(start + 1, numbers) - self._at(start, numbers))
        return total

    def discounted(self, decay: Any, start: int, numbers: Numbers, stride: int = 1) -> Any:
        return self._summed(decay, start, numbers, stride, numbers.bits * math.log(2))

    def discounted_bound(self, decay: Any, start: int, numbers: Numbers) -> Any:
        return self._summed(decay, start, numbers, 1, 0)


class ExponentialGrowth(Growth):
    """base^a."""

    def __init__(self, base: Fraction) -> None:
        self._base = base
        self.is_unbounded = base > 1

    @property
    def factor(self) -> tuple[Fraction, Fraction]:
        return self._base, self._base

    def values(self, ages: Array) -> Array:
        rounded = float(self._base)  # whose own error a high power would multiply
        with np.errstate(over="ignore"):
            return rounded**ages * np.exp(ages * float(self._base / Fraction(rounded) - 1))

    def log_values(self, count: int) -> Array:
        return np.arange(1, count + 1) * math.log1p(self._base - 1)

    def steps(self, count: int, numbers: Numbers) -> list[Any]:
        """Δ(r) = (base − 1)·base^r, but Δ(0) is 1 more, as c(0) counts as 0."""
        base = numbers.exactly(self._base)
        rise = numbers.exactly(self._base - 1)
        later = itertools.accumulate([base] * count, operator.mul, initial=rise)
        return [base, *itertools.islice(later, 1, count)]

    def discounted(self, decay: Any, start: int, numbers: Numbers, stride: int = 1) -> Any:
        base = numbers.exactly(self._base)
        rise = numbers.exactly(self._base - 1)
        total = rise * power(base, start) / (1 - decay * power(base, stride))
        return total + 1 if start == 0 else total


class DeadlineGrowth(Growth):
    """1 for an age above `limit`, and else 0."""

    is_unbounded = False

    def __init__(self, limit: int) -> None:
        self.limit = limit

    def values(self, ages: Array) -> Array:
        return 1.0 * (ages > min(self.limit, 1e300))

    def steps(self, count: int, numbers: Numbers) -> list[Any]:
        return [numbers.one if age == self.limit else numbers.zero for age in range(count)]

    def discounted(self, decay: Any, start: int, numbers: Numbers, stride: int = 1) -> Any:
        """The only step is Δ(limit) = 1."""
        terms, rest = divmod(self.limit - start, stride)
        return numbers.zero if terms < 0 or rest else power(decay, terms)
