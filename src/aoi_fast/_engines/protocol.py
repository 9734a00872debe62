"""What an engine is given, and what it has to offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import PLAIN_FEATURES, Network, chain_features, features_of
from aoi_fast._model.policies.base import (
    Policy,
    is_causal,
    needs_local_states,
    open_loop_of,
    rule_of,
)
from aoi_fast._model.policies.rule import OpenLoop, Rule
from aoi_fast._numerics.arithmetic import natural_log

from .quantile import first_age_with_tail
from .questions import Question, Share, Tail, Valued

Result = TypeVar("Result")
_LOOK_BACK = 10_000  # slots
_MOST_AGES = 3 * 10**7  # over which a cost is summed: about a gigabyte of work arrays

LOCAL_POLICY = "a policy that reads more than the ages"
ODD_POLICY = "a function, or a table that is not causal"
ANY_CHAIN = "any local chain"  # stands for every feature that lies within an agent's own chain
# What an engine supports if it reads only each agent's `LocalChain`, and a `Decider`
GENERAL_FEATURES = PLAIN_FEATURES | {"channels", ANY_CHAIN, LOCAL_POLICY}


class Job(NamedTuple):
    """A validated request."""

    network: Network
    policy: Policy
    tol: float | None
    truncation: int | None
    memory: int

    @property
    def rule(self) -> Rule:
        return rule_of(self.policy)

    def lacking(self, supported: frozenset[str]) -> frozenset[str]:
        """Return the features of the network and the policy that are not among these."""
        used = features_of(self.network)
        if used and ANY_CHAIN in supported:
            used -= chain_features(self.network)
        if needs_local_states(self.policy):
            used |= {LOCAL_POLICY}
        if not is_causal(self.policy):
            used |= {ODD_POLICY}
        return used - supported

    def uses_only(self, supported: frozenset[str]) -> bool:
        return not self.lacking(supported)

    @property
    def open_loop(self) -> OpenLoop | None:
        return open_loop_of(self.policy)


class Problem(NamedTuple):
    """A validated request for an optimum. Without a `tol`, the method picks a quick one."""

    network: Network
    costs: Costs
    tol: float | None
    memory: int


class Method(NamedTuple, Generic[Result]):
    """An engine's or a prover's offer.

    It is only asked whether it `takes` a job if it `supports` all of the job's features.
    """

    supports: frozenset[str]
    takes: Callable[[Job], bool]
    start: Callable[[Job], Result]

    def accepts(self, job: Job) -> bool:
        return job.uses_only(self.supports) and self.takes(job)


def require_support(job: Job, supported: frozenset[str], what: str) -> None:
    """Refuse a job with a feature that an engine does not know."""
    if lacking := job.lacking(supported):
        raise LimitError(f"{what} does not support {' and '.join(sorted(lacking))}")


class Reward(NamedTuple):
    """An agent's cost, as a reward on its age whose mean is wanted."""

    agent: int
    growth: Growth
    spare: float | None  # by how much the tail is sure to fall faster than the cost grows


class Marginals(NamedTuple):
    """An agent's marginal at any length. Its far entries have to keep their relative accuracy."""

    log_masses: Callable[[int], Array]  # gives log P(a = k) for k = 1 … size
    first: int  # the size to begin with
    most: int = _MOST_AGES  # the size at which to give up


class Engine(ABC):
    """A computed stationary distribution. A new engine implements the abstract members.

    Arguments are already validated, and `Solution` documents the meaning of each answer.

    Attributes
    ----------
    total
        The weighted sum of the mean ages.
    truncation
        The largest age that was held, if there is one.
    """

    cost_error: tuple[float, bool] | None = None  # kept here by `costing`, as a proof is slow

    def __init__(self, job: Job, total: float, truncation: int | None) -> None:
        self.job = job
        self.total = total
        self.truncation = truncation

    # How accurate it is

    @property
    @abstractmethod
    def arithmetic(self) -> str:
        """The name of the numbers in which single answers are computed."""

    @property
    @abstractmethod
    def error_bound(self) -> float:
        """The relative error of `total`."""

    @property
    @abstractmethod
    def bound_is_proved(self) -> bool:
        """False if `error_bound` is an estimate."""

    @property
    def answer_error(self) -> float:
        """Estimate the relative error of the other answers, which keep half of the digits."""
        return math.sqrt(max(self.error_bound, self.job.tol or 0))

    # What every engine computes

    @abstractmethod
    def mean(self, agent: int) -> float:
        """Return an agent's mean age."""

    @abstractmethod
    def covariance(self, first: int, second: int) -> float:
        """Return the covariance of two agents' ages, which may be the same agent."""

    @abstractmethod
    def answer(self, question: Question) -> Any:
        """Return a float, or an mpmath number where a float would overflow or underflow."""

    @abstractmethod
    def marginal(self, agent: int, size: int | None) -> Array:
        """Return P(a = k) for k = 1 … size; for None, until the rest is negligible."""

    @abstractmethod
    def grid(self, shape: tuple[int, ...]) -> Array:
        """Return the joint probabilities at [a_0 − 1, a_1 − 1, …]."""

    @abstractmethod
    def expect(self, f: Callable[..., Any]) -> float:
        """Return the mean of a user's function of all ages."""

    # What follows from that, unless an engine has a better way

    def valued(self, question: Question) -> Valued:
        """Return an answer with an estimate of its error: a digit more than that of the mean."""
        value = float(self.answer(question))
        return Valued(value, value, 10 * value * self.error_bound)

    def log_tail(self, question: Tail) -> float:
        """Return the natural logarithm of a tail, even one that underflows."""
        return natural_log(self.answer(question))

    def log_marginal(self, agent: int, size: int) -> Array | None:
        """Return the logarithms of `marginal`, if the engine has them where that underflows."""
        return None

    def tail_against(self, question: Tail, target: float) -> float:
        """Return a tail, accurate enough to be compared with `target`."""
        return float(self.answer(question))

    def peak_age(self, agent: int) -> float:
        """Use that p·E[a·1{served}] = 1. Under a fixed truncation that does not hold."""
        return 1 / (float(self.job.network.p[agent]) * float(self.answer(Share(agent))))

    def quantile(self, agent: int, level: Fraction) -> int:
        """Return the smallest age with P(a ≤ age) ≥ level."""
        target = float(1 - level)
        return first_age_with_tail(
            lambda age: self.tail_against(Tail(agent, age), target), target, round(self.mean(agent))
        )

    # What `costing` asks for

    def marginals(self, reward: Reward) -> Marginals:
        """Offer the marginals over which a cost is summed."""

        def log_masses(size: int) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(self.marginal(reward.agent, size))

        return Marginals(log_masses, self.marginal_size(reward.agent) + 1)

    def marginal_size(self, agent: int) -> int:
        """Return the ages that hold all but a negligible mass."""
        return len(self.marginal(agent, None))

    def summed_cost(self, reward: Reward) -> Valued | None:
        """Return a mean cost if the engine does not leave it to the sum over `marginals`."""
        return None

    @cached_property
    def cost_sums(self) -> dict[int, tuple[Reward, Valued]]:
        """The mean costs that have been summed, by agent."""
        return {}


def is_cut_off(job: Job, ages: tuple[int, ...]) -> bool:
    """Say whether a perfect link would have had to fail since the root of a state."""
    p = job.network.p
    steps = min(min(ages) - 1, _LOOK_BACK) if 1 in p else 0
    past = (tuple(age - back for age in ages) for back in range(1, steps + 1))
    return any(p[job.rule.decide(state)] == 1 for state in past)


def is_ruled_out(job: Job, ages: tuple[int, ...]) -> bool:
    """Say whether a state is known to have no probability in the long run."""
    return not job.rule.is_possible(ages) or is_cut_off(job, ages)
