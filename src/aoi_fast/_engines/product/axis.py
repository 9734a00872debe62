"""One agent's local chain, as tables.

A slot has two halves. The decision leads from a *state* to a *rest*: the agent's local state after
its outcome, in which an age may be 0. Nature then leads from the rest to a few next states.
"""

import itertools
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.agent import EMPTY, Agent, Layout, Local
from aoi_fast._model.policies.open_loop import Draws, Schedule
from aoi_fast._model.policies.rule import OpenLoop
from aoi_fast._model.slot import aged, delivered, gain


class Axis(NamedTuple):
    """States and rests, at first in the order of their ages, and the moves between them.

    A rest is `outside` if a next state can be beyond the layout; its `targets` then stop at the
    edge. `first` is the distribution of the rests before the first slot.
    """

    states: Local
    lost: Array
    won: Array
    success: Array
    failure: Array
    rests: Local
    outside: Array
    targets: Array
    chances: Array
    first: Array


def agent_axis(agent: Agent, layout: Layout) -> Axis:
    """Tabulate `slot` for an agent."""
    age, packet, good = states = layout.states()
    has_packet, width = packet != EMPTY, layout.packets + 1
    waiting = packet if agent.buffer else np.full(len(age), EMPTY)
    after = np.where(has_packet, delivered(packet), (age, waiting))
    codes = [(a * width + z - EMPTY) * 2 + good for a, z in ((age, waiting), after)]
    known, places = np.unique(np.concatenate(codes), return_inverse=True)
    rests = Local(known // (2 * width), known // 2 % width + EMPTY, known % 2)

    arrivals = [(1, agent.arrival), (0, 1 - agent.arrival)][: 1 + layout.can_be_empty]
    stays, targets, chances = (1 - agent.to_good, 1 - agent.to_bad), [], []
    outside = np.zeros(len(known), bool)
    for (arrived, chance), switches in itertools.product(arrivals, range(layout.links)):
        older, kept = aged(rests.age, rests.packet, arrived, agent.buffer)
        outside |= (older > layout.ages) | (kept >= layout.packets)
        edge = np.minimum(older, layout.ages), np.minimum(kept, layout.packets - 1)
        targets.append(layout.numbers(Local(*edge, rests.good ^ switches)))
        chances.append(
            np.array([chance * abs(switches - stay) for stay in stays], float)[rests.good]
        )

    links = np.array([[0, 0, agent.p_bad, agent.p], [1, 1, 1 - agent.p_bad, 1 - agent.p]], float)
    success, failure = links[:, 2 * has_packet + good]
    first = np.array([1 - agent.good_share, agent.good_share], float)[rests.good] * (rests.age == 0)
    lost, won = places.reshape(2, -1)
    moves = np.transpose(targets), np.transpose(chances)
    return Axis(states, lost, won, success, failure, rests, outside, *moves, first)


def clock_axis(open_loop: OpenLoop | None) -> tuple[Axis, list[tuple[int, ...]]]:
    """Return the chain of an open-loop policy's own state, and whom each state serves."""
    sets: list[tuple[int, ...]] = [()]
    targets, chances = np.zeros((1, 1), np.int64), np.ones((1, 1))
    if isinstance(open_loop, Schedule):
        sets = list(open_loop.slots)
        targets, chances = np.arange(len(sets))[:, None], np.ones((len(sets), 1))
    elif isinstance(open_loop, Draws):
        odds, sets = open_loop.patterns()
        targets, chances = np.arange(len(sets))[None], np.array([odds], float)
    following, never = (np.arange(len(sets)) + 1) % len(targets), np.zeros(len(sets))
    states, rests = (Local(*np.ones((3, size), np.int64)) for size in (len(sets), len(targets)))
    first = 1.0 * (np.arange(len(targets)) == 0)
    return Axis(
        states, following, following, never, never + 1, rests, first < 0, targets, chances, first
    ), sets


def in_order_of_urgency(axis: Axis, observed: bool) -> tuple[Axis, Array]:
    """Sort the states so that the decisions along them have few runs; return their places."""
    age, packet, good = axis.states
    order = np.lexsort((gain(age, packet), good * observed))
    places = np.argsort(order)
    states = Local(*(part[order] for part in axis.states))
    moved = {name: getattr(axis, name)[order] for name in ("lost", "won", "success", "failure")}
    return axis._replace(states=states, targets=places[axis.targets], **moved), places
