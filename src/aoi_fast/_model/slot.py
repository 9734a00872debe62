"""What one slot does: equation (1) of Schöffauer and Wunder.

    a_i ← 1 if agent i is served and succeeds, and otherwise a_i ← a_i + 1

This is for code that follows single states of plain links. Every other model is a `LocalChain`.
"""

import numpy as np

from aoi_fast._base.jit import Array, kernel

from .chain import Odds
from .network import Network

NOBODY = -1  # succeeded
NO_CAP = 1 << 62


def links_of(network: Network) -> Odds:
    """Return a network's links in float64."""
    return Odds(np.array(network.p, float), np.array([1 - p for p in network.p], float))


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
