"""The answers under oldest first, as intervals.

The agents take turns in their listed order, each for a geometric number G of slots. In agent j's
turn, j − 1 is the youngest, and each age is the next agent's plus that agent's G.
"""

import functools
import math
from fractions import Fraction
from itertools import accumulate
from typing import Any

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, power

from .geometric import geometric_moments

MAX_STEPS = 10**7  # products of intervals, which is a few minutes


@functools.lru_cache(maxsize=4)
def mean_age(p: tuple[Fraction, ...]) -> Fraction:
    """Return (E[T²] / E[T] + 1) / 2 for the cycle T = Σ G, which is every agent's mean age."""
    length, variance = sum(1 / link for link in p), sum((1 - link) / link**2 for link in p)
    return Fraction(length + variance / length + 1) / 2


@functools.lru_cache(maxsize=4)
def _running_sums(p: tuple[Fraction, ...]) -> tuple[list[Fraction], list[Fraction]]:
    """Return the running sums of E[G] and of Var G, over two cycles."""
    means, variances = [1 / link for link in p], [(1 - link) / link**2 for link in p]
    zero = Fraction(0)
    return list(accumulate(2 * means, initial=zero)), list(accumulate(2 * variances, initial=zero))


def age_covariance(p: tuple[Fraction, ...], first: int, second: int) -> Fraction:
    """Return Cov(a_first, a_second). In j's turn, an age sums the G after its agent, up to j's."""
    (means, variances), count, product = _running_sums(p), len(p), Fraction(0)
    for served, link in enumerate(p):
        end = served + count + 1
        early, late = sorted(end - ((served - agent) % count or count) for agent in (first, second))
        both = (means[end] - means[early]) * (means[end] - means[late])
        product += (both + variances[end] - variances[late]) / link
    return product / means[count] - mean_age(p) ** 2


def cycle_answer(p: tuple[Fraction, ...], question: Question, digits: int) -> Any:
    """Enclose an answer. All terms are nonnegative, so no digits cancel."""
    oldest = question.age if isinstance(question, Tail) else 0
    arithmetic = IntervalArithmetic.with_bits(4 * digits + 128 + oldest.bit_length())
    success, failure = (
        [arithmetic.ratio(*value.as_integer_ratio()) for value in values]
        for values in (p, [1 - link for link in p])
    )
    slots = [1 / link for link in success]
    match question:
        case Share(agent):
            visits = slots[agent]
        case Moment(orders) if sum(orders) == 1:
            return arithmetic.exactly(mean_age(p))
        case Moment(orders):
            _require_steps(len(p) ** 2 * (sum(orders) + 1) ** 2)
            turns = [
                geometric_moments(*link, sum(orders)) for link in zip(success, failure, strict=True)
            ]
            visits = sum(slots[j] * _moment_in_turn(j, orders, turns) for j in range(len(p)))
        case Tail(_, age):  # E[max(T − age, 0)]
            left = np.cumsum(np.array(slots[::-1], object))[::-1]
            visits = _turns_after(age, success, failure, arithmetic) @ left
        case State(ages):
            served = ages.index(max(ages))
            visits = slots[served]
            for agent in range(len(p)):
                length = ages[agent - 1] - (agent != served) * ages[agent]
                if length < 1:
                    return arithmetic.zero
                visits *= success[agent] * power(failure[agent], length - 1)
    return visits / sum(slots)


def _require_steps(steps: int) -> None:
    if steps > MAX_STEPS:
        raise LimitError(
            f"this question would need {steps:.1e} products, and the limit is {MAX_STEPS:.0e}; "
            "ask about fewer agents, or simulate"
        )


def _moment_in_turn(served: int, orders: tuple[int, ...], turns: list[list[Any]]) -> Any:
    """Average a product of ages, from the oldest agent to the youngest, one G at a time."""
    coefficients: list[Any] = [1]  # of a polynomial in the age of the agent reached
    for step in range(len(orders)):
        agent = (served + step) % len(orders)
        shifted, turn = [0] * orders[agent] + coefficients, turns[(agent + 1) % len(orders)]
        coefficients = [
            sum(turn[k - j] * shifted[k] * math.comb(k, j) for k in range(j, len(shifted)))
            for j in range(len(shifted))
        ]
    return coefficients[0]


def _turns_after(
    slots: int, success: list[Any], failure: list[Any], arithmetic: IntervalArithmetic
) -> Any:
    """Return the probability of each agent's turn, so many slots into a cycle."""
    count = len(success)
    by_slots, by_squaring = 2 * count * slots, count**3 * slots.bit_length()
    _require_steps(min(by_slots, by_squaring))
    stays, moves = np.array(failure, object), np.array(success[:-1], object)
    turns = np.array([arithmetic.one] + [arithmetic.zero] * (count - 1), object)
    if by_squaring < by_slots:
        return turns @ np.linalg.matrix_power(np.diag(stays) + np.diag(moves, 1), slots)
    for _ in range(slots):
        turns, moved = turns * stays, turns[:-1] * moves
        turns[1:] += moved
    return turns
