"""The engine over joint states: the mean comes from its bracket, all else from forward passes."""

import math
import operator
from fractions import Fraction

from aoi_fast._engines.levels import Level
from aoi_fast._engines.protocol import Job, is_ruled_out
from aoi_fast._engines.prover import relative_distance
from aoi_fast._engines.questions import Question, State
from aoi_fast._engines.refining import RefiningEngine
from aoi_fast._model.agent import Agent
from aoi_fast._model.chain import Caps
from aoi_fast._model.network import PLAIN_FEATURES, chains_of, channels_of

from .bracket import bracket_total
from .distribution import settled_level
from .sizing import Sizing, ages_of

_GROWTH = 2.5  # of the states, from level to level
_MOST_LEVELS = 100


def is_impossible(job: Job, question: Question) -> bool:
    """Say whether a question asks for a state that is known to have no probability."""
    if not isinstance(question, State):
        return False
    if job.uses_only(PLAIN_FEATURES):
        return is_ruled_out(job, question.ages)
    # Without a buffer, an age tells the slot of a success, and a slot has only so many channels.
    telling = [
        age
        for age, chain in zip(question.ages, chains_of(job.network), strict=True)
        if isinstance(chain, Agent) and (age == 1 or not chain.buffer)
    ]
    return max(map(telling.count, telling), default=0) > channels_of(job.network)


class StatesEngine(RefiningEngine):
    """The long-run distribution, from the joint states within caps."""

    def __init__(self, sizing: Sizing) -> None:
        self._sizing = sizing
        self._bracket = bracket_total(sizing, sizing.job.tol, need_proof=False)
        ends, _, tol, caps = self._bracket
        super().__init__(sizing.job, float(sum(ends) / 2), max(ages_of(caps)), tol)
        total = Fraction(self.total)
        self._error = relative_distance((total, total), ends, ends)

    @property
    def error_bound(self) -> float:
        return self._error

    @property
    def bound_is_proved(self) -> bool:
        return self._bracket.is_proved

    def _caps_of(self, index: int) -> list[Caps]:
        caps = self._bracket.caps
        return self._sizing.grown(caps, _GROWTH ** (index / self._sizing.dimensions(caps)))

    def _can_deepen(self, index: int, factor: float, patience: float = math.inf) -> bool:
        sizing = self._sizing
        last = index + math.ceil(sizing.dimensions(self._bracket.caps) * math.log(factor, _GROWTH))
        if last > _MOST_LEVELS or sizing.budget(self._caps_of(last), 0) is None:
            return False
        states = sizing.state_count(self._caps_of(last - 1))
        return states / sizing.limits.states_per_second <= patience

    def _before_first(self) -> Level | None:
        return self._level(-1)

    def _make_level(self, index: int) -> Level | None:
        sizing = self._sizing
        caps = self._caps_of(index)
        # A finer level is for finer answers, which float32 could not hold.
        budget = sizing.budget(caps, self._tol if index <= 0 else 0)
        if budget is None:
            return None
        space = sizing.space(caps, budget)
        work = space.states * space.cycles_to_cap / sizing.limits.states_per_second
        return settled_level(space, self._tol, work)

    def _is_surely_zero(self, question: Question) -> bool:
        return is_impossible(self.job, question)

    def peak_age(self, agent: int) -> float:
        if self.job.uses_only(PLAIN_FEATURES):
            return super().peak_age(agent)
        return self._from_first_level("this peak age", operator.methodcaller("peak_age", agent))
