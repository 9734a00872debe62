"""Distributions that are mixtures of the same parts, and the error from not knowing the mixture.

A part is the mass that belongs to one periodic orbit of an explored chain, or the slots of one
simulated run. Either way, the truth is taken to lie in the convex hull of some *extreme* mixtures.
A mean is linear in the distribution, so it is off by at most its distance to the farthest of them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.levels import Batch, Distribution, Level, monomial
from aoi_fast._engines.orbits import Residual
from aoi_fast._engines.questions import Moment, State

_STATES_PER_BATCH = 1 << 18
_TRANSIENT = 1e-290  # a smaller probability is what an iteration left on a state without any


class Listed(NamedTuple):
    """Some states, each with a mass and in a part."""

    ages: Array  # [state, agent]
    masses: Array  # [state]
    parts: Array  # [state]

    def pieces(self) -> Iterator["Listed"]:
        for start in range(0, len(self.masses), _STATES_PER_BATCH):
            yield Listed(*(column[start : start + _STATES_PER_BATCH] for column in self))


class Parts:
    """The masses in each part, which need not add up to 1.

    Parameters
    ----------
    marginals, services : arrays [part, agent, age − 1]
        The mass with which an agent has an age, and with which it is served at that age.
    states : Listed
        All states, or a sample with the same total mass.
    exits : Listed
        The states that stand for the lost mass, with its flow.
    """

    def __init__(self, marginals: Array, services: Array, states: Listed, exits: Listed) -> None:
        self.marginals = marginals
        self.services = services
        self.states = states
        self.exits = exits
        self.shares = services.sum(axis=2)  # [part, agent]
        self.losses = np.bincount(exits.parts, exits.masses, len(marginals))  # [part]
        self._sums: dict[Moment | State, Array] = {}

    def sums(self, question: Moment | State) -> Array:
        """Return each part's sum of mass times the question's function of the ages."""
        if question not in self._sums:
            sums = np.zeros(len(self.marginals))
            for ages, masses, parts in self.states.pieces():
                if isinstance(question, Moment):
                    agents = np.flatnonzero(question.orders)
                    values = monomial(tuple(filter(None, question.orders)), *ages.T[agents])
                else:
                    values = (ages == question.ages).all(axis=1)
                terms = np.where(masses > _TRANSIENT, values, 0) * masses
                sums += np.bincount(parts, terms, len(sums))
            self._sums[question] = sums
        return self._sums[question]


class Mixture(Distribution):
    """The distribution in which each part's masses are multiplied by one of the `factors`."""

    def __init__(self, parts: Parts, factors: Array) -> None:
        marginals = np.tensordot(factors, parts.marginals, 1)
        super().__init__(marginals, factors @ parts.shares, float(factors @ parts.losses))
        self._parts = parts
        self._factors = factors / self.time

    def batches(self) -> Iterator[Batch]:
        for ages, masses, parts in self._parts.states.pieces():
            probabilities = masses * self._factors[parts]
            seen = probabilities > _TRANSIENT
            if seen.any():
                yield Batch(list(ages[seen].T), probabilities[seen])

    def joint(self, question: Moment | State) -> float:
        return float(self._factors @ self._parts.sums(question))

    def grid(self, shape: tuple[int, ...]) -> Array:
        out = np.zeros(shape)
        for ages, probabilities in self.batches():
            inside = (np.transpose(ages) <= shape).all(axis=1)
            np.add.at(out, tuple(age[inside] - 1 for age in ages), probabilities[inside])
        return out

    def lost_ages(self) -> Batch:
        ages, flows, parts = self._parts.exits
        return Batch(list(ages.T + 1.0), flows * self._factors[parts])

    def peak_age(self, agent: int) -> float:
        services = self._factors @ self._parts.services[:, agent]
        return float(services @ self.ages / services.sum()) if services.any() else math.inf


class Attempt(NamedTuple):
    """A level, with the total mean age on it and the relative error of that."""

    level: Level
    total: float
    error: float
    is_simulated: bool


def hull_of(parts: Parts, extremes: Array, residual: Residual, work: float) -> Level:
    """Return the level of the parts as they are, given the factors [extreme, part] of its hull."""
    changes = np.abs(extremes - 1).max(axis=1)

    def others() -> list[Distribution]:
        return [Mixture(parts, factors) for factors in extremes[changes > 0]]

    spread = 2 * float(changes.max())  # once for the masses, and once for their sum
    return Level(Mixture(parts, np.ones(len(parts.losses))), others, spread, residual, work)


def total_on(level: Level, weights: Array) -> tuple[float, float]:
    """Return Σ w·E[a], and its absolute mixing error."""
    total = float(weights @ level.best.means)
    return total, level.mixing_error(lambda found: weights @ found.means, total, 0.0)
