"""Certify two agents: the same recursion on intervals, plus the bound on what lies beyond."""

import math
from typing import Any

from .._engines.intervals import IntervalArithmetic, ends, log_ends
from .._engines.protocol import Job, Question, oldest_age
from .._engines.two.core import deeper
from .._engines.two.crossing import class_masses
from .._engines.two.plan import Plan, make_plan
from .._engines.two.run import Run
from .._engines.two.sweep import Links
from .._engines.two.zeros import give_up_on_zero, is_surely_zero
from .._errors import LimitError
from .._memory import require_memory
from .classes import RefinedClasses, sweeps_needed
from .prover import LN10, Ends, Prover, log_width

MAX_SECONDS = 1200
_MARGIN = 12.0  # about the log of the ratio between the bound and the mass left out


def require_affordable(job: Job, rows: float, bits: float, sweeps: int = 1) -> None:
    """Refuse an interval run that would take too long or too much memory."""
    seconds = rows * sweeps * (1e-4 + 2.5e-4 * (bits / 3400) ** 1.6)
    work = f"{rows:.2g} rows of {bits:.0f}-bit intervals"
    advice = "ask for fewer digits or a smaller age, or rely on the float64 error_bound"
    if seconds > MAX_SECONDS:
        taken = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.2g} hours"
        raise LimitError(
            f"this would need about {taken} for {work}, and the limit is {MAX_SECONDS // 60} "
            f"minutes; {advice}"
        )
    require_memory(rows * 6 * (400 + bits / 3), job.memory, work, advice)


def interval_run(job: Job, plan: Plan, arithmetic: IntervalArithmetic, *, widen: bool) -> Run:
    """Run a plan on intervals; `widen` makes it enclose the infinite chain on the plan's states."""
    sweeps = sweeps_needed(plan.crossing, arithmetic.bits)
    require_affordable(job, plan.rows + plan.crossing, arithmetic.bits, sweeps)
    links = Links(job, plan, arithmetic, 1)
    if not plan.crossing:
        return Run(links, class_masses(links))
    classes = RefinedClasses(links, arithmetic)
    return Run(links, classes.enclosure() if widen else classes.masses)


def enclosure(run: Run, question: Question) -> Any:
    """Enclose an answer of the infinite chain."""
    arithmetic: Any = run.links.arithmetic
    part, mass = run.sum(question), run.mass
    whole_part = arithmetic.between(part, part + run.missing(question))
    # A cycle between two successes of Y lasts at least one slot.
    least = mass if log_ends(mass)[0] > 0 else arithmetic.one
    return whole_part / arithmetic.between(least, mass + run.missing())


class TwoProver(Prover):
    """Raises the truncation and the precision until a width is met."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._latest: tuple[Run, float] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return TwoProver, (self.job,)

    @property
    def rows(self) -> int:
        """The truncation of the latest run."""
        return self._latest[0].plan.rows if self._latest else 0

    def _run(self, depth: float, digits: float) -> Run:
        latest = self._latest
        if latest and latest[0].plan.depth >= depth and latest[1] >= digits:
            return latest[0]
        digits += 2  # so that a formula that cancels a little finds this run good enough
        depth += 2 * LN10
        require_affordable(self.job, depth / 700, digits * math.log2(10))
        plan = make_plan(self.job, depth)
        # The masses of a crossing curve have an absolute error, which small answers must outweigh.
        needed = depth if plan.crossing else digits * LN10
        bits = int(needed / math.log(2)) + 2 * (plan.rows + plan.crossing).bit_length() + 16
        run = interval_run(self.job, plan, IntervalArithmetic.with_bits(bits), widen=True)
        self._latest = run, digits
        return run

    def enclose(self, question: Question, digits: float) -> Any:
        if is_surely_zero(self.job, question):
            return IntervalArithmetic.with_bits(64).zero
        if min(self.job.network.p) < 1:
            require_affordable(self.job, min(oldest_age(question), 10**100), digits * math.log2(10))
        depth = digits * LN10 + _MARGIN
        while True:
            run = self._run(depth, digits)
            found = enclosure(run, question)
            shortfall = log_width(found) + digits * LN10
            if shortfall <= 0:
                return found
            if shortfall == math.inf:
                give_up_on_zero(self.job, run.plan, question)
            depth = deeper(run.plan.depth, shortfall)

    def unrounded_mean(self, engine: Any) -> Ends:
        arithmetic = IntervalArithmetic.with_bits(192)
        run = interval_run(self.job, engine.core.plan, arithmetic, widen=False)
        return ends(self.weighted_mean(lambda question: run.sum(question) / run.mass, arithmetic))
