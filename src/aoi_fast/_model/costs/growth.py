"""What engines may ask of a cost c: its steps Δ(r) = c(r + 1) − c(r), where c(0) = 0.

Then E[c(a)] = Σ Δ(r)·P(a > r), and all steps but the first are nonnegative. A tail that falls by
the factor θ in each slot leads to the discounted sum

    S_θ(K) = Σ_j θ^j·Δ(K + j),

on which the proofs and the Whittle index are built. Methods that take `numbers` work in decimals,
and in intervals, where they enclose the exact value.
"""

import itertools
import math
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.exact import exact
from aoi_fast._base.jit import Array
from aoi_fast._model.functions import evaluate
from aoi_fast._numerics.decimals import Numbers, decimals

DIGITS = 60  # of the decimals; the Whittle index keeps 40 of them
MAX_AGES = 2 * 10**6  # that are listed in many digits
_ONE = Fraction(1)


class Growth(ABC):
    """A nondecreasing cost of the age."""

    is_known = True  # whether `factor`, `is_unbounded` and `discounted` rest on an argument
    is_unbounded = True

    @property
    def factor(self) -> tuple[Fraction, Fraction]:
        """Bounds on β ≥ 1, where the cost grows as a power of a times β^a."""
        return _ONE, _ONE

    def outgrows(self, decay: Fraction) -> bool:
        """Say whether Σ decay^r·Δ(r) is known to be infinite, for a decay below 1."""
        return self.factor[0] * decay >= 1

    @abstractmethod
    def values(self, ages: Array) -> Array:
        """Return the costs in floats, which may overflow."""

    @abstractmethod
    def steps(self, count: int, numbers: Numbers) -> list[Any]:
        """Return Δ(0), …, Δ(count − 1)."""

    @abstractmethod
    def discounted(self, decay: Any, start: int, numbers: Numbers, stride: int = 1) -> Any:
        """Return Σ decay^j·Δ(start + j·stride). The caller sees to it that this is finite."""

    def discounted_bound(self, decay: Any, start: int, numbers: Numbers) -> Any:
        """Return an interval around `discounted`, which may be wide if that is quicker."""
        return self.discounted(decay, start, numbers)

    def listed(self, count: int, numbers: Numbers) -> list[Any]:
        """Return c(1), …, c(count)."""
        require_ages(count)
        return list(itertools.accumulate(self.steps(count, numbers)))

    def log_values(self, count: int) -> Array:
        """Return the logarithms of c(1), …, c(count), for a cost that is not negative."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.values(np.arange(1.0, count + 1)))
        if logs[-1] == math.inf:  # decimals have the range, as lead·10^exponent
            with (numbers := decimals(DIGITS)).in_use():
                large = [
                    math.log(cost.scaleb(-cost.adjusted())) + cost.adjusted() * math.log(10)
                    for cost in self.listed(count, numbers)
                ]
            logs = np.where(logs < math.inf, logs, large)
        return logs

    def log_rise(self, count: int) -> float:
        """Return about the log of the factor by which the cost rises over so many ages, or 0."""
        if self.is_known:
            logs = self.log_values(count)
        else:
            with np.errstate(divide="ignore"):
                logs = np.log(np.abs(self.values(np.arange(1.0, count + 1))))
        logs = logs[np.isfinite(logs)]
        return max(float(logs[-1] - logs[0]), 0.0) if len(logs) else 0.0


def require_ages(count: float) -> None:
    """Refuse to list too many costs."""
    if count > MAX_AGES:
        raise LimitError(
            f"this would need the costs of {min(count, 1e300):.1e} ages, and the limit is "
            f"{MAX_AGES:.0e}; a link may be too weak for this cost, or an agent may be starving"
        )


class OwnGrowth(Growth):
    """A user's function. Its values are read as typed, and nothing is known of later ones."""

    is_known = is_unbounded = False

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # plain pickle refuses lambdas

        return _restore, (cloudpickle.dumps(self.function),)

    def values(self, ages: Array) -> Array:
        return evaluate(self.function, [ages], "a cost")

    def steps(self, count: int, numbers: Numbers) -> list[Any]:
        """End early where the function overflows."""
        values = checked_values(self, np.arange(1.0, count + 1), "a cost")
        typed = [exact(value, "a cost") for value in values[values < math.inf].tolist()]
        pairs = itertools.pairwise([Fraction(0), *typed])
        return [numbers.exactly(later - value) for value, later in pairs]

    def discounted(self, decay: Any, start: int, numbers: Numbers, stride: int = 1) -> Any:
        raise LimitError("the growth of a function is not known; use a cost from aoi_fast.costs")


def _restore(function: bytes) -> OwnGrowth:
    return OwnGrowth(pickle.loads(function))


def checked_values(growth: Growth, ages: Array, what: str) -> Array:
    """Return the costs of rising ages, or raise if they fall."""
    values = growth.values(ages)
    wrong = np.isnan(values) | (values == -np.inf)
    wrong[1:] |= values[1:] < values[:-1]
    if wrong.any():
        raise InputError(
            f"{what} must be a number that does not fall with age, "
            f"but at age {ages[wrong.argmax()]:.0f} it is {values[wrong.argmax()]}"
        )
    return values
