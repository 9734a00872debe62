"""A forward pass: the transpose of `backward`. Mass in a rest outside is lost."""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._numerics.operations import unsigned

from .space import (
    FAILURE,
    FAN,
    LOST,
    RESTS,
    SLOW,
    STATES,
    SUCCESS,
    WON,
    Chain,
    Space,
    Work,
    add_multiple,
    outcome,
    padded,
    run_end,
    set_multiple,
    state_on,
)

SERVED, SUCCEEDED, AGE_AT_SUCCESS = range(3)


class Tally(NamedTuple):
    """What a pass sums: the mass by all ages, and three sums for each axis.

    `places` has each axis's part of a state's place in `by_ages`, and `ages` its age.
    """

    by_ages: Array
    by_axis: Array
    places: Array
    ages: Array


def new_tally(space: Space) -> Tally:
    """Return an empty tally, whose ages have the agents in their own order."""
    caps = [layout.ages for layout in space.layouts]
    strides = space.by_axis([math.prod(caps[agent + 1 :]) for agent in range(len(caps))], 0)
    ages = padded([axis.states.age for axis in space.axes], np.int64)
    places = (ages - 1) * np.array(strides)[:, None]
    return Tally(np.zeros(math.prod(caps)), np.zeros((len(ages), 3)), places, ages)


_NO_TALLY = Tally(np.empty(0), np.empty((0, 3)), *np.empty((2, 0, 0), np.int64))


class Forward:
    """Follows the masses on the entries through one cycle."""

    def __init__(self, space: Space) -> None:
        self._space, self._work = space, space.new_work()

    def __call__(self, masses: Array, tally: Tally = _NO_TALLY) -> tuple[Array, float]:
        """Return the masses that the cycle brings to the entries, and the mass that is lost."""
        space, image, lost = self._space, np.zeros(masses.shape), 0.0
        walls = space.axes[SLOW].outside, space.outside
        for ages in space.age_ranges("settling the distribution"):
            lost += compiled(_sweep)(
                space.chain, space.decisions, walls, ages, masses, image, self._work, tally
            )
        return image, lost


@kernel
def _sweep(
    chain: Chain,
    decisions: Array,
    walls: tuple[Array, Array],
    ages: tuple[int, int],
    masses: Array,
    image: Array,
    work: Work,
    tally: Tally,
) -> float:
    starts, (slow_outside, outside), lost = chain.starts, walls, 0.0
    for age in range(ages[0], ages[1]):
        first_rest = starts[age, RESTS]
        for rest in range(first_rest, starts[age + 1, RESTS]):
            entry = chain.entries[rest]
            set_multiple(work.rests[rest - first_rest], masses[max(entry, 0)], 1.0 * (entry >= 0))
        for state in range(starts[age, STATES], starts[age + 1, STATES]):
            sheet = work.states[state - starts[age, STATES]]
            failed = work.rests[chain.outcomes[SLOW, LOST, state] - first_rest]
            won = image[max(chain.entries[chain.outcomes[SLOW, WON, state]], 0)]
            _spread_outcomes(chain, decisions[state], state, sheet, (failed, won), work)
            if len(tally.by_ages):
                _count(chain, decisions[state], state, sheet, tally)
        for state in range(starts[age + 2, STATES] - starts[age + 1, STATES]):
            work.states[state, :] = 0.0
        for rest in range(first_rest, starts[age + 1, RESTS]):
            sheet, is_out = work.rests[rest - first_rest], slow_outside[rest]
            for cell in range(len(sheet)):
                if is_out or outside[cell]:
                    lost, sheet[cell] = lost + sheet[cell], 0.0
            if not is_out:
                spread_nature(chain, sheet, work)
                spread = work.spare[(len(chain.sizes) - 1) & 1]
                for move in range(chain.sizes[SLOW, FAN]):
                    target = work.states[chain.targets[SLOW, move, rest] - starts[age + 1, STATES]]
                    add_multiple(target, spread, chain.chances[SLOW, move, rest])
    return lost


@kernel
def spread_nature(chain: Chain, source: Array, work: Work) -> None:
    """Move a sheet of rests to a spare one of states, on all axes but the slow one."""
    sizes, blocks, inner = chain.sizes, 1, len(source)
    for axis in range(1, len(sizes)):
        states, rests, target = sizes[axis, STATES], sizes[axis, RESTS], work.spare[axis & 1]
        inner //= rests
        target[: blocks * states * inner] = 0.0
        for block in range(blocks):
            before, after = source[block * rests * inner :], target[block * states * inner :]
            for move in range(sizes[axis, FAN]):
                targets, chances = chain.targets[axis, move], chain.chances[axis, move]
                if inner == 1:
                    for own in range(rests):
                        after[targets[own]] += chances[own] * before[own]
                    continue
                for own in range(rests):
                    at = targets[own] * inner
                    add_multiple(after[at : at + inner], before[own * inner :], chances[own])
        source, blocks = target, blocks * states


@kernel
def _spread_outcomes(
    chain: Chain,
    decisions: Array,
    state: int,
    sheet: Array,
    sheets: tuple[Array, Array],
    work: Work,
) -> None:
    """Add a sheet of states to the slow agent's sheets of rests after a loss and after a win."""
    last = len(chain.sizes) - 1
    width, length, others = chain.sizes[last, STATES], chain.sizes[last, RESTS], (1 << last) - 1
    rests, odds, stamps, in_use = (
        chain.outcomes[last],
        chain.odds[last],
        work.stamps[0],
        work.stamps[1],
    )
    stamps[:] = -1
    for line in range(len(chain.lines)):
        row, chosen, count = sheet[line * width :], decisions[line * width :], 0
        start = 0
        while start < width:
            served, stop = chosen[start] & others, run_end(chosen, start, width)
            mixed = work.mixed[served]
            if stamps[served] != line:
                stamps[served], in_use[count], count = line, served, count + 1
                mixed[:] = 0.0
            if chosen[start] > others:
                for x in range(unsigned(start), unsigned(stop)):
                    mixed[rests[LOST, x]] += odds[FAILURE, x] * row[x]
                    mixed[rests[WON, x]] += odds[SUCCESS, x] * row[x]
            else:
                for x in range(unsigned(start), unsigned(stop)):
                    mixed[rests[LOST, x]] += row[x]
            start = stop
        for subset in in_use[:count]:
            winners = subset
            while winners >= 0:
                chance, offset = outcome(chain, state, line, subset, winners)
                target = sheets[1] if winners >> SLOW & 1 else sheets[0]
                add_multiple(target[offset : offset + length], work.mixed[subset], chance)
                winners = (winners - 1) & subset if winners else -1


@kernel
def _count(chain: Chain, decisions: Array, state: int, sheet: Array, tally: Tally) -> None:
    last = len(chain.sizes) - 1
    width = chain.sizes[last, STATES]
    for line in range(len(chain.lines)):
        row, chosen, place = sheet[line * width :], decisions[line * width :], 0
        for axis in range(last):
            own, served = state_on(chain, axis, state, line), 0.0
            for x in range(width):
                served += row[x] * (chosen[x] >> axis & 1)
            succeeded = served * chain.odds[axis, SUCCESS, own]
            _add_sums(tally.by_axis[axis], served, succeeded, succeeded * tally.ages[axis, own])
            place += tally.places[axis, own]
        served = succeeded = aged = 0.0
        for x in range(width):
            tally.by_ages[place + tally.places[last, x]] += row[x]
            mass = row[x] * (chosen[x] >> last)
            won = mass * chain.odds[last, SUCCESS, x]
            served, succeeded, aged = (
                served + mass,
                succeeded + won,
                aged + won * tally.ages[last, x],
            )
        _add_sums(tally.by_axis[last], served, succeeded, aged)


@kernel
def _add_sums(sums: Array, served: float, succeeded: float, aged: float) -> None:
    sums[SERVED] += served
    sums[SUCCEEDED] += succeeded
    sums[AGE_AT_SUCCESS] += aged
