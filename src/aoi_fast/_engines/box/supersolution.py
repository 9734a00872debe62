"""The proof on a box: a supersolution bounds a long-run mean from above (Theorem 6).

If g − m + Ph − h ≤ e in every state, the mean of g is at most m plus that of e. Outside the box h
is a wall, on which e ≤ 0. A backward pass makes e ≤ 0 in all slices but the first, where it leaves
a residual. The constants here are those that the proof needs.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, ROUNDING, SLACK, Arithmetic
from aoi_fast._numerics.operations import add, as_float, like, load, mul, store, unsigned

from .backward import Backward, Wall
from .geometry import SLOW, RuledBox
from .rewards import Rewards, Summand, order_of, reward_roundings, summand_at
from .sizing import Drift
from .switches import Switches
from .tuning import CALM_LOAD, RESIDUAL_BAND

ROUNDINGS_PER_VALUE = 7  # a successor's value is rounded five times, and the lift once
ROUNDINGS_PER_WALL = 1000  # far more than the wall's sum and its check take
ROUNDINGS_PER_SLICE = 4  # of a chance to switch schedules
ROUNDINGS_PER_GAIN = (
    12  # four of a difference of offsets, and eight of the residual that it cancels
)
LARGEST_VALUE = 1e250  # so that nothing overflows
UNDERFLOW = 1e-290  # the most that underflow costs a slot, and again for each unit of an offset


class Potential:
    """φ(a) = Σ min(a_j, A_j)/(p_j·A_j), which falls by 1 − σ or more in a slot outside a box."""

    def __init__(self, box: RuledBox, drift: Drift | None) -> None:
        self.box, self.is_proved = box, drift is not None
        self._outer_ages = [cap + 1 for cap in box.by_agent(box.caps)]
        network = box.job.network
        drift = drift or Drift(self._outer_ages, CALM_LOAD)
        # 1 − σ and τ = S/(1 − σ), both moved by far more than their rounding.
        self.calm = (1 - drift.load) / SLACK
        self._return_time = SLACK * sum(1 / float(p) for p in network.p) / self.calm
        least, p = (np.array(box.by_axis(v), float)[:, None] for v in (drift.ages, network.p))
        self._by_age = np.minimum(np.arange(1, max(box.caps) + 2), least) / (p * least)
        self._by_line = np.sum(box.per_line(list(self._by_age)), axis=0)

    def largest_reward(self, summand: Summand) -> float:
        """Bound G = E g(caps + 1 + N), where N is geometric with the mean τ − 1."""
        wait = (order_of(summand) + 1) * self._return_time / 2  # at least the L^k norm of N
        return SLACK * summand_at(summand, [age + wait for age in self._outer_ages])

    def wall(self, scale: float, rounding: float) -> Wall:
        """Return the wall scale·φ, raised where a pass reads it and lowered where it is checked."""
        slack = ROUNDINGS_PER_WALL * max(rounding, ROUNDING)
        height, margin = scale * (1 + slack), ROUNDINGS_PER_VALUE * rounding
        return Wall(height * self._by_age, height * self._by_line, 1 - 2 * slack, margin)


class Verdict(NamedTuple):
    """The bound if the wall holds, and what steers the next round."""

    bound: Fraction | None
    shortfall: float  # the factor by which the wall seems too low
    size: float  # of the largest value
    unsettled: float  # the largest residual per slot that is worth correcting


class Supersolution:
    """A guess at m and at h, for the reward sign·g.

    On the first slice h is `values`, plus an offset of at most 0 for each schedule. Offsets can
    be far too large to add to the values, so they are exact, and enter by their differences.
    """

    def __init__(self, potential: Potential, times: Array, summand: Summand, sign: int) -> None:
        """`times` holds the mean lengths of the cycles, as far as they stay in the box."""
        self._potential, self._summand, self._sign = potential, summand, sign
        box = potential.box
        self._cycles = times, float(1 / box.job.network.p[box.agents[SLOW]])
        self.largest_reward = potential.largest_reward(summand)
        self.mean, self.scale = Fraction(0), SLACK * self.largest_reward / potential.calm
        self.values: Array = np.zeros(len(box.possible))
        self.offsets: Array = np.zeros(1, object)
        self._switches: Switches | None = None
        self._take_up(FLOAT)

    def _take_up(self, arithmetic: Arithmetic) -> None:
        box = self._potential.box
        self.arithmetic, self.backward = arithmetic, Backward(box, arithmetic)
        self._rewards = Rewards(box, self._summand, self._sign, arithmetic)
        self._image = arithmetic.zeros(len(self.values))

    def use(self, arithmetic: Arithmetic) -> None:
        """Go on from floats in another arithmetic."""
        if arithmetic is not self.arithmetic:
            floats, self.values = self.values, arithmetic.zeros(len(self.values))
            self._take_up(arithmetic)
            self.add(floats)

    def add(self, steps: Array) -> None:
        self.arithmetic.code(_add_floats)(self.values, steps)

    def shift(self, steps: list[Fraction], switches: Switches) -> None:
        """Add to the offsets."""
        offsets = self.offsets + np.array(steps, object)
        self.offsets, self._switches = offsets - offsets.max(), switches

    def absorb_offsets(self) -> None:
        """Move the offsets into the values, to the digits of a pair of floats."""
        if self._switches is not None:
            parts = PAIR.array([*self.offsets, 0])[self._switches.own]
            for name in ("high", "low"):
                self.add(parts[name].copy())
        self.offsets, self._switches = np.zeros(1, object), None

    def _offset_gains(self) -> Array:
        """Bound Ph − h on the first slice from above, for the offsets alone."""
        if self._switches is None:
            return np.empty(0)
        slices = self._potential.box.caps[SLOW]
        roundings = ROUNDINGS_PER_SLICE * slices + len(self.offsets) + ROUNDINGS_PER_GAIN
        return self._switches.offset_gains(self.offsets, SLACK * roundings * ROUNDING)

    def verify(self, source: Array) -> Verdict:
        """Make a pass, and write the residual that is worth correcting into `source`."""
        potential, arithmetic, box = self._potential, self.arithmetic, self._potential.box
        wall = potential.wall(self.scale, arithmetic.rounding)
        below = self.backward(self.values, self._image, self._rewards.less(self.mean), wall)
        first_slice = self.values, self._image, self._offset_gains()
        minus, band = arithmetic.ratio(-1, 1), RESIDUAL_BAND * arithmetic.rounding
        residual, unsettled, size, overshoot = arithmetic.code(_compare)(
            first_slice, self._cycles, wall, minus, band, source
        )
        # The wall's drift has to outweigh the reward sign·g − m outside.
        reward = (self.largest_reward if self._sign > 0 else 0) + max(-float(self.mean), 0)
        shortfall = max(overshoot, reward / (self.scale * potential.calm))
        if overshoot == math.inf or (potential.is_proved and not (below and shortfall <= 1)):
            return Verdict(None, shortfall, size, unsettled)
        # sign·μ ≤ m + max e/T + η·(|m| + μ), for the relative rounding η of the rewards
        underflow = Fraction(UNDERFLOW) * (1 - self.offsets.min())
        bound = self.mean + Fraction(SLACK * residual) + underflow
        slack = Fraction(SLACK * reward_roundings(len(box.caps)) * arithmetic.rounding)
        return Verdict(bound + slack * (abs(self.mean) + abs(bound)), shortfall, size, unsettled)


@kernel
def _add_floats(values: Array, steps: Array) -> None:
    for state in range(len(steps)):
        value = load(values, state)
        store(values, state, add(value, like(value, steps[state])))


@kernel
def _compare(
    first_slice: tuple[Array, Array, Array],
    cycles: tuple[Array, float],
    wall: Wall,
    minus: Number,
    band: float,
    source: Array,
) -> tuple[float, float, float, float]:
    """Return the largest of e/T, of |source|/T, of |h|, and of h over the wall.

    T is a lower bound on a cycle's mean length, and is 0 for impossible states. Large values can
    never settle within their own rounding. So `source` aims at a band of residuals just below 0,
    and is 0 for those that lie in it.
    """
    (values, image, gains), (times, shortest) = first_slice, cycles
    highest = unsettled = size = overshoot = 0.0
    width = len(values) // len(wall.by_line)
    for line in range(len(wall.by_line)):
        height = wall.by_line[line] + wall.heights[SLOW, 0]
        for x in range(width):
            state = unsigned(line * width + x)
            source[state] = 0
            if times[state] == 0:
                continue
            value, cycle = as_float(load(values, state)), max(times[state], shortest)
            residual = as_float(add(load(image, state), mul(minus, load(values, state))))
            allowed = band * abs(value)
            if len(gains):
                residual += gains[state]
                allowed += RESIDUAL_BAND * ROUNDING * abs(gains[state])
            if not abs(residual) < math.inf:
                return 0.0, math.inf, size, math.inf
            if not -allowed <= residual <= 0:
                source[state] = residual + allowed / 2
            highest, size = max(highest, residual / cycle), max(size, abs(value))
            unsettled = max(unsettled, abs(source[state]) / cycle)
            overshoot = max(overshoot, value / (wall.ceiling * (height + wall.heights[-1, x])))
    return highest, unsettled, size, overshoot
