"""Lower the threshold in stages, each starting from the last, until a tolerance is met."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import size_text
from aoi_fast._engines.protocol import Job
from aoi_fast._numerics.search import first_true

from .explorer import Explorer
from .graph import OverBudgetError, bytes_needed
from .kept import Kept
from .stationary import settle

FLOOR = 3e-14  # the relative error that rounding leaves
_FIRST_THRESHOLD = 1e-4
_LEAST_EFFECT = 0.5  # of the estimate from the losses alone, which is about five times too large
_GROWTH = 6.0  # the most that the roots should grow in one large stage
_LONGEST_STEP = 14.0  # in the log of the threshold; predictions get poor beyond
_SAMPLING_BYTES = 1 << 30
_PATIENCE = 40  # a sampled path may last this many rounds of all agents
_HOPELESS = 3.0  # with this bias, the known roots hold almost none of the mass
_TELLING_BYTES = 10**8  # from here on, the trend of the stages predicts the cost


class Stage(NamedTuple):
    """The solution at one threshold. Errors are relative estimates for the weighted mean."""

    kept: Kept
    seeds: Array  # the masses from which the next stage starts
    groups: Array
    flows: Array
    error: float
    bias: float  # from the losses alone
    noise: float  # what sampling the rerouted paths leaves, or would leave
    growth: float  # the roots grow about as threshold^-growth at this stage
    trapped: float  # the mass that was led out of false classes

    @property
    def size(self) -> int:
        return len(self.seeds)

    @property
    def work(self) -> int:
        return int(self.kept.walks.starts[-1])

    @property
    def threshold(self) -> float:
        return self.kept.walks.threshold

    @property
    def sampled(self) -> bool:
        return self.kept.walks.patience > 0

    def swell(self, depth: float) -> float:
        """Predict the log of the roots' growth if the threshold falls by exp(depth).

        The roots fill a body of n - 1 dimensions, whose side grows with the log of the threshold.
        """
        dimensions = self.kept.walks.ages.shape[1] - 1
        return dimensions * math.log1p(depth * self.growth / dimensions)

    def is_large_after(self, depth: float) -> bool:
        return self.bytes_after(depth) > _SAMPLING_BYTES

    def error_after(self, depth: float, sampled: bool) -> float:
        """Predict the error: each root loses less, but there are more of them."""
        agents = self.kept.walks.ages.shape[1]
        more = self.swell(depth) * agents / (agents - 1)
        if sampled:
            return (
                1.1
                * max(self.noise, self.sampled * (self.error - FLOOR))
                * math.exp(0.7 * more - depth)
            )
        return max(self.error - FLOOR, 0) * math.exp(min(more - depth, -0.1 * depth))

    def depth_to(self, tol: float, sampled: bool) -> float:
        """Predict how far the threshold has to fall for a tolerance."""
        # Aim low: a stage that just misses has to be done all over again.
        goal = -0.35 * (tol - FLOOR)
        return max(depth_for(lambda depth: -self.error_after(depth, sampled), goal), 0.5)

    def bytes_after(self, depth: float) -> float:
        """Predict the memory of a stage whose threshold is exp(depth) times lower."""
        walks, swell = self.kept.walks, min(self.swell(depth), 200)
        agents = walks.ages.shape[1]
        edges = self.work * math.exp(swell * agents / (agents - 1))
        return bytes_needed(agents, self.size * math.exp(swell), edges)


def depth_for(predict: Callable[[float], float], goal: float) -> float:
    """Return about the least depth at which an increasing prediction reaches a goal."""
    return first_true(lambda tenths: predict(tenths / 10) >= goal, 1, 1000) / 10


def first_stage(job: Job, start: tuple[int, ...]) -> Stage:
    """Solve coarsely, from a start state."""
    return _stage(job, np.array([start], np.int32), np.ones(1), _FIRST_THRESHOLD, False, None)


def next_stage(job: Job, stage: Stage, depth: float, sampled: bool) -> Stage:
    """Solve with a threshold that is exp(depth) times lower."""
    if stage.bytes_after(depth) > job.memory:
        raise OverBudgetError
    threshold = stage.threshold * math.exp(-depth)
    return _stage(job, stage.kept.walks.ages, stage.seeds, threshold, sampled, stage)


def _stage(
    job: Job, known: Array, seeds: Array, threshold: float, sampled: bool, last: Stage | None
) -> Stage:
    depth = math.log(last.threshold / threshold) if last else 0.0
    patience = int(min(_PATIENCE * sum(1 / p for p in job.network.p), 1e8)) if sampled else 0
    growth = 1.2 * math.exp(last.swell(depth)) if last else 1.0
    slow = int(last.kept.means.argmax()) if last else job.network.p.index(min(job.network.p))
    graph, order = Explorer(job, known, seeds, threshold, patience, growth, slow).graph()
    walks, added = graph.walks, (0, len(order) - len(seeds))
    settled = settle(graph, np.pad(last.kept.masses if last else [0.0], added)[order])
    del graph
    if len(settled.classes) == 1:
        masses, unsure = settled.classes[0][1], 0.0
    else:  # each class counts by the chance to end in it, whatever its slots per root
        masses = np.sum([chance * m / Kept(walks, m).time for chance, m in settled.classes], axis=0)
        masses /= masses.sum()
        unsure = threshold * np.count_nonzero((masses == 0) & (walks.losses > 0))
    kept = Kept(walks, masses)
    bias, noise = kept.total_errors()
    effect, growth = 1.0, 0.7
    if last:
        dimensions = job.network.size - 1
        sides = (last.size / len(masses)) ** (1 / dimensions)
        growth = min(max(dimensions * (1 - sides) / depth, 0.01), 1.0)
        if bias < last.bias and not sampled:
            # The last step shows how far a unit of loss moves the mean.
            moved = abs(kept.total / last.kept.total - 1) - FLOOR
            effect = max(_LEAST_EFFECT, 2.5 * moved / (last.bias - bias))
    # Transient roots keep their weight: they decide which closed class is reached.
    seeds = np.where(masses > 0, masses, np.pad(seeds, added)[order])
    seeds[0] = 1.0
    error = effect * bias + sampled * noise + unsure + settled.residual + FLOOR
    error += 3 * settled.trapped
    return Stage(
        kept, seeds, settled.groups, settled.flows, error, bias, noise, growth, settled.trapped
    )


def converge(job: Job, stage: Stage, tol: float) -> Stage:
    """Refine until the estimated error is at most `tol`."""
    before = math.inf
    while stage.error > tol or (stage.threshold == _FIRST_THRESHOLD and stage.bias > 0):
        if stage.threshold < 1e-60 or stage.noise == 0:
            raise LimitError(f"float64 reaches only tol={1.1 * stage.error:.1e} for this network")
        try:
            depth, sampled = _plan_step(job, stage, tol, setback=stage.error > 2 * before)
            before, stage = stage.error, next_stage(job, stage, depth, sampled)
        except OverBudgetError:
            raise _refusal(job, stage, tol) from None
    return stage


def _plan_step(job: Job, stage: Stage, tol: float, *, setback: bool) -> tuple[float, bool]:
    """Return the next stage's depth and whether it samples, or raise if `tol` will not fit."""
    if stage.trapped > 0.01 and _bytes_for_all_orders(job) > job.memory:
        raise OverBudgetError
    if setback:  # the mass ran into new states, which only need exploring
        return 0.5, stage.sampled
    if stage.threshold == _FIRST_THRESHOLD:  # one stage shows no trend yet
        return 2.0 if stage.bytes_after(0) < _TELLING_BYTES / 5 else 0.5, stage.sampled
    # Sampling saves most of the roots, but gives up smooth tails. Keep it for large jobs.
    large = stage.is_large_after(stage.depth_to(tol, False))
    needed = stage.depth_to(tol, large or stage.sampled)
    # While the error is large the trend overstates the cost, so leave it a wide margin.
    margin = 10 if stage.bias > 0.5 else 1.3
    telling = stage.bytes_after(0) > min(_TELLING_BYTES, job.memory / 30)
    if telling and stage.bytes_after(needed) > margin * job.memory:
        raise OverBudgetError
    # Take the odd part of the way first, while it is cheap.
    whole_way, leap = stage.swell(needed), math.log(_GROWTH)
    later_leaps = max(math.ceil(whole_way / leap - 0.2) - 1, 0)
    depth = depth_for(stage.swell, whole_way - later_leaps * leap) if later_leaps else needed
    if needed > _LONGEST_STEP:
        odd_part = needed % _LONGEST_STEP
        depth = min(depth, odd_part if odd_part > 1 else _LONGEST_STEP)
    # Sampled paths find their way back only once the known roots hold much of the mass.
    ready = large and not later_leaps and stage.bias < _HOPELESS
    return max(depth, 0.5), stage.sampled or ready


def _bytes_for_all_orders(job: Job) -> float:
    """Estimate the least memory that explores every cyclic order of service."""
    fixed = math.prod(math.factorial(len(twins) - 1) for twins in job.rule.twins())
    roots = 1000 * min(math.factorial(job.network.size) // fixed, 10**30)
    return bytes_needed(job.network.size, roots, 2 * roots)


def _refusal(job: Job, stage: Stage, tol: float) -> LimitError:
    """Explain that a tolerance is beyond the budget, and which one would fit."""
    affordable = depth_for(stage.bytes_after, 0.6 * job.memory) - 0.1
    sampled = stage.is_large_after(affordable) or stage.sampled
    fits = 10.0 ** math.ceil(math.log10(max(2 * stage.error_after(affordable, sampled), 2 * tol)))
    useful = fits < 0.2 and stage.bias < _HOPELESS and stage.trapped < 0.01
    advice = (
        f"tol={fits:.0e} should fit, or use" if useful else "no useful tol is likely to fit, so use"
    )
    orders = _bytes_for_all_orders(job) * (stage.trapped > 0.01)
    size = size_text(max(orders, stage.bytes_after(stage.depth_to(tol, True)), 1.1 * job.memory))
    return LimitError(
        f"{job.network.size} agents at tol={tol:g} would need roughly {size} of memory, and the "
        f"budget is {size_text(job.memory)} (memory=, --memory); {advice} simulate"
    )
