"""The answers for a geometric age, as intervals."""

import math
from fractions import Fraction
from typing import Any

from aoi_fast._engines.questions import Question, Share, State, Tail, degree
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, power


def geometric_moments(success: Any, failure: Any, order: int) -> list[Any]:
    """Return E[G^k] for k = 0 … order. G is 1, or after a failure 1 more than a fresh one."""
    moments = [1 + 0 * success]
    for k in range(1, order + 1):
        shifted = sum(moments[j] * math.comb(k, j) for j in range(k))
        moments.append(1 + failure / success * shifted)
    return moments


def geometric_answer(p: Fraction, question: Question, cap: int | None, digits: int) -> Any:
    """Enclose an answer for a geometric age, conditioned on age ≤ `cap` if there is one."""
    # A cap subtracts sums that are up to (order / p)^order times larger than the result.
    order = degree(question)
    cancelled = (order + 2) * (math.ceil((order + 1) / p).bit_length() + 1) if cap else 0
    arithmetic = IntervalArithmetic.with_bits(4 * digits + cancelled + 256)
    success = arithmetic.ratio(*p.as_integer_ratio())
    failure = arithmetic.ratio(*(1 - p).as_integer_ratio())
    past = arithmetic.zero if cap is None else power(failure, cap)
    match question:
        case Share():
            return arithmetic.one
        case Tail(_, age):
            value = power(failure, age) - past if cap is None or age < cap else arithmetic.zero
        case State((age,)):
            inside = cap is None or age <= cap
            value = success * power(failure, age - 1) if inside else arithmetic.zero
        case _:
            moments = geometric_moments(success, failure, order)
            value = moments[order]
            if cap is not None:
                terms = (
                    m * (math.comb(order, j) * cap ** (order - j)) for j, m in enumerate(moments)
                )
                value -= past * sum(terms)
    return value / (1 - past)
