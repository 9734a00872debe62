"""The kernels of a Monte Carlo run, on the xoshiro256+ generator of Blackman and Vigna."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._engines.picker import BY_RANK, BY_SCHEDULE, BY_TABLE
from aoi_fast._numerics.operations import unsigned

from .plain_picker import Picker

LOST, WON = 0, 1
COUNT, AGE, SQUARE, COST = range(4)  # what is summed over the tries: 1, a, a² and Σ w·a
SLOT, AGENT, BEFORE, AFTER = range(4)  # a success, and the agent's age in that slot and the next
CLOCK, EVENTS = 0, 1


class Walker(NamedTuple):
    """A run in progress. `counters` has its clock, and the events that the last call noted."""

    generator: Array
    ages: Array
    counters: Array
    work: Array


@kernel
def draw(a: Number, b: Number, c: Number, d: Number) -> tuple[Number, ...]:
    """Return 63 random bits, and the generator's next state."""
    bits = np.int64((a + d) >> np.uint64(1))
    c, d = c ^ a, d ^ b
    turned = (d << np.uint64(45)) | (d >> np.uint64(19))
    return bits, a ^ d, b ^ c, c ^ (b << np.uint64(17)), turned


@kernel
def first_reaching(thresholds: Array, value: int) -> int:
    """Return the first place whose threshold is at least `value`; the last one always is."""
    low, size = 0, len(thresholds)
    while size > 1:
        half = size // 2
        low += half * (thresholds[unsigned(low + half - 1)] < value)
        size -= half
    return low


@kernel
def _largest_key(keys: Array, places: Array, count: int, now: int) -> int:
    """Two chains of comparisons are quicker than one, and than a vector's gather."""
    even, odd, agent = keys[unsigned(places[unsigned(count - 1)] + now)], 0, 1
    while agent < count:
        even = max(even, keys[unsigned(places[unsigned(agent - 1)] + now)])
        odd = max(odd, keys[unsigned(places[unsigned(agent)] + now)])
        agent += 2
    return max(even, odd)


@kernel
def sample(
    picker: Picker,
    odds: Array,
    weights: Array,
    steps: int,
    walker: Walker,
    tries: Array,
    events: Array,
) -> int:
    """Run up to `steps` slots, and return how many; fewer means that an age is past the ranks.

    An agent succeeds if 63 random bits are at most its `odds`. One more agent, which always fails,
    stands for an idle slot. Each try is added to `tries[agent, outcome]`, and each success is noted
    in `events` unless that is empty. An age is kept as its distance from the slot's number.
    """
    generator, ages, counters, work = walker
    kind, values, offsets, limits, mask = picker
    a, b, c, d = generator[0], generator[1], generator[2], generator[3]
    count, shifts, cost, growth = len(ages), work, 0.0, 0.0
    for agent in range(count):
        shifts[agent] = offsets[agent] + ages[agent]
        cost, growth = cost + weights[agent] * ages[agent], growth + weights[agent]
    slot, noted, place = 0, 0, counters[CLOCK] % len(values)
    while slot < steps:
        stop = steps
        for agent in range(count * (kind == BY_RANK)):
            stop = min(stop, offsets[agent] + limits[agent] + 1 - shifts[agent])
        if stop <= slot:
            break
        for now in range(slot, stop):
            if kind == BY_RANK:
                served = unsigned(mask - (_largest_key(values, shifts, count, now) & mask))
            elif kind == BY_TABLE:
                cell = 0
                for agent in range(count):
                    cell = cell * limits[agent] + min(shifts[agent] + now, limits[agent]) - 1
                served = unsigned(values[unsigned(cell)])
            elif kind == BY_SCHEDULE:
                served = unsigned(values[unsigned(place)])
                place = place + 1 if place + 1 < len(values) else 0
            else:
                bits, a, b, c, d = draw(a, b, c, d)
                served = unsigned(first_reaching(values, bits))
            bits, a, b, c, d = draw(a, b, c, d)
            age = shifts[served] + now - offsets[served]
            won = (bits - 1 - odds[served]) >> 63  # all ones, or 0; a branch would often be wrong
            shifts[served] -= age & won
            sums = tries[served, unsigned(-won)]
            sums[COUNT] += 1.0
            sums[AGE] += age
            sums[SQUARE] += float(age) * age
            sums[COST] += cost
            cost += growth - weights[served] * (age & won)
            if len(events):
                note(events, noted, now, served, age, 1)
                noted -= won
        slot = stop
    for agent in range(count):
        ages[agent] = shifts[agent] + slot - offsets[agent]
    generator[0], generator[1], generator[2], generator[3] = a, b, c, d
    counters[CLOCK], counters[EVENTS] = counters[CLOCK] + slot, noted
    return slot


@kernel
def note(events: Array, at: int, slot: int, agent: int, before: int, after: int) -> None:
    event = events[unsigned(at)]
    event[SLOT], event[AGENT], event[BEFORE], event[AFTER] = slot, agent, before, after


@kernel
def replay(ages: Array, events: Array, states: Array) -> None:
    """Write each agent's age in each slot, from the ages at the start and the events since."""
    for agent in range(len(ages)):
        states[agent, 0] = ages[agent]
    event = 0
    for slot in range(1, states.shape[1]):
        for agent in range(len(ages)):
            states[agent, slot] = states[agent, slot - 1] + 1
        while event < len(events) and events[event, SLOT] < slot:
            states[events[event, AGENT], slot] = events[event, AFTER]
            event += 1
