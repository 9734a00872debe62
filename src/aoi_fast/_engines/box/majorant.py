"""A backward pass that bounds the cost of a cycle from above, rounding included.

The box of states is cut into slices by the age of the slowest agent. A slice is a flat array with
one layer of padding past each other agent's cap, which stands for the states outside.
"""

from typing import NamedTuple

from aoi_fast._base.jit import Array, kernel
from aoi_fast._model.policies.lookup import Lookup, choose
from aoi_fast._model.slot import Links


class Cells(NamedTuple):
    """The decisions in each slice, and where its cells lead."""

    served: Array
    inside: Array
    older: int
    resets: Array
    slow: int


class Wall(NamedTuple):
    """The value of the states outside: scale · height^power + offset."""

    cell_heights: Array
    row_height: float
    scale: float
    power: int
    offset: float


@kernel
def decide_slice(
    lookup: Lookup,
    ages: Array,
    slow: int,
    row: int,
    out: Array,
) -> None:
    """Decide every cell of the slice in which the slow agent has the age `row`."""
    for cell in range(len(ages)):
        ages[cell, slow] = row
        out[cell] = choose(ages[cell], lookup)


@kernel
def majorise(
    cells: Cells,
    links: Links,
    rewards: tuple[Array, ...],
    mean: float,
    barrier: Wall,
    safety: float,
    first: Array,
    slices: Array,
) -> float:
    """Pass from the last slice down to the first, which ends up in `slices[0]`.

    Each state gets at least reward - mean + the mean value of its successor, where a success of
    the slow agent leads to `first`. A state outside has the value scale · height^power + offset.
    Returns the largest excess of a state inside over that.
    """
    served, inside, older, resets, slow = cells
    success, failure = links
    cell_rewards, row_rewards, agent_rewards = rewards
    cell_heights, row_height, scale, power, offset = barrier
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
