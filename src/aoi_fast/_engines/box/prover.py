"""Enlarge a box until the bounds on a mean meet; for `solve` and for `certify`."""

import bisect
import itertools
import math
from fractions import Fraction
from typing import Any, NamedTuple

from aoi_fast._base.errors import LimitError, OutOfReachError
from aoi_fast._engines.protocol import Job, is_ruled_out
from aoi_fast._engines.prover import Ends, Prover, half_width
from aoi_fast._engines.questions import Question, State, Tail
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends
from aoi_fast._numerics.search import first_true

from .enclosure import Enclosure
from .rewards import Summand, Total, order_of
from .sizing import budget_for, depth_for, likely_caps, plan_box, too_large
from .tuning import MAX_DEPTH, MAX_DIGITS, RETRY_STATES

_ADVISED_TOLS = [10.0**-digits for digits in range(30, 0, -1)]
_ANSWER_BITS = 256


class Bracket(NamedTuple):
    """The ends of a mean, and the box that gave them."""

    ends: Ends
    is_proved: bool
    depth: float
    caps: list[int]


def _extra_depth(job: Job, summand: Summand) -> float:
    """Estimate how much deeper a question lies than the mean does."""
    named = dict(enumerate(summand.ages)) if isinstance(summand, State) else {}
    if isinstance(summand, Tail):
        named = {summand.agent: summand.age + 1}

    def holds(depth: int) -> bool:
        caps = likely_caps(job, depth)
        return all(age <= caps[agent] for agent, age in named.items())

    return first_true(holds, 1, int(MAX_DEPTH)) if named else 2 * max(order_of(summand) - 1, 0)


def find_bracket(job: Job, summand: Summand, tol: float, *, need_proof: bool) -> Bracket:
    """Enclose the mean of g to a relative half-width `tol`."""
    depth, width = depth_for(job, tol) + _extra_depth(job, summand), math.inf
    best = width
    for attempt in itertools.count():
        caps, drift = plan_box(job, depth)
        budget = budget_for(job, caps, tol)
        if attempt == 0 and depth > MAX_DEPTH:
            raise LimitError("this value is too small to certify with three or more agents")
        if budget is None and attempt == 0:
            raise _refusal(job, caps, tol, need_proof)
        if drift is None and need_proof and budget is not None:
            raise LimitError(
                f"{job.policy} cannot be certified: the proof needs that, while some agent is very "
                "old, the others are served only at ages that leave it most slots; error_bound "
                "has an estimate"
            )
        if budget is None or depth > MAX_DEPTH:
            break
        enclosure = Enclosure(job, caps, drift, budget, careful=attempt > 0 < order_of(summand))
        ends = enclosure.ends(summand, tol)
        before, width = width, half_width(ends)
        best = min(best, width)
        if ends is not None and width <= tol:
            return Bracket(ends, drift is not None, depth, caps)
        if width >= before / 2 and enclosure.box.states > RETRY_STATES / (1 + attempt):
            break
        least = 0.5 * depth if attempt and width >= before / 2 else 0
        depth += max(min(math.log(width / tol) + 0.7, 0.5 * depth), least)
    reached = f"a relative error of {best:.1e}" if best < 1 else "no digit"
    fitting = [other for other in _ADVISED_TOLS if other > 2 * best and not need_proof]
    advice = f"tol={fitting[0]:.0e} should fit" if fitting else "ask for less"
    raise OutOfReachError(
        f"the largest box within reach gives {reached}: the value may be 0 or very small, or the "
        "chain has schedules between which it never or hardly ever switches; "
        f"{advice}, or use simulate"
    )


def _refusal(job: Job, caps: list[int], tol: float, need_proof: bool) -> OutOfReachError:
    """Explain that a tolerance is out of reach, and which one would fit."""

    def fits(tol: float) -> bool:
        return budget_for(job, plan_box(job, depth_for(job, tol) + 1)[0], tol) is not None

    looser = [other for other in _ADVISED_TOLS if other > tol]
    fitting = looser[bisect.bisect_left(looser, True, key=fits) :]
    if need_proof:
        asked, advice = "this proof", "rely on error_bound"
        if len(fitting) > 1:
            advice = f"digits={len(fitting) - 1} should fit, or {advice}"
    else:
        asked = f"{job.network.size} agents at tol={tol:g}"
        advice = f"tol={fitting[0]:.0e} should fit, or" if fitting else "no useful tol fits, so"
        advice += " use simulate"
    return OutOfReachError(f"{asked} would need {too_large(job, caps, tol)}; {advice}")


def bracket_total(job: Job, tol: float, *, need_proof: bool) -> Bracket:
    """Enclose the weighted sum of the mean ages."""
    heaviest = max(job.network.weights)
    summand = Total(tuple(weight / heaviest for weight in job.network.weights))
    found = find_bracket(job, summand, tol, need_proof=need_proof)
    return found._replace(ends=(heaviest * found.ends[0], heaviest * found.ends[1]))


class BoxProver(Prover):
    """Certifies three or more agents."""

    def __init__(self, job: Job) -> None:
        super().__init__(job._replace(truncation=None))
        self._found: dict[Question, Ends] = {}
        self._total: Ends | None = None

    def finest(self, digits: int) -> int:
        return digits

    def _interval(self, found: Ends) -> Any:
        arithmetic = IntervalArithmetic.with_bits(_ANSWER_BITS)
        return arithmetic.between(*map(arithmetic.exactly, found))

    def total(self, digits: int) -> Ends:
        if self._total is None or half_width(self._total) > _half(digits):
            self._total = bracket_total(self.job, _half(digits), need_proof=True).ends
        return ends(self._interval(self._total))

    def enclose(self, question: Question, digits: float) -> Any:
        if isinstance(question, State) and is_ruled_out(self.job, question.ages):
            return self._interval((Fraction(0), Fraction(0)))
        if half_width(self._found.get(question)) > _half(digits):
            found = find_bracket(self.job, question, _half(digits), need_proof=True)
            self._found[question] = found.ends
        return self._interval(self._found[question])


def _half(digits: float) -> float:
    """Return a half-width that leaves room for writing the ends in decimals."""
    if digits > MAX_DIGITS + 0.5:
        raise LimitError(
            f"with three or more agents the proof runs on pairs of floats and gives at most "
            f"{MAX_DIGITS} digits, not {digits:.0f}; try digits=20"
        )
    return 0.45 * 10.0**-digits
