"""The Bellman pass: improve a policy and evaluate it over one cycle of the slowest agent.

States are cut into slices by that agent's age. Each slice depends only on the next one and on
the first, so one pass from the last slice to the first solves the whole cycle. A slice is a flat
array of lines along the last of the other agents, padded with a copy of each agent's last age.
"""

from typing import NamedTuple

from aoi_fast._base.jit import Array, kernel

VALUE, TIME = 0, 1  # the least relative cost, and the mean slots left in the cycle under it


class Layout(NamedTuple):
    """The slices. `agents` and `success` list the slow agent first, and the lines' own last."""

    agents: Array
    success: Array
    line_starts: Array
    line_resets: Array  # [line, k]: where a success of the k-th after the slow agent leads
    older: int
    padding: Array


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
    agents, success, line_starts, line_resets, older, padding = layout
    width, last = len(costs.by_age), len(agents) - 1
    for row in range(rows[1] - 1, rows[0] - 1, -1):
        here, ahead = slices[row & 1], slices[1 - (row & 1)]
        for line in range(len(line_starts)):
            to = line_starts[line] + older
            lost, gains = _stretch(ahead, to, width), _stretch(here, line_starts[line], width)
            choice, renewed = served[row, line], first[to : to + width]
            for x in range(width):
                gains.values[x] = success[0] * (renewed[x] - lost.values[x])
                gains.times[x] = -success[0] * lost.times[x]
                choice[x] = agents[0]
            for k in range(1, last):
                won = _stretch(ahead, line_resets[line, k - 1], width)
                _try_agent(agents[k], success[k], won, lost, gains, choice)
            to = line_resets[line, last - 1]
            cost = costs.by_slice[row] + costs.by_line[line] - mean
            size = abs(costs.by_slice[row]) + costs.line_sizes[line] + abs(mean)
            own = ahead[VALUE, to], ahead[TIME, to]
            _finish_line(layout, own, lost, gains, choice, costs.by_age, (cost, size), safety)
        for pad in range(padding.shape[1]):
            here[VALUE, padding[0, pad]] = here[VALUE, padding[1, pad]]
            here[TIME, padding[0, pad]] = here[TIME, padding[1, pad]]
