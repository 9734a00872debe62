"""Answers from a simulation. The means need one pass; other questions repeat its paths."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._model.costs.growth import checked_values
from aoi_fast._model.costs.named import growth_of
from aoi_fast._model.costs.summable import cost_name
from aoi_fast._model.functions import evaluate
from aoi_fast._model.network import agent_name, agents_of, costs_of
from aoi_fast._model.policies.open_loop import Schedule

from .control import Batches, batches_of, controlled_sums
from .estimate import Estimate, jackknife
from .histogram import AgeHistogram, Counts
from .sampler import WARM_SUCCESSES, Sampler, Stretch
from .sampling import AGE, COUNT, WON

_STARVING = 20  # times fewer successes than most agents have
_PSEUDO_FAILURES = 4  # as many as Agresti and Coull add to a binomial sample
_BYTES_PER_AGE = 48
_MOST_COVARIANCES = 1000  # agents
_SHARE, _ANY = (0, 1), (-math.inf, math.inf)


class Estimator:
    """Arguments are already validated, and `Solution` has the meanings."""

    def __init__(self, sampler: Sampler, *, control: bool) -> None:
        self._sampler, self._network = sampler, sampler.job.network
        self._steps, self._lengths = sampler.steps, sampler.lengths
        runs = sampler.each_run(partial(batches_of, self._network.size), traced=False)
        batches = Batches(*map(np.array, zip(*runs, strict=True)))
        self._tries = batches.tries.sum(1)
        self._wins = self._tries[..., WON, COUNT].mean(0)
        self._age_sums = batches.age_sums.sum(1)
        self._rarest = min(self._recurrences())
        if control and self.needed_steps is None:
            self._age_sums = controlled_sums(batches, sampler.job)

    def _recurrences(self) -> Iterator[tuple[float, str]]:
        """Yield each count that a run needs, as a share of that need and in words."""
        wins, length = self._wins, float(self._lengths.mean())
        starving = "nearly starves, as it " * bool(np.median(wins) > _STARVING * max(wins.min(), 1))
        needed = f"times per run, and {WARM_SUCCESSES} are needed"
        yield (
            wins.min() / WARM_SUCCESSES,
            f"{agent_name(int(wins.argmin()))} {starving}succeeded {wins.min():.1f} {needed}",
        )
        for number, agent in enumerate(agents_of(self._network) if self._network.bursts else ()):
            if agent.p != agent.p_bad and (outages := length * agent.good_share * agent.to_bad):
                yield (
                    outages / WARM_SUCCESSES,
                    f"the link of {agent_name(number)} turns bad {outages:.1f} {needed}",
                )
        if isinstance(schedule := self._sampler.job.open_loop, Schedule):
            yield length / len(schedule.slots), "a run is shorter than the schedule"

    @property
    def needed_steps(self) -> int | None:
        """Enough steps for an interval, if these are too few."""
        if self._rarest[0] >= 1:
            return None
        return math.ceil(
            2 * self._steps / (self._rarest[0] or 1 / WARM_SUCCESSES / len(self._lengths))
        )

    def shortage(self) -> str | None:
        """Say so if the runs are too short to be trusted."""
        if self.needed_steps is None:
            return None
        return (
            "the simulation is too short for its means, or for a confidence interval: "
            f"{self._rarest[1]}; use steps={self.needed_steps:.0e} or more"
        )

    @cached_property
    def _gaps(self) -> Array:
        """Each agent's longest pause in an uneven schedule, which a run's end may cut."""
        schedule, gaps = self._sampler.job.open_loop, np.zeros(self._network.size)
        if isinstance(schedule, Schedule):
            for agent, places in schedule.places.items():
                gaps[agent] = np.ptp(np.diff([*places, places[0] + len(schedule.slots)]))
        return gaps

    @cached_property
    def _excursions(self) -> Array:
        """For each agent, the share of all slots that one more wait for a success would take."""
        cycles = self._lengths.mean() / np.maximum(self._wins, 1 / len(self._lengths))
        outages = [1 / a.to_good if a.to_bad and a.to_good else 0 for a in agents_of(self._network)]
        waits = cycles, self._age_sums.sum(0) / self._steps, self._gaps, np.array(outages, float)
        return np.max(waits, axis=0) / self._steps

    def _rate(self, sums: Array, fall: Any, rise: Any, limits: tuple[float, float]) -> Estimate:
        """Estimate the mean in a slot, from each run's sum."""
        return Estimate(*jackknife(operator.truediv, sums, self._lengths), fall, rise, limits)

    def _between(self, found: Estimate, low: Any, high: Any, excursion: Any) -> Estimate:
        """Allow for one more excursion to either end of the values that were seen."""
        return found._replace(
            fall=excursion * (found.value - low), rise=excursion * (high - found.value)
        )

    def mean(self, mix: Array) -> Estimate:
        """Estimate Σ mix·E[a].

        What the controls leave can be events too rare to scatter the runs. So the variance is that
        with a few more failures, each of which makes all ages 1 higher for about a cycle.
        """
        found = self._rate(self._age_sums @ mix, 0, 0, (mix.sum(), math.inf))
        unseen = math.sqrt(_PSEUDO_FAILURES) * (
            mix @ (self._excursions + self._gaps**2 / 2 / self._steps)
        )
        return found._replace(error=math.hypot(found.error, unseen))

    def share(self, agent: int) -> Estimate:
        served = self._tries[:, agent, : WON + 1, COUNT].sum(-1)
        step = (1 + self._gaps.max()) / self._steps
        return self._rate(served, step, step, _SHARE)

    def peak_age(self, agent: int) -> Estimate:
        won = self._tries[:, agent, WON]
        if not won[:, COUNT].any():
            raise LimitError(f"{agent_name(agent)} never succeeded; use more steps")
        step = self._excursions[agent] * won[:, AGE].sum() / won[:, COUNT].sum()
        return Estimate(*jackknife(operator.truediv, won[:, AGE], won[:, COUNT]), step, step)

    @cached_property
    def _histograms(self) -> list[AgeHistogram]:
        # Few cycles are so many times longer than the mean that each has a length of its own.
        lengths = np.minimum(self._wins, self._excursions * self._steps * np.log1p(self._wins))
        needed, job = _BYTES_PER_AGE / 2 * len(self._lengths) * lengths.sum(), self._sampler.job
        require_memory(needed, job.memory, "counting all ages", "use fewer steps", fixed=True)
        return self._sampler.each_run(AgeHistogram, traced=True)

    def oldest(self, agent: int) -> int:
        """Return the largest age that was seen."""
        return max(run.oldest(agent) for run in self._histograms)

    def tail(self, agent: int, age: int) -> Estimate:
        slots = np.array([run.slots_above(agent, age) for run in self._histograms])
        return self._between(
            self._rate(slots, 0, 0, _SHARE), 0, 1, self._excursions[agent] * (age > 0)
        )

    def _slots_at(self, agent: int, size: int) -> Iterator[Array]:
        memory, job = self._sampler.job.memory, f"a marginal of {size:,} ages"
        require_memory(
            _BYTES_PER_AGE * size, memory, job, "ask for fewer, or for tails", fixed=True
        )
        return (run.slots_at(agent, size) for run in self._histograms)

    def _frequencies(self, sums: Array, squares: Array, excursion: float) -> Estimate:
        """Estimate probabilities from the runs' summed counts, and their summed squares."""
        runs = len(self._lengths)
        squares -= sums**2 / runs
        error = np.sqrt(np.maximum(squares, 0) * runs / max(runs - 1, 1)) / self._steps
        return Estimate(sums / self._steps, error, runs, excursion, excursion, _SHARE)

    def marginal(self, agent: int, size: int) -> Estimate:
        counts = self._slots_at(agent, size)
        sums, squares = np.zeros((2, size))
        for slots in counts:
            sums, squares = sums + slots, squares + slots**2
        return self._frequencies(sums, squares, 1 / self._steps)

    def _power_sums(self, agent: int, orders: Iterable[int], centre: float = 0) -> Array:
        """Return Σ (a − centre)^k for each order and run."""
        counts = self._slots_at(agent, size := self.oldest(agent))
        with np.errstate(over="ignore", invalid="ignore"):
            powers = np.array([(np.arange(1.0, size + 1) - centre) ** k for k in orders])
            return np.array([powers @ slots for slots in counts]).T

    def moment(self, agent: int, order: int) -> Estimate:
        found = self._rate(self._power_sums(agent, [order])[0], 0, 0, (1, math.inf))
        with np.errstate(over="ignore", invalid="ignore"):
            largest = np.float64(self.oldest(agent) + 1) ** order
            return self._between(found, 1, largest, self._excursions[agent])

    def cost(self, weights: dict[int, Fraction]) -> Estimate:
        """Estimate Σ w·E[c(a)] over some agents."""
        sums, fall, rise, least = np.zeros(len(self._lengths)), 0.0, 0.0, 0.0
        for agent, weight in weights.items():
            counts, growth = (
                self._slots_at(agent, size := self.oldest(agent)),
                growth_of(costs_of(self._network)[agent]),
            )
            values = float(weight) * checked_values(
                growth, np.arange(1.0, size + 2), cost_name(self._network, agent)
            )
            if values[-1] == math.inf:
                raise LimitError(
                    f"{cost_name(self._network, agent)} overflows at an age that was seen"
                )
            own = np.array([values[:-1] @ slots for slots in counts])
            mean, highest = (
                own.sum() / self._steps,
                values[-1] + float(weight) * (values[-1] == values[0]),
            )
            fall += self._excursions[agent] * (mean - values[0])
            rise += self._excursions[agent] * (highest - mean)
            sums, least = sums + own, least + values[0]
        return self._rate(sums, fall, rise, (least, math.inf))

    def variance(self, agent: int) -> Estimate:
        centre = self._age_sums[:, agent].sum() / self._steps
        sums = self._power_sums(agent, range(3), centre)
        found = jackknife(lambda count, first, second: second / count - (first / count) ** 2, *sums)
        largest = max(self.oldest(agent) + 1 - centre, centre - 1) ** 2
        return self._between(Estimate(*found, 0, 0), 0, largest, self._excursions[agent])

    def covariance(self) -> Estimate:
        if self._network.size > _MOST_COVARIANCES:
            raise LimitError(
                f"a covariance matrix is estimated for up to {_MOST_COVARIANCES} agents"
            )
        centres = self._age_sums.sum(0)[:, None] / self._steps

        def tally(stretches: Iterator[Stretch]) -> tuple[Any, ...]:
            first: Any = 0
            second: Any = 0
            farthest: Any = 0
            for stretch in stretches:
                ages = stretch.states() - centres
                first, second = first + ages.sum(1, keepdims=True), second + ages @ ages.T
                farthest = np.maximum(farthest, np.abs(ages).max(1))
            return first, second, farthest + 1

        def statistic(count: Array, first: Array, second: Array) -> Array:
            return second / count - first * first.swapaxes(-1, -2) / count**2

        first, second, farthest = map(
            np.array, zip(*self._sampler.each_run(tally, traced=True), strict=True)
        )
        step = np.outer(*[farthest.max(0)] * 2) * np.maximum.outer(*[self._excursions] * 2)
        found = jackknife(statistic, self._lengths[:, None, None] * 1.0, first, second)
        return Estimate(*found, step, step, _ANY)

    def expect(self, f: Callable[..., Any], limits: tuple[float, float] = _ANY) -> Estimate:
        """A function that is constant in all slots counts as the indicator of an unseen event."""

        def tally(stretches: Iterator[Stretch]) -> tuple[float, float, float]:
            total, low, high = 0.0, math.inf, -math.inf
            for stretch in stretches:
                states = stretch.states()
                values = evaluate(f, states)
                for slot in np.flatnonzero(~np.isfinite(values))[:1]:
                    error = InputError if np.isnan(values[slot]) else LimitError
                    raise error(
                        f"f is {values[slot]} at the ages {tuple(states[:, slot].tolist())}"
                    )
                total, low, high = (
                    total + values.sum(),
                    min(low, values.min()),
                    max(high, values.max()),
                )
            return total, low, high

        sums, lows, highs = np.transpose(self._sampler.each_run(tally, traced=True, shared=True))
        low, high = lows.min(), highs.max()
        if low == high:
            low, high = low - (low != 0), high + 1
        return self._between(self._rate(sums, 0, 0, limits), low, high, self._excursions.max())

    def grid(self, shape: tuple[int, ...]) -> Estimate:
        sums, squares = np.zeros((2, math.prod(shape)))

        def tally(stretches: Iterator[Stretch]) -> None:
            cells = Counts()
            for stretch in stretches:
                states = stretch.states() - 1
                inside = (states < np.array(shape)[:, None]).all(0)
                cells.add(np.ravel_multi_index(tuple(states[:, inside]), shape))
            sums[cells.keys] += cells.counts
            squares[cells.keys] += cells.counts.astype(float) ** 2

        self._sampler.each_run(tally, traced=True, shared=True)
        return self._frequencies(
            sums.reshape(shape), squares.reshape(shape), self._excursions.max()
        )
