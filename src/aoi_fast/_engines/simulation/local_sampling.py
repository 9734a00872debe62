"""A Monte Carlo run in the wider models, which follows each agent's local state."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, kernel
from aoi_fast._engines.picker import (
    BY_DRAW,
    BY_SCHEDULE,
    CHOSEN,
    LINKS,
    PACKETS,
    LocalPicker,
    odds_of,
    pick,
)
from aoi_fast._model.agent import EMPTY
from aoi_fast._model.network import Network, agents_of
from aoi_fast._model.slot import aged, delivered, gain

from .sampling import AGE, CLOCK, COST, COUNT, EVENTS, SQUARE, Walker, draw, first_reaching, note

# After LOST and WON, `tries` has these rows: Σ (outcome − its chance)·g for three kinds of luck,
# and the plain sums over all slots.
SERVICE, ARRIVAL, SWITCH, ALWAYS = range(2, 6)
ROWS = 6
_SUCCEEDS, _IS_GOOD, _ARRIVES = range(3)


class Dice(NamedTuple):
    """By agent, event and link: the `odds_of` that event, and its chance."""

    odds: Array
    chances: Array
    weights: Array
    buffer: bool
    has_arrivals: bool
    has_bursts: bool


def dice_for(network: Network) -> Dice:
    agents = agents_of(network)
    chances = np.array(
        [[(a.p_bad, a.p), (a.to_good, 1 - a.to_bad), (a.arrival,) * 2] for a in agents]
    )
    return Dice(
        np.frompyfunc(odds_of, 1, 1)(chances).astype(np.int64),
        chances.astype(float),
        np.array(network.weights, float),
        network.buffer,
        any(agent.arrival < 1 for agent in agents),
        any(agent.to_bad for agent in agents),
    )


def first_work(network: Network, random: np.random.Generator) -> Array:
    """Draw the first slot's packets, and links from their long-run law."""
    chances = np.array([(agent.arrival, agent.good_share) for agent in agents_of(network)], float)
    arrived, good = (random.random(chances.shape) < chances).T
    return np.array([np.where(arrived, 0, EMPTY), good, good, good], np.int64)


@kernel
def _add(sums: Array, factor: float, age: float, cost: float) -> None:
    sums[COUNT] += factor
    sums[AGE] += factor * age
    sums[SQUARE] += factor * age * age
    sums[COST] += factor * cost


@kernel
def sample_local(
    picker: LocalPicker, dice: Dice, steps: int, walker: Walker, tries: Array, events: Array
) -> int:
    """Do as `sample` does, for any model."""
    generator, ages, counters, work = walker
    odds, chances, packets, links = dice.odds, dice.chances, work[PACKETS], work[LINKS]
    a, b, c, d = generator[0], generator[1], generator[2], generator[3]
    slot = noted = 0
    while slot < steps:
        chosen, count = work[CHOSEN], picker.sets.shape[1]
        if picker.kind == BY_SCHEDULE:
            chosen = picker.sets[(counters[CLOCK] + slot) % len(picker.sets)]
        elif picker.kind == BY_DRAW:
            bits, a, b, c, d = draw(a, b, c, d)
            chosen = picker.sets[first_reaching(picker.keys, bits)]
        else:
            count = pick(picker, ages, work)
        if count < 0:
            break
        cost = 0.0
        for agent in range(len(ages)):
            cost += dice.weights[agent] * ages[agent]
            tries[agent, ALWAYS, AGE] += ages[agent]
        for agent in chosen[:count]:
            if agent < 0:
                break
            bits, a, b, c, d = draw(a, b, c, d)
            age, packet, link = ages[agent], packets[agent], links[agent]
            won = (bits <= odds[agent, _SUCCEEDS, link]) & (packet != EMPTY)
            _add(tries[agent, int(won)], 1.0, age, cost)
            luck = won - chances[agent, _SUCCEEDS, link] * (packet != EMPTY)
            _add(tries[agent, SERVICE], luck, gain(age, packet), cost)
            if won:
                ages[agent], packets[agent] = delivered(packet)
                if len(events):
                    note(events, noted, slot, agent, age, ages[agent] + 1)
                    noted += 1
        for agent in range(len(ages)):
            age, packet, link, arrived = ages[agent], packets[agent], links[agent], 1
            if dice.has_arrivals:
                bits, a, b, c, d = draw(a, b, c, d)
                arrived = int(bits <= odds[agent, _ARRIVES, 0])
                fresher = age + 1 - gain(age, packet) * dice.buffer
                _add(tries[agent, ARRIVAL], arrived - chances[agent, _ARRIVES, 0], fresher, cost)
            if dice.has_bursts:
                bits, a, b, c, d = draw(a, b, c, d)
                links[agent] = bits <= odds[agent, _IS_GOOD, link]
                _add(tries[agent, SWITCH], links[agent] - chances[agent, _IS_GOOD, link], age, cost)
            ages[agent], packets[agent] = aged(age, packet, arrived, dice.buffer)
        slot += 1
    generator[0], generator[1], generator[2], generator[3] = a, b, c, d
    counters[CLOCK], counters[EVENTS] = counters[CLOCK] + slot, noted
    return slot
