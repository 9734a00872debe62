"""Control variates: take from each run's sums the part that its luck explains.

With the outcome X of serving j, and any g that is known before the slot, (X − p_j)·g has the mean
zero. So has the change of any function of the state from a run's start to its end, in the long run.
The fit is repeated without each run in turn, which shows its bias and its share of the variance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.open_loop import Draws
from aoi_fast._numerics.arithmetic import ROUNDING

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
        """Each success ends the ages 1 … a, and the two ends of a batch cut such a run."""
        won, first, following = self.tries[..., WON, :], self.first_ages, self.next_ages
        ends = (following - first) * (following + first - 1)
        return (won[..., SQUARE] + won[..., AGE] + ends) / 2


def batches_of(count: int, stretches: Iterator[Stretch]) -> Batches:
    """Sum one run of `count` agents."""
    found = Batches(
        np.zeros(BATCHES), np.zeros((BATCHES, count, 2, 4)), *np.zeros((2, BATCHES, count))
    )
    for stretch in stretches:
        if not found.slots[stretch.batch]:
            found.first_ages[stretch.batch] = stretch.first_ages
        found.slots[stretch.batch] += stretch.slots
        found.tries[stretch.batch] += stretch.tries
        found.next_ages[stretch.batch] = stretch.next_ages
    return found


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
    variances = np.einsum("...rii->...i", grams)[..., 1:] / events + _LEAST_RIDGE
    ridge = np.insert(variances, 0, 0, axis=-1)[..., None, None, :] * np.eye(columns.shape[-1])
    gram, product = grams.sum(-3, keepdims=True) + ridge, products.sum(-3, keepdims=True)
    whole, without = (
        np.linalg.solve(*system)[..., 0, 0] / slots.max()
        for system in ((gram, product), (gram - grams, product - products))
    )
    adjusted = mean * lengths + whole * lengths.sum() - without * (lengths.sum() - lengths)
    helps = (adjusted / lengths).std(-1) < _WORST_FIT * (plain / lengths).std(-1)
    return np.where(helps[..., None], adjusted, plain)


def controlled_sums(batches: Batches, job: Job) -> Array:
    """Return each agent's sum of ages in each run. They add up to the total's own estimate."""
    network, sums = job.network, batches.age_sums
    p, weights = np.array(network.p, float), np.array(network.weights, float)
    failure, weights = np.array([1 - p for p in network.p], float), weights / weights.max()
    slots, tries, first, following = batches
    luck = (failure / p)[:, None] * tries[..., WON, :] - tries[..., LOST, :]  # Σ (X/p − 1)·g
    change, squares = following - first, following**2 - first**2
    shared = [luck[..., COUNT].sum(-1), luck[..., COST].sum(-1), change @ weights]
    whole = [
        luck[..., COUNT] @ (1 / p),
        luck[..., SQUARE] @ (weights * p),
        squares @ (weights * p),
        luck[..., AGE] @ (weights / p),
        change @ (weights / p),
    ]
    own = [luck[..., COUNT], luck[..., AGE], luck[..., SQUARE], change, squares]
    if isinstance(draws := job.open_loop, Draws):  # being served is luck too
        rates = p * np.array(draws.rational, float)
        own.append(tries[..., WON, AGE] / rates - sums)
        whole += [own[-1] @ weights, change @ (weights / rates)]
    events = np.maximum(tries[..., COUNT].sum((0, 1)).min(-1), 1)  # of each link's rarer outcome
    total = _regressed(sums @ weights, slots, np.stack([*shared, *whole], -1), events.sum())

    controls = np.stack(np.broadcast_arrays(*(c[..., None] for c in shared), *own), -1)
    counts = np.where(np.arange(controls.shape[-1]) < len(shared), events.sum(), events[:, None])
    agents = _regressed(np.moveaxis(sums, 2, 0), slots, np.moveaxis(controls, 2, 0), counts).T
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
