"""Certify three or more agents under the named rules."""

import math
from fractions import Fraction
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.prover import LN10, Ends, Prover, log_width
from aoi_fast._engines.questions import Question, State, Tail, degree
from aoi_fast._model.policies.named import NamedRule
from aoi_fast._numerics.arithmetic import ROUNDING, decay_rate
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic

from .supersolution import Box

MAX_DIGITS = 10


class ManyProver(Prover):
    """Enlarges a box until the bounds from above and below meet."""

    def __init__(self, job: Job) -> None:
        super().__init__(job._replace(truncation=None))
        if not isinstance(job.rule, NamedRule):
            raise LimitError(
                "with three or more agents only the named rules can be certified, as the proof "
                "needs to know how a policy treats very old ages; error_bound has an estimate"
            )
        self._rule = job.rule
        self._found: dict[Question, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ManyProver, (self.job,)

    def finest(self, digits: int) -> int:
        return digits

    def total(self, digits: int) -> Ends:
        if digits > MAX_DIGITS:
            raise LimitError(
                f"with three or more agents the proof runs in float64 and gives at most "
                f"{MAX_DIGITS} digits, not {digits}; try digits=7"
            )
        return super().total(digits)

    def _level(self, question: Question, depth: float) -> int:
        """Return an index level that the ages reach with a probability of about exp(-depth)."""
        p, rule = self.job.network.p, self._rule
        round_trip = math.ceil(sum(1 / link for link in p))
        levels = []
        for agent, link in enumerate(p):
            asked = question.ages[agent] if isinstance(question, State) else 0
            if isinstance(question, Tail) and question.agent == agent:
                asked = question.age
            likely = asked + round_trip + math.ceil(depth / decay_rate(link))
            drifting = math.ceil(1.2 * max(degree(question), 1) * round_trip) + 1
            levels.append(rule.index(agent, max(likely, drifting)))
        return max(levels)

    def enclose(self, question: Question, digits: float) -> Any:
        arithmetic = IntervalArithmetic.with_bits(128)
        if isinstance(question, State) and not self._rule.is_possible(question.ages):
            return arithmetic.zero
        found, width = self._found.get(question), math.inf
        if found is not None and log_width(found) <= -digits * LN10:
            return found
        depth = digits * LN10 + 10 + 3 * degree(question)
        while True:
            box = Box(self.job, self._rule, self._level(question, depth))
            high, low = (box.upper_bound(question, sign, 0.1 * 10**-digits) for sign in (1, -1))
            found = arithmetic.between(
                arithmetic.exactly(max(-low, Fraction(0))), arithmetic.exactly(high)
            )
            before, width = width, log_width(found)
            if width <= -digits * LN10:
                self._found[question] = found
                return found
            stuck = width > before - 0.5 if before < math.inf else depth > 200
            if stuck:
                reached = f"only {max(-width / LN10, 0):.0f} digits could be proved"
                raise LimitError(
                    f"{reached}: float64 rounding limits the proof, the value may be exactly 0, or "
                    "the chain has parts between which it never or hardly ever moves"
                )
            depth += min(1.2 * (width + digits * LN10) + 2, depth)

    def unrounded_mean(self, engine: Engine, truth: Ends) -> Ends:
        # The masses are data here: their error counts as truncation. What is left is the rounding
        # of sums of positive terms, with one product per slot of a walk and one sum per age.
        slack = Fraction(ROUNDING) * (4 * (engine.truncation or 0) + 4 * self.job.network.size + 20)
        return Fraction(engine.total) * (1 - slack), Fraction(engine.total) * (1 + slack)
