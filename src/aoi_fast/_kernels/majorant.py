"""A backward sweep that bounds the cost of a cycle from above, rounding included.

The box of states is cut into slices by the age of the slowest agent. A slice is a flat array with
one layer of padding past each other agent's cap, which stands for the states outside.
"""

from .decide import choose
from .jit import Array, kernel


@kernel
def decide_slice(
    ranks: Array,
    decisions: Array,
    offsets: Array,
    limits: Array,
    ages: Array,
    slow: int,
    row: int,
    out: Array,
) -> None:
    """Decide every cell of the slice in which the slow agent has the age `row`."""
    for cell in range(len(ages)):
        ages[cell, slow] = row
        out[cell] = choose(ages[cell], ranks, decisions, offsets, limits)


@kernel
def majorise(
    served: Array,
    inside: Array,
    older: int,
    resets: Array,
    slow: int,
    success: Array,
    failure: Array,
    cell_rewards: Array,
    row_rewards: Array,
    agent_rewards: Array,
    mean: float,
    cell_heights: Array,
    row_height: float,
    scale: float,
    power: int,
    offset: float,
    safety: float,
    first: Array,
    slices: Array,
) -> float:
    """Sweep from the last slice down to the first, which ends up in `slices[0]`.

    Each state gets at least reward - mean + the mean value of its successor, where a success of
    the slow agent leads to `first`. A state outside has the value scale · height^power + offset.
    Returns the largest excess of a state inside over that.
    """
    excess = -offset
    for row in range(len(served), -1, -1):
        current, following = slices[row & 1], slices[1 - (row & 1)]
        for cell in range(len(inside)):
            wall = scale
            for _ in range(power):
                wall *= cell_heights[cell] + (row + 1) * row_height
            if row == len(served) or not inside[cell]:
                current[cell] = (wall + offset) * (1 + 1e-9)
                continue
            agent = served[row, cell]
            reset = first[cell + older] if agent == slow else following[resets[cell, agent]]
            reward = cell_rewards[cell] * row_rewards[row] * agent_rewards[agent]
            won, lost = success[agent] * reset, failure[agent] * following[cell + older]
            size = abs(reward) + abs(mean) + abs(won) + abs(lost)
            current[cell] = (reward - mean + won + lost) + safety * size
            excess = max(excess, current[cell] - (wall + offset) * (1 - 1e-9))
    return excess
