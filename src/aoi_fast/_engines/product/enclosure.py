"""Enclose a long-run mean on one space, by a supersolution from each side (Theorem 10).

Every pass is a check of its own values, so how they were found needs no proof.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.threads import side_by_side
from aoi_fast._engines.prover import Ends
from aoi_fast._model.network import channels_of
from aoi_fast._numerics.anderson import Anderson
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK

from .backward import Backward, Rewards, Wall, roundings_per_slot
from .distribution import closed_sets
from .potential import Potential
from .space import Space
from .summand import ROUNDINGS_PER_AXIS, Summand
from .tuning import (
    HISTORY,
    ITERATION_SHARE,
    LOWER_WALL,
    MAX_LIFTS,
    MAX_PASSES,
    MAX_RAISES,
    PATIENCE,
    THREADED_STATES,
)

ROUNDINGS_PER_MARGIN = 3  # a stored value has these to spare, beyond those of its reader
LARGEST_VALUE = 1e250  # so that nothing overflows
UNDERFLOW = 1e-290  # the most that underflow costs a slot


class Guess(NamedTuple):
    """Values h on the entries, and a mean m."""

    values: Array
    mean: float


class Step(NamedTuple):
    """A guess, its extreme residuals for each slot of a cycle, and the wall's check."""

    guess: Guess
    highest: float
    lowest: float
    is_below: bool


def cycle_times(space: Space, backward: Backward, wall: Wall) -> Array:
    """Return the mean slots that a cycle from each entry spends within the caps."""
    flat = wall._replace(heights=0 * wall.heights, sheets=0 * wall.sheets, margin=0.0)
    nothing = np.zeros((len(space.axes), 3, max(space.shape)))
    return backward(np.zeros(space.entry_shape), Rewards(nothing, 1.0), flat)[0]


def iterate(
    sweep: Callable[[Guess], tuple[Array, bool]], guess: Guess, times: Array, possible: Array
) -> Iterator[Step]:
    """Solve h + m·T = reward + Ph on the possible entries, of which the first keeps its value."""
    anderson, cells = Anderson(int(possible.sum()), HISTORY), np.flatnonzero(possible)
    lengths = times.take(cells)
    while True:
        image, is_below = sweep(guess)
        old = guess.values.take(cells)
        residual = image.take(cells) - old
        rates = residual / lengths
        yield Step(guess, float(rates.max()), float(rates.min()), is_below)
        residual -= rates[0] * lengths
        new, values = old + residual, guess.values.copy()
        anderson.step(new, residual)
        values.put(cells, new)
        guess = Guess(values, guess.mean + float(rates[0]))


class Enclosure:
    """Bounds on means over one space. They are guesses unless `is_proved` is still True."""

    def __init__(self, space: Space, potential: Potential) -> None:
        self._space, self._potential, self.is_proved = space, potential, potential.is_proved
        self._has_drift = self.is_proved
        self._closed_sets = [own.entries for own in closed_sets(space)]
        self._roundings = roundings_per_slot(space, channels_of(space.job.network))
        margin = (self._roundings + ROUNDINGS_PER_MARGIN) * ROUNDING
        self._unit_wall = potential.wall(space, 1.0, margin)
        self._times = cycle_times(space, Backward(space, space.decisions), self._unit_wall)
        self._outside = space.outside_entries

    def ends(self, summand: Summand, tol: float) -> Ends:
        """Enclose the mean of g, aiming at a relative half-width `tol`."""
        largest = self._potential.largest_reward(summand)
        if not largest < LARGEST_VALUE:
            raise LimitError(
                "this mean has values beyond the range of a float at the ages that matter"
            )
        self.is_proved = self._has_drift = self._has_drift and summand.order is not None
        is_large = self._space.size > THREADED_STATES
        low = high = Fraction(0)
        for entries in self._closed_sets:
            self._possible = entries
            sides = [
                partial(self._upper_bound, summand.rewards(self._space, s), largest, s, tol)
                for s in (1, -1)
            ]
            above, below = side_by_side(*sides) if is_large else (side() for side in sides)
            high += above
            low += max(-below, Fraction(0))
        return low / len(self._closed_sets), high / len(self._closed_sets)

    def _upper_bound(self, rewards: Rewards, largest: float, sign: int, tol: float) -> Fraction:
        """Bound the mean of sign·g, where g is at most `largest` just outside."""
        guess = Guess(np.zeros(self._space.entry_shape), 0.0)
        covered = largest * (1 if sign > 0 else LOWER_WALL)
        for raises in itertools.count():
            scale = SLACK * covered / self._potential.calm
            best = self._settle(rewards, scale, guess, tol)
            guess = best.guess
            # The wall's drift has to outweigh the reward less m outside.
            holds = best.is_below and largest * (sign > 0) + max(-guess.mean, 0) <= covered
            if holds or not self._has_drift or raises == MAX_RAISES:
                break
            covered *= 4
        if not (holds and self._has_drift):
            self.is_proved = False
            if (lifted := self._lifted(rewards, scale, best, tol)) is None:
                return Fraction(largest * (sign > 0))
            best, guess = lifted, lifted.guess
        # mean ≤ m + max e/T + η·(|m| + |mean|), for the relative rounding η of the rewards
        bound = Fraction(guess.mean) + Fraction(SLACK * max(best.highest, 0)) + Fraction(UNDERFLOW)
        count = self._roundings + ROUNDINGS_PER_AXIS * (len(self._space.axes) + 1)
        return bound + Fraction(SLACK * count * ROUNDING) * (abs(Fraction(guess.mean)) + abs(bound))

    def _lifted(self, rewards: Rewards, scale: float, best: Step, tol: float) -> Step | None:
        """Lift an unproved wall until it is no better to leave than to be in any entry.

        A lower wall acts as a way out of a slow mode, such as a long burst, and hides its cost.
        An entry near a cap may exceed the wall by the cost of a return, which is its height.
        """
        height, lift = scale * (self._potential.height + 1), 0.0
        for _ in range(MAX_LIFTS):
            top = float(best.guess.values[self._possible & ~self._outside].max(initial=0))
            if top <= lift + 2 * height:
                return best
            if not (lift := 4 * top) < LARGEST_VALUE:
                break
            best = self._settle(rewards, scale, best.guess, tol, lift)
        return None

    def _settle(
        self, rewards: Rewards, scale: float, guess: Guess, tol: float, lift: float = 0
    ) -> Step:
        """Return the step with the least bound, once its residual is small or stays as it is."""
        unit, entered = self._unit_wall, self._space.entered
        backward = Backward(self._space, self._space.decisions)
        wall = unit._replace(heights=scale * unit.heights, sheets=scale * unit.sheets + lift)
        tops = wall.heights[entered, None] + wall.sheets[wall.links[entered]]
        ceilings = np.where(self._outside, np.inf, wall.ceiling * tops)

        def sweep(guess: Guess) -> tuple[Array, bool]:
            image, is_below = backward(guess.values, rewards._replace(constant=-guess.mean), wall)
            return image, is_below and bool((guess.values <= ceilings).all())

        values = np.where(self._outside, tops, guess.values * self._possible)
        steps = iterate(sweep, guess._replace(values=values), self._times, self._possible)
        best, least, improved = None, math.inf, 0
        for count, step in enumerate(itertools.islice(steps, MAX_PASSES)):
            spread = max(step.highest, 0) - min(step.lowest, 0)
            if best is None or step.guess.mean + max(step.highest, 0) < best.guess.mean + max(
                best.highest, 0
            ):
                best = step
            if spread <= ITERATION_SHARE * tol * abs(step.guess.mean):
                return step
            least, improved = (spread, count) if spread < 0.8 * least else (least, improved)
            if count > improved + PATIENCE or not spread < LARGEST_VALUE:
                break
        return cast(Step, best)
