"""The functions g whose long-run means are enclosed, as rewards on a space."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail
from aoi_fast._model.slot import NO_CAP

from .axis import Axis
from .backward import ADDED, BONUS, FACTOR, Rewards
from .space import Space

ROUNDINGS_PER_AXIS = 3  # of a reward: its table, a product in that, and the sum or the product


class Summand(NamedTuple):
    """g ≥ 0, as one `kind` of term for some agents.

    `largest` is a nondecreasing function of all ages that is at least g. It is a polynomial of the
    given order with no negative coefficient; or the order is None, and there is no proof.
    """

    kind: int
    terms: dict[int, Callable[[Axis], Any]]
    largest: Callable[[Sequence[float]], float]
    order: int | None

    def rewards(self, space: Space, sign: int) -> Rewards:
        """Tabulate sign·g."""
        tables = np.zeros((len(space.axes), 3, max(space.shape)))
        tables[:, FACTOR] = self.kind == FACTOR
        for place, (agent, axis) in enumerate(zip(space.agents, space.axes, strict=True)):
            if agent in self.terms:
                tables[place, self.kind, : len(axis.lost)] = self.terms[agent](axis)
        tables[0 if self.kind == FACTOR else slice(None)] *= sign
        return Rewards(tables, 0.0)


def total_of(weights: Sequence[Fraction]) -> Summand:
    """Return Σ w_i·a_i."""
    scales = [float(weight) for weight in weights]
    terms = {k: lambda axis, w=w: w * axis.states.age for k, w in enumerate(scales)}
    return Summand(ADDED, dict(terms), lambda ages: float(np.dot(scales, ages)), 1)


def _powers(order: int, axis: Axis) -> Array:
    """Return a^order, each rounded once."""
    ages = axis.states.age
    return np.array([float(age**order) for age in range(int(ages.max()) + 1)])[ages]


def summand_of(question: Question) -> Summand:
    match question:
        case Moment(orders):

            def largest(ages: Sequence[float]) -> float:
                with np.errstate(over="ignore"):
                    return float(np.prod(np.power(ages, orders, dtype=float)))

            terms = {agent: partial(_powers, order) for agent, order in enumerate(orders)}
            return Summand(FACTOR, dict(terms), largest, sum(orders))
        case Tail(agent, age):
            return _indicator(ADDED, {agent: lambda axis: axis.states.age > min(age, NO_CAP)})
        case State(ages):
            marks = (partial(_has_age, min(age, NO_CAP)) for age in ages)
            return _indicator(FACTOR, dict(enumerate(marks)))
        case Share(agent):
            return _indicator(BONUS, {agent: lambda _: 1})


def _has_age(age: int, axis: Axis) -> Array:
    return axis.states.age == age


def _indicator(kind: int, terms: dict[int, Callable[[Axis], Any]]) -> Summand:
    return Summand(kind, terms, lambda _: 1.0, 0)


def successes_of(agent: int) -> Summand:
    """Return the chance that an agent succeeds in a slot."""
    return _indicator(BONUS, {agent: lambda axis: axis.success})
