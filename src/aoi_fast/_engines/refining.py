"""Answer questions from ever larger finite parts of the chain, each with an estimate of its error.

An answer can be off for two reasons: the mass that leaves the part, and the doubt about how the
long run divides among the schedules.
"""

import itertools
import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._model.agent import masses_alone
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.functions import evaluate
from aoi_fast._model.network import agents_of

from .levels import Distribution, Level, monomial
from .mean_cost import Valued, summed_cost
from .protocol import Engine, Job, is_ruled_out
from .questions import Moment, Question, State, Tail, oldest_age
from .shells import ShellSum

DEFAULT_TOLS = {3: 1e-11, 4: 1e-10, 5: 1e-6, 6: 1e-4}
DEFAULT_TOL = 1e-2  # for more agents
FINEST_TOL = 1e-13
# A level's `work` is about its time in seconds.
_CHEAP = 0.3  # refining is worth it up to here,
_PATIENT = 5.0  # and so is waiting for an event or a change of schedule that has not shown up
_LAST_LOSS = 1e-270
_SAMPLED_AGES = 3000
_GOAL = 10  # times tol: the accuracy of an answer, if it is cheap
_WORST, _WORST_QUANTILE = 0.05, 0.2


def tolerance_of(job: Job) -> float:
    """Return the tolerance of a job with three or more agents."""
    tol = job.tol or DEFAULT_TOLS.get(max(job.network.size, 3), DEFAULT_TOL)
    if tol < FINEST_TOL:
        raise LimitError(
            f"with three or more agents the finest tol is {FINEST_TOL}, not {job.tol}; for more "
            "digits use certify(solution, digits), or --digits on the command line"
        )
    return tol


def least_accuracy(tol: float) -> float:
    """Return the relative error up to which a question is still answered."""
    return min(math.sqrt(tol), _WORST)


class RefiningEngine(Engine):
    """An engine that refines until each answer is accurate, or else raises."""

    arithmetic = "float64"

    def __init__(self, job: Job, total: float, truncation: int, tol: float) -> None:
        super().__init__(job, total, truncation)
        self._tol, self._enough = tol, least_accuracy(tol)
        self._levels: dict[int, Level | None] = {}

    @property
    def answer_error(self) -> float:
        return max(self._enough, super().answer_error)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_levels": {}}

    @abstractmethod
    def _make_level(self, index: int) -> Level | None:
        """Return the level after `index` refinements, or None if that is out of reach."""

    def _refinements(self) -> Iterator[Level]:
        """Yield ever finer levels. They do not depend on the questions that were asked before."""
        for index in itertools.count():
            if index not in self._levels:
                self._levels[index] = self._make_level(index)
            level = self._levels[index]
            if level is None:
                return
            yield level
            if level.best.lost < _LAST_LOSS:
                return

    @property
    def _coarsest(self) -> Distribution:
        return next(self._refinements()).best

    def _horizon(self, found: Distribution) -> float:
        """Estimate the slots for which lost mass would have differed from the rest."""
        return max(float(sum(1 / p for p in self.job.network.p)), float(found.means.max()))

    def _loss_error(self, found: Distribution, f: Callable[..., Array] | None) -> float:
        """Estimate what the lost mass would add to the mean of f ≥ 0, or to a probability."""
        horizon = self._horizon(found)
        if f is None or found.lost == 0:
            return found.lost * horizon
        ages, flows = found.lost_ages()
        with np.errstate(all="ignore"):
            return float(np.nansum(flows * f(*(age + horizon // 2 for age in ages))) * horizon)

    def _beyond_alone(self, found: Distribution, agent: int, f: Callable[[Array], Array]) -> float:
        """Return what f ≥ 0 of an agent's age has past the known ages, even if it is always served.

        A rare burst, or a function that grows late, need not show in the known ages at all.
        """
        own, known = agents_of(self.job.network)[agent], np.trim_zeros(found.marginals[agent], "b")
        if self.job.truncation is not None or found.lost == 0:
            return 0.0
        length = -math.log(_LAST_LOSS) / own.decay_rate
        stride = math.ceil(length / _SAMPLED_AGES) or 1
        ages = len(known) + 1.0 + np.arange(0, length, stride)
        with np.errstate(all="ignore"):
            terms = masses_alone(own, ages) * f(ages)
        return stride * float(terms[np.isfinite(terms)].sum())

    def _resolve(
        self,
        what: str,
        ask: Callable[[Distribution], float],
        growth: Callable[..., Array] | None = None,
        *,
        scale: float | None = None,
        against: float | None = None,
    ) -> tuple[float, Distribution, float]:
        """Refine until an answer is about as accurate as the mean, or has half of its digits.

        Errors are relative to the answer, or to `scale`. An answer that is only compared
        `against` a number is done once it is clear of that. Also returns the distribution that gave
        it, and its estimated error.
        """
        found = None
        for level in self._refinements():
            value = ask(level.best)
            size = scale or against or abs(value)
            aim = min(_GOAL * self._tol, self._enough)
            goal = aim * size if against is None else abs(value - against)
            lost, doubt = self._loss_error(level.best, growth), level.spread(ask, value, goal / 2)
            if lost + doubt <= goal or not value < math.inf:
                return value, level.best, lost + doubt
            enough = lost + doubt <= (_WORST_QUANTILE if against else self._enough) * size
            if enough:
                found = value, level.best, lost + doubt
                if level.work > _CHEAP or (not against and lost <= aim / _GOAL * size >= doubt):
                    break
            elif level.work > _PATIENT and (size == 0 or doubt > _WORST * size):
                break
        if found is None:
            raise _unresolved(
                what, lost, doubt, f"it is {value:.1g} give or take {lost + doubt:.1g}"
            )
        return found

    def mean(self, agent: int) -> float:
        return self._from_first_level("this mean", lambda found: float(found.means[agent]))

    def _from_first_level(self, what: str, ask: Callable[[Distribution], float]) -> float:
        """Answer from the states of the total, unless their schedules leave it in doubt."""
        return self._resolve(what, ask, lambda *ages: np.zeros(1))[0]

    def covariance(self, first: int, second: int) -> float:
        def variance(found: Distribution) -> float:
            return float((found.marginals[first] * (found.ages - found.means[first]) ** 2).sum())

        if first == second:
            return self._from_first_level("this variance", variance)
        product = Moment(tuple(int(a in (first, second)) for a in range(self.job.network.size)))

        def ask(found: Distribution) -> float:
            return found.joint(product) - float(found.means[first] * found.means[second])

        # Measured against the deviations, since a covariance can be near 0.
        scale = math.sqrt(self.covariance(first, first) * self.covariance(second, second))
        if scale == 0:
            return 0.0
        return self._resolve("this covariance", ask, lambda *_: np.zeros(1), scale=scale)[0]

    def answer(self, question: Question) -> float:
        return self.valued(question).value

    def valued(self, question: Question) -> Valued:
        if self._is_surely_zero(question):
            return Valued(0.0, 0.0, 0.0)
        ask = operator.methodcaller("answer", question)
        if isinstance(question, Moment):
            value, _, error = self._resolve("this moment", ask, partial(monomial, question.orders))
        else:
            self._require_reach(oldest_age(question))
            value, _, error = self._resolve("this probability", ask)
        return Valued(value, value, error + _GOAL * self._tol * value)

    def _require_reach(self, age: int) -> None:
        """Refuse an age whose probability would underflow, without refining toward it."""
        found = self._coarsest
        if 0 < found.lost < 1:
            reach = len(found.ages) * math.log(_LAST_LOSS) / math.log(found.lost)
            if age > 2 * reach:
                raise LimitError(
                    f"age {age} cannot be resolved on the chain's states: probabilities fall "
                    f"below {_LAST_LOSS} near age {reach:.0f}"
                )

    def tail_against(self, question: Tail, target: float) -> float:
        ask = operator.methodcaller("answer", question)
        return self._resolve("this quantile's tail", ask, against=target)[0]

    def _is_surely_zero(self, question: Question) -> bool:
        cap = self.job.truncation
        if isinstance(question, Tail):
            return cap is not None and question.age >= cap
        if not isinstance(question, State):
            return False
        if cap is not None:
            young = [age for age in question.ages if age < cap]  # no two succeed in one slot
            return max(question.ages) > cap or len(set(young)) < len(young)
        return is_ruled_out(self.job, question.ages)

    def _finest_array(self, what: str, ask: Callable[[Distribution], Array]) -> Array:
        """Return an array from the finest cheap level that leaves its largest entries sure."""
        for level in self._refinements():
            if level.work <= _CHEAP / 3 and level.best.lost >= _LAST_LOSS:
                continue
            values = ask(level.best)
            allowed = self._enough * values.max()
            if level.spread(ask, values, allowed) <= allowed or level.work > _PATIENT:
                break
        values = ask(level.best)
        allowed = self._enough * values.max() + self._tol
        if (doubt := level.spread(ask, values, allowed)) > allowed:
            raise _unresolved(what, 0, doubt, f"its entries are unsure by {doubt:.1g}")
        return values

    def marginal(self, agent: int, size: int | None) -> Array:
        def entries(found: Distribution) -> Array:
            known = found.marginals[agent, :count]
            return np.pad(known, (0, count - len(known)))

        count = size or len(np.trim_zeros(self._coarsest.marginals[agent], "b"))
        require_memory(8 * count, self.job.memory, f"a marginal of {count:,} ages", "ask for fewer")
        if size is None:
            return self._finest_array("this marginal", entries)
        oldest = min(size, self.job.truncation or size)
        self._require_reach(oldest)
        last = operator.methodcaller("answer", Tail(agent, oldest - 1))
        return entries(self._resolve("the last entry", last)[1])

    def grid(self, shape: tuple[int, ...]) -> Array:
        return self._finest_array("the joint distribution", lambda found: found.grid(shape))

    def summed_cost(self, agent: int, growth: Growth, spare: float | None) -> Valued:
        """Compare each level with the last, as the other agents' caps cut into this tail."""

        def summed(found: Distribution) -> Valued:
            with np.errstate(divide="ignore"):
                known = np.trim_zeros(found.marginals[agent], "b")
                has_ended = found.lost == 0 or len(known) == self.job.truncation
                return summed_cost(growth, np.log(np.append(known, [0] * has_ended)))

        def size(ages: Array) -> Array:
            return np.abs(growth.values(ages))

        before = math.inf
        for level in self._refinements():
            found = summed(level.best)
            goal = _GOAL * self._tol * found.size
            is_whole = level.best.lost < _LAST_LOSS or found.size == math.inf
            change = 0 if is_whole else abs(found.value - before)
            doubt = level.spread(lambda other: summed(other).value, found.value, goal / 2)
            beyond = max(found.error, change, self._beyond_alone(level.best, agent, size))
            found, before = found._replace(error=beyond + doubt), found.value
            is_enough = found.error <= self._enough * found.size
            has_seen = growth.is_known or level.work > _CHEAP / 10  # a function may grow late
            is_slow = level.work > (_CHEAP if is_enough else _PATIENT) and change < math.inf
            if (has_seen and found.error <= goal) or is_slow:
                break
        return found

    def expect(self, f: Callable[..., Any]) -> float:
        def shells(found: Distribution) -> ShellSum:
            return ShellSum(
                f, found.batches(), 1 - math.log(max(found.lost, _LAST_LOSS)), self.job.network
            )

        def growth(*ages: Array) -> Array:
            return np.abs(np.nan_to_num(evaluate(f, ages)))

        # Look as deep as is cheap, since a function may start to grow late.
        sums: list[ShellSum] = []
        may_diverge = self.job.truncation is None
        for level in self._refinements():
            sums.append(total := shells(level.best))
            allowed = self._enough * total.size
            doubt = level.spread(lambda found: shells(found).value, total.value, allowed / 2)
            error = self._loss_error(level.best, growth)
            if len(sums) > 1 and level.best.lost > 0:
                error = max(error, abs(total.value - sums[-2].value))
            enough = error + doubt <= allowed and (allowed > 0 or level.best.lost == 0)
            # A function costs many times more than a pass does.
            if level.work > (_CHEAP / 10 if enough else _CHEAP if may_diverge else _PATIENT):
                break
        if enough:
            return total.whole()
        if total.size == 0 and total.whole() == 0:
            raise LimitError("f is 0 on all states within reach, so E[f] cannot be resolved")
        if doubt > error:
            raise _unresolved(
                "E[f]", error, doubt, f"it is {total.value:.1g} give or take {doubt:.1g}"
            )
        raise total.failure(may_diverge=may_diverge)


def _unresolved(what: str, lost: float, doubt: float, found: str) -> LimitError:
    if doubt > lost:
        return LimitError(
            f"{what} cannot be resolved: it depends on the agents' order of service, which repeats "
            f"or changes too rarely to tell how the long run divides among the orders ({found})"
        )
    return LimitError(
        f"{what} cannot be resolved on the states within reach: {found}; ask about likelier "
        "states, or raise memory"
    )
