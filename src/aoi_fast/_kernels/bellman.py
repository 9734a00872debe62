"""The Bellman sweep: improve a policy and evaluate it over one cycle of the slowest agent.

States are cut into slices by that agent's age. Each slice depends only on the next one and on
the first, so one pass from the last slice to the first solves the whole cycle. A slice is a flat
array of lines along the last of the other agents, padded with a copy of each agent's last age.
"""

from .jit import Array, kernel

VALUE, TIME = 0, 1  # the least relative cost, and the mean slots left in the cycle under it


@kernel
def _try_agent(
    agent: int,
    p: float,
    won: Array,
    won_times: Array,
    lost: Array,
    lost_times: Array,
    gains: Array,
    times: Array,
    served: Array,
) -> None:
    for x in range(len(served)):
        gain = p * (won[x] - lost[x])
        better = gain < gains[x]
        times[x] = p * (won_times[x] - lost_times[x]) if better else times[x]
        served[x] = agent if better else served[x]
        gains[x] = gain if better else gains[x]


@kernel
def _finish_line(
    agent: int,
    p: float,
    won: float,
    won_time: float,
    lost: Array,
    lost_times: Array,
    gains: Array,
    times: Array,
    served: Array,
    costs: Array,
    cost: float,
    size: float,
    safety: float,
) -> None:
    """Try the line's own agent, whose success leads to one state, and add the costs."""
    for x in range(len(served)):
        gain = p * (won - lost[x])
        better = gain < gains[x]
        served[x] = agent if better else served[x]
        times[x] = 1 + lost_times[x] + (p * (won_time - lost_times[x]) if better else times[x])
        gain = gain if better else gains[x]
        # Lowering each value by its rounding error keeps the lower bound valid.
        margin = safety * (size + abs(costs[x]) + abs(lost[x]) + abs(gain))
        gains[x] = (cost + costs[x]) + (lost[x] + gain) - margin


@kernel
def improve(
    agents: Array,
    success: Array,
    line_starts: Array,
    line_resets: Array,
    older: int,
    padding: Array,
    row_costs: Array,
    line_costs: Array,
    last_costs: Array,
    cost_sizes: Array,
    mean: float,
    safety: float,
    first: Array,
    slices: Array,
    served: Array,
    start: int,
    stop: int,
) -> None:
    """Compute the slices stop - 1 down to `start`; slice r ends up in `slices[r & 1]`.

    `agents` and `success` list the slow agent, those that number the lines, and the last one.
    `line_resets[line, k]` is where a success of the k-th after the slow agent leads.
    """
    width, last = len(last_costs), len(agents) - 1
    for row in range(stop - 1, start - 1, -1):
        here, ahead = slices[row & 1], slices[1 - (row & 1)]
        for line in range(len(line_starts)):
            at, to = line_starts[line], line_starts[line] + older
            lost, lost_times = ahead[VALUE, to : to + width], ahead[TIME, to : to + width]
            gains, times = here[VALUE, at : at + width], here[TIME, at : at + width]
            choice, won = served[row, line], first[to : to + width]
            for x in range(width):
                gains[x] = success[0] * (won[x] - lost[x])
                times[x] = -success[0] * lost_times[x]
                choice[x] = agents[0]
            for k in range(1, last):
                to = line_resets[line, k - 1]
                won, won_times = ahead[VALUE, to : to + width], ahead[TIME, to : to + width]
                _try_agent(
                    agents[k], success[k], won, won_times, lost, lost_times, gains, times, choice
                )
            to = line_resets[line, last - 1]
            cost = row_costs[row] + line_costs[line] - mean
            size = abs(row_costs[row]) + cost_sizes[line] + abs(mean)
            _finish_line(
                agents[last],
                success[last],
                ahead[VALUE, to],
                ahead[TIME, to],
                lost,
                lost_times,
                gains,
                times,
                choice,
                last_costs,
                cost,
                size,
                safety,
            )
        for pad in range(padding.shape[1]):
            here[VALUE, padding[0, pad]] = here[VALUE, padding[1, pad]]
            here[TIME, padding[0, pad]] = here[TIME, padding[1, pad]]


@kernel
def make_causal(table: Array, shape: Array, strides: Array) -> int:
    """Change the flat table's decisions that the next older state does not keep.

    Returns the number of cells for which no causal decision was left.
    """
    failures = 0
    for cell in range(len(table) - 1, -1, -1):
        agent = table[cell]
        for _ in range(len(shape)):
            at_edge = cell // strides[agent] % shape[agent] == shape[agent] - 1
            if at_edge or table[cell + strides[agent]] == agent:
                table[cell] = agent
                break
            agent = (agent + 1) % len(shape)
        else:
            failures += 1
    return failures
