"""The engine for three or more agents. Its errors are estimates."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory, size_text
from aoi_fast._engines.protocol import Engine, Job, is_cut_off
from aoi_fast._engines.questions import Moment, Question, State, Tail, oldest_age
from aoi_fast._engines.shells import ShellSum
from aoi_fast._model.functions import evaluate

from .graph import OverBudgetError
from .kept import Kept, monomial
from .orders import Split, slowest_split
from .stages import Stage, converge, depth_for, first_stage, next_stage

DEFAULT_TOLS = {3: 1e-11, 4: 1e-10, 5: 1e-6, 6: 1e-4}
FINEST_TOL = 1e-13
_CHEAP = 1_500_000  # refining is worth it up to this many edges, and a need up to ten times more
_LAST_THRESHOLD = 1e-280


def default_tol(agents: int) -> float:
    """Return the tolerance for a network of this size, if the user gives none."""
    return DEFAULT_TOLS.get(max(agents, 3), 1e-2)


class Level(NamedTuple):
    """A stage, with what is known about its slowest change of order."""

    stage: Stage
    split: Split | None

    def doubt(self, ask: Callable[[Kept], Any]) -> Any:
        """Estimate the error that the unsure shares of the orders cause in an answer."""
        if self.split is None:
            return 0.0
        return self.split.doubt * abs(ask(self.split.sides[0]) - ask(self.split.sides[1]))

    @property
    def error(self) -> float:
        return self.stage.error + self.doubt(lambda kept: kept.total) / self.stage.kept.total


class ManyAgents(Engine):
    """The long-run distribution from the start (1, …, 1), on the states that matter."""

    arithmetic = "float64"
    bound_is_proved = False

    def __init__(self, job: Job) -> None:
        self.job = job
        self._tol = job.tol or default_tol(job.network.size)
        if self._tol < FINEST_TOL:
            raise LimitError(
                f"with three or more agents the finest tol is {FINEST_TOL}, not {job.tol}; "
                "certify proves about 10 digits"
            )
        try:
            stage = first_stage(job, (1,) * job.network.size)
        except OverBudgetError:
            raise LimitError(
                f"even the likeliest states would need more than the budget of "
                f"{size_text(job.memory)} (memory=, --memory); use simulate"
            ) from None
        stage = converge(job, stage, self._tol)
        self._levels = {0: Level(stage, slowest_split(job, stage, self._tol))}
        while self._levels[0].error > self._tol and self._levels[0].stage.work < 10 * _CHEAP:
            finer = self._level(1)
            if finer is None:
                break
            self._levels = {0: finer}
        if job.tol is not None and self._levels[0].error > job.tol:
            raise LimitError(
                "some agents swap their order of service too rarely to resolve; "
                f"tol={1.1 * self._levels[0].error:.1e} is the best that can be promised"
            )
        self._kept = self._levels[0].stage.kept
        super().__init__(job, self._kept.total, job.truncation or self._kept.oldest)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_levels": {0: self._levels[0]}}

    @cached_property
    def error_bound(self) -> float:
        if self.job.truncation is None:
            return self._levels[0].error
        full = ManyAgents(self.job._replace(truncation=None))
        return abs(self.total / full.total - 1) * (1 + 2 * full.error_bound) + 2 * full.error_bound

    def _level(self, index: int) -> Level | None:
        """Return the solution after `index` refinements, or None if there is no such one."""
        if index not in self._levels:
            stage = self._levels[index - 1].stage
            if stage.kept.lost == 0 or stage.threshold < _LAST_THRESHOLD:
                return None
            depth = min(depth_for(stage.swell, math.log(2.5)), 40.0)
            try:
                stage = next_stage(self.job, stage, depth, stage.sampled)
            except OverBudgetError:
                return None
            self._levels[index] = Level(stage, slowest_split(self.job, stage, self._tol))
        return self._levels[index]

    def _levels_within(self, work: float) -> Iterator[Level]:
        """Yield ever finer solutions, up to the first with more than `work` edges."""
        for index in itertools.count():
            level = self._level(index)
            if level is None:
                return
            yield level
            if level.stage.work > work:
                return

    def _resolve(
        self,
        what: str,
        ask: Callable[[Kept], float],
        lost: Callable[[Kept, float], float] = Kept.probability_error,
        against: float | None = None,
    ) -> tuple[float, Kept]:
        """Refine until an answer is about as accurate as the mean, or has half of its digits.

        An answer that is only compared `against` a number is done once it is clear of that.
        """
        index, level = 0, self._levels[0]
        while True:
            kept, work = level.stage.kept, level.stage.work
            value = ask(kept)
            error, size = lost(kept, value) + level.doubt(ask), against or abs(value)
            clear = against is not None and error < abs(value - against)
            if error <= 10 * self._tol * size or clear or kept.lost == 0 or not value < math.inf:
                return value, kept
            enough = error <= (0.2 if against else min(math.sqrt(self._tol), 0.05)) * size
            enough = enough or self.job.truncation is not None
            # Past this size, an event that has not shown up yet is not worth the wait.
            hopeless = size == 0 and work > 10 * _CHEAP
            index += 1
            finer = None if hopeless or (enough and work > _CHEAP) else self._level(index)
            if finer is None and enough:
                return value, kept
            if finer is None:
                raise LimitError(
                    f"{what} cannot be resolved on the states within reach: it is {value:.1g} "
                    f"give or take {error:.1g}; ask about likelier states, or raise memory"
                )
            level = finer

    def mean(self, agent: int) -> float:
        return float(self._kept.means[agent])

    def served_age(self, agent: int) -> float:
        parts = (
            b.probabilities * b.ages[:, agent] * (b.served == agent) for b in self._kept.batches()
        )
        return float(sum(part.sum() for part in parts)) / self._kept.time

    def covariance(self, first: int, second: int) -> float:
        if first == second:
            deviations = np.arange(1, self._kept.oldest + 1) - self.mean(first)
            return float(self._kept.marginals[first] @ deviations**2)

        def ask(kept: Kept) -> float:
            a, b = kept.means[first], kept.means[second]
            return kept.average(lambda ages: (ages[:, first] - a) * (ages[:, second] - b))

        # Measured against the deviations, since a covariance can be near 0.
        scale = 2 * math.sqrt(self.covariance(first, first) * self.covariance(second, second))
        shifted = self._resolve("this covariance", lambda kept: ask(kept) + scale, lambda *_: 0)
        return shifted[0] - scale

    def answer(self, question: Question) -> float:
        if self._is_surely_zero(question):
            return 0.0
        ask = partial(Kept.answer, question=question)
        if not isinstance(question, Moment):
            self._require_reach(oldest_age(question))
            return self._resolve("this probability", ask)[0]
        growth = partial(monomial, orders=question.orders)
        return self._resolve("this moment", ask, lambda kept, _: kept.loss_error(growth))[0]

    def _require_reach(self, age: int) -> None:
        """Refuse an age whose probability would underflow, without refining toward it."""
        kept = self._kept
        reach = kept.oldest * math.log(_LAST_THRESHOLD) / math.log(kept.walks.threshold)
        if age > 2 * reach and kept.lost > 0:
            raise LimitError(
                f"age {age} cannot be resolved with three or more agents: probabilities fall below "
                f"{_LAST_THRESHOLD} near age {reach:.0f}"
            )

    def tail_against(self, question: Tail, target: float) -> float:
        ask = partial(Kept.answer, question=question)
        return self._resolve("this quantile's tail", ask, against=target)[0]

    def _is_surely_zero(self, question: Question) -> bool:
        cap, rule = self.job.truncation, self.job.rule
        if isinstance(question, Tail):
            return cap is not None and question.age >= cap
        if not isinstance(question, State):
            return False
        ages = question.ages
        if cap is not None:
            return max(ages) > cap
        return is_cut_off(self.job, ages) or not rule.is_possible(ages)

    def marginal(self, agent: int, size: int | None) -> Array:
        if size is None:
            *_, deepest = self._levels_within(_CHEAP / 3)
            size = len(np.trim_zeros(self._kept.marginals[agent], "b"))
            return deepest.stage.kept.marginals[agent, :size].copy()
        require_memory(8 * size, self.job.memory, f"a marginal of {size:,} ages", "ask for fewer")
        kept, last = self._kept, Tail(agent, size - 1)
        if self.job.truncation is None:
            self._require_reach(size)
            kept = self._resolve("the last entry", partial(Kept.answer, question=last))[1]
        out = np.zeros(size)
        out[: kept.oldest] = kept.marginals[agent, :size]
        return out

    def grid(self, shape: tuple[int, ...]) -> Array:
        for level in self._levels_within(10 * _CHEAP):
            # The shares of the cyclic orders scale every entry.
            unsure = level.split.doubt * _order_contrast(level.split) if level.split else 0.0
            if unsure <= math.sqrt(self._tol) and level.stage.work > _CHEAP / 3:
                break
        if unsure > math.sqrt(self._tol):
            raise LimitError(
                "some agents swap their order of service too rarely to resolve the joint "
                "distribution; their marginals are not affected"
            )
        kept, out = level.stage.kept, np.zeros(shape)
        for ages, probabilities, _ in kept.batches():
            inside = (ages <= shape).all(axis=1)
            np.add.at(out, tuple(ages[inside].T - 1), probabilities[inside] / kept.time)
        return out

    def expect(self, f: Callable[..., Any]) -> float:
        def shells(kept: Kept) -> ShellSum:
            parts = ((b.ages, b.probabilities / kept.time) for b in kept.batches())
            states = ((list(ages[mass > 0].T), mass[mass > 0]) for ages, mass in parts)
            return ShellSum(f, states, -math.log(max(kept.lost, 1e-300)) + 1)

        def growth(ages: Array) -> Array:
            return np.abs(np.nan_to_num(evaluate(f, ages.T), nan=0.0, posinf=1e300, neginf=1e300))

        if self.job.truncation is not None or self._kept.lost == 0:
            return shells(self._kept).whole()
        # Look as deep as is cheap, since a function may start to grow late.
        sums: list[ShellSum] = []
        for level in self._levels_within(10 * _CHEAP):
            sums.append(shells(level.stage.kept))
            error = level.stage.kept.loss_error(growth) + level.doubt(lambda k: shells(k).value)
            moved = abs(sums[-1].value - sums[-2].value) if len(sums) > 1 else 0.0
            enough = max(error, moved) <= min(math.sqrt(self._tol), 0.05) * sums[-1].size > 0
            if enough and level.stage.work > _CHEAP / 3:
                break
        if enough:
            return sums[-1].whole()
        if sums[-1].size == 0 and sums[-1].whole() == 0:
            raise LimitError("f is 0 on all states within reach, so E[f] cannot be resolved")
        gains = np.diff([total.size for total in sums])
        raise sums[-1].failure(len(gains) > 1 and gains[-1] >= 0.9 * gains[-2] > 0)


def _order_contrast(split: Split) -> float:
    """Return about 1 if the sides are different orders, and about 0 if they are the same."""
    kept = split.sides[0]
    likeliest = State(tuple(kept.walks.ages[kept.masses.argmax()].tolist()))
    own, other = (side.answer(likeliest) for side in split.sides)
    return abs(own - other) / own
