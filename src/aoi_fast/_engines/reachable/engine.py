"""The sparse engine: lower a threshold on the flows until the estimated error is small enough.

The estimate has three parts: the cost of the retries that the lost flow skips, that flow times the
spread of the relative values, and the range of the mean over the shares of the schedules.
"""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from aoi_fast._base.errors import OutOfReachError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import size_text
from aoi_fast._engines.levels import Distribution, Level, level_of
from aoi_fast._engines.orbits import Residual
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.prover import Ends, relative_distance
from aoi_fast._engines.refining import RefiningEngine, tolerance_of
from aoi_fast._numerics.arithmetic import ROUNDING, decay_rate

from .chain import MAX_SCHEDULES, STATES_PER_SECOND, SparseChain
from .distribution import SparseDistribution
from .explorer import FEW_AGENTS, Explorer, bytes_per_state
from .orbit import OrbitProver, is_periodic
from .walks import UNSEEN, Walk, walks_from

_FLOOR = 3e-14  # the relative error that rounding leaves
_FIRST_THRESHOLD = 1e-3
_GROWTH = 3.0  # of the states in a stage, at most and by the trend
_LEAST_STEP, _LONGEST_STEP = 0.7, 50.0  # in the log of the threshold
_TELLING_STATES = 30_000  # from here on, the trend of the stages predicts the cost
_LOST_SHARE = 0.2  # of the tolerance, at most
_POOR_RATE = 2.4  # the decay rate of a link of about 0.9
_SHUFFLES = 4
_ITERATION_SHARE = 1e-2  # of the tolerance
_PROBING_STAGES = 3
_HOPELESS_ERROR = 0.25
_MAX_STAGES = 200
_WALKED_TOL = 3e-3  # the finest that walks can confirm
_WALKED_LOSS = 1e-5  # with less, rare events are better judged by the loss
_GROUPED_STATES = 2 * 10**6  # with grouped schedules, more would take minutes
_MORE_SCHEDULES = 1.5  # so many times more get new walks
_ORBIT_DIGITS = 30


def _with_other_orders(level: Level) -> Level:
    """Allow for round robins that were not explored: they are this one with the agents shuffled."""
    best, random = cast(SparseDistribution, level.best), np.random.default_rng(0)
    orders = [random.permutation(len(best.means)) for _ in range(_SHUFFLES)]

    def others() -> list[Distribution]:
        return [*level.others(), *map(best.shuffled, orders)]

    return Level(best, others, math.inf, level.residual, level.work)


class Stages:
    """Ever larger chains, each explored from the masses on the last."""

    def __init__(self, job: Job) -> None:
        self._job, self._tol, self._explorer = job, tolerance_of(job), Explorer(job)
        self._weights = np.array(job.network.weights, float)
        self._most = job.memory // bytes_per_state(job.network.size)
        self._masses, self._slow = np.ones(1), job.network.p.index(min(job.network.p))
        self._threshold, self._step = _FIRST_THRESHOLD, 0.0
        self._least_lost = math.inf
        self._may_walk = (
            job.network.size > FEW_AGENTS and self._tol >= _WALKED_TOL and job.truncation is None
        )
        self._walks: tuple[int, list[Walk]] = 0, []  # and the schedules that they began from
        self.errors: list[tuple[int, float]] = []  # each stage's states, and its estimate

    def total(self, found: Distribution) -> float:
        return float(self._weights @ found.means)

    def advance(self) -> Level | None:
        """Return the next stage, or None if it is out of reach."""
        explorer, known, agents = self._explorer, len(self._masses), self._job.network.size
        self._threshold *= math.exp(-self._step)
        # The first stage has the likeliest failures alone, so its size bodes for all.
        is_telling = not self.errors and agents > FEW_AGENTS and not is_periodic(self._job)
        most = min(self._most, _TELLING_STATES) if is_telling else self._most
        most = min(most, _GROUPED_STATES) if self._walks[0] > MAX_SCHEDULES else most
        if not explorer.grow(
            self._masses, self._threshold, most, probe=0 < len(self.errors) < _PROBING_STAGES
        ):
            return None
        chain = SparseChain(self._job, explorer, self._slow)
        if len(chain.anchors) > MAX_SCHEDULES or (chain.is_grouped and not self._may_walk):
            return None
        level = self._settle(chain, np.pad(self._masses, (0, len(explorer) - known))[chain.order])
        best = cast(SparseDistribution, level.best)
        total, self._slow = self.total(best), int(best.means.argmax())
        spread = chain.value_spread(chain.ages @ self._weights - total)
        doubt = level.mixing_error(self.total, total, _ITERATION_SHARE * self._tol * total)
        self.errors.append(
            (
                len(explorer),
                (best.lost * spread + best.retry_cost(self._weights) + doubt) / total + _FLOOR,
            )
        )
        growth = max(math.log(len(explorer) / known), 0.1)
        aimed = max(self._step * math.log(_GROWTH) / growth, _LEAST_STEP)
        self._step = min(aimed, 2 * self._step + 1, _LONGEST_STEP)
        if best.lost > 2 * self._least_lost:  # the mass ran into new states, which need exploring
            self._step = 0.0 if growth > 0.1 else _LEAST_STEP
        self._least_lost = min(self._least_lost, best.lost)
        is_slow = len(explorer) > _TELLING_STATES and len(self.errors) >= _PROBING_STAGES
        is_rough = self.errors[-1][1] > self._tol or best.lost > _WALKED_LOSS
        if chain.is_grouped or (self._may_walk and is_slow and is_rough):
            return self._checked_by_walks(level, chain)
        return level

    def _checked_by_walks(self, level: Level, chain: SparseChain) -> Level:
        """Measure the error, where its terms are too wide or a group hides its schedules."""
        if len(chain.all_anchors) > _MORE_SCHEDULES * self._walks[0]:
            starts = chain.ages[chain.all_anchors]
            self._walks = len(starts), walks_from(self._job, starts, int(chain.ages.max()))
        walks, total = self._walks[1], self.total(level.best)
        error = max((abs(self.total(walk) / total - 1) for walk in walks), default=1.0)
        if error >= max(self.errors[-1][1], self._tol) and not chain.is_grouped:
            return level
        self.errors[-1] = self.errors[-1][0], error
        level.best.lost = min(level.best.lost, UNSEEN)  # the walks show what the rest does
        return Level(level.best, lambda: list(walks), math.inf, Residual(0, 0, 0), level.work)

    def _settle(self, chain: SparseChain, guess: Array) -> Level:
        """Solve a chain, and note the masses by which to explore on."""
        settled, families = chain.settle(guess, _ITERATION_SHARE * self._tol)
        labels, extremes, robins = (
            chain.edges.labels,
            settled.extremes(families),
            chain.round_robins() & (not chain.is_grouped),
        )
        # Of many agents' round robins, the likeliest stands for all, in shuffled orders.
        alike = robins & robins[settled.shares.argmax()] & (self._job.network.size > FEW_AGENTS)
        alike[settled.shares.argmax()] = False
        extremes[alike] = 1
        is_closed = len(extremes) > 1 and chain.is_closed()
        if is_closed and chain.approach_loss() < ROUNDING:
            extremes[:] = 1
        weigh, work = partial(SparseDistribution, chain), len(labels) / STATES_PER_SECOND
        level = level_of(settled, labels, extremes, weigh, work)
        # A schedule is explored by the share that it could have, as that needs its way out.
        best, self._masses = cast(SparseDistribution, level.best), np.empty(len(labels))
        self._masses[chain.order] = (
            best.visits / best.time * np.maximum(extremes.diagonal(), 1)[labels]
        )
        if families.any() or is_closed:  # the way from the start picks a class for good
            self._masses[chain.order] += chain.approach()[0]
        hides_orders = (
            self._explorer.has_unseen_orders
            or (families[alike] == families[settled.shares.argmax()]).any()
        )
        return _with_other_orders(level) if hides_orders else level

    def converge(self) -> Level:
        """Return the first stage that meets the tolerance.

        The thresholds do not depend on it, so a stage's error is a tolerance that fits.
        """
        may_fit = self._log_least_states() < math.log(self._most)
        while may_fit and len(self.errors) < _MAX_STAGES and (level := self.advance()):
            size, error = self.errors[-1]
            if error <= self._tol and (len(self.errors) >= _PROBING_STAGES or level.best.lost == 0):
                return level
            if size > _TELLING_STATES and self._is_hopeless():
                break
        least = min((error for _, error in self.errors[_PROBING_STAGES - 1 :]), default=1.0)
        advice = (
            f"tol={1.1 * least:.1e} should fit, or" if least < 0.1 else "no useful tol fits, so"
        )
        raise OutOfReachError(
            f"{self._job.network.size} agents at tol={self._tol:g} would need more states than fit "
            f"the budget of {size_text(self._job.memory)} (memory=, --memory), or more than "
            f"{MAX_SCHEDULES} orders of service; {advice} use simulate"
        )

    def _log_least_states(self) -> float:
        """Count the likely numbers of failures in one round, as each has a state of its own."""
        from scipy.special import gammainccinv

        rates = [rate for p in self._job.network.p if (rate := decay_rate(p)) < _POOR_RATE]
        if not rates or self._job.truncation is not None:
            return 0.0
        depth = float(gammainccinv(len(rates), _LOST_SHARE * self._tol))
        return sum(math.log(depth / rate) for rate in rates) - math.lgamma(len(rates) + 1)

    def _is_hopeless(self) -> bool:
        """Predict hopefully: the states fill a body of n dimensions, whose side is the depth."""
        agents, (size, _) = self._job.network.size, self.errors[-1]
        error = min(error for _, error in self.errors)
        if agents > FEW_AGENTS and error > _HOPELESS_ERROR:
            return True
        before, worse = next((s for s in self.errors[::-1] if 2 * s[0] <= size), self.errors[0])
        gain = math.log(worse / error) / (1 - (before / size) ** (1 / agents) + ROUNDING)
        sides = 1 + max(math.log(error / self._tol), 0) / max(
            2 * gain, agents / math.sqrt(error) / 2
        )
        return math.log(size) + agents * math.log(sides) > math.log(self._most)


class SparseEngine(RefiningEngine):
    """The long-run distribution from the start (1, …, 1), on the states that matter."""

    def __init__(self, solve: Callable[[Job], Engine], job: Job) -> None:
        """`solve` finds the untruncated mean, against which a fixed truncation is measured."""
        stages = Stages(job)
        first = stages.converge()
        super().__init__(
            job, stages.total(first.best), job.truncation or len(first.best.ages), tolerance_of(job)
        )
        self._stages: Stages | None = stages
        self._levels[0], self._estimate, self._solve = first, stages.errors[-1][1], solve

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_stages": None}

    def _make_level(self, index: int) -> Level | None:
        if self._stages is None:
            self._stages = Stages(self.job)
            return self._stages.converge()
        return self._stages.advance()

    @cached_property
    def _truth(self) -> tuple[Ends, bool] | None:
        """Bounds on the untruncated mean and whether they are proved, if more is known of it."""
        if self.job.truncation is not None:
            full = self._solve(self.job._replace(truncation=None))
            total, error = Fraction(full.total), Fraction(full.error_bound)
            return (total / (1 + error), total / (1 - error)), full.bound_is_proved
        if is_periodic(self.job):
            return OrbitProver(self.job).total(_ORBIT_DIGITS), True
        return None

    @property
    def error_bound(self) -> float:
        if self._truth is None:
            return self._estimate
        return relative_distance((Fraction(self.total),) * 2, self._truth[0], self._truth[0])

    @property
    def bound_is_proved(self) -> bool:
        return self._truth is not None and self._truth[1]

    def peak_age(self, agent: int) -> float:
        if self.job.truncation is None:
            return super().peak_age(agent)
        ask = operator.methodcaller("peak_age", agent)
        return self._from_first_level("this peak age", ask)
