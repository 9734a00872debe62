"""Enclose a long-run mean on one box, by improving a supersolution from each side.

Each round measures the residual in enough digits, and corrects it by a rough solve in floats.
Nothing here has to be proved: a bound counts only once `Supersolution.verify` has found it.
"""

import threading
from fractions import Fraction
from functools import cached_property, partial

from aoi_fast._base.errors import LimitError
from aoi_fast._base.threads import side_by_side
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import Ends
from aoi_fast._numerics.arithmetic import FLOAT, PAIR

from .backward import Backward
from .geometry import RuledBox
from .poisson import Offsets, Pinned, solve_poisson
from .rewards import Summand, cycle_times
from .sizing import Budget, Drift
from .supersolution import LARGEST_VALUE, Potential, Supersolution
from .switches import find_switches
from .tuning import (
    FLOAT_ACCURACY,
    ITERATION_SHARE,
    LOWER_WALL,
    MAX_PASSES,
    MAX_RAISES,
    MAX_ROUNDS,
    QUICK_PASSES,
    RESIDUAL_BAND,
)


class Enclosure:
    """Bounds on means over one box. Without a `drift` the wall is a guess, and so are they."""

    def __init__(
        self,
        job: Job,
        caps: list[int],
        drift: Drift | None,
        budget: Budget,
        *,
        careful: bool = False,
    ) -> None:
        """With `careful`, round as if the chain saw the largest values, and not typical ones."""
        self.box, self._budget, self._careful = RuledBox(job, caps), budget, careful
        times = cycle_times(self.box).astype(budget.arithmetic.dtype, copy=False)
        self._potential, self._pinned = (
            Potential(self.box, drift),
            Pinned(self.box, times, budget.history),
        )
        self._lock = threading.Lock()

    @cached_property
    def _shared_offsets(self) -> Offsets | None:
        switches = find_switches(self.box)
        return Offsets(switches) if switches and len(switches.anchors) > 1 else None

    def _offsets(self) -> Offsets | None:
        with self._lock:
            return self._shared_offsets

    def ends(self, summand: Summand, tol: float) -> Ends | None:
        """Enclose the mean of g, aiming at a relative half-width `tol`; None if nothing holds."""
        if not self._potential.largest_reward(summand) < LARGEST_VALUE:
            raise LimitError("this moment's order is too high to prove with three or more agents")
        sides = [partial(self._upper_bound, summand, s, ITERATION_SHARE * tol) for s in (1, -1)]
        high, low = side_by_side(*sides) if self._budget.threads > 1 else (side() for side in sides)
        return None if high is None or low is None else (max(-low, Fraction(0)), high)

    def _upper_bound(self, summand: Summand, sign: int, accuracy: float) -> Fraction | None:
        """Bound the mean of sign·g from above, to a relative `accuracy` of what the box allows."""
        box, rough = self.box, self._budget.arithmetic
        guess = Supersolution(self._potential, self._pinned.times, summand, sign)
        guess.scale *= 1 if sign > 0 else LOWER_WALL
        backward = guess.backward if rough is FLOAT else Backward(box, rough)
        source, offsets, raises = rough.zeros(len(box.possible)), None, 0
        bounds: list[Fraction] = []

        def goal(step: float) -> float:
            return accuracy * abs(float(guess.mean) + step)

        for done in range(MAX_ROUNDS):
            bound, shortfall, size, unsettled = guess.verify(source)
            bounds += [] if bound is None else [bound]
            if done and guess.arithmetic is FLOAT and self._needs_pairs(guess, size, accuracy):
                guess.use(PAIR)
                continue
            if done and bound is None:
                raises += 1
                guess.scale = 2 * max(guess.scale * max(shortfall, 1), size * (raises > 1))
                if raises > MAX_RAISES or not guess.scale < LARGEST_VALUE:
                    break
                continue
            if done and unsettled <= goal(0):
                break
            if offsets is None:
                found = solve_poisson(box, backward, self._pinned, source, goal, QUICK_PASSES)
                if not found.is_quick and (offsets := self._offsets()):
                    backward, source = Backward(box, FLOAT), source.astype(float)
            if offsets is not None:
                stacked = offsets.on_top_of(guess.offsets)
                found = solve_poisson(box, backward, stacked, source, goal, MAX_PASSES)
            if not all(
                abs(value) < LARGEST_VALUE for value in [found.mean, *map(float, found.offsets)]
            ):
                break
            guess.add(found.values)
            guess.mean += Fraction(found.mean)
            if offsets is not None:
                guess.shift(found.offsets, offsets.switches)
                within_pairs = RESIDUAL_BAND * PAIR.rounding * max(map(abs, guess.offsets)) < goal(
                    0
                )
                if accuracy < FLOAT_ACCURACY and within_pairs:
                    guess.use(PAIR)
                    guess.absorb_offsets()
        return min(bounds, default=None)

    def _needs_pairs(self, guess: Supersolution, size: float, accuracy: float) -> bool:
        """Say whether float64 is too coarse for values of at most this size."""
        mean = abs(float(guess.mean))
        typical = size if self._careful else size * min(mean / guess.largest_reward, 1)
        return RESIDUAL_BAND * FLOAT.rounding * typical > accuracy * mean
