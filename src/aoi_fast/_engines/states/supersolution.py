"""The proof on one space: a supersolution bounds a long-run mean from above (Theorem 6).

    g − m + Ph − h ≤ e  in every state    ⇒    the mean of g is at most m plus that of e

Outside the caps, h is the boundary value W, for which e ≤ 0. A backward pass defines h within the
cycles so that e ≤ 0 there too. That leaves the residual e = h′ − h on the renewal states, each of
which is followed by at least T slots on average. So the mean of g is at most m + max(e/T, 0).

How h was found does not matter. The constants in this file are those that the proof needs.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, ROUNDING, SLACK, Arithmetic
from aoi_fast._numerics.operations import add, as_float, like, load, mul, store, unsigned

from .lyapunov import Lyapunov
from .space import Backward, Boundary, Space
from .summand import Summand
from .switches import Switches

ROUNDINGS_PER_BOUNDARY = 1000  # far more than a boundary value's sum and its check take
ROUNDINGS_PER_OFFSET = 12  # four of a difference of offsets, and eight of the residual it cancels
TIME_ROUNDING = 5e-4  # of T at most, which is half of what SLACK covers
LARGEST_VALUE = 1e250  # so that nothing overflows
UNDERFLOW = 1e-290  # the most that underflow costs a slot, and again for each unit of an offset
RESIDUAL_BAND = 32  # roundings, within which a negative residual is left alone


class Cycles(NamedTuple):
    """What is known of the cycles from one closed set, by renewal state."""

    times: Array  # the mean slots within the caps; 0 for a state that is not in the set
    shortest: float  # T is the larger of the two
    lyapunov: Array  # V


class Residuals(NamedTuple):
    """The largest values over the renewal states."""

    per_slot: float  # of e/T, and at least 0
    unsettled: float  # of |e|/T, as far as that is worth correcting
    size: float  # of |h|
    overshoot: float  # of h over its ceiling


class Verdict(NamedTuple):
    """The bound if the boundary values hold, and what steers the next round."""

    bound: Fraction | None
    shortfall: float  # the factor by which they seem too low
    residuals: Residuals


class Supersolution:
    """A guess at m and at h for the reward sign·g, with the boundary values `scale`·V.

    On the renewal states h is `values`, plus an offset of at most 0 for each periodic orbit.
    Offsets can be far too large to add to the values, so they are exact, and enter by their
    differences.
    """

    def __init__(
        self,
        space: Space,
        lyapunov: Lyapunov | None,
        tables: Any,
        cycles: Cycles,
        summand: Summand,
        sign: int,
    ) -> None:
        """`tables` is the Lyapunov function as tabulated. A closed space needs none."""
        self._space = space
        self._lyapunov = lyapunov
        self._tables = tables
        self._cycles = cycles
        self._summand = summand
        self._sign = sign
        self._switches: Switches | None = None
        self.largest_reward = self.scale = 0.0
        if lyapunov is not None:
            self.largest_reward = lyapunov.largest_reward(summand)
            self.scale = SLACK * self.largest_reward / lyapunov.drift_margin
        self.mean = Fraction(0)
        self.values: Array = np.zeros(space.size)
        self.offsets: Array = np.zeros(1, object)
        self._take_up(FLOAT)

    def _take_up(self, arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic
        self.backward = self._space.backward(arithmetic)
        self._rewards = self._space.rewards(self._summand, self._sign, arithmetic)
        self._image = arithmetic.zeros(self._space.size)

    def use(self, arithmetic: Arithmetic) -> None:
        """Go on from floats in another arithmetic."""
        if arithmetic is not self.arithmetic:
            floats = self.values
            self.values = arithmetic.zeros(len(floats))
            self._take_up(arithmetic)
            self.add(floats)

    def add(self, steps: Array) -> None:
        self.arithmetic.code(_add_floats)(self.values, steps)

    def shift(self, steps: list[Fraction], switches: Switches) -> None:
        """Add to the offsets."""
        offsets = self.offsets + np.array(steps, object)
        self.offsets = offsets - offsets.max()
        self._switches = switches

    def absorb_offsets(self) -> None:
        """Move the offsets into the values, to the digits of a pair of floats."""
        if self._switches is not None:
            parts = PAIR.array([*self.offsets, 0])[self._switches.own]
            for name in ("high", "low"):
                self.add(parts[name].copy())
        self.offsets = np.zeros(1, object)
        self._switches = None

    def _offset_changes(self) -> Array:
        """Bound Ph − h on the renewal states from above, for the offsets alone."""
        if self._switches is None:
            return np.empty(0)
        roundings = self._switches.roundings + len(self.offsets) + ROUNDINGS_PER_OFFSET
        return self._switches.offset_changes(self.offsets, SLACK * roundings * ROUNDING)

    def boundary(self) -> Boundary:
        """Return W, raised where a pass reads it and lowered where it is checked."""
        roundings = self._space.value_roundings
        rounding = self.arithmetic.rounding
        slack = (ROUNDINGS_PER_BOUNDARY + roundings) * max(rounding, ROUNDING)
        raised = self.scale * (1 + slack)
        return Boundary(self._tables, raised, 0.0, 1 - 2 * slack, roundings * rounding)

    def first_residual(self, backward: Backward, rough: Arithmetic, source: Array) -> None:
        """Write about the residual of h = 0 and m = 0, from which the corrections start."""
        rewards = self._space.rewards(self._summand, self._sign, rough)(self.mean)
        unrounded = self.boundary()._replace(margin=rough.zero)
        backward(rough.zeros(len(source)), source, rewards, unrounded)
        source *= self._cycles.times > 0

    def verify(self, source: Array) -> Verdict:
        """Make a pass, and write the residual that is worth correcting into `source`."""
        arithmetic = self.arithmetic
        boundary = self.boundary()
        is_below = self.backward(self.values, self._image, self._rewards(self.mean), boundary)
        residuals = arithmetic.code(_compare)(
            self.values,
            self._image,
            self._offset_changes(),
            self._cycles,
            boundary.ceiling * boundary.scale,
            arithmetic.ratio(-1, 1),
            RESIDUAL_BAND * arithmetic.rounding,
            source,
        )
        shortfall = 0.0
        if self._lyapunov is not None:
            # The drift of W has to outweigh the reward sign·g − m outside.
            reward = max(-float(self.mean), 0) + (self.largest_reward if self._sign > 0 else 0)
            drift = self.scale * self._lyapunov.drift_margin
            shortfall = max(residuals.overshoot, reward / drift)
        holds = self._lyapunov is None or (is_below and shortfall <= 1)
        if not holds or residuals.unsettled == math.inf:
            return Verdict(None, shortfall, residuals)
        # sign·μ ≤ m + max e/T + η·(|m| + μ), for the relative rounding η of the rewards
        underflow = Fraction(UNDERFLOW) * (1 - self.offsets.min())
        bound = self.mean + Fraction(SLACK * residuals.per_slot) + underflow
        eta = Fraction(SLACK * self._space.reward_roundings * arithmetic.rounding)
        return Verdict(bound + eta * (abs(self.mean) + abs(bound)), shortfall, residuals)


@kernel
def _add_floats(values: Array, steps: Array) -> None:
    for state in range(len(steps)):
        value = load(values, state)
        store(values, state, add(value, like(value, steps[state])))


@kernel
def _compare(
    values: Array,
    image: Array,
    offset_changes: Array,
    cycles: Cycles,
    ceiling: float,
    minus_one: Number,
    band: float,
    source: Array,
) -> Residuals:
    """Measure e = image − values + offset_changes, and h against `ceiling`·V.

    Large values can never settle within their own rounding. So `source` aims at a band of
    residuals just below 0, and is 0 for those that lie in it.
    """
    per_slot = unsettled = size = overshoot = 0.0
    for state in range(unsigned(len(source))):
        source[state] = 0
        if cycles.times[state] == 0:
            continue
        value = as_float(load(values, state))
        residual = as_float(add(load(image, state), mul(minus_one, load(values, state))))
        allowed = band * abs(value)
        if len(offset_changes):
            residual += offset_changes[state]
            allowed += RESIDUAL_BAND * ROUNDING * abs(offset_changes[state])
        if not abs(residual) < math.inf:
            return Residuals(0.0, math.inf, size, math.inf)
        if not -allowed <= residual <= 0:
            source[state] = residual + allowed / 2
        slots = max(cycles.times[state], cycles.shortest)
        per_slot = max(per_slot, residual / slots)
        unsettled = max(unsettled, abs(source[state]) / slots)
        size = max(size, abs(value))
        if ceiling > 0:
            overshoot = max(overshoot, value / (ceiling * cycles.lyapunov[state]))
    return Residuals(per_slot, unsettled, size, overshoot)
