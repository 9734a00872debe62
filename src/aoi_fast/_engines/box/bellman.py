"""The Bellman pass: improve a policy and evaluate it over one cycle of the slowest agent.

    h(a) = c(a) − μ + min over i of  p_i·h(a after i succeeds) + (1 − p_i)·h(a after a failure)

It is the backward pass with a minimum, and with ages that stop at their caps. So several lines can
lead to the same one, and a slice cannot take the place of the next.
"""

from typing import NamedTuple

from aoi_fast._base.jit import Array, kernel

from .geometry import SLOW

VALUE, TIME = 0, 1  # the least relative cost, and the mean slots left in the cycle under it


class Layout(NamedTuple):
    """By axis: the agents, their links, and for each line where their successes lead."""

    agents: Array
    success: Array
    moves: Array


class CostParts(NamedTuple):
    """A state's cost is the sum of its slice's, its line's and its own part."""

    by_slice: Array
    by_line: Array
    by_age: Array
    line_sizes: Array  # a line's part with nothing cancelled


class Stretch(NamedTuple):
    """The values and the times of a line's states."""

    values: Array
    times: Array


@kernel
def _stretch(cells: Array, start: int, width: int) -> Stretch:
    return Stretch(cells[VALUE, start : start + width], cells[TIME, start : start + width])


@kernel
def _try_agent(
    agent: int, p: float, won: Stretch, lost: Stretch, gains: Stretch, served: Array
) -> None:
    for x in range(len(served)):
        gain = p * (won.values[x] - lost.values[x])
        better = gain < gains.values[x]
        gains.times[x] = p * (won.times[x] - lost.times[x]) if better else gains.times[x]
        served[x] = agent if better else served[x]
        gains.values[x] = gain if better else gains.values[x]


@kernel
def _finish_line(
    layout: Layout,
    won: tuple[float, float],
    lost: Stretch,
    gains: Stretch,
    served: Array,
    costs: Array,
    cost: tuple[float, float],
    safety: float,
) -> None:
    """Try the line's own agent, whose success leads to one state, and add the costs."""
    agent, p = layout.agents[-1], layout.success[-1]
    shared, size = cost
    for x in range(len(served)):
        value, time = lost.values[x], lost.times[x]
        gain = p * (won[VALUE] - value)
        better = gain < gains.values[x]
        served[x] = agent if better else served[x]
        gains.times[x] = 1 + time + (p * (won[TIME] - time) if better else gains.times[x])
        gain = gain if better else gains.values[x]
        # Lowering each value by its rounding error keeps the lower bound valid.
        margin = safety * (size + abs(costs[x]) + abs(value) + abs(gain))
        gains.values[x] = (shared + costs[x]) + (value + gain) - margin


@kernel
def improve(
    layout: Layout,
    costs: CostParts,
    mean: float,
    safety: float,
    first: Array,
    slices: Array,
    served: Array,
    rows: tuple[int, int],
) -> None:
    """Compute a range of slices from its end; slice r ends up in `slices[r & 1]`."""
    agents, success, moves = layout
    width, last = len(costs.by_age), len(agents) - 1
    for row in range(rows[1] - 1, rows[0] - 1, -1):
        here, ahead = slices[row & 1], slices[1 - (row & 1)]
        for line in range(len(moves)):
            at, to = line * (width + 1), moves[line, SLOW] + 1
            lost, gains = _stretch(ahead, to, width), _stretch(here, at, width)
            choice, renewed = served[row, line], first[to : to + width]
            for x in range(width):
                gains.values[x] = success[0] * (renewed[x] - lost.values[x])
                gains.times[x] = -success[0] * lost.times[x]
                choice[x] = agents[0]
            for k in range(1, last):
                won = _stretch(ahead, moves[line, k] + 1, width)
                _try_agent(agents[k], success[k], won, lost, gains, choice)
            to = moves[line, SLOW]
            cost = costs.by_slice[row] + costs.by_line[line] - mean
            size = abs(costs.by_slice[row]) + costs.line_sizes[line] + abs(mean)
            own = ahead[VALUE, to], ahead[TIME, to]
            _finish_line(layout, own, lost, gains, choice, costs.by_age, (cost, size), safety)
            here[VALUE, at + width], here[TIME, at + width] = gains.values[-1], gains.times[-1]
