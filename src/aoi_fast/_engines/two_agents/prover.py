"""Certify two agents: by bands under a gentle curve, and else by the rows in intervals."""

import math
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.prover import LN10, Ends, Prover, log_width
from aoi_fast._engines.questions import Question, oldest_age
from aoi_fast._engines.stability import spare_rate
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.costs.summable import log_factor
from aoi_fast._numerics.arithmetic import FLOAT_DEPTH, SLACK
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

from .axes import Axes
from .bands.answers import BandAnswers
from .cost_proof import cost_enclosure
from .depth import BOUND_DEPTH, Attempt, deepen
from .engine import TwoAgents
from .negligible import is_surely_zero
from .rows.intervals import enclosure, interval_measure, require_affordable
from .rows.measure import Measure
from .rows.plan import Plan, make_plan

_BITS_PER_DIGIT = math.log2(10)
_PROOF_DEPTH = 12.0  # like BOUND_DEPTH, but a certificate's questions may be higher moments
_SPARE_DIGITS = 2  # so that a formula that cancels a little finds the same pass good enough
_GUARD_BITS = 16
# A cost's tail bound may fail without saying by how much, so it gets a few cautious attempts.
_COST_ATTEMPTS, _COST_GROWTH = 6, 1.5
_TRUNCATED_BITS = 192  # far more than the float64 solution has, whose rounding they measure
_MEASURED_DIGITS = 30  # which those bits keep in the longest pass


class _Pass(NamedTuple):
    """A measure in intervals, the digits that it is good for, and if even in small answers."""

    measure: Measure
    digits: float
    has_small_answers: bool


class TwoProver(Prover):
    """Raises the truncation and the precision until a width is met."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._latest: _Pass | None = None
        slow = job.rule.gentle_agent()
        self._bands = None if slow is None else BandAnswers(Axes(job, slow))

    def __reduce__(self) -> tuple[Any, ...]:
        return TwoProver, (self.job,)

    @property
    def rows(self) -> int:
        """The truncation of the latest pass."""
        if self._bands and self._bands.latest:
            return self._bands.latest.rows
        return self._latest.measure.plan.rows if self._latest else 0

    def _measure(self, depth: float, digits: float, *, is_small: bool) -> Measure:
        """Return a pass for so many digits of an answer, which if small is about exp(−depth)."""
        latest = self._latest
        if (
            latest
            and latest.measure.plan.depth >= depth
            and latest.digits >= digits
            and (latest.has_small_answers or not is_small)
        ):
            return latest.measure
        digits += _SPARE_DIGITS
        depth += _SPARE_DIGITS * LN10
        require_affordable(self.job, depth / FLOAT_DEPTH, digits * _BITS_PER_DIGIT)
        plan = make_plan(self.job, depth)
        # The masses of a crossing curve have an absolute error, which small answers must outweigh.
        needed = depth / LN10 if plan.crossing and is_small else digits
        lost_bits = 2 * (plan.rows + plan.crossing).bit_length() + _GUARD_BITS
        arithmetic = IntervalArithmetic.with_bits(int(needed * _BITS_PER_DIGIT) + lost_bits)
        measure = interval_measure(plan, arithmetic)
        self._latest = _Pass(measure, digits, is_small)
        return measure

    def enclose(self, question: Question, digits: float) -> Any:
        bits = math.ceil(digits * _BITS_PER_DIGIT) + 1
        arithmetic = IntervalArithmetic.with_bits(bits + _GUARD_BITS)
        if is_surely_zero(self.job, question):
            return arithmetic.zero
        if self._bands and (found := self._bands.enclose(question, bits)):
            return arithmetic.between(*map(arithmetic.exactly, found))
        if min(self.job.network.p) < 1:  # the pass has to reach the ages that are named
            require_affordable(self.job, min(oldest_age(question), 10**100), bits)

        def attempt(depth: float) -> Attempt[Any]:
            measure = self._measure(depth, digits, is_small=True)
            interval = enclosure(measure, question)
            lack = log_width(interval) + digits * LN10
            if lack == math.inf:
                measure.plan.give_up_on_zero(question)
            return Attempt(interval, lack, measure.plan.depth)

        return deepen(attempt, digits * LN10 + _PROOF_DEPTH).result

    def enclose_cost(self, agent: int, growth: Growth, digits: float) -> Any:
        # The cost grows at the rate `grows`, and the terms of its sum fall at the rate `spare`.
        grows = log_factor(growth.factor[1])
        spare = spare_rate(self.job._replace(truncation=None), agent) or math.inf
        amplified = 2 * math.log1p(grows / spare)  # by the sum over the ages beyond
        needed = digits * LN10 + _PROOF_DEPTH
        log_width_goal = -digits * LN10 - amplified - _PROOF_DEPTH / 2
        extras: list[float] = []  # the accuracy that each failed attempt has added

        def attempt(depth: float) -> Attempt[Any]:
            if len(extras) == _COST_ATTEMPTS:
                raise LimitError(
                    "the rows within reach do not bound this cost's tail; ask for fewer digits"
                )
            measure = self._measure(depth, digits + sum(extras), is_small=False)
            found = cost_enclosure(measure, agent, growth, log_width_goal - sum(extras))
            lack = math.inf if found is None else log_width(found) + digits * LN10
            extras.append(min(lack, needed) + 2)
            return Attempt(found, math.inf if lack > 0 else lack, measure.plan.depth)

        first_depth = (needed + amplified) * (1 + grows / spare)
        return deepen(attempt, first_depth, growth=_COST_GROWTH).result

    def total_with_bits(self, bits: int) -> tuple[Ends, int]:
        """Enclose the mean at a fixed precision; also return the truncation, which costs less."""
        arithmetic = IntervalArithmetic(bits)
        plan = make_plan(self.job, bits * math.log(2) + BOUND_DEPTH)
        measure = interval_measure(plan, arithmetic)
        return ends(self.weighted_mean(partial(enclosure, measure), arithmetic)), plan.rows

    def unrounded_mean(self, engine: Engine, truth: Ends) -> Ends:
        if not isinstance(engine, TwoAgents) or engine.prover:  # it took its mean from the truth
            return truth
        if engine.first:
            return TruncatedProver(engine.first.plan).total(_MEASURED_DIGITS)
        margin = Fraction(SLACK * engine.means.truncation_error)  # that of its bands
        return truth[0] * (1 - margin), truth[1] * (1 + margin)


class TruncatedProver(Prover):
    """Encloses the answers of the truncated distribution on one plan, and not of the chain."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.axes.job)
        arithmetic = IntervalArithmetic.with_bits(_TRUNCATED_BITS)
        self._measure = interval_measure(plan, arithmetic, widen=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return TruncatedProver, (self._measure.plan,)

    def enclose(self, question: Question, digits: float) -> Any:
        if digits * _BITS_PER_DIGIT > _TRUNCATED_BITS:
            raise LimitError("this answer cancels more digits than a truncated pass has")
        return self._measure.sum(question) / self._measure.mass
