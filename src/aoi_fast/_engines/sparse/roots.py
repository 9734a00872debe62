"""Find the root states that matter, and the transitions between them.

From each root a walk goes up its diagonal, and every slot's success is an edge to another root.
Where the walk's probability falls below a threshold, all that is left of it takes one path to a
known root: first a sampled one, for at most `patience` slots, which has no bias; then one of
successes alone, which takes no time and has a bias. So the chain stays stochastic, and has only
transitions along real paths. The share that was rerouted is recorded as the root's loss.
"""

import numpy as np

from aoi_fast._base.jit import Array, kernel
from aoi_fast._model.policies.lookup import BEYOND, Lookup, choose
from aoi_fast._numerics.operations import accumulate

WALKED, ROOTS, BUCKET, SLOW = range(4)  # the cursor
NEXT, ORDER = 0, 1  # columns of the queue: a root's follower in its bucket; the k-th root walked
DONE, PAUSED, NEEDS_ROOTS, NEEDS_EDGES, NEEDS_RANKS = range(5)
EMPTY = -1
MAX_AGE = 1 << 30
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
def enqueue(root: int, cursor: Array, ages: Array, buckets: Array, queue: Array) -> None:
    """Put a root in the bucket for its slow agent's age."""
    bucket = ages[root, cursor[SLOW]] & (len(buckets) - 1)
    queue[root, NEXT], buckets[bucket] = buckets[bucket], root


@kernel
def enqueue_known(cursor: Array, ages: Array, buckets: Array, queue: Array) -> None:
    """Queue the roots known so far, except for the start."""
    for root in range(cursor[ROOTS] - 1, 0, -1):
        enqueue(root, cursor, ages, buckets, queue)


@kernel
def _enter(
    state: Array, slot: int, cursor: Array, ages: Array, slots: Array, buckets: Array, queue: Array
) -> int:
    """Return the root in a slot of the index, having made `state` that root if there was none."""
    if slots[slot] == EMPTY:
        slots[slot] = cursor[ROOTS]
        _grow_older(state, ages[cursor[ROOTS]], MAX_AGE, 0)
        enqueue(cursor[ROOTS], cursor, ages, buckets, queue)
        cursor[ROOTS] += 1
    return slots[slot]


@kernel
def explore(
    lookup: Lookup,
    success: Array,
    failure: Array,
    cap: int,
    patience: int,
    cursor: Array,
    ages: Array,
    slots: Array,
    buckets: Array,
    queue: Array,
    losses: Array,
    starts: Array,
    targets: Array,
    state: Array,
    threshold: float,
    edge_quota: int,
    masses: Array,
    inflows: Array,
    chances: Array,
) -> int:
    """Walk from each root, the new ones included; return why the work stopped.

    Roots take turns by the slow agent's age, so nearly all of a root's inflow is known by then.
    It counts with the larger of that and its earlier mass. The k-th walk has `losses[k]` and the
    edges `starts[k]` … `starts[k + 1] - 1`, one for each slot. The last edge is left EMPTY for
    `reroute`, unless it is likely enough to deserve a root. After a stop, the next call repeats
    the current walk. With NEEDS_RANKS, `state` is the state in question.
    """
    edge = starts[cursor[WALKED]]
    pause = edge + edge_quota
    while cursor[WALKED] < cursor[ROOTS]:
        if edge >= pause:
            return PAUSED
        walk = cursor[WALKED]
        if walk > 0 and queue[walk, ORDER] == 0:  # not yet chosen; the first walk is the start's
            while buckets[cursor[BUCKET]] == EMPTY:
                cursor[BUCKET] = (cursor[BUCKET] + 1) & (len(buckets) - 1)
            queue[walk, ORDER] = buckets[cursor[BUCKET]]
            buckets[cursor[BUCKET]] = queue[queue[walk, ORDER], NEXT]
        root = queue[walk, ORDER]
        mass = max(masses[root], inflows[root])
        _grow_older(ages[root], state, cap, 0)
        alive, last = 1.0, False
        while not last:
            if edge == len(targets):
                return NEEDS_EDGES
            if cursor[ROOTS] == len(ages):
                return NEEDS_ROOTS
            served = choose(state, lookup)
            if served == BEYOND:
                return NEEDS_RANKS
            _grow_older(state, state, cap)
            left = alive * failure[served]
            last = mass * left < threshold
            chances[edge] = alive if last else alive * success[served]
            if last and (patience > 0 or mass * alive < threshold):
                targets[edge], losses[walk] = EMPTY, alive
            else:
                age, state[served] = state[served], 1
                targets[edge] = _enter(
                    state, _slot(state, ages, slots), cursor, ages, slots, buckets, queue
                )
                inflows[targets[edge]] += mass * chances[edge]
                state[served], losses[walk] = age, left
            alive = left
            edge += 1
        starts[walk + 1] = edge
        cursor[WALKED] = walk + 1
    return DONE


@kernel
def reroute(
    lookup: Lookup,
    success: Array,
    failure: Array,
    cap: int,
    patience: int,
    cursor: Array,
    ages: Array,
    slots: Array,
    buckets: Array,
    queue: Array,
    losses: Array,
    starts: Array,
    targets: Array,
    state: Array,
    detours: Array,
    first: int,
    last: int,
    may_add: bool,
) -> int:
    """Lead the open last edges of the walks `first` … `last` - 1 to known roots.

    `detours[walk]` counts the sampled slots on the way. Unless it `may_add` a root where a path
    finds none, this leaves that edge open and only reads what is shared, so threads can run it.
    """
    longest = patience + 4 * len(state)
    for walk in range(first, last):
        edge = starts[walk + 1] - 1
        if targets[edge] != EMPTY:
            continue
        if may_add and cursor[ROOTS] == len(ages):
            return NEEDS_ROOTS
        _grow_older(ages[queue[walk, ORDER]], state, cap, edge - starts[walk])
        for step in range(longest + 1):
            served = choose(state, lookup)
            if served == BEYOND:
                if may_add:
                    return NEEDS_RANKS
                break
            _grow_older(state, state, cap)
            if step >= patience or _succeeds(walk, step, success[served]):
                state[served] = 1
                slot = _slot(state, ages, slots)
                if slots[slot] != EMPTY or (may_add and step == longest):
                    targets[edge] = _enter(state, slot, cursor, ages, slots, buckets, queue)
                    detours[walk] = min(step, patience)
                    if step == patience == 0:  # a success of this slot ends here anyway
                        losses[walk] *= failure[served]
                    break
    return DONE


@kernel
def unroll(
    lookup: Lookup,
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
            agent = choose(states[index], lookup)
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
