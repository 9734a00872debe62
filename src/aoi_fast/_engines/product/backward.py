"""A backward pass: from values on the entries to those of all rests, one age at a time.

    value(rest) = Σ chance·(reward(state) + Σ odds·value(next rest))

over nature's moves to a state, and then over the outcomes of the agents that it serves.
"""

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
    run_end,
    set_multiple,
    state_on,
)

ADDED, FACTOR, BONUS = range(3)
NO_ACTIONS = np.empty(0, np.uint8)


class Rewards(NamedTuple):
    """A reward is `constant` + Σ ADDED + Π FACTOR over all axes, + Σ BONUS over those served."""

    tables: Array
    constant: float


class Wall(NamedTuple):
    """The value of a rest outside: `heights[slow rest] + sheets[its link, cell]`.

    Every other value is raised by `margin` times its size, and checked against `ceiling` times the
    wall. With no `sheets`, ages stop at their caps, but the slow agent's goes back to 0 from there.
    """

    heights: Array
    sheets: Array
    links: Array
    outside: Array
    slow_outside: Array
    ceiling: float
    margin: float


def roundings_per_slot(space: Space, channels: int) -> int:
    """Count the roundings from one rest's value to that of the rest before."""
    outcomes = 2 * channels + 2**channels  # the odds and their product, and the sum over them
    last_axis = 5  # its odds, a product and a sum; then the bonus and the reward
    return outcomes + last_axis + int((space.chain.sizes[:, FAN] + 1).sum())


class Backward:
    """Passes with given decisions; or with the best of some `actions`, which it writes there."""

    def __init__(self, space: Space, decisions: Array) -> None:
        self._space, self._decisions, self._work = space, decisions, space.new_work()

    def __call__(
        self, values: Array, rewards: Rewards, wall: Wall, actions: Array = NO_ACTIONS
    ) -> tuple[Array, bool]:
        """Return the entries' new values, and whether all values inside are below the wall."""
        image, below, top = np.empty_like(values), True, self._space.last_age
        for start, stop in self._space.age_ranges("bounding the mean"):
            policy, ages = (self._decisions, actions), (top - start, top - stop)
            below &= compiled(_sweep)(
                self._space.chain, policy, rewards, wall, ages, values, image, self._work
            )
        return image, below


@kernel
def _sweep(
    chain: Chain,
    policy: tuple[Array, Array],
    rewards: Rewards,
    wall: Wall,
    ages: tuple[int, int],
    values: Array,
    image: Array,
    work: Work,
) -> bool:
    starts, below = chain.starts, True
    for age in range(ages[0], ages[1], -1):
        is_last = age == len(starts) - 3
        for rest in range(starts[age, RESTS], starts[age + 1, RESTS]):
            sheet = work.rests[rest - starts[age, RESTS]]
            if not is_last:
                _expect_nature(chain, rest, starts[age + 1, STATES], work, sheet)
            if len(wall.sheets):
                below &= _apply_wall(wall, rest, sheet)
            elif is_last:  # the rests of age 0 come first, by their link
                set_multiple(sheet, values[min(wall.links[rest], starts[1, RESTS] - 1)], 1.0)
            else:
                for cell in range(len(sheet)):
                    sheet[cell] += wall.margin * abs(sheet[cell])
            if chain.entries[rest] >= 0:
                set_multiple(image[chain.entries[rest]], sheet, 1.0)
        for state in range(starts[age, STATES], starts[age + 1, STATES]):
            lost = work.rests[chain.outcomes[SLOW, LOST, state] - starts[age, RESTS]]
            won = values[max(chain.entries[chain.outcomes[SLOW, WON, state]], 0)]
            out = work.states[state - starts[age, STATES]]
            _expect_outcomes(chain, policy, rewards, state, (lost, won), work, out)
    return below


@kernel
def _apply_wall(wall: Wall, rest: int, sheet: Array) -> bool:
    height, heights, outside = wall.heights[rest], wall.sheets[wall.links[rest]], wall.outside
    is_out, ceiling, margin, above = wall.slow_outside[rest], wall.ceiling, wall.margin, 0
    for cell in range(len(sheet)):
        top, value = height + heights[cell], sheet[cell] + margin * abs(sheet[cell])
        beyond = is_out | outside[cell]
        above += (not beyond) & (not value <= ceiling * top)
        sheet[cell] = top if beyond else value
    return above == 0


@kernel
def _expect_nature(chain: Chain, rest: int, first_state: int, work: Work, out: Array) -> None:
    """Nature moves each agent on its own, so its expectation is taken one axis after another."""
    sizes, last = chain.sizes, len(chain.sizes) - 1
    source = work.states[chain.targets[SLOW, 0, rest] - first_state]
    if sizes[SLOW, FAN] > 1:
        mixed = work.spare[0, : len(source)]
        set_multiple(mixed, source, chain.chances[SLOW, 0, rest])
        for move in range(1, sizes[SLOW, FAN]):
            other = work.states[chain.targets[SLOW, move, rest] - first_state]
            add_multiple(mixed, other, chain.chances[SLOW, move, rest])
        source = mixed
    blocks, inner = 1, len(source)
    for axis in range(1, last):
        states, rests, target = sizes[axis, STATES], sizes[axis, RESTS], work.spare[axis & 1]
        inner //= states
        for block in range(blocks):
            for own in range(rests):
                at = (block * rests + own) * inner
                for move in range(sizes[axis, FAN]):
                    part = source[(block * states + chain.targets[axis, move, own]) * inner :]
                    if move:
                        add_multiple(target[at : at + inner], part, chain.chances[axis, move, own])
                    else:
                        set_multiple(target[at : at + inner], part, chain.chances[axis, move, own])
        source, blocks = target, blocks * rests
    states, rests = sizes[last, STATES], sizes[last, RESTS]
    targets, chances, is_odd = chain.targets[last], chain.chances[last], sizes[last, FAN] & 1
    for block in range(blocks):
        line, row = source[block * states :], out[block * rests :]
        for own in range(rests * is_odd):
            row[own] = chances[0, own] * line[targets[0, own]]
        for own in range(rests * (1 - is_odd)):
            row[own] = (
                chances[0, own] * line[targets[0, own]] + chances[1, own] * line[targets[1, own]]
            )
        for move in range(2 - is_odd, sizes[last, FAN]):
            for own in range(rests):
                row[own] += chances[move, own] * line[targets[move, own]]


@kernel
def _mix(
    chain: Chain,
    rewards: Rewards,
    place: tuple[int, int],
    served: int,
    sheets: tuple[Array, Array],
    out: Array,
) -> None:
    """Average the lines of rests over the outcomes of some axes before the last."""
    (state, line), bonus, winners = place, 0.0, served
    for axis in range(len(chain.sizes) - 1):
        bonus += (served >> axis & 1) * rewards.tables[
            axis, BONUS, state_on(chain, axis, state, line)
        ]
    for own in range(len(out)):
        out[own] = bonus
    while winners >= 0:
        chance, offset = outcome(chain, state, line, served, winners)
        if chance:
            add_multiple(out, (sheets[1] if winners >> SLOW & 1 else sheets[0])[offset:], chance)
        winners = (winners - 1) & served if winners else -1


@kernel
def _expect_outcomes(
    chain: Chain,
    policy: tuple[Array, Array],
    rewards: Rewards,
    state: int,
    sheets: tuple[Array, Array],
    work: Work,
    out: Array,
) -> None:
    """Write a sheet of states' values, from the slow agent's sheets after a loss and a win."""
    decisions, actions = policy
    last = len(chain.sizes) - 1
    width, others = chain.sizes[last, STATES], (1 << last) - 1
    rests, odds, own, stamps = (
        chain.outcomes[last],
        chain.odds[last],
        rewards.tables[last],
        work.stamps[0],
    )
    stamps[:] = -1
    for line in range(len(chain.lines)):
        added, factor = rewards.constant, 1.0
        for axis in range(last):
            at = state_on(chain, axis, state, line)
            added, factor = (
                added + rewards.tables[axis, ADDED, at],
                factor * rewards.tables[axis, FACTOR, at],
            )
        row, chosen = out[line * width : (line + 1) * width], decisions[state, line * width :]
        start = action = 0
        while start < width:  # a run of equal decisions, or the whole line for each action
            served = actions[action] if len(actions) else chosen[start]
            stop = width if len(actions) else run_end(chosen, start, width)
            mixed = work.mixed[served & others]
            if stamps[served & others] != line:
                stamps[served & others] = line
                _mix(chain, rewards, (state, line), served & others, sheets, mixed)
            target = work.spare[0] if action else row
            if served > others:
                for x in range(unsigned(start), unsigned(stop)):
                    tried = (
                        odds[FAILURE, x] * mixed[rests[LOST, x]]
                        + odds[SUCCESS, x] * mixed[rests[WON, x]]
                    )
                    target[x] = (
                        tried + own[BONUS, x] + (added + own[ADDED, x] + factor * own[FACTOR, x])
                    )
            else:
                for x in range(unsigned(start), unsigned(stop)):
                    target[x] = mixed[rests[LOST, x]] + (
                        added + own[ADDED, x] + factor * own[FACTOR, x]
                    )
            for x in range(width * (len(actions) > 0)):
                if action == 0 or target[x] < row[x]:
                    row[x], chosen[x] = target[x], served
            action += len(actions) > 0
            start = stop if action == len(actions) else 0
