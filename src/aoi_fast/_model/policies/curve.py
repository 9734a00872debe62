"""Two-agent policies given by their switching curve."""

import bisect
import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import Real, exact, fraction_text, listed, text, whole
from aoi_fast._base.jit import Array
from aoi_fast._base.labels import labels_of, numbers_in, require_ages_in_order
from aoi_fast._base.surroundings import isolated
from aoi_fast._model.chain import States
from aoi_fast._model.network import Network

from .base import Policy
from .decider import Decider, by_ranks
from .rule import NEVER, Rule


class ThresholdRule(Rule):
    """A two-agent rule that kernels read through its thresholds."""

    def decider(self, network: Network, states: list[States]) -> Decider:
        # The first agent's age is its own rank, and the second's rank is the curve.
        first, second = (own.age for own in states)
        curve = self.thresholds(0, int(second.max()), NEVER)
        return by_ranks([first, curve[second - 1]], None, 1)


class CurveRule(ThresholdRule):
    """The curve x'(y): listed values, and then a slope."""

    agents = 2

    def __init__(self, values: tuple[int, ...], slope: Fraction) -> None:
        self._values, self._slope = values, slope
        self._array = np.array(values, np.int64)

    def decide(self, ages: tuple[int, ...]) -> int:
        return int(ages[0] < self.threshold(0, ages[1], ages[0] + 1))

    def threshold(self, agent: int, other_age: int, cap: int) -> int:
        values = self._values
        rise, run = self._slope.as_integer_ratio()
        if agent == 0:
            past = other_age - len(values)
            return min(values[-1] + past * rise // run if past > 0 else values[other_age - 1], cap)
        if other_age < values[-1]:
            return min(bisect.bisect_right(values, other_age) + 1, cap)
        if rise == 0:
            return cap
        return min(len(values) - (values[-1] - other_age - 1) * run // rise, cap)

    def thresholds(self, agent: int, count: int, cap: int) -> Array:
        rise, run = self._slope.as_integer_ratio()
        last = self._values[-1]
        if agent == 0:
            known = self._array[:count]
        else:
            known = np.searchsorted(self._array, np.arange(1, min(last, count + 1)), "right") + 1
        fits = (count + 1) * max(rise, run) < NEVER
        past = np.arange(1, count - len(known) + 1).astype(np.int64 if fits else object)
        if agent == 0:
            rest = last + past * rise // run
        else:
            rest = len(self._values) - (-past * run // rise) if rise else np.full(len(past), cap)
        return np.minimum(np.concatenate([known, rest]), cap).astype(np.int64)

    def gentle_agent(self) -> int | None:
        rises = np.diff(np.minimum(self._array, np.arange(1, len(self._array) + 1)))
        is_patient = (self._array <= np.arange(2, len(self._array) + 2)).all()
        return 1 if is_patient and self._slope <= 1 and (rises <= 1).all() else None

    def age_ratio(self, agent: int, rival: int) -> float | None:
        if self._slope == 0:
            return None if agent else math.inf
        return float(min(self._slope if agent else 1 / self._slope, Fraction(NEVER)))

    def least_slope(self, agent: int, age: int) -> Fraction:
        if self._slope == 0 or age <= (len(self._values) if agent else self._values[-1]):
            return Fraction(0)
        return self._slope if agent else 1 / self._slope

    def last_threshold(self, agent: int) -> int:
        return self._values[-1] if agent == 0 and self._slope == 0 else NEVER

    def starved(self, network: Network) -> int | None:
        return 1 if self.last_threshold(0) == 1 else None

    def identity(self) -> str:
        return f"curve{self._values}{fraction_text(self._slope)}"


class SwitchingCurve(Policy):
    """Serve the first of two agents when its age x is at least x'(y), else the second.

    Parameters
    ----------
    values : sequence of int
        x'(1), x'(2), …, nondecreasing and at least 1.
    slope : number, optional
        How the curve goes on: k rows past the last value it is ``floor(k * slope)`` higher.
        By default the last value holds for all later rows.

    Examples
    --------
    >>> SwitchingCurve([1, 1, 2, 3]).decide((2, 100))
    1
    """

    @isolated
    def __init__(self, values: Iterable[int], *, slope: Real = 0) -> None:
        labels = labels_of(values)
        if min(numbers_in(labels) or [0]) == 1:  # other labels may be the rows of a larger table
            require_ages_in_order(labels, "the values of a switching curve")
        self._values = tuple(
            value if type(value) is int and value > 0 else whole(value, f"x'({row}) of the curve")
            for row, value in enumerate(listed(values, "a switching curve"), start=1)
        )
        self._slope = exact(slope, "slope")
        if not self._values:
            raise InputError("a switching curve needs at least one value")
        if max(self._values) >= NEVER:
            raise InputError(f"a curve's values must be below 2**60, not {max(self._values)}")
        if self._slope < 0:
            raise InputError(f"slope must be at least 0, not {slope}")
        self._rule = rule = CurveRule(self._values, self._slope)
        falls = np.flatnonzero(np.diff(rule.thresholds(0, len(self._values), NEVER)) < 0)
        if len(falls):
            row = int(falls[0]) + 1
            before, after = self._values[row - 1 : row + 1]
            raise InputError(
                f"the curve is not causal: it falls from x'({row}) = {before} to x'({row + 1}) = "
                f"{after}, so the second agent is served at ({after}, {row}) but not at "
                f"({after}, {row + 1})"
            )

    @property
    def values(self) -> tuple[int, ...]:
        """The listed values x'(1), x'(2), …."""
        return self._values

    @property
    def slope(self) -> Fraction:
        """The slope of the curve past its last listed value."""
        return self._slope

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SwitchingCurve):
            return NotImplemented
        return (self._values, self._slope) == (other.values, other.slope)

    def __hash__(self) -> int:
        return hash((self._values, self._slope))

    def __repr__(self) -> str:
        values = [*self._values[:6], "...", self._values[-1]]
        shown = ", ".join(map(str, values if len(self._values) > 8 else self._values))
        slope = f", slope='{text(self._slope)}'" if self._slope else ""
        return f"SwitchingCurve([{shown}]{slope})"
