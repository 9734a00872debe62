"""What every policy offers to users and to the engines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._errors import InputError, UnstableError
from .._exact import listed, one_each
from .._kernels.jit import Array
from .._network import Network, agent_name

NEVER = 1 << 60  # a threshold that no age reaches


class Lookup(NamedTuple):
    """A policy as arrays that kernels can read.

    An index policy has `ranks[offsets[i] + age - 1]`, ordered as the indices are, for ages up to
    `limits[i]`. A table has its flat `decisions`, its strides in `offsets`, and its shape in
    `limits`. The array that does not apply is empty.
    """

    ranks: Array
    decisions: Array
    offsets: Array
    limits: Array


class Policy(ABC):
    """A causal rule that picks the agent to serve. Use one of its subclasses."""

    # Members with an underscore are the engines' side of a policy, and are private to the package.

    _agents: int | None = None  # None: any number
    _patient_agent: int | None = None  # of two, one known never to be served while the younger
    _source: str | None = None

    @property
    def source(self) -> str | None:
        """What `read_policy` found in the file, or None if the policy has another origin."""
        return self._source

    def decide(self, ages: Iterable[int]) -> int:
        """Return the agent served in a state.

        Parameters
        ----------
        ages : sequence of int
            One age for each agent, counting from 1.

        Returns
        -------
        int
            The agent, counting from 0.
        """
        items = listed(ages, "ages")
        return self._decide(one_each(items, self._agents or max(len(items), 1), "ages"))

    @abstractmethod
    def _decide(self, ages: tuple[int, ...]) -> int: ...

    @abstractmethod
    def _threshold(self, agent: int, other_age: int, cap: int) -> int:
        """Return the first age at which one of two agents is served, or `cap` if that is less."""

    def _thresholds(self, agent: int, count: int, cap: int) -> Array:
        """Return `_threshold` for the other agent's ages 1 … count."""
        values = (self._threshold(agent, age, cap) for age in range(1, count + 1))
        return np.fromiter(values, np.int64, count)

    def _last_threshold(self, agent: int) -> int:
        """Return an age at which one of two agents is known to be served in any case, or NEVER."""
        return NEVER

    @abstractmethod
    def _lookup(self, ages: Iterable[int]) -> Lookup:
        """Return arrays that decide every state up to `ages`."""

    @abstractmethod
    def _starved(self, network: Network) -> int | None:
        """Return an agent that from some slot on is never served, if there is one."""

    def _twins(self) -> list[list[int]]:
        """Return groups of agents that are known to be served oldest first among themselves."""
        return []

    def _keeps_order(self, agents: tuple[int, ...]) -> bool:
        """Say whether, among these agents, the oldest always goes first, as far as can be told."""
        return any(set(group) >= set(agents) for group in self._twins())

    @abstractmethod
    def _identity(self) -> str:
        """Return text that differs between policies that decide differently."""

    def _check(self, network: Network) -> None:
        """Raise unless the policy fits the network and serves every agent."""
        if self._agents not in (None, len(network.p)):
            raise InputError(f"{self} is for {self._agents} agents, but p has {network.size}")
        starved = self._starved(network)
        if starved is not None:
            raise UnstableError(
                f"{agent_name(starved)} starves under {self}: from some slot on it is never "
                "served, so its age grows without end"
            )


def first_true(holds: Callable[[int], bool], start: int, cap: int) -> int:
    """Return the first age from `start` on at which a monotone condition holds, at most `cap`."""
    low, high = start - 1, start
    while high < cap and not holds(high):
        low, high = high, 2 * high - start + 1
    high = min(high, cap)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
