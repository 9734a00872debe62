"""Push masses along the chain's moves, a slot at a time, and find those moves as they are needed.

A state is a row of local states, each packed into one integer, and then the slot within a schedule.
"""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._engines.picker import CHOSEN, LINKS, PACKETS, LocalPicker, pick
from aoi_fast._model.agent import EMPTY
from aoi_fast._model.slot import aged, delivered
from aoi_fast._numerics.hashing import FREE, bucket_of, copy_row
from aoi_fast._numerics.operations import unsigned

SLOT, NEXT, STATES, MOVES, VISITED = range(5)  # the cursor
DONE, PAUSED, NEEDS_STATES, NEEDS_MOVES, NEEDS_AGES, NEEDS_RANKS = range(6)
SUCCESS, FAILURE, TO_GOOD, TO_BAD, ARRIVAL, NO_ARRIVAL = range(6)  # each for a bad and a good link
AGE_SHIFT = 32
NEGLIGIBLE = 1e-300  # a smaller mass would soon be subnormal
_MOST_OPTIONS = 8  # of one agent: its outcome, an arrival, and its link
_AGES = 4  # the row of `scratch` after those of `pick`


class Graph(NamedTuple):
    """The known states and their index; each one's range of moves; the moves; two slots' masses."""

    rows: Array
    buckets: Array
    spans: Array
    targets: Array
    chances: Array
    masses: Array
    cursor: Array


class Dynamics(NamedTuple):
    """The agents' chances. `shares` has a lone agent's chance of service in each slot.

    Past the first `free` states, one is followed only if its mass is above `threshold`.
    """

    odds: Array
    buffer: bool
    shares: Array
    threshold: float
    free: int


class Scratch(NamedTuple):
    """Room for a state's parts, each agent's next states and their chances, and a row."""

    parts: Array
    codes: Array
    chances: Array
    counts: Array
    row: Array


def new_scratch(count: int) -> Scratch:
    options, counts = (count, _MOST_OPTIONS), np.zeros((2, count), np.int64)
    parts, row = np.zeros((_AGES + 1, count), np.int64), np.zeros(count + 1, np.int64)
    return Scratch(parts, np.zeros(options, np.int64), np.zeros(options), counts, row)


def stuck_state(scratch: Scratch) -> tuple[Array, Array]:
    """Return the ages and packets of the state that the picker could not decide."""
    return scratch.parts[_AGES], scratch.parts[PACKETS]


@kernel
def packed(age: Number, packet: Number, good: Number) -> Number:
    return age << AGE_SHIFT | (packet - EMPTY) << 1 | good


@kernel
def propagate(
    graph: Graph,
    picker: LocalPicker,
    dynamics: Dynamics,
    scratch: Scratch,
    marginals: Array,
    dropped: Array,
    visits: int,
) -> int:
    """Go on from the cursor, for about so many visits of states, and say why it stopped."""
    rows, cursor, last = graph.rows, graph.cursor, len(marginals) - 1
    pause = cursor[VISITED] + visits
    while cursor[SLOT] <= last:
        slot, known = cursor[SLOT], cursor[STATES]
        now, tally = graph.masses[slot & 1], marginals[slot]
        _push_known(graph, tally, known)
        while cursor[NEXT] < known:  # it is new, or was not worth following so far
            state = cursor[NEXT]
            for agent in range(len(tally)):
                if rows[state, agent] >> AGE_SHIFT > tally.shape[1]:
                    return NEEDS_AGES
            least = dynamics.threshold * (cursor[STATES] >= dynamics.free)
            if slot < last and now[state] > max(least, NEGLIGIBLE):
                status = _find_moves(graph, picker, dynamics, scratch, state)
                if status != DONE:
                    return status
            else:
                for agent in range(len(tally)):
                    tally[agent, (rows[state, agent] >> AGE_SHIFT) - 1] += now[state]
                dropped[slot + 1] += now[state]
                now[state] = 0.0
            _push_known(graph, tally, known)
        cursor[SLOT], cursor[NEXT], cursor[VISITED] = slot + 1, 0, cursor[VISITED] + known
        if cursor[VISITED] > pause and slot < last:
            return PAUSED
    return DONE


@kernel
def _push_known(graph: Graph, tally: Array, end: int) -> None:
    """Pass on the masses from the cursor on, and stop it at a state that needs more care."""
    rows, _, spans, targets, chances, masses, cursor = graph
    now, following = masses[cursor[SLOT] & 1], masses[1 - (cursor[SLOT] & 1)]
    for state in range(unsigned(cursor[NEXT]), unsigned(end)):
        mass, stop = now[state], spans[state, 1]
        if mass == 0:
            continue
        if mass <= NEGLIGIBLE or stop <= 0:
            cursor[NEXT] = state
            return
        now[state] = 0.0
        for agent in range(unsigned(len(tally))):
            tally[agent, unsigned((rows[state, agent] >> AGE_SHIFT) - 1)] += mass
        for move in range(unsigned(spans[state, 0]), unsigned(stop)):
            following[targets[move]] += mass * chances[move]
    cursor[NEXT] = end


@kernel
def _list_options(dynamics: Dynamics, scratch: Scratch, agent: int, share: float) -> int:
    """List an agent's next local states, given its chance to be served, and return their number."""
    parts, odds, count = scratch.parts, dynamics.odds[agent], 0
    age, packet, link = parts[_AGES, agent], parts[PACKETS, agent], parts[LINKS, agent]
    share *= packet != EMPTY
    for won in range(2):
        outcome = share * odds[SUCCESS, link] if won else 1 - share + share * odds[FAILURE, link]
        rest = delivered(packet) if won else (age, packet)
        for arrived in range(2 * (outcome > 0)):
            for good in range(2):
                chance = (
                    odds[ARRIVAL if arrived else NO_ARRIVAL, 0]
                    * odds[TO_GOOD if good else TO_BAD, link]
                )
                if chance > 0:
                    older, kept = aged(rest[0], rest[1], arrived, dynamics.buffer)
                    scratch.codes[agent, count] = packed(older, kept, good)
                    scratch.chances[agent, count], count = outcome * chance, count + 1
    return count


@kernel
def _find_moves(
    graph: Graph, picker: LocalPicker, dynamics: Dynamics, scratch: Scratch, state: int
) -> int:
    """Add all combinations of the agents' next local states."""
    parts, row, cursor, own = scratch.parts, scratch.row, graph.cursor, graph.rows[state]
    counts, digits, count = scratch.counts[0], scratch.counts[1], len(row) - 1
    for agent in range(count):
        parts[_AGES, agent], parts[LINKS, agent] = own[agent] >> AGE_SHIFT, own[agent] & 1
        parts[PACKETS, agent] = (own[agent] >> 1 & (1 << AGE_SHIFT - 1) - 1) + EMPTY
        digits[agent] = 0
    period = len(dynamics.shares)
    served = 0 if period else pick(picker, parts[_AGES], parts)
    if served < 0:
        return NEEDS_RANKS
    for agent in parts[CHOSEN, :served]:
        digits[agent] = 1
    total = 1.0
    for agent in range(count):
        share = dynamics.shares[own[count]] if period else float(digits[agent])
        counts[agent], digits[agent] = _list_options(dynamics, scratch, agent, share), 0
        total *= counts[agent]
    if cursor[STATES] + total > len(graph.rows):
        return NEEDS_STATES
    if cursor[MOVES] + total > len(graph.targets):
        return NEEDS_MOVES
    row[count], first = own[count] + 1 if own[count] + 1 < period else 0, cursor[MOVES]
    for move in range(first, first + int(total)):
        chance, carry = 1.0, 1
        for agent in range(count):
            digit = digits[agent]
            row[agent], chance = scratch.codes[agent, digit], chance * scratch.chances[agent, digit]
            digits[agent] = digit + carry if digit + carry < counts[agent] else 0
            carry &= digits[agent] == 0
        bucket = bucket_of(graph.buckets, graph.rows, row)
        if graph.buckets[bucket] == FREE:
            graph.buckets[bucket] = cursor[STATES]
            copy_row(row, graph.rows[cursor[STATES]])
            cursor[STATES] += 1
        graph.targets[move], graph.chances[move] = graph.buckets[bucket], chance
    graph.spans[state, 0], graph.spans[state, 1] = first, first + int(total)
    cursor[MOVES] += int(total)
    return DONE
