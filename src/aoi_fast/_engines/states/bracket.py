"""Enlarge a space until the bounds on a mean meet; for `solve`, `certify` and the optimum.

The width of a bracket falls about as exp(−depth). So each attempt goes deeper by the logarithm of
what the last one lacked. The search stops when

1. the bracket meets its tolerance, and is proved if the drift allows that;
2. the width has not halved, and is either good enough or on a space that takes seconds, as then
   rounding or slow mixing is the cause;
3. or no larger space fits.
"""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

from aoi_fast._base.errors import LimitError, OutOfReachError
from aoi_fast._engines.prover import Ends, half_width
from aoi_fast._model.chain import Caps
from aoi_fast._numerics.arithmetic import ROUNDING

from .enclosure import Enclosure
from .lyapunov import Lyapunov
from .sizing import MAX_DEPTH, Aim, Sizing
from .space import Space
from .summand import Summand, weighted_ages

_EXTRA_DEPTH = 0.7  # beyond what the width asks for, so that the next attempt is the last
_LONGEST_STEP = 0.5  # of the depth


class Bracket(NamedTuple):
    """The ends of a mean, the tolerance that they meet, and the caps that gave them."""

    ends: Ends
    is_proved: bool
    tol: float
    caps: list[Caps]


def _enclose(
    sizing: Sizing, space: Space, lyapunov: Lyapunov, summand: Summand, tol: float, *, careful: bool
) -> tuple[Ends | None, bool]:
    """Return the ends on one space, and whether they are proved."""
    if lyapunov.has_drift and summand.order is not None:
        ends = Enclosure(space, lyapunov, careful=careful).ends(summand, tol)
        # The boundary values fail their check if mass leaves faster than the chain mixes.
        if ends is not None or sizing.insists_on_drift:
            return ends, True
    return Enclosure(space, lyapunov.as_guess(), careful=careful).ends(summand, tol), False


def find_bracket(sizing: Sizing, summand: Summand, aim: Aim, *, need_proof: bool) -> Bracket:
    """Enclose the mean of g, or raise."""
    depth = sizing.depth_for(summand, aim.tol)
    if depth > MAX_DEPTH:
        raise LimitError(f"this value is too small to certify {sizing.limits.scope}")
    best: Bracket | None = None
    width = math.inf
    for attempt in itertools.count():
        caps, lyapunov = sizing.plan(depth)
        budget = sizing.budget(caps, aim.tol)
        if budget is None or lyapunov is None or depth > MAX_DEPTH:
            if attempt == 0:
                lack = str(sizing.lack(caps, aim.tol))
                raise sizing.refusal(summand, aim.tol, lack, for_proof=need_proof)
            break
        if need_proof and not lyapunov.has_drift:
            raise _no_drift(sizing)

        space = sizing.space(caps, budget)
        careful = attempt > 0 and summand.order != 0
        ends, is_proved = _enclose(sizing, space, lyapunov, summand, aim.tol, careful=careful)
        before, width = width, half_width(ends)
        if ends is not None and (is_proved or not need_proof):
            found = Bracket(ends, is_proved, max(width, aim.tol), caps)
            if best is None or found.tol <= best.tol:
                best = found
        lacks_proof = lyapunov.has_drift and summand.order is not None and not is_proved
        if width <= aim.tol and not lacks_proof:
            break
        is_stalled = width >= before / 2
        is_dear = space.states * (1 + attempt) > sizing.limits.retry_states
        if is_stalled and (is_dear or aim.tol < width <= aim.settled):
            break

        depth = sizing.learn(space, depth)
        step = _LONGEST_STEP * depth
        if not (lacks_proof or (attempt and is_stalled)):
            step = min(step, math.log(width / aim.tol) + _EXTRA_DEPTH)
        depth += step
        del space  # before the next one is allocated
    if best is None or best.tol > aim.worst:
        raise _too_wide(best, need_proof)
    return best


def _no_drift(sizing: Sizing) -> LimitError:
    return LimitError(
        f"{sizing.job.policy} cannot be certified here: the proof needs that, while some agent is "
        "very old, enough slots have its packet and good links, and the others are served only at "
        "ages that leave it most of those; error_bound has an estimate"
    )


def _too_wide(best: Bracket | None, need_proof: bool) -> OutOfReachError:
    width = best.tol if best else math.inf
    reached = f"a relative error of {width:.1e}" if width < 1 else "no digit"
    advice = "ask for less"
    if 2 * width < 0.1 and not need_proof:
        advice = f"tol={10.0 ** math.floor(math.log10(2 * width) + 1):.0e} should fit"
    return OutOfReachError(
        f"the states within reach give {reached}: the value may be 0 or very small, an agent may "
        f"starve, or the order of service may hardly ever change; {advice}, or use simulate"
    )


def bracket_total(sizing: Sizing, tol: float | None, *, need_proof: bool) -> Bracket:
    """Enclose the weighted sum of the mean ages, with room for rounding the midpoint."""
    weights = sizing.job.network.weights
    heaviest: Fraction = max(weights)
    summand = weighted_ages([weight / heaviest for weight in weights])  # so that nothing overflows
    aim = sizing.aim(summand, tol)
    if not need_proof:
        aim = Aim(*(width - 2 * ROUNDING for width in aim))
    found = find_bracket(sizing, summand, aim, need_proof=need_proof)
    return found._replace(ends=(heaviest * found.ends[0], heaviest * found.ends[1]))
