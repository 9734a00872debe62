"""Solve the Poisson equation of a cycle, roughly and in floats. No proof rests on this.

    x + m·τ = source + Q·x

Q takes values on the first slice back through one cycle, τ is its mean length, and m is the mean
for each slot. If the chain rarely switches schedules, x has a large offset on each of them. Those
come from the small chain of schedules, and are kept apart, in many digits.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._numerics.anderson import Anderson
from aoi_fast._numerics.binary import binary_value
from aoi_fast._numerics.elimination import mean_visits
from aoi_fast._numerics.multiprecision import MpmathArithmetic

from .backward import Backward
from .geometry import SLOW, RuledBox
from .switches import Switches
from .tuning import PATIENCE, SCHEDULE_DAMPING, SCHEDULE_HISTORY

_OFFSET_BITS = 1100  # rates reach down to 1e-300
# Offsets that only the losses limit would just ask for a higher wall, so they are damped.
_DAMPING_LOSSES, _LEAST_RATE = 1e3, 1e-280
_LARGEST_GAIN = 100  # a solution this much larger than its source has a slow mode in it
_NOISE = 8  # roundings


class Correction(NamedTuple):
    """A solution x = values + offsets[labels], with its mean, and whether it came easily."""

    values: Array
    mean: float
    offsets: list[Fraction]
    is_quick: bool


class Preconditioner(ABC):
    """Splits a vector into a mean, offsets, and the rest, so that only quick modes are iterated."""

    history: int
    damping: float
    times: Array

    @abstractmethod
    def split(self, unknowns: Array, values: Array) -> tuple[float, Any]:
        """Write the rest into `values`, and return the mean and the offsets."""


class Pinned(Preconditioner):
    """For a chain that mixes quickly: the mean makes one state's value 0."""

    damping = 1.0

    def __init__(self, box: RuledBox, times: Array, history: int) -> None:
        self.history, self._pinned = history, int(box.possible.argmax())
        self.times = times

    def split(self, unknowns: Array, values: Array) -> tuple[float, Any]:
        mean = float(unknowns[self._pinned]) / float(self.times[self._pinned])
        compiled(_subtract)(unknowns, mean, self.times, values)
        return mean, ()


class Offsets(Preconditioner):
    """For a chain that rarely switches: each schedule gets the offset that balances its mean."""

    history, damping = SCHEDULE_HISTORY, SCHEDULE_DAMPING

    def __init__(self, switches: Switches) -> None:
        self.switches, self.times, settled = switches, switches.times, switches.settled
        self._arithmetic = MpmathArithmetic(_OFFSET_BITS)
        self._within = (
            settled.masses / np.bincount(switches.labels, settled.masses)[switches.labels]
        )
        times = np.bincount(switches.labels, self._within * switches.times)
        losses = settled.losses * times
        losses += _DAMPING_LOSSES * losses.max() + _LEAST_RATE
        rates = settled.rates * times[:, None]
        self._visits = mean_visits(rates, losses, self._arithmetic)
        self._times, self.known = self._visits @ times, np.zeros(1)

    def on_top_of(self, offsets: Array) -> "Offsets":
        """Return the preconditioner for steps that keep the largest of these offsets at 0.

        The outside has the offset 0 too, so moving them all afterward would spoil the solution.
        """
        other = copy.copy(self)
        other.known = self._arithmetic.array(offsets)
        return other

    def split(self, unknowns: Array, values: Array) -> tuple[float, Any]:
        sums = self._visits @ np.bincount(self.switches.labels, self._within * unknowns)
        mean = ((self.known + sums) / self._times).max()
        offsets = sums - self._times * mean
        source = unknowns + self.switches.offset_gains(offsets)
        compiled(_subtract)(source, float(mean), self.times, values)
        return float(mean), offsets


def solve_poisson(
    box: RuledBox,
    backward: Backward,
    preconditioner: Preconditioner,
    source: Array,
    goal: Callable[[float], float],
    passes: int,
) -> Correction:
    """Iterate z ← source + Q·x(z), until the residual per slot is within `goal(mean)`."""
    noise = _NOISE * float(np.finfo(source.dtype).eps)
    unknowns, values, image = source.copy(), np.empty_like(source), np.zeros_like(source)
    anderson = Anderson(len(source), preconditioner.history, source.dtype)
    cycles = preconditioner.times, float(1 / box.job.network.p[box.agents[SLOW]])
    least, improved, first = math.inf, 0, None
    for step in range(passes):
        mean, offsets = preconditioner.split(unknowns, values)
        backward(values, image)
        # From here on `unknowns` is the damped next step, and `image` is the residual.
        residual, size = compiled(_relax)(source, cycles, preconditioner.damping, unknowns, image)
        target, first = max(goal(mean) / 2, noise * size / cycles[1]), first or residual
        if residual < 0.8 * least:
            least, improved = residual, step
        if not residual > target or step > improved + PATIENCE:
            break
        anderson.step(unknowns, image)
        report(
            "solving on the box", math.log(first / least) / math.log(first / min(target, least / 2))
        )
    mean, offsets = preconditioner.split(unknowns, values)
    exact = [binary_value(offset) for offset in offsets]
    is_quick = residual <= target and size <= _LARGEST_GAIN * max(source.max(), -source.min())
    return Correction(values, mean, exact, is_quick)


@kernel
def _subtract(unknowns: Array, mean: float, times: Array, out: Array) -> None:
    for state in range(len(out)):
        out[state] = unknowns[state] - mean * times[state]


@kernel
def _relax(
    source: Array, cycles: tuple[Array, float], damping: float, unknowns: Array, image: Array
) -> tuple[float, float]:
    """Take a step; return the largest residual per slot, and the largest unknown."""
    (times, shortest), largest, size = cycles, 0.0, 0.0
    for state in range(len(source)):
        residual = (source[state] + image[state] - unknowns[state]) * (times[state] > 0)
        unknowns[state] += damping * residual
        image[state] = residual
        largest = max(largest, abs(residual) / max(times[state], shortest))
        size = max(size, abs(unknowns[state]))
    return largest, size
