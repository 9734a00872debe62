"""Enlarge a space until the bounds on a mean meet; for `solve`, `certify` and the optimum.

The width of a bracket falls about as exp(−depth). So each attempt goes deeper by the logarithm of
what the last one lacked. The search stops when

1. the bracket meets its tolerance;
2. the width has not halved, on a space that takes seconds, or on a fair one if it is good enough,
   as then rounding or slow mixing is the cause;
3. or no larger space fits, or is worth waiting for without a given tolerance.
"""

import itertools
import math
from typing import NamedTuple

from aoi_fast._base.errors import LimitError, OutOfReachError
from aoi_fast._engines.prover import Ends, half_width
from aoi_fast._model.chain import Caps
from aoi_fast._numerics.arithmetic import ROUNDING

from .sizing import CHEAP_STATES, MAX_DEPTH, Aim, Sizing
from .summand import Summand, scaled_total

_EXTRA_DEPTH = 0.7  # beyond what the width asks for, so that the next attempt is the last
_LONGEST_STEP = 0.5  # of the depth


class Bracket(NamedTuple):
    """The ends of a mean, the tolerance that they meet, and the caps that gave them."""

    ends: Ends
    is_proved: bool
    tol: float
    caps: list[Caps]


class TooWideError(OutOfReachError):
    """A bracket is too wide, and larger caps did not narrow it."""


def find_bracket(sizing: Sizing, summand: Summand, aim: Aim, *, need_proof: bool) -> Bracket:
    """Enclose the mean of g, or raise. `need_proof` only words the advice."""
    depth = sizing.depth_for(summand, aim.tol)
    if depth > MAX_DEPTH:
        raise LimitError(f"this value is too small to certify {sizing.limits.scope}")
    best: Bracket | None = None
    width = math.inf
    is_stalled = False
    for attempt in itertools.count():
        plan = sizing.plan(depth)
        budget = sizing.budget(plan.caps, aim.tol)
        states = sizing.state_count(plan.caps)
        most_states = aim.most_if_stalled if is_stalled else aim.most_states * (1 + attempt)
        if budget is None or states > most_states or depth > MAX_DEPTH:
            if attempt > 0:
                break
            if budget is not None:
                raise too_slow(sizing, aim.tol, states)
            lack = str(sizing.lack(plan.caps, aim.tol))
            raise sizing.refusal(summand, aim.tol, lack, for_proof=need_proof)

        careful = attempt > 0 and summand.order != 0
        ends = sizing.enclose(plan, budget, summand, aim.tol, careful=careful)
        before, width = width, half_width(ends)
        if ends is not None and (best is None or width <= best.tol):
            best = Bracket(ends, sizing.is_proved, max(width, aim.tol), plan.caps)
        if width <= aim.tol:
            break
        is_stalled = attempt > 0 and width >= before / 2
        is_dear = states * (1 + attempt) > sizing.limits.retry_states
        if is_stalled and (is_dear or (width <= aim.settled and states > CHEAP_STATES)):
            break

        step = _LONGEST_STEP * depth
        if not is_stalled:
            step = min(step, math.log(width / aim.tol) + _EXTRA_DEPTH)
        sizing.learn(plan.caps, step)
        depth += step
    if best is None or best.tol > aim.worst:
        raise _too_wide(best, need_proof, is_stalled and best is not None)
    return best


def too_slow(sizing: Sizing, tol: float, states: int) -> OutOfReachError:
    return OutOfReachError(
        f"{sizing.job.network.size} agents would need {states:.1g} states at tol={tol:g}, which is "
        f"too slow for a default; ask for tol={tol:.0e} to wait for it, or use simulate"
    )


def _too_wide(best: Bracket | None, need_proof: bool, has_stalled: bool) -> OutOfReachError:
    width = best.tol if best else math.inf
    reached = f"a relative error of {width:.1e}" if width < 1 else "no digit"
    advice = "ask for less"
    if 2 * width < 0.1 and not need_proof:
        advice = f"tol={10.0 ** math.floor(math.log10(2 * width) + 1):.0e} should fit"
    return (TooWideError if has_stalled else OutOfReachError)(
        f"the states within reach give {reached}: the value may be 0 or very small, an agent may "
        f"starve, or the order of service may hardly ever change; {advice}, or use simulate"
    )


def bracket_total(sizing: Sizing, tol: float | None, *, need_proof: bool) -> Bracket:
    """Enclose the weighted sum of the mean ages, with room for rounding the midpoint."""
    heaviest = max(sizing.job.network.weights)
    summand = scaled_total(sizing.job.network.weights)
    aim = sizing.aim(summand, tol)
    if not need_proof:
        tight, settled, worst = (width - 2 * ROUNDING for width in aim[:3])
        aim = aim._replace(tol=tight, settled=settled, worst=worst)
    found = find_bracket(sizing, summand, aim, need_proof=need_proof)
    return found._replace(ends=(heaviest * found.ends[0], heaviest * found.ends[1]))
