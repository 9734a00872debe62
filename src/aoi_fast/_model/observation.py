"""What a user's function or a learning agent sees of a state: an array of integers.

each agent's age;  with arrivals, each packet's age or −1;  if bursts are observed, 1 for each
good link and 0 for each bad one
"""

import numpy as np

from aoi_fast._base.jit import Array

from .agent import EMPTY, GOOD, link_of, packet_of
from .chain import States
from .network import Network, is_observed


def observations_of(network: Network, states: States) -> Array:
    """Turn joint states, as arrays [..., agent], into observations [..., entry]."""
    parts = [states.age]
    if network.arrivals is not None:
        parts.append(packet_of(states.mode))
    if is_observed(network):
        parts.append(link_of(states.mode) == GOOD)
    return np.concatenate(parts, axis=-1, dtype=np.int64)


def observation_bounds(network: Network, oldest: int) -> tuple[Array, Array]:
    """Return the least and the largest value of each entry, while no age is above `oldest`."""
    bounds = [(1, oldest)] * network.size
    for rate in network.arrivals or ():
        bounds.append((EMPTY, oldest - 1 if network.buffer else 0) if rate < 1 else (0, 0))
    if is_observed(network):
        bounds += [(0, 1)] * network.size
    low, high = np.array(bounds, np.int64).T
    return low, high
