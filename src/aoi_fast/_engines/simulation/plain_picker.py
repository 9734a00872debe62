"""A policy of the plain model as arrays, from which `sample` picks an agent."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.picker import BY_DRAW, BY_RANK, BY_SCHEDULE, BY_TABLE, odds_of
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.open_loop import Draws, Schedule

_KEY_BITS = 62


class Picker(NamedTuple):
    """What `values` holds depends on the kind. The number of agents stands for nobody.

    BY_RANK      a key at `offsets[i] + age`, up to `limits[i]`. The largest is served, and its bits
                 in `mask` count the agents downward.
    BY_TABLE     the flat decisions, of the shape `limits`
    BY_SCHEDULE  the agent in each slot of the period
    BY_DRAW      the largest 63 random bits with which each agent, or an earlier one, is served
    """

    kind: int
    values: Array
    offsets: Array
    limits: Array
    mask: int


def picker_for(job: Job, ages: list[int]) -> Picker:
    """Return a picker that decides every state up to `ages`."""
    count, open_loop = job.network.size, job.open_loop
    zeros = np.zeros(count + 1, np.int64)
    if isinstance(open_loop, Schedule):
        served = [agents[0] if agents else count for agents in open_loop.slots]
        return Picker(BY_SCHEDULE, np.array(served, np.int64), zeros, zeros, 0)
    if isinstance(open_loop, Draws):
        odds = map(odds_of, [*itertools.accumulate(open_loop.rational), Fraction(1)])
        return Picker(BY_DRAW, np.array(list(odds), np.int64), zeros, zeros, 0)
    ranks, decisions, offsets, limits = job.rule.lookup(ages)
    if len(decisions):
        return Picker(BY_TABLE, decisions, zeros, limits, 0)
    bits = count.bit_length()
    if int(ranks.max()).bit_length() + bits > _KEY_BITS:
        ranks = np.unique(ranks, return_inverse=True)[1]
    mask = (1 << bits) - 1
    keys = ranks << bits | mask - np.repeat(np.arange(count), limits)
    return Picker(BY_RANK, keys, np.append(offsets - 1, 0), limits, mask)
