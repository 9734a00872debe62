"""Distributions on a list of states."""

import copy
import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.levels import Batch, Distribution, monomial
from aoi_fast._engines.questions import Moment, State

from .chain import SparseChain
from .explorer import REROUTED, SERVED

_STATES_PER_BATCH = 1 << 18
_TRANSIENT = 1e-290


class ListedDistribution(Distribution):
    """Answers joint questions from `states`, whose `visits` add up to `time`."""

    states: Array
    visits: Array

    def _parts(self) -> Iterator[slice]:
        starts = range(0, len(self.visits), _STATES_PER_BATCH)
        return (slice(start, start + _STATES_PER_BATCH) for start in starts)

    def batches(self) -> Iterator[Batch]:
        for part in self._parts():
            probabilities = self.visits[part] / self.time
            seen = probabilities > _TRANSIENT
            yield Batch(list(self.states[part][seen].T), probabilities[seen])

    def joint(self, question: Moment | State) -> float:
        def summand(ages: list[Array]) -> Array:
            if isinstance(question, Moment):
                return monomial(question.orders, *ages)
            return np.all([own == age for own, age in zip(ages, question.ages, strict=True)], 0)

        return float(sum((summand(ages) * mass).sum() for ages, mass in self.batches()))

    def grid(self, shape: tuple[int, ...]) -> Array:
        out = np.zeros(shape)
        for ages, probabilities in self.batches():
            inside = (np.transpose(ages) <= shape).all(axis=1)
            np.add.at(out, tuple(age[inside] - 1 for age in ages), probabilities[inside])
        return out


class SparseDistribution(ListedDistribution):
    """The distribution that given waiting masses spread over a chain."""

    def __init__(self, chain: SparseChain, masses: Array) -> None:
        self._chain, (self.visits, cycle) = chain, chain.visits(masses)
        self.states = chain.ages
        oldest, agents = int(chain.ages.max()), chain.ages.shape[1]
        # Summed in batches, so that tiny terms are not rounded away.
        sums = sum(
            np.array([np.bincount(a[part], self.visits[part], oldest + 1) for a in chain.ages.T])
            for part in self._parts()
        )
        served = chain.edges.moves[:, SERVED]
        shares = np.array([self.visits[served == agent].sum() for agent in range(agents)])
        super().__init__(cast(Array, sums)[:, 1:], shares, float(cycle.losses.sum()))

    def _lost_flows(self) -> tuple[Array, Array, Array]:
        """Return the failures that are not followed: their ages, their flows, and the links."""
        moves, _, links = self._chain.edges
        cut = np.flatnonzero(moves[:, REROUTED])
        served = moves[cut, SERVED]
        flows = self.visits[cut] * links.failure[served] / self.time
        return self.states[cut] + 1.0, flows, links.success[served]

    def lost_ages(self) -> Batch:
        ages, flows, _ = self._lost_flows()
        return Batch(list(ages.T), flows)

    def retry_cost(self, weights: Array) -> float:
        """Return what the lost flow would cost until its agent succeeds: (w·a + W/p)/p each."""
        ages, flows, p = self._lost_flows()
        return float((flows * (ages @ weights + weights.sum() / p) / p).sum())

    def shuffled(self, order: Array) -> "SparseDistribution":
        """Return the distribution in which the agents have swapped their ages."""
        other = copy.copy(self)
        other.states, other.marginals, other.means = (
            self.states[:, order],
            self.marginals[order],
            self.means[order],
        )
        return other

    def peak_age(self, agent: int) -> float:
        own = self.visits * (self._chain.edges.moves[:, SERVED] == agent)
        return float((own * self.states[:, agent]).sum() / own.sum()) if own.any() else math.inf
