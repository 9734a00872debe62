"""A Lyapunov function that leads back into the caps, from which the boundary values come.

    V = φ + ψ,    φ = Σ min(a_j, A_j)/(p_j·A_j),    σ = Σ 1/(p_j·A_j)

While some age is past its cap, a served agent j has at least the age A_j. A slot adds at most σ to
φ, and that agent's success takes at least ρ from it on average. On plain links ρ = 1. With arrivals
and bursts ρ depends on the links' states, and a function ψ of those evens it out to ρ̄. So

    PV − V ≤ −(ρ̄ − σ)    outside the caps,

and ρ̄ − σ is the *drift margin*. docs/proofs-many.md has the argument.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import LOCAL_POLICY, ODD_POLICY, Job
from aoi_fast._model.agent import BAD, GOOD, Agent, link_of, mode_of
from aoi_fast._model.chain import States
from aoi_fast._model.network import PLAIN_FEATURES, agents_of, chains_of, channels_of
from aoi_fast._model.policies.base import decider_of, local_rule_of, needs_local_states
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK

from .summand import Summand

DRIFT_FEATURES = PLAIN_FEATURES | {
    "channels",
    "arrivals",
    "bursts",
    "observed bursts",
    LOCAL_POLICY,
    ODD_POLICY,
}
ROUNDINGS_PER_DRIFT = 1000  # more than the sum over 2^8 states of the links takes
LARGEST_LOAD = 0.8  # σ/ρ̄; closer to 1, the boundary values would be uselessly high


class LinkDrift(NamedTuple):
    """ρ̄ and ψ ≥ 0, such that Pψ − ψ − Pρ ≤ −ρ̄."""

    mean: float
    potential: Array  # an axis for each agent, with the states of its link


def link_drift(agents: Sequence[Agent]) -> LinkDrift:
    """Solve the Poisson equation (P − 1)·ψ + ρ̄ = Pρ on the small chain of all links."""
    arrival = float(min(agent.arrival for agent in agents))
    if not any(agent.to_bad for agent in agents):
        return LinkDrift(
            arrival * (1 - ROUNDINGS_PER_DRIFT * ROUNDING), np.zeros([1] * len(agents))
        )
    switches, falls = [], []
    for agent in agents:
        links = [GOOD, BAD] if agent.to_bad else [GOOD]
        matrix = [[1 - agent.to_bad, agent.to_bad], [agent.to_good, 1 - agent.to_good]]
        switches.append(np.array(matrix, float)[np.ix_(links, links)])
        if agent.observed:  # A_j is only known to hold while all links are at their best
            falls.append([float(link == _best_state(agent)) for link in links])
        else:
            chances = agent.p, agent.p_bad
            falls.append([min(float(chances[link] / agent.best_link), 1.0) for link in links])
    step = reduce(np.kron, switches)
    next_fall = arrival * step @ reduce(np.minimum.outer, falls, np.ones(1)).ravel()
    system = np.column_stack([step - np.eye(len(step)), np.ones(len(step))])
    potential = np.linalg.lstsq(system, next_fall, rcond=None)[0][:-1]
    potential -= potential.min()
    # Whatever the solver has left, this ρ̄ holds for this ψ.
    least = (next_fall - step @ potential + potential).min()
    rounding = ROUNDINGS_PER_DRIFT * ROUNDING * (2 * potential.max() + next_fall.max())
    return LinkDrift(float(least - rounding), potential.reshape([len(own) for own in falls]))


def _best_state(agent: Agent) -> int:
    return GOOD if agent.is_best_when_good else BAD


def first_served(job: Job, reach: Sequence[int]) -> dict[tuple[int, int], Array]:
    """Map (j, i) to the least ages at which j is served, while i is at least 1 … reach[i] old.

    Both have a packet and their best link.
    """
    count = len(reach)
    pairs = [(j, i) for j in range(count) for i in range(count) if i != j]
    table = None if needs_local_states(job.policy) else job.rule.table
    if table is not None:
        return {(j, i): _first_in_table(table, j, i, reach[i]) for j, i in pairs}
    states = [
        States(np.arange(1, oldest + 1), np.full(oldest, mode_of(0, _best_state(agent))))
        for agent, oldest in zip(
            agents_of(job.network), local_rule_of(job.policy).rivalling(reach), strict=True
        )
    ]
    decider = decider_of(job.policy, job.network, states)
    keys = [decider.keys_of(agent) for agent in range(count)]
    return {(j, i): keys[j].searchsorted(keys[i][: reach[i]]) + 1 for j, i in pairs}


def _first_in_table(table: Array, agent: int, rival: int, reach: int) -> Array:
    served = (table == agent).any(tuple(set(range(table.ndim)) - {agent, rival}))
    by_rival = served if rival < agent else served.T  # [rival's age − 1, agent's age − 1]
    firsts = np.where(by_rival.any(1), by_rival.argmax(1) + 1, NEVER)
    from_then_on = np.minimum.accumulate(firsts[::-1])[::-1]
    return from_then_on.take(np.arange(reach), mode="clip")


def least_caps(job: Job) -> list[int] | None:
    """Return the least caps for which the drift can be shown, or None if it cannot."""
    if job.open_loop or not job.uses_only(DRIFT_FEATURES):
        return None
    return local_rule_of(job.policy).causal_beyond()


def _serving_ages(job: Job, caps: list[int]) -> list[int] | None:
    """Return the A_j, or None if the policy and the model give none."""
    edges = least_caps(job)
    if edges is None or any(map(operator.gt, edges, caps)):
        return None
    outside = [cap + 1 for cap in caps]
    ages = outside.copy()
    for (agent, _), firsts in first_served(job, outside).items():
        ages[agent] = min(ages[agent], int(firsts[-1]))
    # If the old agent is not served, as many others are as there are channels. One of them will
    # do, so all but one may have the largest A_j. Give it to those for which that lowers σ most.
    if spare := channels_of(job.network) - 1:
        savings = [
            (1 / age - 1 / largest) / float(agent.best_link)
            for age, largest, agent in zip(ages, outside, agents_of(job.network), strict=True)
        ]
        for agent in np.argsort(savings)[-spare:]:
            ages[agent] = outside[agent]
    return ages


class Lyapunov:
    """V for given caps on the ages. It is of use only if it `has_drift`.

    Attributes
    ----------
    may_have_drift : bool
        Whether larger caps could give it the drift.
    drift_margin : float
        ρ̄ − σ, lowered by far more than its rounding.
    largest : float
        At least the largest value of V.
    """

    def __init__(self, job: Job, caps: list[int]) -> None:
        self._caps = caps
        ages = _serving_ages(job, caps)
        self.ages = ages or [cap + 1 for cap in caps]
        drift = LinkDrift(0.0, np.zeros([1] * len(caps)))
        self._links = [float(chain.best_link) for chain in chains_of(job.network)]
        if ages is not None:
            drift = link_drift(agents_of(job.network))
        load = SLACK * math.fsum(
            1 / (p * age) for p, age in zip(self._links, self.ages, strict=True)
        )
        self.may_have_drift = drift.mean > 0
        self.has_drift = load <= LARGEST_LOAD * drift.mean
        self.drift_margin = (drift.mean - load) / SLACK
        self.link_potential = drift.potential
        self.largest = SLACK * (sum(1 / p for p in self._links) + float(self.link_potential.max()))

    def age_term(self, agent: int, ages: Array) -> Array:
        """Return an agent's term of φ."""
        return np.minimum(ages, self.ages[agent]) / (self._links[agent] * self.ages[agent])

    def link_place(self, agent: int, states: States) -> Array:
        """Return what an agent's link adds to the place in the flat `link_potential`."""
        shape = self.link_potential.shape
        return link_of(states.mode) % shape[agent] * math.prod(shape[agent + 1 :])

    def largest_reward(self, summand: Summand) -> float:
        """Bound G₀ = E ḡ(caps + 1 + M), where M is geometric with the mean τ − 1."""
        return_time = self.largest / self.drift_margin  # τ
        wait = ((summand.order or 1) + 1) * return_time / 2  # at least the L^k norm of M
        return SLACK * summand.majorant([cap + 1 + wait for cap in self._caps])
