"""The questions that engines answer, and the interface through which they are asked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Protocol, TypeAlias

from .._kernels.jit import Array
from .._network import Network
from .._policies.base import Policy
from .quantile import first_age_with_tail

ROUNDING = 2.0**-53  # the relative error of one float64 operation


class Job(NamedTuple):
    """A validated request."""

    network: Network
    policy: Policy
    tol: float | None
    truncation: int | None
    memory: int


@dataclass(frozen=True)
class Moment:
    """E[Π a_i^orders_i]."""

    orders: tuple[int, ...]


@dataclass(frozen=True)
class Tail:
    """P(a_agent > age)."""

    agent: int
    age: int


@dataclass(frozen=True)
class State:
    """P(a = ages)."""

    ages: tuple[int, ...]


@dataclass(frozen=True)
class Share:
    """P(agent is served)."""

    agent: int


Question: TypeAlias = Moment | Tail | State | Share


def degree(question: Question) -> int:
    """Return the power of the largest age that bounds a question's summand."""
    return sum(question.orders) if isinstance(question, Moment) else 0


def oldest_age(question: Question) -> int:
    """Return the largest age that a question names."""
    if isinstance(question, State):
        return max(question.ages)
    return question.age if isinstance(question, Tail) else 0


def is_cut_off(job: Job, ages: tuple[int, ...]) -> bool:
    """Say whether a perfect link would have had to fail since the root of a state."""
    p = job.network.p
    steps = min(min(ages) - 1, 10_000) if 1 in p else 0
    past = (tuple(age - back for age in ages) for back in range(1, steps + 1))
    return any(p[job.policy._decide(state)] == 1 for state in past)


def power_of(agent: int, agents: int, order: int = 1) -> Moment:
    """Return the question for E[a_agent^order]."""
    return Moment(tuple(order * (other == agent) for other in range(agents)))


class Engine(Protocol):
    """A computed distribution. Arguments are already validated."""

    job: Job
    truncation: int | None
    arithmetic: str
    bound_is_proved: bool
    total: float  # the weighted sum of the mean ages

    @property
    def error_bound(self) -> float: ...

    def mean(self, agent: int) -> float: ...

    def covariance(self, first: int, second: int) -> float: ...

    def answer(self, question: Question) -> Any:
        """Return a float, or an mpmath number where a float would overflow or underflow."""

    def tail_against(self, question: Tail, target: float) -> float:
        """Return a tail, accurate enough to be compared with `target`."""
        return float(self.answer(question))

    def peak_age(self, agent: int) -> float:
        share = float(self.answer(Share(agent)))
        if self.job.truncation is None:
            return 1 / (float(self.job.network.p[agent]) * share)
        # A truncation breaks the identity that p·E[a·1{served}] = 1.
        return self.served_age(agent) / share if share else math.inf

    def served_age(self, agent: int) -> float:
        """Return E[a·1{the agent is served}] under a fixed truncation."""

    def quantile(self, agent: int, level: Fraction) -> int:
        target = float(1 - level)
        return first_age_with_tail(
            lambda age: self.tail_against(Tail(agent, age), target), target, round(self.mean(agent))
        )

    def log_tail(self, question: Tail) -> float:
        """Return the natural logarithm of a tail, even one that underflows."""

    def marginal(self, agent: int, size: int | None) -> Array: ...

    def grid(self, shape: tuple[int, ...]) -> Array: ...

    def expect(self, f: Callable[..., Any]) -> float: ...
