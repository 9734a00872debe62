"""Find the root states that matter, and the transitions between them.

From each root a walk goes up its diagonal, and every slot's success is an edge to another root.
Where the walk's probability falls below a threshold, all that is left of it takes one path to a
known root: first a sampled one, for at most `patience` slots, which has no bias; then one of
successes alone, which takes no time and has a bias. So the chain stays stochastic, and has only
transitions along real paths. The share that was rerouted is recorded as the root's loss.
"""

import numpy as np

from .decide import BEYOND, choose
from .jit import Array, kernel
from .operations import accumulate

NEXT_ROOT, ROOTS = 0, 1  # the cursor
DONE, PAUSED, NEEDS_ROOTS, NEEDS_EDGES, NEEDS_RANKS = range(5)
EMPTY = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


@kernel
def _slot(state: Array, ages: Array, slots: Array) -> int:
    """Return the slot of the open-addressed index that holds `state`, or else an empty one."""
    key = np.uint64(0)
    for age in state:
        key = (key + np.uint64(age)) * _MIXER
    mask = len(slots) - 1
    slot = int(np.int64(((key ^ (key >> _HALF)) * _MIXER) >> _HALF)) & mask
    while slots[slot] != EMPTY:
        same = True
        for agent in range(len(state)):
            same &= ages[slots[slot], agent] == state[agent]
        if same:
            break
        slot = (slot + 1) & mask
    return slot


@kernel
def index_roots(ages: Array, count: int, slots: Array) -> None:
    """Enter the first `count` roots into an empty index."""
    for root in range(count):
        slots[_slot(ages[root], ages, slots)] = root


@kernel
def _grow_older(source: Array, target: Array, cap: int, slots: int = 1) -> None:
    for agent in range(len(source)):
        target[agent] = min(source[agent] + slots, cap)


@kernel
def _succeeds(root: int, step: int, chance: float) -> bool:
    """Toss a coin that depends only on the root and the step, so that a path can be repeated."""
    key = ((np.uint64(root) << _HALF) + np.uint64(step + 1)) * _MIXER
    for _ in range(2):
        key = (key ^ (key >> _HALF)) * _MIXER
    return bool((key >> np.uint64(11)) < chance * 2.0**53)


@kernel
def explore(
    ranks: Array,
    decisions: Array,
    offsets: Array,
    limits: Array,
    success: Array,
    failure: Array,
    cap: int,
    threshold: float,
    patience: int,
    edge_quota: int,
    cursor: Array,
    ages: Array,
    slots: Array,
    masses: Array,
    inflows: Array,
    losses: Array,
    detours: Array,
    starts: Array,
    targets: Array,
    chances: Array,
    state: Array,
    landing: Array,
) -> int:
    """Walk from each root in turn, the new ones included; return why the work stopped.

    A root counts with the larger of its earlier mass and the flow that has reached it. Its edges
    are `starts[root]` … `starts[root + 1] - 1`, one for each slot of its walk, and
    `detours[root]` counts the sampled slots after those. After a stop, the
    next call walks the current root again. With NEEDS_RANKS, `landing` is the state in question.
    """
    agents = len(state)
    edge = starts[cursor[NEXT_ROOT]]
    pause = edge + edge_quota
    while cursor[NEXT_ROOT] < cursor[ROOTS]:
        if edge >= pause:
            return PAUSED
        root = cursor[NEXT_ROOT]
        mass = max(masses[root], inflows[root])
        for agent in range(agents):
            state[agent] = ages[root, agent]
        alive, last = 1.0, False
        while not last:
            if edge == len(targets):
                return NEEDS_EDGES
            if cursor[ROOTS] == len(ages):
                return NEEDS_ROOTS
            served = choose(state, ranks, decisions, offsets, limits)
            _grow_older(state, landing, cap)
            if served == BEYOND:
                return NEEDS_RANKS
            _grow_older(state, state, cap)
            landing[served] = 1
            chance = alive * success[served]
            left = alive * failure[served]
            last = mass * left < threshold
            slot = EMPTY if last and patience else _slot(landing, ages, slots)
            found = slot != EMPTY and (slots[slot] != EMPTY or mass * alive >= threshold)
            if last:
                losses[root], detours[root], chance = left if found else alive, 0, alive
            step = 0
            while last and not found:
                if step >= patience or _succeeds(root, step, success[served]):
                    state[served] = 1
                    slot = _slot(state, ages, slots)
                    found = slots[slot] != EMPTY or step >= patience + 4 * agents
                if not found:
                    served = choose(state, ranks, decisions, offsets, limits)
                    _grow_older(state, state, cap)
                    step += 1
                _grow_older(state, landing, cap, 0)
                if served == BEYOND:
                    return NEEDS_RANKS
                detours[root] = min(step, patience)
            pause -= step
            if slots[slot] == EMPTY:
                slots[slot] = cursor[ROOTS]
                for agent in range(agents):
                    ages[cursor[ROOTS], agent] = landing[agent]
                cursor[ROOTS] += 1
            targets[edge], chances[edge] = slots[slot], chance
            inflows[slots[slot]] += mass * chance
            alive = left
            edge += 1
        starts[root + 1] = edge
        cursor[NEXT_ROOT] = root + 1
    return DONE


@kernel
def unroll(
    ranks: Array,
    decisions: Array,
    offsets: Array,
    limits: Array,
    success: Array,
    failure: Array,
    cap: int,
    first: int,
    last: int,
    ages: Array,
    masses: Array,
    starts: Array,
    detours: Array,
    states: Array,
    probabilities: Array,
    served: Array,
) -> None:
    """List the states on the walks and detours of the roots `first` … `last` - 1."""
    index = 0
    for root in range(first, last):
        probability = masses[root]
        _grow_older(ages[root], states[index], cap, 0)
        for step in range(starts[root] + 1 - starts[root + 1], detours[root] + 1):
            agent = choose(states[index], ranks, decisions, offsets, limits)
            served[index], probabilities[index] = agent, probability
            index += 1
            if step < detours[root]:
                _grow_older(states[index - 1], states[index], cap)
                if step < 0:
                    probability *= failure[agent]
                elif _succeeds(root, step, success[agent]):
                    states[index, agent] = 1


@kernel
def tally(
    states: Array, probabilities: Array, served: Array, marginals: Array, shares: Array
) -> None:
    """Add listed states to each agent's marginal and share."""
    for index in range(len(states)):
        accumulate(shares, 0, served[index], probabilities[index])
        for agent in range(len(marginals)):
            accumulate(marginals, agent, states[index, agent] - 1, probabilities[index])
