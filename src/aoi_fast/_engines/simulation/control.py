"""Control variates: take from each run's sums the part that its luck explains.

With the outcome X of serving j, and any g that is known before the slot, (X − p_j)·g has the mean
zero. So has the change of any function of the state from a run's start to its end, in the long run.
The fit is repeated without each run in turn, which shows its bias and its share of the variance.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._model.network import PLAIN_FEATURES, agents_of, has_arrivals, has_bursts
from aoi_fast._model.policies.open_loop import Draws
from aoi_fast._numerics.arithmetic import ROUNDING

from .local_sampling import ALWAYS, ARRIVAL, ROWS, SERVICE, SWITCH
from .sampler import BATCHES, Stretch
from .sampling import AGE, COST, COUNT, LOST, SQUARE, WON

# A fit that scatters this much more than no fit has failed. Picking the lesser of two similar
# scatters would make the intervals too narrow.
_WORST_FIT = 1.5
_LEAST_RIDGE = 1e-9  # keeps the fit solvable where a control is 0


class Batches(NamedTuple):
    """By run and batch: the slots, the sums over each agent's tries, and the ages at both ends."""

    slots: Array
    tries: Array
    first_ages: Array
    next_ages: Array

    @property
    def age_sums(self) -> Array:
        """In the plain model each success ends the ages 1 … a but for a batch's two ends."""
        if self.tries.shape[-2] == ROWS:
            return self.tries[..., ALWAYS, AGE]
        won, first, following = self.tries[..., WON, :], self.first_ages, self.next_ages
        ends = (following - first) * (following + first - 1)
        return (won[..., SQUARE] + won[..., AGE] + ends) / 2


def batches_of(count: int, stretches: Iterator[Stretch]) -> Batches:
    """Sum one run of `count` agents."""
    slots, (first_ages, next_ages) = np.zeros(BATCHES), np.zeros((2, BATCHES, count))
    for index, stretch in enumerate(stretches):
        if index == 0:
            tries = np.zeros((BATCHES, *stretch.tries.shape))
        if not slots[stretch.batch]:
            first_ages[stretch.batch] = stretch.first_ages
        slots[stretch.batch] += stretch.slots
        tries[stretch.batch] += stretch.tries
        next_ages[stretch.batch] = stretch.next_ages
    return Batches(slots, tries, first_ages, next_ages)


def _regressed(sums: Array, slots: Array, controls: Array, events: Array) -> Array:
    """Return each run's sum as the controls correct it, or as it is if the fit has failed.

    `sums` has the axes run and batch last, and `controls` one more for the control. The mean is the
    coefficient of the slots in a least-squares fit, and a run's sum is its jackknife pseudo-value.

    Until some rare event has happened, the controls can obey identities that do not hold in the
    long run, and an exact fit to those would be far off. So each control, which is made of so many
    `events`, has a ridge of one event's variance.
    """
    plain, lengths = sums.sum(-1), slots.sum(-1)
    mean = plain.sum(-1, keepdims=True) / lengths.sum()
    scale = np.abs(controls).max((-3, -2), keepdims=True) + np.finfo(float).tiny
    columns = np.insert(controls / scale, 0, slots / slots.max(), axis=-1)
    grams = np.einsum("...bi,...bj->...ij", columns, columns)
    products = np.einsum("...bi,...b->...i", columns, sums - mean[..., None] * slots)[..., None]
    variances = np.einsum("...rii->...i", grams)[..., 1:] / np.maximum(events, 1) + _LEAST_RIDGE
    ridge = np.insert(variances, 0, 0, axis=-1)[..., None, None, :] * np.eye(columns.shape[-1])
    gram, product = grams.sum(-3, keepdims=True) + ridge, products.sum(-3, keepdims=True)
    whole, without = (
        np.linalg.solve(*system)[..., 0, 0] / slots.max()
        for system in ((gram, product), (gram - grams, product - products))
    )
    adjusted = mean * lengths + whole * lengths.sum() - without * (lengths.sum() - lengths)
    helps = (adjusted / lengths).std(-1) < _WORST_FIT * (plain / lengths).std(-1)
    return np.where(helps[..., None], adjusted, plain)


def _kinds_of_luck(batches: Batches, job: Job) -> Iterator[tuple[Array, Array]]:
    """Yield the sums of (outcome − its chance)·g, and each agent's count of the rarer outcome."""
    agents, tries, steps = agents_of(job.network), batches.tries, batches.slots.sum()
    p, failure = np.array([(a.mean_link, 1 - a.mean_link) for a in agents], float).T[..., None]
    events = tries[..., :SERVICE, COUNT].sum((0, 1)).min(-1)
    if job.uses_only(PLAIN_FEATURES):
        yield failure / p * tries[..., WON, :] - tries[..., LOST, :], events
        return
    yield tries[..., SERVICE, :] / p, events
    if has_arrivals(job.network):
        rates = np.array([agent.arrival for agent in agents], float)
        yield tries[..., ARRIVAL, :] / rates[:, None], steps * np.minimum(rates, 1 - rates)
    if has_bursts(job.network):
        swings = np.array(
            [(a.p - a.p_bad) / a.mean_link / (a.to_bad + a.to_good) for a in agents], float
        )
        outages = np.array([agent.good_share * agent.to_bad for agent in agents], float)
        yield tries[..., SWITCH, :] * swings[:, None], steps * outages


def controlled_sums(batches: Batches, job: Job) -> Array:
    """Return each agent's sum of ages in each run. They add up to the total's own estimate."""
    network, sums, (slots, tries, first, following) = job.network, batches.age_sums, batches
    p = np.array([agent.mean_link for agent in agents_of(network)], float)
    weights = np.array(network.weights, float) / float(max(network.weights))
    change, squares = following - first, following**2 - first**2
    kinds = list(_kinds_of_luck(batches, job))
    most = np.sum([events for _, events in kinds], 0)

    # Each control comes with its number of events.
    shared = [(change @ weights, most.sum())]
    whole = [(squares @ (weights * p), most.sum()), (change @ (weights / p), most.sum())]
    own = [(change, most), (squares, most)]
    for luck, events in kinds:
        shared += [(luck[..., g].sum(-1), events.sum()) for g in (COUNT, COST)]
        factors = {COUNT: 1 / p, AGE: weights / p, SQUARE: weights * p}
        whole += [(luck[..., g] @ factor, events.sum()) for g, factor in factors.items()]
        own += [(luck[..., g], events) for g in factors]
    if isinstance(draws := job.open_loop, Draws):  # being served is luck too
        chances, served = np.array(draws.rational, float), tries[..., :SERVICE, AGE].sum(-1)
        own.append(((served + kinds[0][0][..., AGE]) / chances - sums, most))
        whole += [
            (own[-1][0] @ weights, most.sum()),
            (change @ (weights / p / chances), most.sum()),
        ]

    def stacked(controls: list[tuple[Array, Any]]) -> list[Array]:
        return [np.stack(np.broadcast_arrays(*part), -1) for part in zip(*controls, strict=True)]

    total = _regressed(sums @ weights, slots, *stacked(shared + whole))
    controls, events = stacked([(column[..., None], count) for column, count in shared] + own)
    agents = _regressed(np.moveaxis(sums, 2, 0), slots, np.moveaxis(controls, 2, 0), events).T
    return _reconciled(agents * weights, total, slots.sum(-1)) / weights


def _reconciled(parts: Array, total: Array, lengths: Array) -> Array:
    """Give what the parts lack of the total to each by its share of their variance.

    The shares come from the same runs, so the results are pseudo-values again.
    """
    lacking, runs = total - parts.sum(1), len(total)
    rates = parts / lengths[:, None]
    squares = (rates - rates.mean(0)) ** 2 + np.finfo(float).tiny
    whole = squares.sum(0)
    without = np.maximum(whole - squares * runs / (runs - 1), ROUNDING * whole)
    shares, others = whole / whole.sum(), without / without.sum(1, keepdims=True)
    return parts + shares * lacking.sum() - others * (lacking.sum() - lacking)[:, None]
