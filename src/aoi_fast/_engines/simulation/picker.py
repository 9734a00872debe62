"""A policy as arrays from which the sampling kernels pick agents."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._model.agent import EMPTY, Local
from aoi_fast._model.network import agents_of, channels_of, is_observed
from aoi_fast._model.policies.base import local_rule_of
from aoi_fast._model.policies.local import NO_MASKS
from aoi_fast._model.policies.open_loop import Draws, Schedule
from aoi_fast._model.policies.rule import OpenLoop
from aoi_fast._model.slot import NO_CAP

BY_RANK, BY_TABLE, BY_SCHEDULE, BY_DRAW, BY_GAIN = range(5)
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


def odds_of(chance: Fraction) -> int:
    """Return the largest 63 random bits with which an event of this chance happens."""
    return math.ceil(chance * 2**63) - 1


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


class LocalPicker(NamedTuple):
    """The same for the wider models.

    BY_GAIN, BY_RANK      a `Choice` at `offsets[i] + 2·k + link`, where k is the gain, or numbers
    the
                          pairs of age and packet. `limits` has those ages' limits. `sets` gives
                          only the number of channels, by its width.
    BY_SCHEDULE, BY_DRAW  `sets` of agents, filled up with -1. A draw has its thresholds in `keys`.
    """

    kind: int
    keys: Array
    cells: Array
    masks: Array
    offsets: Array
    limits: Array
    sets: Array


def _open_loop_picker(open_loop: OpenLoop, limits: Array) -> LocalPicker:
    none = np.empty(0, np.int64)
    if isinstance(open_loop, Draws):
        chances, sets = open_loop.patterns()
        kind, keys = BY_DRAW, np.array([*map(odds_of, itertools.accumulate(chances))], np.int64)
    else:
        kind, keys, sets = BY_SCHEDULE, none, list(cast(Schedule, open_loop).slots)
    width = max(map(len, sets))
    filled = np.array([[*own, *[-1] * (width - len(own))] for own in sets], np.int64)
    return LocalPicker(kind, keys, none, NO_MASKS, none, np.full_like(limits, NO_CAP), filled)


def local_picker_for(job: Job, limits: Array) -> LocalPicker:
    """Return a picker for each agent's ages up to `limits[0]`, and packets below `limits[1]`."""
    if job.open_loop:
        return _open_loop_picker(job.open_loop, limits)
    network, rule, states = job.network, local_rule_of(job.policy), []
    limits = np.array(
        [limits[0], np.full_like(limits[1], NO_CAP) if rule.reads_gain else limits[1]]
    )
    for agent, (ages, packets) in zip(agents_of(network), limits.T.tolist(), strict=True):
        age, packet, good = np.indices(
            (ages + 1, 1 if rule.reads_gain else packets + 1, 2)
        ).reshape(3, -1)
        packet += 0 if rule.reads_gain else EMPTY
        can_wait = packet < (age if agent.buffer else np.minimum(age, 1))
        seen = good if agent.to_bad and is_observed(network) else good | 1
        states.append(Local(np.maximum(age, 1), np.where(can_wait, packet, EMPTY), seen))
    keys, cells, masks = rule.choice(network, states)
    offsets, sets = np.cumsum([0, *map(len, keys)]), np.empty((0, channels_of(network)), np.int64)
    kind = BY_GAIN if rule.reads_gain else BY_RANK
    return LocalPicker(
        kind, np.concatenate(keys), np.concatenate(cells), masks, offsets, limits, sets
    )
