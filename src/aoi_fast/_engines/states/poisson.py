"""Solve the Poisson equation of a cycle, roughly and in floats. No proof rests on this.

    x + m·τ = source + Q·x

Q takes values on the renewal states back through one cycle, τ is its mean length, and m is the mean
for each slot. If the chain rarely switches between its periodic orbits, x has a large offset on
each of them. Those come from the small chain of the orbits, and are kept apart, in many digits.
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

from .space import Backward
from .supersolution import Cycles
from .switches import Switches

_OFFSET_BITS = 1100  # rates reach down to 1e-300
# Offsets that only the losses limit would just ask for higher boundary values. So the orbits lose
# this many times their largest loss, and at least this rate.
_DAMPING_LOSSES = 1e3
_LEAST_RATE = 1e-280
_LARGEST_GAIN = 100  # a solution this much larger than its source has a slow mode in it
_NOISE = 8  # roundings, below which no iteration gets
_PROGRESS = 0.8  # a residual has improved if it fell by this factor
_PATIENCE = 20  # passes without that, after which the iteration ends


class Correction(NamedTuple):
    """A solution x = values + offsets[orbit], with its mean."""

    values: Array
    mean: float
    offsets: list[Fraction]
    passes: int
    is_quick: bool  # whether it met its goal, and shows no slow mode


class Preconditioner(ABC):
    """Splits a vector into a mean, offsets, and the rest, so that only quick modes are iterated."""

    history: int  # of Anderson acceleration
    damping: float  # of each step
    cycles: Cycles

    @abstractmethod
    def split(self, unknowns: Array, values: Array) -> tuple[float, Any]:
        """Write the rest into `values`, and return the mean and the offsets."""


class Pinned(Preconditioner):
    """For a chain that mixes quickly: the mean makes one state's value 0."""

    damping = 1.0

    def __init__(self, cycles: Cycles, history: int) -> None:
        self.cycles = cycles
        self.history = history
        self._pinned = int((cycles.times > 0).argmax())

    def split(self, unknowns: Array, values: Array) -> tuple[float, Any]:
        mean = float(unknowns[self._pinned]) / float(self.cycles.times[self._pinned])
        compiled(_subtract)(unknowns, mean, self.cycles.times, values)
        return mean, ()


class Offsets(Preconditioner):
    """For a chain that rarely switches: each orbit gets the offset that balances its mean."""

    # Within an orbit the chain is nearly periodic, which takes more history and some damping.
    history = 24
    damping = 0.8

    def __init__(self, switches: Switches, cycles: Cycles) -> None:
        self.switches = switches
        self.cycles = cycles._replace(times=switches.times)
        self._arithmetic = MpmathArithmetic(_OFFSET_BITS)
        settled, labels = switches.settled, switches.labels
        self._within = settled.masses / np.bincount(labels, settled.masses)[labels]  # [state]
        times = np.bincount(labels, self._within * switches.times)  # [orbit]: of a cycle
        losses = settled.losses * times
        losses += _DAMPING_LOSSES * losses.max() + _LEAST_RATE
        # [orbit, orbit]: the cycles that the chain spends in the second, from the first on
        self._visits = mean_visits(settled.rates * times[:, None], losses, self._arithmetic)
        self._lifetimes = self._visits @ times
        self.known = np.zeros(1)

    def on_top_of(self, offsets: Array) -> "Offsets":
        """Return the preconditioner for steps that keep the largest of these offsets at 0.

        The outside has the offset 0 too, so moving them all afterward would spoil the solution.
        """
        other = copy.copy(self)
        other.known = self._arithmetic.array(offsets)
        return other

    def split(self, unknowns: Array, values: Array) -> tuple[float, Any]:
        sums = self._visits @ np.bincount(self.switches.labels, self._within * unknowns)
        mean = ((self.known + sums) / self._lifetimes).max()
        offsets = sums - self._lifetimes * mean
        source = unknowns + self.switches.offset_changes(offsets)
        compiled(_subtract)(source, float(mean), self.cycles.times, values)
        return float(mean), offsets


def solve_poisson(
    backward: Backward,
    preconditioner: Preconditioner,
    source: Array,
    goal: Callable[[float], float],
    most_passes: int,
) -> Correction:
    """Iterate z ← source + Q·x(z), until the residual per slot is within `goal(mean)`."""
    cycles = preconditioner.cycles
    noise = _NOISE * float(np.finfo(source.dtype).eps)
    unknowns = source.copy()
    values = np.empty_like(source)
    image = np.zeros_like(source)
    anderson = Anderson(len(source), preconditioner.history, source.dtype)
    first = None
    least = math.inf
    last_progress = 0
    for passes in range(1, most_passes + 1):
        mean, offsets = preconditioner.split(unknowns, values)
        backward(values, image)
        # From here on `unknowns` is the damped next step, and `image` is the residual.
        residual, size = compiled(_relax)(source, cycles, preconditioner.damping, unknowns, image)
        target = max(goal(mean) / 2, noise * size / cycles.shortest)
        first = first or residual
        if residual < _PROGRESS * least:
            least = residual
            last_progress = passes
        if not residual > target or passes > last_progress + _PATIENCE:
            break
        anderson.step(unknowns, image)
        done = math.log(first / least) / math.log(first / min(target, least / 2))
        report("bounding the mean", done)
    mean, offsets = preconditioner.split(unknowns, values)
    is_quick = residual <= target and size <= _LARGEST_GAIN * max(source.max(), -source.min())
    return Correction(values, mean, list(map(binary_value, offsets)), passes, is_quick)


@kernel
def _subtract(unknowns: Array, mean: float, times: Array, out: Array) -> None:
    for state in range(len(out)):
        out[state] = unknowns[state] - mean * times[state]


@kernel
def _relax(
    source: Array, cycles: Cycles, damping: float, unknowns: Array, image: Array
) -> tuple[float, float]:
    """Take a step; return the largest residual per slot, and the largest unknown."""
    largest = size = 0.0
    for state in range(len(source)):
        time = cycles.times[state]
        residual = source[state] + image[state] - unknowns[state] if time > 0 else 0
        unknowns[state] += damping * residual
        image[state] = residual
        largest = max(largest, abs(residual) / max(time, cycles.shortest))
        size = max(size, abs(unknowns[state]))
    return largest, size
