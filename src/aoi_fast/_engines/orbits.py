"""The stationary masses of a chain that rarely moves between its schedules.

A schedule is a periodic order of service that successes alone would repeat for ever, and each
state belongs to the one that successes take it to. With good or nearly equal links, mass moves
between schedules too slowly for any iteration. So each step solves that small chain directly and
without subtraction, which keeps the share of a rare schedule to relative accuracy.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel, reordering
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._numerics.anderson import Anderson
from aoi_fast._numerics.elimination import mean_visits

LEAST_LOSS = 1e-290  # stands for a loss that underflows, since a loss of 0 means an exact answer
_RESTART = 1e-200  # a rate of returning to the start, which weighs schedules that never meet
_DAMPING = 0.75  # against periodic cycles
_LINEAR = 0.05  # extrapolate once the logarithms of the shares move less than this
_APPROACH = 100  # steps that take a state into its schedule, or near enough
_NOISE = 50  # roundings
_PATIENCE, _MAX_STEPS = 25, 2000
_TOLERATED_LOSS = 0.05  # the residual may be this part of the mass that is lost anyway


class Cycle(NamedTuple):
    """What a cycle makes of given masses. All but the new `masses` is by schedule."""

    masses: Array
    flows: Array
    losses: Array
    times: Array


class Residual(NamedTuple):
    """What an iteration left: relative to any mass, and apart from `rare` mass that still fades."""

    overall: float
    common: float
    rare: float

    def error(self, size: float) -> float:
        """Return its effect on an answer of this size, which may lie on the rare mass."""
        return min(self.overall * size, self.common * size + self.rare * max(size, 1))


class Settled(NamedTuple):
    """Stationary masses, the chain of their schedules in rates per slot, and the residual."""

    masses: Array
    shares: Array
    rates: Array
    losses: Array
    residual: Residual

    def extremes(self, families: Array) -> Array:
        """Return factors on the schedules' masses, if all that is lost came back into one of them.

        Wherever it really goes, the true shares lie in the convex hull of these (Courtois and
        Semal). No mass moves between schedules of different families.
        """
        if not self.losses @ self.shares > 0:
            return np.ones_like(self.rates)
        related = families[:, None] == families
        visits = mean_visits(self.rates, self.losses + _RESTART)
        visits *= (related @ self.shares / visits.sum(axis=1))[:, None]
        return np.where(related, visits / self.shares, 1.0)


def find_schedules(successors: Array) -> tuple[Array, Array]:
    """Return each state's schedule under a map of states, and one state of each schedule."""
    from scipy.sparse import csgraph, csr_array

    size = len(successors)
    graph = csr_array((np.ones(size, np.int8), successors, np.arange(size + 1)), (size, size))
    labels = csgraph.connected_components(graph, directed=False)[1]
    anchors = np.empty(labels.max() + 1, np.int64)
    anchors[labels] = np.arange(size)
    for _ in range(_APPROACH):
        anchors = successors[anchors]
    return labels, anchors


def keeps_order(job: Job, agents: tuple[int, ...]) -> bool:
    """Say whether the oldest of these agents always goes first. At a cap, their ages can tie."""
    return job.truncation is None and job.rule.keeps_order(agents)


def order_families(job: Job, anchors: Array) -> Array:
    """Number schedules by the cyclic orders that the rule never changes, given their ages."""
    orders = np.zeros((len(anchors), 1), np.int64)
    for trio in combinations(range(anchors.shape[1]), 3) if len(anchors) > 1 else ():
        a, b, c = anchors[:, trio].T
        rises = 1 * (a < b) + (b < c) + (c < a)
        if np.ptp(rises) and keeps_order(job, trio):
            orders = np.column_stack([orders, rises])
    return np.unique(orders, axis=0, return_inverse=True)[1].ravel()


def settle(
    advance: Callable[[Array], Cycle],
    masses: Array,
    labels: Array,
    start: Array,
    accuracy: float,
    history: int,
) -> Settled:
    """Iterate from `masses`, which has some in each schedule; `start` has the start's shares.

    The unknowns are the distribution within each schedule, and the logarithms of their masses.
    """
    size, count = len(masses), len(start)
    noise = _NOISE * float(np.finfo(masses.dtype).epsneg)
    accuracy = max(accuracy, noise)

    def unknowns(masses: Array, sizes: Array) -> Array:
        within = masses / np.bincount(labels, masses).astype(masses.dtype)[labels]
        return np.append(
            within, np.log(np.maximum(sizes / sizes.sum(), _RESTART)).astype(masses.dtype)
        )

    state = unknowns(masses, np.bincount(labels, masses))
    anderson = Anderson(size + count, history, masses.dtype)
    least, improved = math.inf, 0
    for step in range(_MAX_STEPS):
        masses = state[:size] * np.exp(state[size:])[labels]
        cycle = advance(masses)
        rates, losses = cycle.flows / cycle.times[:, None], cycle.losses / cycle.times
        shares = start @ mean_visits(rates, np.full(count, _RESTART))
        shares = np.maximum(shares / shares.sum(), _RESTART)
        factors = shares / cycle.times
        # A little of the old masses keeps a schedule that empties from vanishing.
        image = unknowns(cycle.masses + noise * masses, factors * np.bincount(labels, masses))
        residual = image - state
        change, excess = compiled(_measure)(residual[:size], image[:size], accuracy)
        drifts = np.abs(residual[size:]) / (1 + np.abs(state[size:]))
        drift = float(drifts.max())
        lost = float((cycle.losses / np.exp(state[size:])).min())
        unsettled = max(excess - _TOLERATED_LOSS * lost, drift - accuracy)
        if unsettled < 0.8 * least:
            least, improved = unsettled, step
        if unsettled <= 0 or step > improved + _PATIENCE:
            break
        if change > count * noise and drift < _LINEAR:
            anderson.step(image, residual)
            np.maximum(image[:size], 0, out=image[:size])
            image[size:] = image[size:].clip(math.log(_RESTART), 0)
        else:  # plain steps also give tiny masses their relative accuracy back
            anderson.restart()
            image -= (1 - _DAMPING) * residual
        state = image
        report("settling the distribution", min(math.log(change + noise) / math.log(accuracy), 1))
    masses *= (factors / factors.max()).astype(masses.dtype)[labels]
    is_rare = (shares < accuracy) & (residual[size:] < 0)
    left = [
        max(change + float(d.max(initial=0)) - count * noise, 0.0)
        for d in (drifts, drifts[~is_rare])
    ]
    return Settled(
        masses, shares, rates, losses, Residual(left[0], left[1], float(shares[is_rare].sum()))
    )


@reordering
@kernel
def _measure(step: Array, masses: Array, accuracy: float) -> tuple[float, float]:
    """Return the 1-norm of a step, and the part of it beyond each mass's relative `accuracy`."""
    size = excess = 0.0
    for index in range(len(step)):
        size += abs(step[index])
        excess += max(abs(step[index]) - accuracy * masses[index], 0.0)
    return size, excess
