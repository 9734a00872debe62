"""Find the states that matter, and where a success and a failure lead from each.

A success is always followed. A failure is followed if its flow, which is the state's mass times
the chance to fail, reaches a threshold. Any other failure is *lost*: it is rerouted to the first
known state that successes would take it to. If they take it to a new periodic orbit, that is added.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.coverage import UNCOVERED
from aoi_fast._engines.protocol import Job
from aoi_fast._model.slot import NOBODY, step
from aoi_fast._numerics.hashing import FREE, bucket_of, copy_row, index_all, is_same, new_buckets

from .dynamics import MANY_AGENTS, Dynamics, decide, dynamics_of, is_periodic, spread_starts

_DONE, _PAUSED, _NEEDS_ROOM, _NEEDS_COVERAGE = range(4)  # why a kernel has returned
_COUNT, _NEXT, _ORBITS, _ROUND_ROBINS = range(4)  # the entries of `States.counters`
_UNDECIDED = -1  # in place of the agent served
_STATES_PER_CALL = 1 << 12  # so that Ctrl-C and too many orbits are seen soon
_FIRST_ROOM = 1 << 10
_STARTS = 512  # they miss an orbit to which 1 % of such states lead with a chance below 1 %
# Under oldest first, an agent's age has the same distribution in every round robin. So of many
# agents' round robins a sample is enough, which shows whether an answer depends on the order.
_SAMPLED_ROUND_ROBINS = 4


class Moves(NamedTuple):
    """What happens in each state. All arrays are [state]."""

    served: Array
    won: Array  # the next state after a success
    failed: Array  # and after a failure
    is_lost: Array  # whether that failure is rerouted


class States(NamedTuple):
    """The known states, of which the first is (1, …, 1), and room for more."""

    ages: Array  # [state, agent]
    masses: Array  # [state]
    moves: Moves
    buckets: Array  # the hashed index of `ages`
    counters: Array  # states known, the next to visit, orbits added, round robins still to add


class Explorer:
    """Grows a set of states that successes never leave."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._dynamics = dynamics_of(job)
        agents = job.network.size
        self._starts = spread_starts(job, _STARTS) if not is_periodic(job) else None
        round_robins = _SAMPLED_ROUND_ROBINS if agents >= MANY_AGENTS else math.factorial(agents)
        undecided = np.full(1, _UNDECIDED, np.int32)
        moves = Moves(undecided, undecided, undecided, np.zeros(1, bool))
        counters = np.array([1, 0, 0, round_robins])
        self._states = States(
            np.ones((1, agents), np.int32), np.ones(1), moves, new_buckets(1), counters
        )
        self._make_room(_FIRST_ROOM)  # which copies each array

    def __len__(self) -> int:
        return int(self._states.counters[_COUNT])

    @property
    def ages(self) -> Array:
        return self._states.ages[: len(self)]

    @property
    def moves(self) -> Moves:
        return Moves(*(column[: len(self)] for column in self._states.moves))

    def grow(self, masses: Array, threshold: float, most: int, most_orbits: float) -> bool:
        """Follow the failures whose flow reaches `threshold`, given the first states' `masses`.

        Returns False if that takes more than `most` states, or adds more than `most_orbits`.
        It may then be asked again with wider limits.
        """
        if self._starts is not None:
            if not self._run(_add_orbits, most, most_orbits, self._starts):
                return False
            self._starts = None
        self._states.masses[: len(masses)] = masses
        self._states.masses[len(masses) :] = 0
        return self._run(_expand, most, most_orbits, threshold, len(masses))

    def _make_room(self, room: int) -> None:
        def longer(old: Array) -> Array:
            new = np.zeros((room, *old.shape[1:]), old.dtype)
            new[: len(old)] = old
            return new

        ages, masses, moves, _, counters = self._states
        moves = Moves(*map(longer, moves))
        self._states = States(longer(ages), longer(masses), moves, new_buckets(room), counters)
        compiled(index_all)(self._states.buckets, self.ages)

    def _run(
        self, function: Callable[..., Any], most: int, most_orbits: float, *arguments: Any
    ) -> bool:
        """Call a kernel until it is done; False if it asks for more than can be given."""
        self._states.counters[_NEXT] = 0
        while (status := compiled(function)(self._states, self._dynamics, *arguments)) != _DONE:
            if self._states.counters[_ORBITS] > most_orbits:
                return False
            if status == _NEEDS_ROOM:
                if len(self._states.ages) >= most:
                    return False
                self._make_room(min(2 * len(self._states.ages), most))
            elif status == _NEEDS_COVERAGE:
                if self._dynamics.ages.max() > most:  # each age on the way there is a state
                    return False
                try:
                    self._dynamics = dynamics_of(self._job, self._dynamics)
                except LimitError:
                    return False
            report("finding states", min(int(self._states.counters[_NEXT]) / len(self), 1))
        return True


@kernel
def _number_of(states: States, ages: Array) -> int:
    """Return the number of a state, or FREE if it is not known."""
    return int(states.buckets[bucket_of(states.buckets, states.ages, ages)])


@kernel
def _enter(states: States, ages: Array) -> int:
    """Return the number of a state, which is added if it is new."""
    bucket = bucket_of(states.buckets, states.ages, ages)
    if states.buckets[bucket] == FREE:
        number = states.counters[_COUNT]
        states.buckets[bucket] = number
        copy_row(ages, states.ages[number])
        states.moves.served[number] = _UNDECIDED
        states.counters[_COUNT] += 1
    return int(states.buckets[bucket])


@kernel
def _rejoin(states: States, dynamics: Dynamics, otherwise: int) -> int:
    """Follow successes from `dynamics.ages` to a known state, and return that, or UNCOVERED.

    A new orbit is found by Brent's search for a cycle, and one of its states is added. If it is a
    round robin of which enough are known, the state `otherwise` stands for it.
    """
    ages = dynamics.ages
    mark = states.ages[states.counters[_COUNT]]  # the first free row serves as work space
    copy_row(ages, mark)
    period = 0
    patience = 1
    while _number_of(states, ages) == FREE:
        served = decide(dynamics)
        if served == UNCOVERED:
            return UNCOVERED
        step(ages, served, dynamics.cap, ages)
        period += 1
        if is_same(ages, mark):
            if period == len(ages):
                if states.counters[_ROUND_ROBINS] == 0:
                    return otherwise
                states.counters[_ROUND_ROBINS] -= 1
            states.counters[_ORBITS] += 1
            break
        if period == patience:
            copy_row(ages, mark)
            period = 0
            patience *= 2
    return _enter(states, ages)


@kernel
def _add_orbits(states: States, dynamics: Dynamics, starts: Array) -> int:
    """Add the periodic orbits to which successes take the states `starts`."""
    while states.counters[_NEXT] < len(starts):
        if states.counters[_COUNT] == len(states.ages):
            return _NEEDS_ROOM
        copy_row(starts[states.counters[_NEXT]], dynamics.ages)
        if _rejoin(states, dynamics, 0) == UNCOVERED:
            return _NEEDS_COVERAGE
        states.counters[_NEXT] += 1
    return _DONE


@kernel
def _expand(states: States, dynamics: Dynamics, threshold: float, weighed: int) -> int:
    """Give each state its moves. The states from `weighed` on take their inflow as their mass."""
    moves = states.moves
    ages = dynamics.ages
    for _ in range(_STATES_PER_CALL):
        state = states.counters[_NEXT]
        if state == states.counters[_COUNT]:
            return _DONE
        if states.counters[_COUNT] + 3 > len(states.ages):  # for two successors and `_rejoin`
            return _NEEDS_ROOM

        if moves.served[state] == _UNDECIDED:
            copy_row(states.ages[state], ages)
            served = decide(dynamics)
            if served == UNCOVERED:
                return _NEEDS_COVERAGE
            step(ages, served, dynamics.cap, ages)
            moves.served[state] = served
            moves.won[state] = moves.failed[state] = _enter(states, ages)
            moves.is_lost[state] = dynamics.links.failure[served] > 0

        served = moves.served[state]
        flow = states.masses[state] * dynamics.links.failure[served]
        if moves.is_lost[state]:
            step(states.ages[state], NOBODY, dynamics.cap, ages)
            if flow >= threshold:
                _enter(states, ages)
            is_lost = _number_of(states, ages) == FREE
            failed = _rejoin(states, dynamics, moves.won[state])
            if failed == UNCOVERED:
                return _NEEDS_COVERAGE
            moves.failed[state] = failed
            moves.is_lost[state] = is_lost

        if moves.won[state] >= weighed:
            states.masses[moves.won[state]] += states.masses[state] * dynamics.links.success[served]
        if moves.failed[state] >= weighed and not moves.is_lost[state]:
            states.masses[moves.failed[state]] += flow
        states.counters[_NEXT] += 1
    return _PAUSED
