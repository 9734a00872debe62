"""What one slot does: equation (1) of Schöffauer and Wunder.

    a_i ← 1 if agent i is served and succeeds, and otherwise a_i ← a_i + 1

In the wider models an agent's local state also has its packet's age z and its link. After the
decision a served packet may be `delivered`; then all has `aged`, a packet may arrive, and the link
may switch. With a packet in every slot, z is 0 and this is the equation above.

Code that follows single states calls this. The recursion and the box move whole diagonals and
lines of states at once, and their tests compare them with the chain state by state.
"""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel

from .agent import EMPTY
from .network import Network

NOBODY = -1  # succeeded
NO_CAP = 1 << 62


class Links(NamedTuple):
    """Each agent's probabilities of success and of failure, both rounded from the exact one."""

    success: Array
    failure: Array


def links_of(network: Network) -> Links:
    """Return a network's links in float64."""
    return Links(np.array(network.p, float), np.array([1 - p for p in network.p], float))


@kernel
def step(ages: Array, winner: int, cap: int, out: Array) -> None:
    """Write the ages after a slot in which `winner` succeeded; `out` may be `ages`."""
    for agent in range(len(ages)):
        out[agent] = min(ages[agent] + 1, cap)
    if winner != NOBODY:
        out[winner] = 1


def step_all(states: Array, winners: Array | int) -> Array:
    """Return `step` for many states, one in each line."""
    won = np.arange(states.shape[1]) == np.reshape(winners, (-1, 1))
    return np.where(won, 1, states + 1)


@kernel
def gain(age: Number, packet: Number) -> Number:
    """Return the age that a success would remove, a − z, and 0 without a packet."""
    return (age - packet) * (packet != EMPTY)


@kernel
def delivered(packet: Number) -> tuple[Number, Number]:
    """Return the age and the packet right after a success."""
    return packet, EMPTY + 0 * packet


@kernel
def aged(age: Number, packet: Number, arrived: Number, buffer: Number) -> tuple[Number, Number]:
    """Return the age and the packet at the next decision. These work on arrays too."""
    kept = (packet != EMPTY) * buffer
    return age + 1, (EMPTY + kept * (packet + 1 - EMPTY)) * (1 - arrived)
