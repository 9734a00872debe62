"""A distribution on the kept states: the roots, and the walks from them."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.progress import report
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail

from . import roots
from .graph import NOISE_MARGIN, Walks, dot, link_arrays

_STATES_PER_BATCH = 1 << 16


class Batch(NamedTuple):
    """Some states: their ages (one line each), unnormalised probabilities and served agents."""

    ages: Array
    probabilities: Array
    served: Array


def monomial(ages: Array, orders: tuple[int, ...]) -> Array:
    """Return Π a_i^k_i for each line of ages."""
    product = np.ones(len(ages))
    with np.errstate(over="ignore"):
        for agent, order in enumerate(orders):
            if order:
                product *= ages[:, agent].astype(float) ** order
    return product


class Kept:
    """The walks, weighted by masses of their roots."""

    def __init__(self, walks: Walks, masses: Array) -> None:
        self.walks, self.masses = walks, masses
        agents = walks.ages.shape[1]
        self._lengths = np.diff(walks.starts)
        oldest = int(walks.ages.max()) + int(self._lengths.max()) + int(walks.detours.max())
        marginals, shares = np.zeros((agents, oldest, 2)), np.zeros((1, agents, 2))
        for batch in self.batches():
            compiled(roots.tally)(*batch, marginals, shares)
        self._shares = shares[0].sum(axis=1)
        self.time = float(self._shares.sum())
        self.oldest = int(np.flatnonzero(marginals.any(axis=(0, 2)))[-1]) + 1
        self.marginals = marginals[:, : self.oldest].sum(axis=2) / self.time
        self.means = self.marginals @ np.arange(1.0, self.oldest + 1)
        self._weights = np.array([float(weight) for weight in walks.job.network.weights])
        self.total = float(self._weights @ self.means)
        self.lost = walks.unsure(masses) / self.time

    def batches(self) -> Iterator[Batch]:
        """Yield all states. One that is on a detour, or at a fixed truncation, may come again."""
        walks = self.walks
        ends = np.cumsum(self._lengths + walks.detours, dtype=np.int64)
        cuts = np.searchsorted(ends, np.arange(0, ends[-1], _STATES_PER_BATCH), "right")
        for first, last in pairwise([*np.unique(cuts).tolist(), len(ends)]):
            size = ends[last - 1] - (ends[first - 1] if first else 0)
            ages = np.empty((size, walks.ages.shape[1]), np.int32)
            batch = Batch(ages, np.empty(size), np.empty(size, np.intp))
            compiled(roots.unroll)(
                walks.lookup,
                *link_arrays(walks.job),
                *(first, last, walks.ages, self.masses, walks.starts, walks.detours, *batch),
            )
            yield batch
            report("summing", last / len(ends))

    def average(self, f: Callable[[Array], Array]) -> float:
        """Return the mean of a function of the lines of ages."""
        with np.errstate(all="ignore"):
            parts = (dot(f(batch.ages), batch.probabilities) for batch in self.batches())
            return float(sum(parts)) / self.time

    def answer(self, question: Question) -> float:
        match question:
            case Share(agent):
                return float(self._shares[agent]) / self.time
            case Tail(agent, age):
                return float(self.marginals[agent, min(age, self.oldest) :].sum())
            case Moment(orders):
                return self.average(lambda ages: monomial(ages, orders))
            case State(state):
                if max(state) > self.oldest:
                    return 0.0
                return self.average(lambda ages: (ages == state).all(axis=1))

    @cached_property
    def _horizon(self) -> float:
        """Estimate the slots for which a rerouted path differs from the real one."""
        return max(sum(1 / float(p) for p in self.walks.job.network.p), float(self.means.max()))

    def probability_error(self, value: float) -> float:
        """Estimate the error that rerouting causes in a probability."""
        if self.walks.patience == 0:
            return self.lost * self._horizon
        # Each sampled path moves at most one quantum, and their errors add in squares.
        quantum = self.walks.threshold * self._horizon / self.time
        biased = self.walks.rerouted(self.masses)[0] * self._horizon / self.time
        return biased + NOISE_MARGIN * math.sqrt(quantum * (value + quantum))

    def _effects(self, f: Callable[[Array], Array], shift: float) -> Array:
        """Estimate how far a unit of flow, rerouted from each walk, moves the mean of f."""
        values = np.empty(len(self.masses))
        for first in range(0, len(values), _STATES_PER_BATCH):
            part = slice(first, first + _STATES_PER_BATCH)
            values[part] = f(self.walks.ages[part] + (self._lengths[part, None] + shift))
        return values * (self._horizon / self.time)

    def loss_error(self, f: Callable[[Array], Array]) -> float:
        """Estimate the error that rerouting causes in the mean of a nonnegative f."""
        return self.walks.unsure(self.masses, self._effects(f, self._horizon // 2))

    def total_errors(self) -> tuple[float, float]:
        """Estimate the weighted mean's relative bias, and its noise if all paths were sampled."""
        effects = self._effects(lambda ages: np.einsum("ri,i", ages, self._weights), 0.0)
        biased, norm = self.walks.rerouted(self.masses, effects)
        return biased / self.total, NOISE_MARGIN * norm / self.total
