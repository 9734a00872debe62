"""The Bellman pass over a box: improve a policy, and evaluate it over one cycle of the slow agent.

    h(a) = c(a) − μ + min over i of  p_i·h(a after i succeeds) + (1 − p_i)·h(a after a failure)

It is the backward pass with a minimum, and with ages that stop at their caps. So several lines can
lead to the same one, and a slice cannot take the place of the next. Past the last slice, the slow
agent is reset for free.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.threads import core_count, side_by_side
from aoi_fast._engines.states.policy_iteration import Relaxation
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import Network
from aoi_fast._numerics.arithmetic import ROUNDING
from aoi_fast._numerics.vectors import fill

from .lines import SLOW, Box

ROUNDINGS_PER_STEP = 10  # and one for each agent's cost
_THREADED_SLICE = 200_000  # states, below which a second thread costs more than it gains


class Moves(NamedTuple):
    """What serving an axis does."""

    success: Array  # [axis]
    lines: Array  # [line, axis]: where its success leads; the column SLOW is also a failure's


class CostParts(NamedTuple):
    """A state's cost is the sum of its slice's, its line's and its own part."""

    by_slice: Array
    by_line: Array
    by_age: Array  # [state of a line]
    line_sizes: Array  # [line]: its part with nothing cancelled


class Slices(NamedTuple):
    """What a pass works on. The slice r is at r & 1."""

    first: Array  # h on the first slice
    values: Array  # [2, state]: the least relative cost
    times: Array  # [2, state]: the mean slots left in the cycle under it
    served: Array  # [slice, line, state of a line]: the best axis


class BoxRelaxation(Relaxation):
    """The decision problem of plain links, in which ages stop at the caps."""

    def __init__(self, network: Network, costs: Costs, caps: list[int], slow: int) -> None:
        self.box = box = Box(caps, slow)
        self.states = box.states
        self.size = math.prod(box.shape)
        success = np.array(box.by_axis(network.p), float)
        # The first slice follows a success of the slow agent, or its free reset.
        self.renewal_share = min(float(success[SLOW]) + 1 / caps[slow], 1.0)
        self._moves = Moves(success, _next_lines(box) * box.shape[1])

        by_age = [costs.lower_values(agent, caps[agent]) for agent in box.agents]
        on_lines = np.array([np.zeros(box.shape[0]), *box.per_line(by_age)])
        sizes = np.abs(on_lines).sum(axis=0)
        self._costs = CostParts(by_age[SLOW], on_lines.sum(axis=0), by_age[-1], sizes)
        self.least_cost = self.lowered_sum([values[0] for values in by_age])

        self._served = np.empty((caps[slow], box.shape[0], box.caps[-1]), np.int8)
        self._values = np.zeros((2, self.size))
        self._times = np.zeros((2, self.size))

    def improve(self, values: Array, mean: float) -> tuple[Array, Array]:
        first = values.reshape(self.box.shape)
        first[:, -1] = first[:, -2]  # as the own agent's age stops at its cap
        beyond = len(self._served) & 1
        self._values[beyond] = values
        self._times[beyond] = 0
        slices = Slices(values, self._values, self._times, self._served)
        margin = (len(self.box.caps) + ROUNDINGS_PER_STEP) * ROUNDING
        step = partial(compiled(improve), self._moves, self._costs, mean, margin, slices)
        lines = self.box.shape[0]
        for rows in self.box.slice_ranges("a pass of policy iteration", backward=True):
            if self.size < _THREADED_SLICE or core_count() == 1:
                step(rows, (0, lines))
                continue
            for row in reversed(range(*rows)):  # a slice's lines depend only on the next slice
                halves = (0, lines // 2), (lines // 2, lines)
                side_by_side(*(partial(step, (row, row + 1), half) for half in halves))
        return self._values[0], self._times[0]

    def extended(self, smaller: "BoxRelaxation", values: Array) -> Array:
        """Continue the values on a smaller box's first slice, by mirroring their last slopes."""
        known = values.reshape(*smaller.box.caps[1:-1], -1)[..., :-1]
        known = known.transpose([smaller.box.agents.index(k) - 1 for k in self.box.agents[1:]])
        shape = *self.box.caps[1:-1], self.box.shape[1]
        added = [(0, new - old) for new, old in zip(shape, known.shape, strict=True)]
        return np.pad(known, added, "reflect", reflect_type="odd").ravel()

    def decisions(self, ages: list[int]) -> Array:
        """Return the agents that the last pass served up to these ages, with an axis for each."""
        axes = self._served.reshape(self.box.caps).transpose(np.argsort(self.box.agents))
        return np.array(self.box.agents, np.int8)[axes[tuple(map(slice, ages))]]


def _next_lines(box: Box) -> Array:
    """Return at [line, axis] the line to which its success leads."""
    between = box.caps[1:-1]
    strides = np.array([math.prod(between[axis + 1 :]) for axis in range(len(between))], int)
    older = np.minimum(box.line_ages, np.array(between, int) - 1) * strides  # by axis
    failed = older.sum(axis=1)
    return np.column_stack([failed, failed[:, None] - older])


@kernel
def _try_axis(axis: int, p: float, won: Array, failed: Array, best: Array, served: Array) -> None:
    """Keep in `best` the least change p·(won − failed) that serving an agent makes."""
    for x in range(len(served)):
        change = p * (won[x] - failed[x])
        least, choice = best[x], served[x]
        served[x] = np.int8(axis) if change < least else choice
        best[x] = change if change < least else least


@kernel
def _finish_line(
    moves: Moves,
    won: float,
    failed: Array,
    best: Array,
    served: Array,
    by_age: Array,
    line_cost: tuple[float, float],
    margin: float,
) -> None:
    """Try the line's own agent, whose success leads to one state, and turn `best` into h.

    `line_cost` is what all states of the line cost, and its size with nothing cancelled.
    """
    axis = np.int8(len(moves.success) - 1)
    p = moves.success[-1]
    cost, size = line_cost
    for x in range(len(served)):
        value, least, choice, own_cost = failed[x], best[x], served[x], by_age[x]
        change = p * (won - value)
        served[x] = axis if change < least else choice
        change = change if change < least else least
        # Lowering each value by its rounding error keeps the lower bound valid.
        rounding = margin * (size + abs(own_cost) + abs(value) + abs(change))
        best[x] = (cost + own_cost) + (value + change) - rounding


@kernel
def _time_line(moves: Moves, line: int, served: Array, ahead: Array, times: Array) -> None:
    """Find the mean slots left in the cycle, which the slow agent's success ends."""
    older = moves.lines[line, SLOW]
    failed = ahead[older + 1 :]
    p_slow, p_own, after_own = moves.success[SLOW], moves.success[-1], ahead[older]
    for x in range(len(served)):  # as if only the first and the last axis were served
        time = failed[x]
        change = -p_slow * time if served[x] == SLOW else p_own * (after_own - time)
        times[x] = 1 + time + change
    for axis in range(1, len(moves.success) - 1):
        won = ahead[moves.lines[line, axis] + 1 :]
        p = moves.success[axis]
        for x in range(len(served)):
            if_served, otherwise = 1 + failed[x] + p * (won[x] - failed[x]), times[x]
            times[x] = if_served if served[x] == np.int8(axis) else otherwise
    times[len(served)] = times[len(served) - 1]


@kernel
def improve(
    moves: Moves,
    costs: CostParts,
    mean: float,
    margin: float,
    slices: Slices,
    rows: tuple[int, int],
    lines: tuple[int, int],
) -> None:
    """Compute a range of lines in a range of slices, from its end."""
    success, next_lines = moves
    width = len(costs.by_age)
    for row in range(rows[1] - 1, rows[0] - 1, -1):
        here = slices.values[row & 1]
        ahead = slices.values[1 - (row & 1)]
        for line in range(lines[0], lines[1]):
            at = line * (width + 1)
            older = next_lines[line, SLOW]
            failed = ahead[older + 1 :]
            best = here[at:]
            served = slices.served[row, line]
            renewed = slices.first[older + 1 :]
            p_slow = success[SLOW]
            for x in range(width):
                best[x] = p_slow * (renewed[x] - failed[x])
            fill(served, SLOW)
            for axis in range(1, len(success) - 1):
                won = ahead[next_lines[line, axis] + 1 :]
                _try_axis(axis, success[axis], won, failed, best, served)
            cost = costs.by_slice[row] + costs.by_line[line] - mean
            size = abs(costs.by_slice[row]) + costs.line_sizes[line] + abs(mean)
            _finish_line(
                moves, ahead[older], failed, best, served, costs.by_age, (cost, size), margin
            )
            best[width] = best[width - 1]
            times = slices.times[row & 1, at:]
            _time_line(moves, line, served, slices.times[1 - (row & 1)], times)
