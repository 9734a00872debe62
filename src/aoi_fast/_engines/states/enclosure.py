"""Enclose a long-run mean on one space, by improving a supersolution from each side.

This is iterative refinement: each round measures the residual in enough digits, and corrects it by
a rough solve in floats. Nothing here has to be proved, since a bound counts only once
`Supersolution.verify` has found it.
"""

import threading
from fractions import Fraction
from functools import cached_property, partial

from aoi_fast._base.errors import LimitError
from aoi_fast._base.threads import side_by_side
from aoi_fast._engines.prover import Ends
from aoi_fast._numerics.arithmetic import FLOAT, PAIR

from .lyapunov import Lyapunov
from .poisson import Correction, Offsets, Pinned, solve_poisson
from .space import Space
from .summand import ONE, Summand
from .supersolution import (
    LARGEST_VALUE,
    RESIDUAL_BAND,
    TIME_ROUNDING,
    Cycles,
    Supersolution,
    Verdict,
)
from .switches import Switches, find_switches

_ITERATION_SHARE = 0.2  # of the tolerance, for the residual
_LOWER_SCALE = 1 / 4  # of the upper side's boundary values, as −g needs only to outweigh m
_MOST_ROUNDS = 16
_STUCK_ROUNDS = 3  # in which the residual has to fall
_PROGRESS = 0.8  # by this factor
_MOST_RAISES = 6  # of the boundary values
_QUICK_PASSES = 30  # a correction that takes more has a slow mode, which may be the orbits
_MOST_PASSES = 400  # for one correction, and for all of them if the orbits are not told apart
_FLOAT_ACCURACY = 1e-14  # finer than this, offsets that are kept apart would round too much


class Enclosure:
    """Bounds on means over one space. Without a Lyapunov function, no slot may lead outside."""

    def __init__(self, space: Space, lyapunov: Lyapunov | None, *, careful: bool = False) -> None:
        """With `careful`, round as if the chain saw the largest values, and not typical ones."""
        self.space = space
        self.lyapunov = lyapunov
        self.careful = careful
        self._tables = space.tabulate(lyapunov)
        self._lock = threading.Lock()
        rough = space.budget.arithmetic
        roundings = space.value_roundings * space.caps[space.slow].age  # of a cycle's length
        times = space.cycle_sums(
            ONE, rough if roundings * rough.rounding < TIME_ROUNDING else FLOAT
        )
        times = times.astype(rough.dtype, copy=False)
        heights = space.on_renewal_states(self._tables)
        self._closed_sets = [
            (closed.share, Cycles(times * closed.states, space.shortest_cycle, heights))
            for closed in space.closed_sets()
        ]

    @cached_property
    def _switches(self) -> Switches | None:
        switches = find_switches(self.space)
        if switches is None or len(switches.anchors) == 1:
            return None
        _ = switches.settled  # while the lock is held
        return switches

    def switches(self) -> Switches | None:
        """Return the switches if there are several orbits. The two sides share them."""
        with self._lock:
            return self._switches

    def guesses(self, summand: Summand, sign: int) -> list[Supersolution]:
        """Return a first guess at a supersolution on each closed set."""
        return [self._guess(summand, sign, cycles) for _, cycles in self._closed_sets]

    def _guess(self, summand: Summand, sign: int, cycles: Cycles) -> Supersolution:
        return Supersolution(self.space, self.lyapunov, self._tables, cycles, summand, sign)

    def ends(self, summand: Summand, tol: float, above: Summand | None = None) -> Ends | None:
        """Enclose the mean of g, aiming at a relative half-width `tol`; None if nothing holds.

        The upper end is for `above`, if that is given.
        """
        largest = summand.majorant([cap.age for cap in self.space.caps])
        if self.lyapunov is not None:
            largest = self.lyapunov.largest_reward(summand)
        if not largest < LARGEST_VALUE:
            raise LimitError(
                "this mean has values beyond the range of a float at the ages that matter: its "
                "order is too high, or its cost too steep"
            )

        def upper_bound(cycles: Cycles, sign: int) -> Fraction | None:
            guess = self._guess(above if above and sign > 0 else summand, sign, cycles)
            if sign < 0:
                guess.scale *= _LOWER_SCALE
            return _Refinement(self, guess, cycles, _ITERATION_SHARE * tol).least_bound()

        low = high = Fraction(0)
        for share, cycles in self._closed_sets:
            sides = [partial(upper_bound, cycles, sign) for sign in (1, -1)]
            is_threaded = self.space.budget.threads > 1
            upper, lower = side_by_side(*sides) if is_threaded else (side() for side in sides)
            if upper is None or lower is None:
                return None
            high += share * upper
            low += share * max(-lower, Fraction(0))
        return low, high


def _is_stuck(residuals: list[float]) -> bool:
    """Say whether the last rounds have gained next to nothing, as where orbits never meet."""
    earlier, last = residuals[:-_STUCK_ROUNDS], residuals[-_STUCK_ROUNDS:]
    return bool(earlier) and min(last) > _PROGRESS * min(earlier)


class _Refinement:
    """Improves one supersolution, to a relative `accuracy` of what its space allows."""

    def __init__(
        self, enclosure: Enclosure, guess: Supersolution, cycles: Cycles, accuracy: float
    ) -> None:
        space = enclosure.space
        rough = space.budget.arithmetic
        self._enclosure = enclosure
        self._guess = guess
        self._accuracy = accuracy
        self._pinned = Pinned(cycles, space.budget.history)
        self._offsets: Offsets | None = None
        self._backward = guess.backward if rough is FLOAT else space.backward(rough)
        self._source = rough.zeros(space.size)
        self._pinned_passes = 0

    def _goal(self, step: float = 0.0) -> float:
        """Return the residual per slot to aim at, if the mean takes this step."""
        return self._accuracy * abs(float(self._guess.mean) + step)

    def least_bound(self) -> Fraction | None:
        guess = self._guess
        guess.first_residual(self._backward, self._enclosure.space.budget.arithmetic, self._source)
        bounds: list[Fraction] = []
        unsettled: list[float] = []  # after each correction
        raises = 0
        is_measured = True  # whether the source has the residual of the guess as it now is
        for _ in range(_MOST_ROUNDS):
            if is_measured and not self._correct():
                break
            verdict = guess.verify(self._source)
            is_measured = False
            if verdict.bound is not None:
                bounds.append(verdict.bound)
            if self._needs_pairs(verdict.residuals.size):
                guess.use(PAIR)
            elif verdict.bound is None:
                raises += 1
                self._raise_boundary(verdict, raises)
                if raises > _MOST_RAISES or not 0 < guess.scale < LARGEST_VALUE:
                    break
            elif verdict.residuals.unsettled <= self._goal():
                break
            else:
                unsettled.append(verdict.residuals.unsettled)
                if _is_stuck(unsettled):
                    break
                is_measured = True
        return min(bounds, default=None)

    def _raise_boundary(self, verdict: Verdict, raises: int) -> None:
        guess = self._guess
        if raises == 1:
            guess.scale *= 2 * max(verdict.shortfall, 1)
        else:  # the first raise was not enough, so leap to the size of the values
            guess.scale = 2 * max(guess.scale * max(verdict.shortfall, 1), verdict.residuals.size)

    def _needs_pairs(self, size: float) -> bool:
        """Say whether float64 is in use, and too coarse for values of at most this size."""
        guess = self._guess
        if guess.arithmetic is not FLOAT or not self._enclosure.space.has_pairs:
            return False
        mean = abs(float(guess.mean))
        if not self._enclosure.careful:
            size *= min(mean / guess.largest_reward, 1)
        return RESIDUAL_BAND * FLOAT.rounding * size > self._accuracy * mean

    def _correction(self) -> Correction:
        """Solve for the source's correction; with offsets, once the chain is seen to need them."""
        if self._offsets is None:
            passes = _MOST_PASSES if self._pinned_passes >= _QUICK_PASSES else _QUICK_PASSES
            found = solve_poisson(self._backward, self._pinned, self._source, self._goal, passes)
            self._pinned_passes += found.passes
            switches = None if found.is_quick else self._enclosure.switches()
            if switches is None:
                return found
            self._offsets = Offsets(switches, self._pinned.cycles)
            self._backward = self._enclosure.space.backward(FLOAT)
            self._source = self._source.astype(float)
        stacked = self._offsets.on_top_of(self._guess.offsets)
        return solve_poisson(self._backward, stacked, self._source, self._goal, _MOST_PASSES)

    def _correct(self) -> bool:
        """Correct the guess, and say whether that was possible."""
        if self._offsets is None and self._pinned_passes > _MOST_PASSES:
            return False
        guess = self._guess
        found = self._correction()
        if not (abs(found.mean) < LARGEST_VALUE > max(map(abs, found.offsets), default=0)):
            return False
        guess.add(found.values)
        guess.mean += Fraction(found.mean)
        if self._offsets is not None:
            guess.shift(found.offsets, self._offsets.switches)
            rounding = RESIDUAL_BAND * PAIR.rounding * max(map(abs, guess.offsets))
            if self._accuracy < _FLOAT_ACCURACY and rounding < self._goal():
                guess.use(PAIR)
                guess.absorb_offsets()
        return True
