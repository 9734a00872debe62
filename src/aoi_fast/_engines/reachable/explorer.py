"""Find the states that matter, and where a success and a failure lead from each.

Successes are always followed. A failure is followed if enough mass takes it. Otherwise it is
rerouted, along successes, to the first state that is known; its flow then counts as lost.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.orbits import keeps_order
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.lookup import BEYOND, Lookup, choose
from aoi_fast._model.slot import NO_CAP, NOBODY, Links, links_of, step
from aoi_fast._numerics.hashing import FREE, bucket_of, copy_row, index_all, is_same, new_buckets

WON, FAILED, SERVED, REROUTED = range(4)  # the columns of `moves`
_COUNT, _NEXT = 0, 1  # the cursor
_DONE, _PAUSED, _NEEDS_ROOM, _NEEDS_RANKS = range(4)
_NONE = FREE
_STATES_PER_CALL = 1 << 18
_FIRST_AGES = 64
_PROBES, _PROBE_ROUNDS = 400, 6
_SETTLING_ROUNDS = 6
FEW_AGENTS = 6  # their round robins, at most 120, can all be followed


class States(NamedTuple):
    """The known states, of which the first is the start. `buckets` is their hashed index."""

    ages: Array
    moves: Array
    masses: Array
    buckets: Array
    cursor: Array


class Dynamics(NamedTuple):
    """The chain. Ages stop at `cap`."""

    lookup: Lookup
    links: Links
    cap: int


def bytes_per_state(agents: int) -> int:
    """Estimate the peak memory of finding a state, and of solving for it."""
    return 8 * agents + 220


class Explorer:
    """Grows a set of states that successes never leave."""

    def __init__(self, job: Job) -> None:
        self._job, agents = job, job.network.size
        lookup = job.rule.lookup([_FIRST_AGES] * agents)
        self._dynamics = Dynamics(
            lookup, links_of(job.network), min(job.truncation or NO_CAP, NO_CAP)
        )
        self._work = np.ones((2, agents), np.int32)
        start = np.ones((1, agents), np.int32), np.full((1, 4), _NONE, np.int32), np.ones(1)
        self._states = States(*start, np.empty(0, np.int32), np.array([1, 0]))
        self._make_room(1 << 10)
        self._unseen, self._random = np.zeros(1, bool), np.random.default_rng(0)

    def __len__(self) -> int:
        return int(self._states.cursor[_COUNT])

    @property
    def ages(self) -> Array:
        return self._states.ages[: len(self)]

    @property
    def moves(self) -> Array:
        return self._states.moves[: len(self)]

    def _make_room(self, room: int) -> None:
        count, old = len(self), self._states
        arrays = [np.zeros((room, *part.shape[1:]), part.dtype) for part in old[:3]]
        for new, part in zip(arrays, old, strict=False):
            new[:count] = part[:count]
        buckets = new_buckets(room)
        self._states = States._make([*arrays, buckets, old.cursor])
        compiled(index_all)(buckets, self.ages)

    def _run(self, function: Callable[..., Any], most: int, *arguments: Any) -> bool:
        """Run a kernel over all states; return False if they would pass `most`."""
        self._states.cursor[_NEXT] = 0
        while status := compiled(function)(self._states, self._dynamics, self._work, *arguments):
            if status == _NEEDS_ROOM:
                if len(self._states.ages) >= most:
                    return False
                self._make_room(min(2 * len(self._states.ages), most))
            elif status == _NEEDS_RANKS:
                wanted = np.maximum(
                    self._dynamics.lookup.limits, 2 * self._work[0].astype(np.int64)
                )
                if bytes_per_state(0) * wanted.sum() > self._job.memory:
                    return False
                self._dynamics = self._dynamics._replace(
                    lookup=self._job.rule.lookup(wanted.tolist())
                )
            report("finding states", int(self._states.cursor[_NEXT]) / len(self))
        return True

    def grow(self, masses: Array, threshold: float, most: int, *, probe: bool) -> bool:
        """Follow the failures whose flow is above `threshold`, and close the chain again.

        Returns False if that would take more than `most` states.
        """
        self._states.masses[: len(masses)] = masses
        if not self._run(_expand, most, threshold, len(masses)):
            return False
        if probe:
            shape = _PROBES, _PROBE_ROUNDS * self._job.network.size
            pairs = combinations(range(self._job.network.size), 2)
            swaps = np.array([pair for pair in pairs if not keeps_order(self._job, pair)], int)
            swaps = self._random.permutation(np.tile(swaps.reshape(-1, 2), (_PROBE_ROUNDS, 1)))
            coins = self._random.random(shape)
            if not self._run(_probe, most, coins, swaps[: _PROBES // 2], self._unseen):
                return False
        return self._run(_reroute, most, self._unseen)

    @property
    def has_unseen_orders(self) -> bool:
        """Whether the chain can reach round robins that are not among the states."""
        return bool(self._unseen[0])


@kernel
def _bucket(states: States, state: Array) -> int:
    return bucket_of(states.buckets, states.ages, state)


@kernel
def _enter(states: States, state: Array) -> int:
    """Return the number of a state, which is added if it is new."""
    bucket = _bucket(states, state)
    if states.buckets[bucket] == _NONE:
        number = states.buckets[bucket] = states.cursor[_COUNT]
        copy_row(state, states.ages[number])
        states.moves[number, WON], states.moves[number, REROUTED] = _NONE, True
        states.masses[number] = 0
        states.cursor[_COUNT] += 1
    return int(states.buckets[bucket])


@kernel
def _follow_success(states: States, dynamics: Dynamics, state: Array, number: int) -> int:
    """Decide a new state and enter its successor, unless there is a reason to stop."""
    if states.cursor[_COUNT] + 2 > len(states.ages):
        return _NEEDS_ROOM
    if states.moves[number, WON] == _NONE:
        copy_row(states.ages[number], state)
        served = choose(state, dynamics.lookup)
        if served == BEYOND:
            return _NEEDS_RANKS
        step(state, served, dynamics.cap, state)
        states.moves[number, SERVED], states.moves[number, WON] = served, _enter(states, state)
        states.moves[number, REROUTED] = dynamics.links.failure[served] > 0
        states.moves[number, FAILED] = states.moves[number, WON]
    return _DONE


@kernel
def _expand(states: States, dynamics: Dynamics, work: Array, threshold: float, weighed: int) -> int:
    """Follow likely failures. States from `weighed` on are new, and have only their inflow."""
    moves, masses, state = states.moves, states.masses, work[0]
    for _ in range(_STATES_PER_CALL):
        number = states.cursor[_NEXT]
        if number == states.cursor[_COUNT]:
            return _DONE
        status = _follow_success(states, dynamics, state, number)
        if status != _DONE:
            return status
        served, won = moves[number, SERVED], moves[number, WON]
        masses[won] += (won >= weighed) * masses[number] * dynamics.links.success[served]
        flow = masses[number] * dynamics.links.failure[served]
        if moves[number, REROUTED] and flow >= threshold:
            step(states.ages[number], NOBODY, dynamics.cap, state)
            failed = moves[number, FAILED] = _enter(states, state)
            masses[failed] += (failed >= weighed) * flow
            moves[number, REROUTED] = False
        states.cursor[_NEXT] += 1
    return _PAUSED


@kernel
def _reroute(states: States, dynamics: Dynamics, work: Array, unseen: Array) -> int:
    """Lead each failure that is not followed to a known state."""
    moves, state = states.moves, work[0]
    for _ in range(_STATES_PER_CALL // 8):
        number = states.cursor[_NEXT]
        if number == states.cursor[_COUNT]:
            return _DONE
        is_new = moves[number, WON] == _NONE
        status = _follow_success(states, dynamics, state, number)
        if status != _DONE:
            return status
        if moves[number, REROUTED] and not is_new:
            step(states.ages[number], NOBODY, dynamics.cap, state)
            moves[number, REROUTED] = states.buckets[_bucket(states, state)] == _NONE
            moves[number, FAILED] = _run_to_known(
                states, dynamics, work, moves[number, WON], unseen
            )
            if moves[number, FAILED] == _NONE:
                return _NEEDS_RANKS
        states.cursor[_NEXT] += 1
    return _PAUSED


@kernel
def _probe(
    states: States, dynamics: Dynamics, work: Array, coins: Array, swaps: Array, unseen: Array
) -> int:
    """Look for schedules behind many failures, which no threshold would reach.

    Each line of `coins` is a walk from a known state, in which links that can fail often do.
    Agents with nearly the same index overtake each other only at huge ages, so the first walks
    begin with one of the `swaps` of two agents' ages.
    """
    state = work[0]
    while states.cursor[_NEXT] < len(coins):
        walk = states.cursor[_NEXT]
        if states.cursor[_COUNT] + 2 > len(states.ages):
            return _NEEDS_ROOM
        origin = int(coins[walk, 0] * states.cursor[_COUNT])
        copy_row(states.ages[origin], state)
        if walk < len(swaps):
            first, second = swaps[walk, 0], swaps[walk, 1]
            state[first], state[second] = state[second], state[first]
        for coin in coins[walk, 2 : 3 + walk % (coins.shape[1] - 2)]:
            served = choose(state, dynamics.lookup)
            if served == BEYOND:
                return _NEEDS_RANKS
            fails = coin < coins[walk, 1] and dynamics.links.failure[served] > 0
            step(state, NOBODY if fails else served, dynamics.cap, state)
        if _run_to_known(states, dynamics, work, origin, unseen) == _NONE:
            return _NEEDS_RANKS
        states.cursor[_NEXT] += 1
    return _DONE


@kernel
def _run_to_known(
    states: States, dynamics: Dynamics, work: Array, origin: int, unseen: Array
) -> int:
    """Follow successes from `work[0]` to a known state, or add the schedule that they find.

    Round robins all have the same means, and there are (n − 1)! of them. So with many agents, one
    that is found from another is only noted in `unseen`, and `origin` stands for it. _NONE asks
    for more ranks.
    """
    state, mark = work[0], work[1]
    period, patience = 0, 1  # Brent's search for a cycle
    copy_row(state, mark)
    while states.buckets[_bucket(states, state)] == _NONE:
        served = choose(state, dynamics.lookup)
        if served == BEYOND:
            return _NONE
        step(state, served, dynamics.cap, state)
        period += 1
        if is_same(state, mark):
            if period == len(state) > FEW_AGENTS and _is_round_robin(states, origin):
                unseen[0] = True
                return origin
            break
        if period == patience:
            copy_row(state, mark)
            period, patience = 0, 2 * patience
    return _enter(states, state)


@kernel
def _is_round_robin(states: States, number: int) -> bool:
    """Say whether successes soon take a state into a cycle of one slot for each agent."""
    agents = states.ages.shape[1]
    for _ in range(_SETTLING_ROUNDS):
        mark = number
        for _ in range(agents):
            number = max(states.moves[number, WON], 0)
        if number == mark:
            return True
    return False
