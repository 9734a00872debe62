"""What an engine is given, and what it has to offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import PLAIN_FEATURES, Network, chain_features, features_of
from aoi_fast._model.policies.base import Policy, needs_local_states, open_loop_of, rule_of
from aoi_fast._model.policies.rule import OpenLoop, Rule
from aoi_fast._numerics.arithmetic import natural_log

from .mean_cost import Valued
from .quantile import first_age_with_tail
from .questions import Question, Share, Tail

Result = TypeVar("Result")
_LOOK_BACK = 10_000  # slots

LOCAL_POLICY = "a policy that reads more than the ages"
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


class Engine(ABC):
    """A computed distribution. Arguments are already validated, and `Solution` has the meanings."""

    def __init__(self, job: Job, total: float, truncation: int | None) -> None:
        self.job, self.total, self.truncation = job, total, truncation

    @cached_property
    def costs(self) -> dict[Any, Any]:
        """Holds the mean costs and their bounds, once they are found."""
        return {}

    @property
    @abstractmethod
    def arithmetic(self) -> str: ...

    @property
    @abstractmethod
    def bound_is_proved(self) -> bool: ...

    @property
    @abstractmethod
    def error_bound(self) -> float:
        """The relative error of `total`, the weighted sum of the mean ages."""

    @property
    def answer_error(self) -> float:
        """Estimate the relative error of the other answers, which keep half of the digits."""
        return math.sqrt(max(self.error_bound, self.job.tol or 0))

    @abstractmethod
    def mean(self, agent: int) -> float: ...

    @abstractmethod
    def covariance(self, first: int, second: int) -> float: ...

    @abstractmethod
    def answer(self, question: Question) -> Any:
        """Return a float, or an mpmath number where a float would overflow or underflow."""

    @abstractmethod
    def marginal(self, agent: int, size: int | None) -> Array: ...

    @abstractmethod
    def grid(self, shape: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def expect(self, f: Callable[..., Any]) -> float: ...

    @abstractmethod
    def summed_cost(self, agent: int, growth: Growth, spare: float | None) -> Valued:
        """Return the mean of a cost that no question gives. `spare` is from `spare_rate`."""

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
        target = float(1 - level)
        return first_age_with_tail(
            lambda age: self.tail_against(Tail(agent, age), target), target, round(self.mean(agent))
        )


def is_cut_off(job: Job, ages: tuple[int, ...]) -> bool:
    """Say whether a perfect link would have had to fail since the root of a state."""
    p = job.network.p
    steps = min(min(ages) - 1, _LOOK_BACK) if 1 in p else 0
    past = (tuple(age - back for age in ages) for back in range(1, steps + 1))
    return any(p[job.rule.decide(state)] == 1 for state in past)


def is_ruled_out(job: Job, ages: tuple[int, ...]) -> bool:
    """Say whether a state is known to have no probability in the long run."""
    return not job.rule.is_possible(ages) or is_cut_off(job, ages)
