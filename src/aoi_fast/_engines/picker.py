"""A policy as arrays from which kernels pick the agents to serve, in any model."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np

from aoi_fast._base.jit import Array, kernel
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Job
from aoi_fast._model.agent import EMPTY, Local
from aoi_fast._model.network import agents_of, channels_of, has_arrivals, is_observed
from aoi_fast._model.policies.base import old_rule_of
from aoi_fast._model.policies.local import NO_MASKS
from aoi_fast._model.policies.open_loop import Draws, Schedule
from aoi_fast._model.policies.rule import OpenLoop
from aoi_fast._model.slot import NO_CAP, gain
from aoi_fast._numerics.operations import unsigned

BY_RANK, BY_TABLE, BY_SCHEDULE, BY_DRAW, BY_GAIN = range(5)
_FIRST_AGES, _FIRST_PACKETS = 64, 16
_BYTES_PER_RANK = 100
PACKETS, LINKS, BEST, CHOSEN = range(4)  # the rows of what `pick` works on


def odds_of(chance: Fraction) -> int:
    """Return the largest 63 random bits with which an event of this chance happens."""
    return math.ceil(chance * 2**63) - 1


class LocalPicker(NamedTuple):
    """What the arrays hold depends on the kind.

    BY_GAIN, BY_RANK      a `Choice` at `offsets[i] + 2·k + link`, where k is the gain, or numbers
                          the pairs of age and packet. `limits` has those ages' limits. `sets`
                          gives only the number of channels, by its width.
    BY_SCHEDULE, BY_DRAW  `sets` of agents, filled up with -1. A draw has its thresholds in `keys`.
    """

    kind: int
    keys: Array
    cells: Array
    masks: Array
    offsets: Array
    limits: Array
    sets: Array


_NONE, _NO_SETS = np.empty(0, np.int64), np.empty((0, 0), np.int64)
NO_PICKER = LocalPicker(BY_SCHEDULE, _NONE, _NONE, NO_MASKS, _NONE, _NO_SETS, _NO_SETS)


def _open_loop_picker(open_loop: OpenLoop, limits: Array) -> LocalPicker:
    if isinstance(open_loop, Draws):
        chances, sets = open_loop.patterns()
        kind, keys = BY_DRAW, np.array([*map(odds_of, itertools.accumulate(chances))], np.int64)
    else:
        kind, keys, sets = BY_SCHEDULE, _NONE, list(cast(Schedule, open_loop).slots)
    width = max(map(len, sets))
    filled = np.array([[*own, *[-1] * (width - len(own))] for own in sets], np.int64)
    return NO_PICKER._replace(
        kind=kind, keys=keys, limits=np.full_like(limits, NO_CAP), sets=filled
    )


def _picker_for(job: Job, limits: Array) -> LocalPicker:
    """Return a picker for each agent's ages up to `limits[0]`, and packets below `limits[1]`."""
    if job.open_loop:
        return _open_loop_picker(job.open_loop, limits)
    network, rule, states = job.network, old_rule_of(job.policy), []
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


def require_ranks(job: Job, count: float, oldest: int) -> None:
    """Refuse tables of too many indices."""
    work, advice = f"ranking ages up to {oldest:,}", "an agent may be starving"
    require_memory(_BYTES_PER_RANK * count, job.memory, work, advice, fixed=True)


def covering(job: Job, picker: LocalPicker | None, ages: Array, packets: Array) -> LocalPicker:
    """Return a picker that decides these ages and packets: the given one, or a larger one."""
    needed = np.array([ages, packets + 1])
    if picker is None:
        may_wait = job.network.buffer and has_arrivals(job.network)
        wanted = np.maximum(needed, [[_FIRST_AGES], [_FIRST_PACKETS if may_wait else 1]])
    elif (needed <= picker.limits).all():
        return picker
    else:  # ages rise together, so spare many rounds
        wanted = np.maximum(
            picker.limits, [2 * ages, np.where(needed[1] > picker.limits[1], 2 * needed[1], 1)]
        )
    by_gain = bool(job.open_loop) or old_rule_of(job.policy).reads_gain
    require_ranks(
        job, 2.0 * wanted[0] @ (np.ones(len(ages)) if by_gain else wanted[1] + 1), wanted[0].max()
    )
    return _picker_for(job, wanted)


@kernel
def pick(picker: LocalPicker, ages: Array, work: Array) -> int:
    """List the agents that a rule serves, and return their number, or -1 beyond the limits."""
    kind, keys, cells, masks, offsets, limits, sets = picker
    best, chosen, channels = work[BEST], work[CHOSEN], sets.shape[1]
    count = cell = 0
    in_table = len(masks) > 0
    for agent in range(len(ages)):
        age, packet = ages[agent], work[PACKETS, agent]
        if age > limits[0, agent] or packet >= limits[1, agent]:
            return -1
        own = (
            gain(age, packet) if kind == BY_GAIN else age * (limits[1, agent] + 1) + packet - EMPTY
        )
        at = unsigned(offsets[agent] + 2 * own + work[LINKS, agent])
        if in_table:
            cell, in_table = cell + cells[at], cells[at] >= 0
        key = keys[at]
        if key > (best[channels - 1] if count == channels else 0):
            place, count = min(count, channels - 1), min(count + 1, channels)
            while place and best[place - 1] < key:
                best[place], chosen[place], place = best[place - 1], chosen[place - 1], place - 1
            best[place], chosen[place] = key, agent
    if in_table:
        count = 0
        for agent in range(len(ages)):
            chosen[count] = agent
            count += masks[cell] >> agent & 1
    return count
