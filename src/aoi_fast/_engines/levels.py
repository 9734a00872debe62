"""A finite part of the chain: distributions on it, and how far the truth may be from them."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.threads import side_by_side

from .questions import Moment, Question, Share, State, Tail
from .schedules import Cycle, Residual, Settled, settle

_ITERATION_SHARE = 1e-3  # of the tolerance; a residual understates the error of a slow mode


class Batch(NamedTuple):
    """Some states: each agent's ages, and their probabilities."""

    ages: list[Array]
    probabilities: Array


class Distribution(ABC):
    """A distribution on finitely many states."""

    def __init__(self, marginals: Array, shares: Array, lost: float) -> None:
        """Take unnormalised sums: by agent and age, by the agent served, and of what is lost."""
        self.time = float(marginals[0].sum())
        self.marginals, self.shares = marginals / self.time, shares / self.time
        self.lost = lost / self.time  # in each slot
        self.ages = np.arange(1.0, marginals.shape[1] + 1)
        self.means: Array = (self.marginals * self.ages).sum(axis=1)

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """Yield the states that have any notable probability."""

    @abstractmethod
    def joint(self, question: Moment | State) -> float:
        """Answer a question about several agents."""

    @abstractmethod
    def grid(self, shape: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def lost_ages(self) -> Batch:
        """Return states that stand for the lost mass, with its flow in each slot."""

    def answer(self, question: Question) -> float:
        match question:
            case Share(agent):
                return float(self.shares[agent])
            case Tail(agent, age):
                return float(self.marginals[agent, min(age, len(self.ages)) :].sum())
            case Moment(orders) if max(orders) == sum(orders):
                with np.errstate(over="ignore", invalid="ignore"):
                    terms = self.marginals[np.argmax(orders)] * self.ages ** sum(orders)
                return float(np.nansum(terms))
            case _:
                return self.joint(question)


class Level:
    """A finite part of the chain: the best estimate on it, and what else the truth could be.

    No answer can differ between them by more than the relative `doubt`, and none can be trusted
    beyond the `residual` of the iteration.
    """

    def __init__(
        self,
        best: Distribution,
        others: Callable[[], list[Distribution]],
        doubt: float,
        residual: Residual,
        work: float,
    ) -> None:
        self.best, self.others = best, functools.cache(others)
        self.doubt, self.residual, self.work = doubt, residual, work

    def spread(self, ask: Callable[[Distribution], Any], value: Any, negligible: float) -> float:
        """Estimate the error that the schedules' shares cause in an answer."""
        size = float(np.max(np.abs(value)))
        if self.doubt * size <= negligible and self.doubt < 1:
            return self.doubt * size + self.residual.error(size)
        distances = (float(np.max(np.abs(ask(other) - value))) for other in self.others())
        return max(distances, default=0.0) + self.residual.error(size)


def level_of(
    settled: Settled,
    labels: Array,
    extremes: Array,
    weigh: Callable[[Array], Distribution],
    work: float,
) -> Level:
    """Return the level of settled masses; `weigh` makes a distribution of any masses."""
    changes = np.abs(extremes - 1).max(axis=1)

    def others() -> list[Distribution]:
        return [weigh(settled.masses * factors[labels]) for factors in extremes[changes > 0]]

    return Level(
        weigh(settled.masses), others, 2 * float(changes.max(initial=0)), settled.residual, work
    )


def from_two_starts(
    new_cycle: Callable[[], Callable[[Array], tuple[Array, float]]],
    starts: list[tuple[Array, Array]],
    weigh: Callable[[list[Array]], Distribution],
    effort: tuple[float, int, bool],
    work: float,
) -> Level:
    """Settle from one state and from all, where the schedules are not followed.

    What still tells the two apart depends on the schedule. A cycle returns the new masses and the
    lost one. `effort` is the tolerance, Anderson's history, and whether to use two threads.
    `starts` has a pair for each closed set of states, and `weigh` takes the masses of each.
    """
    tol, history, is_threaded = effort
    labels, one = np.zeros(len(starts[0][0]), np.int8), np.ones(1)

    def settled(guesses: tuple[Array, ...]) -> tuple[Distribution, Residual]:
        cycle = new_cycle()

        def advance(masses: Array) -> Cycle:
            following, lost = cycle(masses)
            return Cycle(following.ravel(), np.zeros((1, 1)), lost * one, one)

        accuracy = _ITERATION_SHARE * tol
        found = [settle(advance, masses, labels, one, accuracy, history) for masses in guesses]
        return weigh([own.masses for own in found]), max(own.residual for own in found)

    jobs = [partial(settled, guesses) for guesses in zip(*starts, strict=True)]
    first, second = side_by_side(*jobs) if is_threaded else (job() for job in jobs)
    return Level(second[0], lambda: [first[0]], math.inf, min(first[1], second[1]), work)


def monomial(orders: tuple[int, ...], *ages: Array) -> Array:
    """Return Π a_i^k_i."""
    with np.errstate(over="ignore"):
        return np.prod([age.astype(float) ** k for age, k in zip(ages, orders, strict=True)], 0)
