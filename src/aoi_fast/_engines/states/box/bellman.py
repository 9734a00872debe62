"""The Bellman pass over a box: improve a policy, and evaluate it over one cycle of the slow agent.

    h(a) = c(a) − μ + min over i of  p_i·h(a after i succeeds) + (1 − p_i)·h(a after a failure)

It is the backward pass with a minimum, and with ages that stop at their caps. So several lines can
lead to the same one, and a slice cannot take the place of the next. Past the last slice, the slow
agent is reset for free.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._engines.states.policy_iteration import Relaxation
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import Network
from aoi_fast._numerics.arithmetic import ROUNDING

from .lines import SLOW, Box

ROUNDINGS_PER_STEP = 10  # and one for each agent's cost
VALUE, TIME = 0, 1  # the least relative cost, and the mean slots left in the cycle under it


class Moves(NamedTuple):
    """What serving an axis does."""

    agents: Array  # [axis]
    success: Array  # [axis]
    lines: Array  # [line, axis]: where its success leads; the column SLOW is also a failure's


class CostParts(NamedTuple):
    """A state's cost is the sum of its slice's, its line's and its own part."""

    by_slice: Array
    by_line: Array
    by_age: Array  # [state of a line]
    line_sizes: Array  # [line]: its part with nothing cancelled


class Stretch(NamedTuple):
    """The values and the times of a line's states."""

    values: Array
    times: Array


class BoxRelaxation(Relaxation):
    """The decision problem of plain links, in which ages stop at the caps."""

    def __init__(self, network: Network, costs: Costs, caps: list[int], slow: int) -> None:
        self.box = box = Box(caps, slow)
        self.states = box.states
        self.size = math.prod(box.shape)
        success = np.array(box.by_axis(network.p), float)
        # The first slice follows a success of the slow agent, or its free reset.
        self.renewal_share = min(float(success[SLOW]) + 1 / caps[slow], 1.0)
        self._moves = Moves(np.array(box.agents, np.int8), success, _next_lines(box) * box.shape[1])

        by_age = [costs.lower_values(agent, caps[agent]) for agent in box.agents]
        on_lines = np.array([np.zeros(box.shape[0]), *box.per_line(by_age)])
        sizes = np.abs(on_lines).sum(axis=0)
        self._costs = CostParts(by_age[SLOW], on_lines.sum(axis=0), by_age[-1], sizes)
        self.least_cost = self.lowered_sum([values[0] for values in by_age])

        self._served = np.empty((caps[slow], box.shape[0], box.caps[-1]), np.int8)
        self._slices = np.zeros((2, 2, self.size))  # [row & 1, VALUE or TIME, state]

    def improve(self, values: Array, mean: float) -> tuple[Array, Array]:
        first = values.reshape(self.box.shape)
        first[:, -1] = first[:, -2]  # as the own agent's age stops at its cap
        beyond = self._slices[len(self._served) & 1]
        beyond[VALUE] = values
        beyond[TIME] = 0
        margin = (len(self.box.caps) + ROUNDINGS_PER_STEP) * ROUNDING
        for rows in self.box.slice_ranges("a pass of policy iteration", backward=True):
            compiled(improve)(
                self._moves, self._costs, mean, margin, values, self._slices, self._served, rows
            )
        return self._slices[0, VALUE], self._slices[0, TIME]

    @property
    def decisions(self) -> Array:
        """The agents that the last pass served, with an axis for each agent's age."""
        return self._served.reshape(self.box.caps).transpose(np.argsort(self.box.agents))


def _next_lines(box: Box) -> Array:
    """Return at [line, axis] the line to which its success leads."""
    between = box.caps[1:-1]
    strides = np.array([math.prod(between[axis + 1 :]) for axis in range(len(between))], int)
    older = np.minimum(box.line_ages, np.array(between, int) - 1) * strides  # by axis
    failed = older.sum(axis=1)
    return np.column_stack([failed, failed[:, None] - older])


@kernel
def _stretch(cells: Array, start: int, width: int) -> Stretch:
    return Stretch(cells[VALUE, start : start + width], cells[TIME, start : start + width])


@kernel
def _try_agent(
    agent: int, p: float, won: Stretch, failed: Stretch, best: Stretch, served: Array
) -> None:
    """Keep in `best` the least change p·(won − failed) that serving an agent makes."""
    for x in range(len(served)):
        change = p * (won.values[x] - failed.values[x])
        is_better = change < best.values[x]
        best.times[x] = p * (won.times[x] - failed.times[x]) if is_better else best.times[x]
        served[x] = agent if is_better else served[x]
        best.values[x] = change if is_better else best.values[x]


@kernel
def _finish_line(
    moves: Moves,
    won: tuple[float, float],
    failed: Stretch,
    best: Stretch,
    served: Array,
    by_age: Array,
    line_cost: tuple[float, float],
    margin: float,
) -> None:
    """Try the line's own agent, whose success leads to one state, and turn `best` into h.

    `line_cost` is what all states of the line cost, and its size with nothing cancelled.
    """
    agent = moves.agents[-1]
    p = moves.success[-1]
    cost, size = line_cost
    for x in range(len(served)):
        value = failed.values[x]
        time = failed.times[x]
        change = p * (won[VALUE] - value)
        is_better = change < best.values[x]
        served[x] = agent if is_better else served[x]
        best.times[x] = 1 + time + (p * (won[TIME] - time) if is_better else best.times[x])
        change = change if is_better else best.values[x]
        # Lowering each value by its rounding error keeps the lower bound valid.
        rounding = margin * (size + abs(by_age[x]) + abs(value) + abs(change))
        best.values[x] = (cost + by_age[x]) + (value + change) - rounding


@kernel
def improve(
    moves: Moves,
    costs: CostParts,
    mean: float,
    margin: float,
    first: Array,
    slices: Array,
    served: Array,
    rows: tuple[int, int],
) -> None:
    """Compute a range of slices from its end; the slice r ends up in `slices[r & 1]`."""
    agents, success, next_lines = moves
    width = len(costs.by_age)
    for row in range(rows[1] - 1, rows[0] - 1, -1):
        here = slices[row & 1]
        ahead = slices[1 - (row & 1)]
        for line in range(len(next_lines)):
            at = line * (width + 1)
            older = next_lines[line, SLOW]
            failed = _stretch(ahead, older + 1, width)
            best = _stretch(here, at, width)
            choice = served[row, line]
            renewed = first[older + 1 : older + 1 + width]
            for x in range(width):  # the slow agent's success ends the cycle
                best.values[x] = success[SLOW] * (renewed[x] - failed.values[x])
                best.times[x] = -success[SLOW] * failed.times[x]
                choice[x] = agents[SLOW]
            for axis in range(1, len(agents) - 1):
                won = _stretch(ahead, next_lines[line, axis] + 1, width)
                _try_agent(agents[axis], success[axis], won, failed, best, choice)
            cost = costs.by_slice[row] + costs.by_line[line] - mean
            size = abs(costs.by_slice[row]) + costs.line_sizes[line] + abs(mean)
            own = ahead[VALUE, older], ahead[TIME, older]
            _finish_line(moves, own, failed, best, choice, costs.by_age, (cost, size), margin)
            here[VALUE, at + width] = best.values[-1]
            here[TIME, at + width] = best.times[-1]
