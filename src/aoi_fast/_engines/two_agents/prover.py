"""Certify two agents: the same recursion on intervals, plus the bound on what lies beyond."""

import math
from fractions import Fraction
from functools import partial
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.prover import LN10, Ends, Prover, log_width
from aoi_fast._engines.questions import Question, oldest_age
from aoi_fast._engines.stability import spare_rate
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.costs.summable import log_factor
from aoi_fast._numerics.arithmetic import FLOAT_DEPTH, SLACK
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

from .band_answers import BandAnswers
from .cost_proof import cost_enclosure
from .crossing import start_masses
from .engine import TwoAgents
from .gentle import GentleTwoAgents
from .measure import Measure, enclosure
from .plan import Plan, make_plan, require_time
from .refinement import RefinedStarts, passes_needed
from .setup import Setup
from .tuning import BOUND_DEPTH, MAX_PROOF_SECONDS, PROOF_DEPTH, deeper
from .zeros import give_up_on_plan, is_surely_zero

_UNROUNDED_BITS = 192
_COST_ATTEMPTS, _COST_GROWTH = 6, 1.5
_SEGMENT_BYTES = 2400  # in intervals, for each row and before their digits


def require_affordable(job: Job, rows: float, bits: float, passes: int = 1) -> None:
    """Refuse an interval pass that would take too long or too much memory."""
    # Measured on mpmath without gmpy2: a fixed cost for each row, and Karatsuba's for its digits.
    seconds = rows * passes * (1e-4 + 2.5e-4 * (bits / 3400) ** 1.6)
    work = f"{rows:.2g} rows of {bits:.0f}-bit intervals"
    require_time(seconds, MAX_PROOF_SECONDS, work)
    require_memory(rows * (_SEGMENT_BYTES + 2 * bits), job.memory, work, "ask for fewer digits")


def interval_measure(
    job: Job, plan: Plan, arithmetic: IntervalArithmetic, *, widen: bool
) -> Measure:
    """Run a plan on intervals; `widen` makes it enclose the infinite chain on the plan's states."""
    passes = passes_needed(plan.crossing, arithmetic.bits)
    require_affordable(job, plan.rows + plan.crossing, arithmetic.bits, passes)
    setup = Setup(job, plan, arithmetic, 1)
    if not plan.crossing:
        return Measure(setup, start_masses(setup))
    starts = RefinedStarts(setup, arithmetic)
    return Measure(setup, starts.enclosure() if widen else starts.masses)


class TwoProver(Prover):
    """Raises the truncation and the precision until a width is met."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._latest: tuple[Measure, float, bool] | None = None
        slow = job.rule.gentle_agent()
        self._bands = None if slow is None else BandAnswers(job, slow)

    def __reduce__(self) -> tuple[Any, ...]:
        return TwoProver, (self.job,)

    @property
    def rows(self) -> int:
        """The truncation of the latest pass."""
        if self._bands and self._bands.latest:
            return self._bands.latest.rows
        return self._latest[0].plan.rows if self._latest else 0

    def _measure(self, depth: float, digits: float, *, is_small: bool = True) -> Measure:
        """Return a pass for so many digits of an answer, which may be as small as exp(-depth)."""
        latest = self._latest
        if (
            latest
            and latest[0].plan.depth >= depth
            and latest[1] >= digits
            and (latest[2] or not is_small)
        ):
            return latest[0]
        digits += 2  # so that a formula that cancels a little finds this pass good enough
        depth += 2 * LN10
        require_affordable(self.job, depth / FLOAT_DEPTH, digits * math.log2(10))
        plan = make_plan(self.job, depth)
        # The masses of a crossing curve have an absolute error, which small answers must outweigh.
        needed = depth if plan.crossing and is_small else digits * LN10
        bits = int(needed / math.log(2)) + 2 * (plan.rows + plan.crossing).bit_length() + 16
        measure = interval_measure(self.job, plan, IntervalArithmetic.with_bits(bits), widen=True)
        self._latest = measure, digits, is_small
        return measure

    def enclose(self, question: Question, digits: float) -> Any:
        if is_surely_zero(self.job, question):
            return IntervalArithmetic.with_bits(64).zero
        bits = math.ceil(digits * math.log2(10)) + 1
        if self._bands and (found := self._bands.enclose(question, bits, in_floats=False)):
            arithmetic = IntervalArithmetic.with_bits(bits + 16)
            return arithmetic.between(*map(arithmetic.exactly, found))
        if min(self.job.network.p) < 1:
            require_affordable(self.job, min(oldest_age(question), 10**100), digits * math.log2(10))
        depth = digits * LN10 + PROOF_DEPTH
        while True:
            measure = self._measure(depth, digits)
            found = enclosure(measure, question)
            shortfall = log_width(found) + digits * LN10
            if shortfall <= 0:
                return found
            if shortfall == math.inf:
                give_up_on_plan(self.job, measure.plan, question)
            depth = deeper(measure.plan.depth, shortfall)

    def enclose_cost(self, agent: int, growth: Growth, digits: float) -> Any:
        job, needed = self.job._replace(truncation=None), digits * LN10 + PROOF_DEPTH
        spare, grows = spare_rate(job, agent) or math.inf, log_factor(growth.factor[1])
        amplified = 2 * math.log1p(grows / spare)  # by the sum over the ages beyond
        depth, extra = (needed + amplified) * (1 + grows / spare), 0.0
        for _ in range(_COST_ATTEMPTS):
            measure = self._measure(depth, digits + extra, is_small=False)
            found = cost_enclosure(
                measure, agent, growth, -digits * LN10 - amplified - PROOF_DEPTH / 2 - extra
            )
            shortfall = math.inf if found is None else log_width(found) + digits * LN10
            if shortfall <= 0:
                return found
            depth, extra = measure.plan.depth * _COST_GROWTH, extra + min(shortfall, needed) + 2
        raise LimitError(
            "the rows within reach do not bound this cost's tail; ask for fewer digits"
        )

    def total_with_bits(self, bits: int) -> tuple[Ends, int]:
        """Enclose the mean at a fixed precision; also return the truncation, which costs less."""
        arithmetic = IntervalArithmetic(bits)
        plan = make_plan(self.job, bits * math.log(2) + BOUND_DEPTH)
        measure = interval_measure(self.job, plan, arithmetic, widen=True)
        return ends(self.weighted_mean(partial(enclosure, measure), arithmetic)), plan.rows

    def unrounded_mean(self, engine: Engine, truth: Ends) -> Ends:
        if not isinstance(engine, TwoAgents):  # it took its mean from the truth
            return truth
        if isinstance(engine, GentleTwoAgents):
            margin = Fraction(SLACK * engine.direct.truncation_error)
            return truth[0] * (1 - margin), truth[1] * (1 + margin)
        return ends(TruncatedProver(engine).weighted_mean_interval())


class TruncatedProver(TwoProver):
    """Encloses the answers of a float64 engine's own truncated distribution."""

    def __init__(self, floats: TwoAgents) -> None:
        super().__init__(floats.job)
        self._floats, self._arithmetic = floats, IntervalArithmetic.with_bits(_UNROUNDED_BITS)
        self._own = interval_measure(self.job, floats.first.plan, self._arithmetic, widen=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return TruncatedProver, (self._floats,)

    def enclose(self, question: Question, digits: float = 0) -> Any:
        if digits > _UNROUNDED_BITS * math.log10(2):
            raise LimitError("this answer cancels more digits than a truncated pass has")
        return self._own.sum(question) / self._own.mass

    def weighted_mean_interval(self) -> Any:
        return self.weighted_mean(self.enclose, self._arithmetic)
