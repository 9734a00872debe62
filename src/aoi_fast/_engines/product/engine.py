"""The product engine: the mean comes from its bounds, and all else from forward passes."""

import math
import operator
from fractions import Fraction

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.levels import Level
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import relative_distance
from aoi_fast._engines.questions import Question, State
from aoi_fast._engines.refining import RefiningEngine
from aoi_fast._model.network import agents_of, channels_of

from .bracket import Bracket, find_bracket, plan, require_width
from .distribution import settled_level
from .sizing import layouts_for, shortfall
from .space import Space
from .summand import total_of
from .tuning import DEFAULT_TOLS, FINEST_TOL, GROWTH

_ROOM = 1e-3  # of the tolerance, for the rounding of the midpoint


def bracket_total(job: Job, tol: float | None) -> Bracket:
    """Enclose the weighted sum of the mean ages. Without a `tol`, as well as is quick."""
    if tol is not None and tol < FINEST_TOL:
        raise LimitError(f"in the wider models the finest tol is {FINEST_TOL}, not {tol:.1g}")
    heaviest = max(job.network.weights)
    summand = total_of([weight / heaviest for weight in job.network.weights])
    tails, aim = plan(job, summand, tol)
    found = find_bracket(job, summand, tails, aim * (1 - _ROOM))
    require_width(found, tol or 10 * DEFAULT_TOLS[-1])
    return found._replace(ends=(heaviest * found.ends[0], heaviest * found.ends[1]))


class ProductEngine(RefiningEngine):
    """The long-run distribution in a wider model."""

    def __init__(self, job: Job) -> None:
        self._bracket = found = bracket_total(job, job.tol)
        super().__init__(job, float(sum(found.ends) / 2), max(found.caps), found.tol)
        self._error = relative_distance((Fraction(self.total),) * 2, found.ends, found.ends)

    @property
    def error_bound(self) -> float:
        return self._error

    @property
    def bound_is_proved(self) -> bool:
        return self._bracket.is_proved

    def _make_level(self, index: int) -> Level | None:
        job, found = self.job, self._bracket
        growth = GROWTH ** (
            index / (job.network.size + sum(a.buffer for a in agents_of(job.network)))
        )
        layouts = layouts_for(
            job, [math.ceil(cap * growth) for cap in found.caps], found.depth * growth
        )
        return None if shortfall(job, layouts) else settled_level(Space(job, layouts), self._tol)

    def _is_surely_zero(self, question: Question) -> bool:
        return is_crowded(self.job, question)

    def peak_age(self, agent: int) -> float:
        return self._from_first_level("this peak age", operator.methodcaller("peak_age", agent))


def is_crowded(job: Job, question: Question) -> bool:
    """Say whether a state needs more successes in one slot than there are channels."""
    if not isinstance(question, State):
        return False
    agents = agents_of(job.network)
    ages = [
        age
        for age, agent in zip(question.ages, agents, strict=True)
        if age == 1 or not agent.buffer
    ]
    return max(map(ages.count, ages), default=0) > channels_of(job.network)
