"""A short walk along the chain, whose counts show how the tails fall. No answer rests on it."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._engines.protocol import Job
from aoi_fast._model.chain import DELIVERED, FAILED, IDLE, Caps
from aoi_fast._model.network import chains_of
from aoi_fast._model.policies.base import decider_of
from aoi_fast._model.policies.decider import Decider, pick

from .axis import Edge, tabulate
from .grid import padded

_SEED = 0  # so that a job always gets the same caps
_SLOTS_PER_CALL = 1 << 14


class Visits(NamedTuple):
    """The slots that an agent spent at each age, and in each mode. Both stop at their caps."""

    by_age: Array  # [age − 1]
    by_mode: Array


class _Chains(NamedTuple):
    """The tables of the agents' axes."""

    success: Array  # [agent, state]
    after: Array  # [agent, state, outcome]
    reached: Array  # [agent, post-decision state, move]: the sum of the chances so far
    targets: Array  # [agent, post-decision state, move]


class _Walker(NamedTuple):
    posts: Array  # [agent]: its post-decision state
    places: Array  # [agent]: its place in the decider
    served: Array  # room for the agents that are served


def walk(job: Job, caps: list[Caps], slots: int) -> list[Visits]:
    """Follow the chain from its likeliest start, for about so many slots."""
    pairs = zip(chains_of(job.network), caps, strict=True)
    axes = [tabulate(chain, cap, Edge.STOPS) for chain, cap in pairs]
    states = [axis.states.states() for axis in axes]
    decider = decider_of(job.policy, job.network, states)
    count = len(axes)
    shape = count, max(len(axis.start) for axis in axes), max(a.chances.shape[1] for a in axes)
    chains = _Chains(
        padded([axis.odds[:, DELIVERED] for axis in axes], float),
        padded([axis.after for axis in axes], np.int64),
        np.ones(shape),
        np.zeros(shape, np.int64),
    )
    for agent, axis in enumerate(axes):
        posts, moves = axis.chances.shape
        chains.reached[agent, :posts, : moves - 1] = axis.chances.cumsum(axis=1)[:, :-1]
        chains.targets[agent, :posts, :moves] = axis.targets

    starts = np.array([axis.start.argmax() for axis in axes])
    walker = _Walker(starts, *np.zeros((2, count), np.int64))
    counts = np.zeros(chains.success.shape, np.int64)
    random = np.random.default_rng(_SEED)
    for first in range(0, slots, _SLOTS_PER_CALL):
        uniforms = random.random((_SLOTS_PER_CALL, count + 1 + count))
        compiled(_walk)(chains, decider, walker, first, uniforms, counts)
    return [
        Visits(np.bincount(ages - 1, own[: len(ages)]), np.bincount(modes, own[: len(ages)]))
        for (ages, modes), own in zip(states, counts, strict=True)
    ]


@kernel
def _walk(
    chains: _Chains, decider: Decider, walker: _Walker, first: int, uniforms: Array, counts: Array
) -> None:
    """A slot's uniforms are for each agent's move, for the lottery, and for each outcome."""
    posts, places, served = walker
    count = len(posts)
    for slot in range(len(uniforms)):
        for agent in range(count):
            move = 0
            while chains.reached[agent, posts[agent], move] <= uniforms[slot, agent]:
                move += 1
            state = chains.targets[agent, posts[agent], move]
            counts[agent, state] += 1
            places[agent] = decider.firsts[agent] + state
            posts[agent] = chains.after[agent, state, IDLE]
        for rank in range(pick(decider, places, first + slot, uniforms[slot, count], served)):
            agent = served[rank]
            state = places[agent] - decider.firsts[agent]
            succeeds = uniforms[slot, count + 1 + rank] < chains.success[agent, state]
            posts[agent] = chains.after[agent, state, DELIVERED if succeeds else FAILED]
