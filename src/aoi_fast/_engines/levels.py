"""A finite part of the chain: distributions on it, and how far the truth may be from them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array

from .orbits import Residual, Settled
from .questions import Moment, Question, Share, State, Tail


class Batch(NamedTuple):
    """Some joint states."""

    ages: list[Array]  # [agent][state]
    probabilities: Array  # [state]


class Distribution(ABC):
    """A distribution on finitely many states."""

    def __init__(self, marginals: Array, shares: Array, lost: float) -> None:
        """Take sums of masses over the slots, which need not add up to 1.

        Parameters
        ----------
        marginals : array [agent, age − 1]
        shares : array [agent]
            The mass with which each agent is served.
        lost : float
            The mass that leaves these states.
        """
        self.time = float(marginals[0].sum())
        self.marginals = marginals / self.time
        self.shares = shares / self.time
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
    """A finite part of the chain: the best distribution on it, and what else the truth could be.

    Attributes
    ----------
    others : callable
        Returns distributions in which the long run divides differently among the periodic orbits.
    spread : float
        No answer of theirs differs from the best one by more than this share.
    residual : Residual
        What the iteration left.
    work : float
        About the seconds that this level took.
    """

    def __init__(
        self,
        best: Distribution,
        others: Callable[[], list[Distribution]],
        spread: float,
        residual: Residual,
        work: float,
    ) -> None:
        self.best = best
        self.others = functools.cache(others)
        self.spread = spread
        self.residual = residual
        self.work = work

    def mixing_error(
        self, ask: Callable[[Distribution], Any], value: Any, negligible: float
    ) -> float:
        """Estimate the error that slow mixing causes in `value`, which is `ask(best)`."""
        size = float(np.max(np.abs(value)))
        if self.spread < 1 and self.spread * size <= negligible:
            distance = self.spread * size
        else:
            distances = (float(np.max(np.abs(ask(other) - value))) for other in self.others())
            distance = max(distances, default=0.0)
        return distance + self.residual.error(size)


def level_of(
    settled: Settled,
    labels: Array,
    extremes: Array,
    weigh: Callable[[Array], Distribution],
    work: float,
) -> Level:
    """Return the level of settled masses and their `extremes`; `weigh` takes any masses."""
    changes = np.abs(extremes - 1).max(axis=1)

    def others() -> list[Distribution]:
        return [weigh(settled.masses * factors[labels]) for factors in extremes[changes > 0]]

    spread = 2 * float(changes.max(initial=0))  # once for the masses, and once for their sum
    return Level(weigh(settled.masses), others, spread, settled.residual, work)


def monomial(orders: tuple[int, ...], *ages: Array) -> Array:
    """Return Π a_i^k_i."""
    with np.errstate(over="ignore"):
        return np.prod([age.astype(float) ** k for age, k in zip(ages, orders, strict=True)], 0)
