"""A question's summand g, in the parts from which the backward pass puts it together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias, cast

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.levels import monomial
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail, degree
from aoi_fast._numerics.arithmetic import FLOAT, Arithmetic

from .backward import Backward, Reward, Wall
from .geometry import SLOW, Box, RuledBox


@dataclass(frozen=True)
class Total:
    """E[Σ w_i·a_i], for weights of at most 1."""

    weights: tuple[Fraction, ...]


Summand: TypeAlias = Question | Total


def reward_roundings(agents: int) -> int:
    """Bound the roundings of a reward's term: two for each age, and the sums after them."""
    return 2 * agents + 8


def summand_at(summand: Summand, ages: Sequence[float]) -> float:
    """Return g at some ages, or for a probability its bound of 1."""
    if isinstance(summand, Total):
        return math.fsum(float(w) * age for w, age in zip(summand.weights, ages, strict=True))
    if isinstance(summand, Moment):
        return float(monomial(summand.orders, *np.array(ages)))
    return 1.0


def order_of(summand: Summand) -> int:
    return 1 if isinstance(summand, Total) else degree(summand)


def _factor(summand: Summand, agent: int, ages: Array) -> Array:
    match summand:
        case Total():
            return ages * 0
        case Moment(orders):
            return (
                ages.astype(object) ** orders[agent] if orders[agent] > 1 else ages ** orders[agent]
            )
        case State(state):
            return 1 * (ages == min(state[agent], len(ages) + 1))
        case Tail(whose, age):
            return 1 * (ages > min(age, len(ages)) * (agent == whose))
        case Share():
            return ages * 0


class Rewards:
    """The rewards sign·g - mean on a box, for any mean."""

    def __init__(self, box: Box, summand: Summand, sign: int, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        # Other arithmetics get exact parts, and round each once.
        exact, number = (float, float) if arithmetic is FLOAT else (object, Fraction)
        ages = [np.arange(1, cap + 1) for cap in box.caps]
        pairs = list(zip(box.agents, ages, strict=True))
        factors = [_factor(summand, *pair).astype(exact) for pair in pairs]
        weights = summand.weights if isinstance(summand, Total) else (0,) * len(ages)
        terms = [number(sign * weights[agent]) * age.astype(exact) for agent, age in pairs]
        line_factors = math.prod(box.per_line(factors))
        if isinstance(summand, Total):
            products = [part * 0 + 1 for part in (terms[SLOW], line_factors)] + [terms[-1]]
        else:
            products = [sign * factors[SLOW], line_factors, factors[-1]]
        parts = terms[SLOW], sum(box.per_line(terms)), *products
        self._parts = [arithmetic.array(cast(Array, part)) for part in parts]
        self._served = [sign * (summand == Share(agent)) for agent in box.agents]

    def less(self, mean: Fraction) -> Reward:
        return Reward(self._arithmetic.array(g - mean for g in self._served), *self._parts)


def cycle_sums(box: RuledBox, question: Question) -> Array:
    """Return what g adds up to in a cycle, from each state of the first slice."""
    first, sums = np.zeros((2, len(box.possible)))
    Backward(box, FLOAT)(
        first, sums, Rewards(box, question, 1, FLOAT).less(Fraction(0)), flat_wall(box, 0)
    )
    return sums


def cycle_times(box: RuledBox) -> Array:
    """Return the mean slots of a cycle, from each state of the first slice."""
    return cycle_sums(box, Moment((0,) * len(box.caps))) * box.possible


def flat_wall(box: Box, height: float) -> Wall:
    """Return the wall that gives all states outside one value."""
    heights = np.zeros((len(box.caps), max(box.caps) + 1))
    heights[SLOW] = height
    return Wall(heights, np.zeros(box.shape[0]), 1.0, 0.0)
