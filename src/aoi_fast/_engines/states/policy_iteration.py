"""The least mean cost of a finite decision problem, with a proved lower bound (Theorem 7).

    h(s) = c(s) − μ + min over the actions of E[h(next state)]

Each pass picks the best action in every state, and evaluates those actions exactly over one cycle
of the slow agent. A Newton step on μ closes the cycle. Whatever h and μ are, no policy costs less
than μ plus the least residual h′ − h, times the share of the slots that renewal states can have.
"""

import math
from abc import ABC, abstractmethod
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.progress import report
from aoi_fast._numerics.anderson import Anderson
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK

from .supersolution import RESIDUAL_BAND

MOST_PASSES = 20_000
_PLAIN_PASSES = 6  # which are enough unless the cycles are nearly periodic
_HISTORY = 8
_ACCELERATED_ROUNDS = 4  # of that history without progress, after which acceleration pauses
_DAMPING = 0.8  # of the later steps
_NOISE = 1e-13  # relative to a value, the residual that rounding may leave
_PROGRESS = 0.9  # a residual has improved if it fell by this factor
_SETBACK = 4  # a residual that grew by this factor shows that the decisions have changed
_PATIENT_STATES = 5 * 10**8  # to visit without progress before giving up,
_PATIENCE = 60, 2000  # in at least and at most so many passes
_TYPICAL_PASSES = 30


class Relaxation(ABC):
    """A finite decision problem in which no age is above that of the true one."""

    states: int  # how many it has
    size: int  # of a vector over its renewal states
    renewal_share: float  # of the slots, at most and under any policy
    least_cost: float  # of any state
    # If it is one of several closed sets: its chance, and a mask of its renewal states
    share = Fraction(1)
    renewal_states: Array | None = None

    @abstractmethod
    def improve(self, values: Array, mean: float) -> tuple[Array, Array]:
        """Make a pass, and return by renewal state h′ and about the length of its cycle.

        No value may be above that of an exact pass, so each is lowered by its rounding.
        """

    @staticmethod
    def lowered_sum(costs: list[float]) -> float:
        """Return a sum that is no larger than the exact one, even if each cost was rounded."""
        return math.fsum(costs) - 4 * ROUNDING * math.fsum(map(abs, costs))


class Solved(NamedTuple):
    """Where an iteration ended."""

    lower: float  # the best bound on the way
    upper: float  # on the cost of the last pass's decisions, but for rounding
    mean: float
    values: Array


def iterate_policies(
    problem: Relaxation, accuracy: float, start: Solved | None = None, passes: int = MOST_PASSES
) -> Solved:
    """Iterate until the lower bound is within a relative `accuracy` of the problem's optimum."""
    least = problem.least_cost
    mean = start.mean if start else least
    values = start.values if start and len(start.values) == problem.size else np.zeros(problem.size)
    kept = slice(None) if problem.renewal_states is None else problem.renewal_states
    patience = min(max(_PATIENT_STATES // problem.states, _PATIENCE[0]), _PATIENCE[1])
    anderson = Anderson(len(values[kept]) + 1, _HISTORY)
    weights = None
    lower = -math.inf
    best = math.inf
    last_progress = 0
    for done in range(passes):
        image, times = (part[kept] for part in problem.improve(values, mean))
        old = values[kept]
        residual = image - old
        shortfall = min(float(residual.min()), 0.0) * problem.renewal_share
        lower = max(lower, math.nextafter(mean + SLACK * shortfall, -math.inf))

        # Aiming a little low lets large values settle below their own rounding noise.
        step = residual - 2 * RESIDUAL_BAND * ROUNDING * np.abs(image)
        change = step[0] / times[0]  # of the mean, which keeps the first value as it is
        excess = float((step - _NOISE * np.abs(old)).max()) * problem.renewal_share
        unsettled = max(-shortfall, abs(change), excess)
        if unsettled < _PROGRESS * best:
            best = unsettled
            last_progress = done
        scale = abs(mean) + abs(least) + abs(mean - least)
        if unsettled <= accuracy * scale or done > last_progress + patience or done + 1 == passes:
            break

        step = np.append(step - change * times, change)
        unknowns = np.append(old, mean)
        if done < _PLAIN_PASSES:
            unknowns += step
        else:
            if weights is None:  # so that the large values of old ages do not drown the others
                sizes = np.abs(unknowns) + abs(mean) * times[0] + 1e-300
                weights = (sizes.min() / sizes) ** 2
            unknowns += _DAMPING * step
            if unsettled > _SETBACK * best:
                anderson.restart()
            # Where the decisions keep changing, only the damped steps are sure to settle.
            if done <= last_progress + _HISTORY * _ACCELERATED_ROUNDS:
                anderson.step(unknowns, step * weights)
        values[kept] = unknowns[:-1]
        mean = float(unknowns[-1])
        report("policy iteration", min(done / _TYPICAL_PASSES, 0.99))
    upper = mean + max(float(residual.max()), 0.0) * problem.renewal_share
    return Solved(lower, upper, mean, values)
