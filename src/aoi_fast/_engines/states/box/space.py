"""A box as the driver's `Space`. Its renewal states are the first slice, line after line."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import cast

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.orbits import order_families
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.states.lyapunov import Lyapunov
from aoi_fast._engines.states.sizing import ages_of
from aoi_fast._engines.states.space import Block, Budget, ClosedSet, Space, Tally
from aoi_fast._engines.states.summand import Summand
from aoi_fast._model.agent import fresh_states
from aoi_fast._model.chain import Caps, Odds
from aoi_fast._numerics.arithmetic import FLOAT, ROUNDING, Arithmetic

from .backward import ROUNDINGS_PER_VALUE, BoxBackward, Heights, Reward
from .forward import BoxForward, Sums
from .lines import SLOW, RuledBox

_MOST_FIRST_CYCLES = 400  # until no two ages are equal


class BoxSpace(Space):
    """The states of plain links whose ages are within caps."""

    has_pairs = True
    value_roundings = ROUNDINGS_PER_VALUE

    def __init__(self, job: Job, caps: list[Caps], budget: Budget) -> None:
        super().__init__(job, caps, budget)
        self.box = RuledBox(job, ages_of(caps))
        self.slow = self.box.agents[SLOW]
        self.states = self.box.states
        self.size = len(self.box.possible)
        self.shortest_cycle = float(1 / job.network.p[self.slow])
        self.reward_roundings = 2 * len(caps) + 8  # two for each age, and the sums after them

    def closed_sets(self) -> list[ClosedSet]:
        youngest = np.zeros(self.size, bool)
        youngest[self.box.possible.argmax()] = True
        return [ClosedSet(Fraction(1), self.box.possible, youngest)]

    def backward(self, arithmetic: Arithmetic) -> BoxBackward:
        return BoxBackward(self.box, arithmetic)

    def rewards(
        self, summand: Summand, sign: int, arithmetic: Arithmetic
    ) -> Callable[[Fraction], Reward]:
        """Each part is exact before it is rounded to an arithmetic that is finer than floats."""
        box = self.box
        tables = [
            summand.tables(agent, fresh_states(cap), exact=arithmetic.rounding < FLOAT.rounding)
            for agent, cap in zip(box.agents, box.caps, strict=True)
        ]
        added, multiplied, when_served = zip(*tables, strict=True)
        by_line = cast(Array, sum(box.per_line(added)))
        if summand.multiplied:
            product = multiplied[SLOW], math.prod(box.per_line(multiplied)), multiplied[-1]
        else:  # the product's place is free, and takes the last agent's added term
            product = np.ones_like(added[SLOW]), np.ones_like(by_line), added[-1]
        parts = sign * added[SLOW], sign * by_line, sign * product[0], *product[1:]
        rounded = [arithmetic.array(cast(Array, part)) for part in parts]
        # On a plain link, what is paid for service does not depend on the age.
        by_served = [sign * Fraction(own[0]) for own in when_served]
        return lambda mean: Reward(arithmetic.array(paid - mean for paid in by_served), *rounded)

    def tabulate(self, lyapunov: Lyapunov | None) -> Heights:
        ages = np.arange(1, max(self.box.caps) + 2)
        if lyapunov is None:
            return Heights(np.zeros((len(self.caps), len(ages))), np.zeros(self.box.shape[0]))
        by_age = [lyapunov.age_term(agent, ages) for agent in self.box.agents]
        return Heights(np.array(by_age), np.sum(self.box.per_line(by_age), axis=0))

    def on_renewal_states(self, tables: Heights) -> Array:
        own = tables.by_age[-1, : self.box.shape[1]]
        return np.add.outer(tables.by_line + tables.by_age[SLOW, 0], own).ravel()

    def forward(self, arithmetic: Arithmetic) -> BoxForward:
        return BoxForward(self.box, arithmetic)

    def tally(self, arithmetic: Arithmetic, masses: Array) -> Tally:
        box = self.box
        slices = box.caps[SLOW]
        lines, width = box.shape
        sums = Sums(np.zeros(lines), np.zeros((slices, width)), np.zeros((slices, len(box.caps))))
        lost = self.forward(arithmetic)(masses, sums)[1]
        by_age = np.zeros((len(box.caps), slices))
        by_age[SLOW] = sums.by_age.sum(1)
        by_age[-1, : width - 1] = sums.by_age.sum(0)[:-1]
        for axis, ages in enumerate(box.line_ages.T, start=1):
            by_age[axis] = np.bincount(ages - 1, sums.by_line, slices)
        by_agent = np.argsort(box.agents)
        return Tally(by_age[by_agent], sums.by_served.sum(0)[by_agent], lost)

    def blocks(self, arithmetic: Arithmetic, masses: Array) -> Iterator[Block]:
        box = self.box
        others = [*box.line_ages.T[:, :, None], np.arange(1, box.caps[-1] + 1)]
        for age, found in enumerate(self.forward(arithmetic).slices(masses), start=1):
            yield Block(box.by_agent([np.array(age), *others]), found)

    def successors(self) -> Array:
        """With perfect links, a backward pass hands each state the number of its successor."""
        backward = self.backward(FLOAT)
        backward.odds = Odds(np.ones(len(self.caps)), np.zeros(len(self.caps)))
        successors = np.zeros(self.size)
        backward(np.arange(1.0, self.size + 1), successors)
        return successors * self.box.possible

    def orbit_starts(self, labels: Array, anchors: Array) -> tuple[Array, Array]:
        box = self.box
        ages = np.array([box.first_ages(anchor) for anchor in anchors.tolist()])
        families = order_families(self.job, ages)
        if not families.any():  # the long run forgets the start
            return super().orbit_starts(labels, anchors)
        # The start (1, …, 1) has equal ages, so follow it on a box that skips no line.
        whole = RuledBox(self.job, ages_of(self.caps), every_line=True)
        lines = whole.lines.facts["place"].searchsorted(box.lines.facts["place"])
        forward = BoxForward(whole, FLOAT)
        masses = np.zeros(len(whole.possible))
        masses[0] = 1
        for _ in range(_MOST_FIRST_CYCLES):
            masses = forward(masses)[0]
            entered = np.where(labels >= 0, masses.reshape(whole.shape)[lines].ravel(), 0)
            if entered.sum() >= (1 - ROUNDING * len(masses) ** 0.5) * masses.sum():
                break
        return families, np.bincount(np.maximum(labels, 0), entered)
