"""Enlarge a space until the bounds on a mean meet."""

import math
from typing import NamedTuple, cast

import numpy as np

from aoi_fast._base.errors import InputError, LimitError, OutOfReachError
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import Ends, half_width

from .enclosure import Enclosure
from .potential import Potential, ranked_edges
from .sizing import (
    Tails,
    guessed_tails,
    layouts_for,
    measured_tails,
    new_space,
    piloted_tails,
    shortfall,
    state_count,
)
from .summand import Summand
from .tuning import (
    DEFAULT_TOLS,
    LOAD_GROWTH,
    LOAD_STATES,
    LOAD_STEP,
    MAX_ATTEMPTS,
    MAX_DEPTH,
    QUICK_STATES,
    STALLED,
)

_PAST_EDGE = 2  # ages by which a space is larger than a table, and than the last one
_ADVISED_TOLS = [10.0**-digits for digits in range(12, 0, -1)]


class Bracket(NamedTuple):
    """The ends of a mean, the tolerance that they meet, and the space that gave them."""

    ends: Ends
    is_proved: bool
    tol: float
    caps: list[int]
    depth: float


def depth_for(tails: Tails, summand: Summand, tol: float) -> float:
    """Guess the depth at which the mass at the caps, times the wall, meets a tolerance."""
    depth = -math.log(tol)
    waits = float((1 / -np.expm1(-tails.slopes)).sum())
    far, typical = (summand.largest(ages) for ages in (tails.caps(depth + 6), list(tails.means)))
    return depth + math.log(min(max(far / typical if typical else 1, 1), 1e100) * waits)


def _states(job: Job, tails: Tails, summand: Summand, tol: float) -> float:
    """Count the states for a tolerance; infinite if they do not fit."""
    depth = depth_for(tails, summand, tol)
    layouts = layouts_for(job, tails.caps(depth), depth)
    return math.inf if shortfall(job, layouts) else state_count(job, layouts)


def affordable_tol(job: Job, tails: Tails, summand: Summand, states: float = QUICK_STATES) -> float:
    """Return the finest default tolerance that takes a few seconds, or else the loosest."""
    quick = (tol for tol in DEFAULT_TOLS if _states(job, tails, summand, tol) <= states)
    return next(quick, DEFAULT_TOLS[-1])


def require_reach(job: Job, tails: Tails, summand: Summand, tol: float) -> None:
    """Refuse a tolerance that is out of reach, and say which one would fit."""
    depth = depth_for(tails, summand, tol)
    if need := shortfall(job, layouts_for(job, tails.caps(depth), depth)):
        looser = (
            t for t in _ADVISED_TOLS if t > tol and _states(job, tails, summand, t / 30) < math.inf
        )
        advice = next((f"tol={t:.0e} should fit, or" for t in looser), "no useful tol fits, so")
        raise OutOfReachError(
            f"these {job.network.size} agents at tol={tol:g} would need {need}; {advice} use "
            "simulate"
        )


def plan(job: Job, summand: Summand, tol: float | None) -> tuple[Tails, float]:
    """Return the measured tails, and the tolerance to aim at."""
    if job.truncation is not None:
        raise InputError("a fixed truncation is only for the plain model; use tol instead")
    tails = guessed_tails(job)
    require_reach(job, tails, summand, aim := tol or affordable_tol(job, tails, summand))
    tails = piloted_tails(job, depth_for(tails, summand, aim))
    require_reach(job, tails, summand, aim := tol or affordable_tol(job, tails, summand))
    return tails, aim


def _walled(job: Job, caps: list[int], depth: float, tails: Tails) -> tuple[list[int], Potential]:
    """Raise the caps until their potential is proved, unless that takes too many states."""
    first = found = caps, Potential(job, caps, tails.slopes)
    most = max(LOAD_GROWTH * state_count(job, layouts_for(job, caps, depth)), LOAD_STATES)
    while found[1].may_be_proved and not found[1].is_proved:
        caps = [math.ceil(LOAD_STEP * cap) for cap in caps]
        layouts = layouts_for(job, caps, depth)
        if shortfall(job, layouts) or state_count(job, layouts) > most:
            return first
        found = caps, Potential(job, caps, tails.slopes)
    return found


def find_bracket(
    job: Job, summand: Summand, tails: Tails, tol: float, extra_depth: float = 0
) -> Bracket:
    """Return the first bracket with a relative half-width of `tol`, or else the best."""
    depth, best = depth_for(tails, summand, tol) + extra_depth, None
    caps = [0] * job.network.size
    edges = ranked_edges(job)
    for _ in range(MAX_ATTEMPTS):
        if depth > MAX_DEPTH:
            raise LimitError("this value is too small to enclose in this model")
        wanted = list(map(max, caps, tails.caps(depth), [e + _PAST_EDGE for e in edges or caps]))
        if best and shortfall(job, layouts_for(job, wanted, depth)):
            break
        caps, potential = _walled(job, wanted, depth, tails)
        space = new_space(job, caps, depth)
        enclosure = Enclosure(space, potential)
        ends = enclosure.ends(summand, tol)
        width, before = half_width(ends), best.tol if best else math.inf
        if best is None or width < before or width <= tol:
            best = Bracket(ends, enclosure.is_proved, max(width, tol), caps, depth)
        # A wall with a drift fails its check if mass leaves faster than the links mix.
        lacks_proof = potential.is_proved and summand.order is not None and not enclosure.is_proved
        if (width <= tol and not lacks_proof) or (tol < width < STALLED and before / 2 <= width):
            break
        tails = measured_tails(space, guessed_tails(job))
        depth = max(depth, min(map(tails.depth_at, range(len(caps)), caps)))
        depth += min(math.log(width / tol) + 0.5 if width > tol else depth, depth / 2)
    return cast(Bracket, best)


def require_width(found: Bracket, tol: float) -> None:
    """Raise if a bracket is too wide."""
    if found.tol > tol:
        reached = f"a relative error of {found.tol:.1e}" if found.tol < 1 else "no digit"
        raise OutOfReachError(
            f"the states within reach give {reached}: the value may be 0 or very small, an agent "
            "may starve, or the order of service may hardly ever change; ask for less, or use "
            "simulate"
        )
