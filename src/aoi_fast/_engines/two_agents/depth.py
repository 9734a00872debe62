"""Go deeper until an answer is accurate: the one loop that chooses every truncation.

A pass of the *depth* d aims to leave out a mass of exp(−d). How many rows that takes is only
estimated, but each pass then bounds what it did leave out. So a poor depth costs time, and breaks
no bound. The same holds for the constants here.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from aoi_fast._numerics.arithmetic import natural_log

Result = TypeVar("Result")

BOUND_DEPTH = 8.0  # the bound on a mean is about exp(this) times the mass that is left out
WIDE_DEPTH = 550.0  # any deeper, and underflow could cost digits in float64
LOG_OVERFLOW = 500.0  # with a term above exp(this), a sum could overflow in float64
LOG_UNDERFLOW = -750.0  # an answer below exp(this) is 0 as a float


class Attempt(NamedTuple, Generic[Result]):
    """What one pass has found.

    Attributes
    ----------
    shortfall
        log(error / allowed error). It is infinite where the pass cannot tell how much it lacks.
    depth
        That of the pass, which may be greater than was asked for.
    """

    result: Result
    shortfall: float
    depth: float

    @property
    def is_accurate(self) -> bool:
        return self.shortfall <= 0


def shortfall(error: Any, log_allowed: float) -> float:
    """Return log(error / allowed error). No error at all is small enough even for an answer 0."""
    return natural_log(error) - log_allowed if error else -math.inf


def deepen(
    attempt: Callable[[float], Attempt[Result]],
    depth: float,
    deepest: float = math.inf,
    growth: float = 4,
) -> Attempt[Result]:
    """Return the first attempt whose error is within what is allowed, or that reaches `deepest`.

    The error falls about as exp(−depth), so the next attempt is deeper by the shortfall. A margin
    of a tenth, and of 2, is for the polynomial factors in the bounds, and spares a third pass.
    The depth grows by at most the factor `growth`, since an answer that has not shown up yet may
    be just beyond the last row.

    With no `deepest`, the loop still ends: a pass that would exceed one of the `limits` raises.
    """
    while True:
        found = attempt(depth)
        if found.is_accurate or found.depth >= deepest:
            return found
        depth = min(1.1 * (found.depth + found.shortfall) + 2, growth * found.depth, deepest)
