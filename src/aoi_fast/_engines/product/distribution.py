"""The distribution of the ages on a space, from forward passes."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.levels import Batch, Distribution, Level, from_two_starts
from aoi_fast._engines.questions import Moment, State
from aoi_fast._model.agent import Local
from aoi_fast._model.network import agents_of
from aoi_fast._model.policies.open_loop import Draws, Schedule
from aoi_fast._numerics.arithmetic import SMALLEST_NORMAL

from .forward import AGE_AT_SUCCESS, SERVED, SUCCEEDED, Forward, new_tally
from .space import SLOW, Space
from .tuning import HISTORY, PILOT_CHANGE, PILOT_PASSES, STATES_PER_SECOND, THREADED_STATES

_STATES_PER_BATCH = 1 << 18


class ProductDistribution(Distribution):
    """The distribution that given masses on the entries spread over a space."""

    def __init__(self, space: Space, masses: Array) -> None:
        tally, caps = new_tally(space), [layout.ages for layout in space.layouts]
        lost = Forward(space)(masses.reshape(space.entry_shape), tally)[1]
        self._joint, self._sums = (
            tally.by_ages.reshape(caps),
            np.array(space.by_agent(list(tally.by_axis))),
        )
        marginals = np.zeros((len(caps), max(caps)))
        for agent, cap in enumerate(caps):
            marginals[agent, :cap] = (
                self._joint.reshape(math.prod(caps[:agent]), cap, -1).sum(2).sum(0)
            )
        super().__init__(marginals, self._sums[:, SERVED], lost)
        self._joint /= self.time

    def batches(self) -> Iterator[Batch]:
        flat = self._joint.ravel()
        for start in range(0, len(flat), _STATES_PER_BATCH):
            cells = start + np.flatnonzero(
                flat[start : start + _STATES_PER_BATCH] > SMALLEST_NORMAL
            )
            yield Batch(
                [age + 1 for age in np.unravel_index(cells, self._joint.shape)], flat[cells]
            )

    def joint(self, question: Moment | State) -> float:
        if isinstance(question, State):
            inside = all(map(operator.le, question.ages, self._joint.shape))
            return float(self._joint[tuple(age - 1 for age in question.ages)]) if inside else 0.0
        value = self._joint
        with np.errstate(over="ignore", invalid="ignore"):
            for order in question.orders[::-1]:
                value = value @ self.ages[: value.shape[-1]] ** order
        return math.inf if np.isnan(value) else float(value)

    def grid(self, shape: tuple[int, ...]) -> Array:
        out, known = np.zeros(shape), tuple(map(slice, map(min, shape, self._joint.shape)))
        out[known] = self._joint[known]
        return out

    def lost_ages(self) -> Batch:
        return Batch([np.array([cap + 1.0]) for cap in self._joint.shape], np.array([self.lost]))

    def peak_age(self, agent: int) -> float:
        return float(self._sums[agent, AGE_AT_SUCCESS] / self._sums[agent, SUCCEEDED])


def first_masses(space: Space) -> Array:
    """Return the start: all ages are 1 in the first slot, and no packet is waiting."""
    return space.on_entries(np.multiply, [axis.first for axis in space.axes])


def rough_distribution(space: Space, means: Array) -> ProductDistribution:
    """Iterate until the lost mass, and so the far tails, have about their size.

    Mass needs some cycles to reach the other agents' caps, which the `means` tell.
    """
    forward, masses, before = Forward(space), first_masses(space), 0.0
    rival = max((axis.rests.age[-1] for axis in space.axes[1:]), default=0)
    inside = ~space.outside_entries
    least = math.ceil(rival / means[space.agents[SLOW]])
    for done in range(least + PILOT_PASSES):
        image, lost = forward(masses)
        if not image[inside].any():  # no cycle ends within the caps
            break
        masses = image / image.sum()
        if done >= least and abs(lost - before) <= PILOT_CHANGE * lost:
            break
        before = lost
    return ProductDistribution(space, masses)


def _alternating_axes(space: Space) -> list[int]:
    agents = agents_of(space.job.network)
    return [
        k for k, agent in enumerate(space.agents) if agent is not None and agents[agent].alternates
    ]


def phase_codes(space: Space, parts: list[Local]) -> Array:
    """Number the links' phases relative to each other and to a schedule, which no slot changes.

    `parts` has some states or rests for each axis, and the result an axis for each part.
    """
    phases = {axis: parts[axis].good for axis in _alternating_axes(space)}
    open_loop = space.job.open_loop
    if phases and isinstance(open_loop, Schedule) and len(open_loop.slots) % 2 == 0:
        phases[space.agents.index(None)] = np.arange(len(open_loop.slots)) % 2
    grids = np.ix_(*(phases.get(axis, 0 * part.age) for axis, part in enumerate(parts)))
    codes = np.zeros([len(part.age) for part in parts], np.uint8)
    for bit, (first, second) in enumerate(itertools.pairwise(phases)):
        codes |= (grids[first] ^ grids[second]).astype(np.uint8) << bit
    return codes


def entry_phases(space: Space) -> Array:
    """Return the `phase_codes` of the entries."""
    rests = [axis.rests for axis in space.axes]
    rests[SLOW] = Local(*(part[space.entered] for part in rests[SLOW]))
    return phase_codes(space, rests).reshape(space.entry_shape)


class ClosedSet(NamedTuple):
    """Entries that the chain never leaves, and the part of the start that lies in them."""

    entries: Array
    start: Array


def closed_sets(space: Space) -> list[ClosedSet]:
    """Split the start into equally likely parts that never meet, as links that alternate do.

    If nothing else is random, each part is one entry, and its set is that entry's orbit.
    """
    first = first_masses(space)
    numbers = (
        number
        for agent in agents_of(space.job.network)
        for number in (agent.p, agent.p_bad, agent.to_bad, agent.to_good, agent.arrival)
    )
    if not isinstance(space.job.open_loop, Draws) and set(numbers) <= {0, 1}:
        cells = np.arange(first.size).reshape(first.shape)
        orbits = [_orbit(space, first * (cells == cell)) for cell in np.flatnonzero(first)]
        if all(orbits):
            return cast(list[ClosedSet], orbits)
    codes = entry_phases(space)
    return [
        ClosedSet(space.possible & (codes == code), first * (codes == code))
        for code in range(int(codes.max()) + 1)
    ]


def _orbit(space: Space, start: Array) -> ClosedSet | None:
    """Follow a start through a chain with no chance in it; None if it leaves the caps."""
    forward, masses = Forward(space), start
    reached = np.zeros(start.shape, bool)
    while (masses[~reached] > 0).any():
        reached |= masses > 0
        masses, lost = forward(masses)
        if lost:
            return None
    return ClosedSet(reached, start)


def settled_level(space: Space, tol: float) -> Level:
    """Find the stationary distribution from the start, and for comparison from all entries."""

    def new_cycle() -> Callable[[Array], tuple[Array, float]]:
        forward = Forward(space)
        return lambda masses: forward(masses.reshape(space.entry_shape))

    def weigh(parts: list[Array]) -> Distribution:
        """Give each closed set the same share of the slots."""
        if len(parts) > 1:
            parts = [masses / ProductDistribution(space, masses).time for masses in parts]
        return ProductDistribution(space, np.sum(parts, axis=0))

    starts = [(own.start.ravel(), own.entries.ravel() * 1.0) for own in closed_sets(space)]
    effort = tol, HISTORY, space.size > THREADED_STATES
    _ = space.decisions  # before two threads ask for them
    return from_two_starts(new_cycle, starts, weigh, effort, space.size / STATES_PER_SECOND)
