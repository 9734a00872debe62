"""Certify the wider models."""

import itertools
from fractions import Fraction
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import Ends, Prover, half_width
from aoi_fast._engines.questions import Question, State, Tail
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

from .bracket import Bracket, find_bracket, plan, require_width
from .engine import bracket_total, is_crowded
from .potential import ranked_edges
from .summand import Summand, successes_of, summand_of
from .tuning import FINEST_TOL

_ANSWER_BITS = 128
_HALF = 0.45  # of the width, which leaves room for writing the ends in decimals


class ProductProver(Prover):
    """Encloses each answer by a supersolution of its own."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._found: dict[Question | None, Ends] = {}
        if ranked_edges(job) is None:
            raise LimitError(
                "there is no proof with a buffer, or for a policy that is no index of the age; "
                "error_bound has an estimate"
            )

    def finest(self, digits: int) -> int:
        return digits

    def _interval(self, found: Ends) -> Any:
        arithmetic = IntervalArithmetic.with_bits(_ANSWER_BITS)
        return arithmetic.between(*map(arithmetic.exactly, found))

    def _bracket(self, summand: Summand, tol: float, ages: dict[int, int]) -> Ends:
        """Enclose a mean, whose summand lies at the given ages or later."""
        tails = plan(self.job, summand, tol)[0]
        depth = sum(itertools.starmap(tails.depth_at, ages.items()))
        found = find_bracket(self.job, summand, tails, tol, depth)
        require_width(found, tol)
        return _proved(found)

    def total(self, digits: int) -> Ends:
        if half_width(self._found.get(None)) > _half(digits):
            self._found[None] = _proved(bracket_total(self.job, _half(digits)))
        return ends(self._interval(self._found[None]))

    def enclose(self, question: Question, digits: float) -> Any:
        if is_crowded(self.job, question):
            return self._interval((Fraction(0), Fraction(0)))
        if half_width(self._found.get(question)) > _half(digits):
            ages = dict(enumerate(question.ages)) if isinstance(question, State) else {}
            ages = {question.agent: question.age + 1} if isinstance(question, Tail) else ages
            self._found[question] = self._bracket(summand_of(question), _half(digits), ages)
        return self._interval(self._found[question])

    def peak_age(self, agent: int, digits: int) -> Ends:
        """Without a buffer a success removes all of the age, so the mean of that is 1."""
        return ends(1 / self._interval(self._bracket(successes_of(agent), _half(digits), {})))


def _proved(found: Bracket) -> Ends:
    if not found.is_proved:
        raise LimitError(
            "no space within reach has the drift that the proof needs, as the links or the packets "
            "are too seldom all good; error_bound has an estimate"
        )
    return found.ends


def _half(digits: float) -> float:
    if (half := _HALF * 10.0 ** -min(digits, 99)) < FINEST_TOL:
        raise LimitError(
            f"in the wider models certify gives at most 11 digits, not {digits:.0f}; try digits=8"
        )
    return half
