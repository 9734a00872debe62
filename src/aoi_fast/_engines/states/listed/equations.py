"""Solve the two linear equations that the bounds need. No proof rests on how well that is done.

    Poisson's equation    h + m = g + P·h
    a hitting time            x = 1 + P·x

Both hold on some *members*, and the unknown is 0 in all other states. They are iterated by whole
cycles. If the chain mixes too slowly for that, the renewal states are few enough to solve directly.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.states.poisson import Pinned, Preconditioner, solve_poisson
from aoi_fast._engines.states.supersolution import Cycles

from .passes import NOTHING, Passes

_HISTORY = 8  # of Anderson acceleration
_QUICK_PASSES, _MOST_PASSES = 80, 1000


class _NoMean(Preconditioner):
    """For an equation whose chain leaves the members, so that it has no mean to split off."""

    damping = 1.0
    history = _HISTORY

    def __init__(self, cycles: Cycles) -> None:
        self.cycles = cycles

    def split(self, unknowns: Array, values: Array) -> tuple[float, Any]:
        values[:] = unknowns
        return 0.0, ()


class Equations:
    """The equations on the states that a mask marks."""

    def __init__(self, passes: Passes, is_member: Array) -> None:
        self._passes = passes
        self._is_member = is_member.astype(float)
        self._room = passes.room()
        self._ones = np.ones(passes.chain.size)
        self._cycles = Cycles(self._cycle_sums(self._ones), 1.0, NOTHING)

    def _pass(self, values: Array, out: Array, reward: Any = NOTHING, boundary: Any = None) -> bool:
        """Make a `Backward` pass. The boundary values are all 0."""
        self._passes.backward(self._room, values, out, reward, self._is_member)
        return True

    def _cycle_sums(self, rewards: Array) -> Array:
        sums = np.zeros(len(self._passes.renewals))
        self._pass(sums.copy(), sums, rewards)
        return sums

    def _on_all_states(self, values: Array, rewards: Array) -> Array:
        self._pass(values, np.empty_like(values), rewards)
        return self._room[: len(rewards)].copy()

    def poisson(self, rewards: Array, goal: Callable[[float], float]) -> tuple[Array, float]:
        """Return h and m, aiming at a residual of `goal(m)`."""
        values, mean = self._solve(Pinned(self._cycles, _HISTORY), self._cycle_sums(rewards), goal)
        return self._on_all_states(values, rewards - mean), mean

    def hitting_times(self, goal: float) -> Array:
        """Return the mean slots among the members, aiming at a residual of `goal`."""
        values, _ = self._solve(_NoMean(self._cycles), self._cycles.times, lambda _: goal)
        return self._on_all_states(values, self._ones)

    def _solve(
        self, way: Preconditioner, source: Array, goal: Callable[[float], float]
    ) -> tuple[Array, float]:
        longest = float(self._cycles.times.max(initial=0))
        if longest == 0:  # no cycle stays among the members
            return source, 0.0

        def per_slot(mean: float) -> float:
            """The bounds meet a whole cycle's residual in one slot."""
            return goal(mean) / longest

        found = solve_poisson(self._pass, way, source, per_slot, _QUICK_PASSES)
        if not found.is_quick:
            if direct := self._directly(source, has_mean=isinstance(way, Pinned)):
                return direct
            if found.passes == _QUICK_PASSES:
                found = solve_poisson(self._pass, way, source, per_slot, _MOST_PASSES)
        return found.values, found.mean

    def _directly(self, source: Array, *, has_mean: bool) -> tuple[Array, float] | None:
        times = self._cycles.times
        (members,) = times.nonzero()
        cycle = self._passes.dense(members, self._is_member)
        if cycle is None:
            return None
        system = np.eye(len(members)) - cycle[:, members]
        if has_mean:  # m takes the place of the first value, which is 0
            system[:, 0] = times[members]
        with contextlib.suppress(np.linalg.LinAlgError):
            values = np.zeros(len(source))
            values[members] = np.linalg.solve(system, source[members])
            mean = float(values[members[0]]) if has_mean else 0.0
            values[members[0]] -= mean
            return values, mean
        return None
