"""The wall around a space, from a potential that falls outside (Theorem 10)."""

import math
import operator
from functools import reduce

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._model.agent import Agent, Local
from aoi_fast._model.network import agents_of, channels_of, is_observed
from aoi_fast._model.policies.base import old_rule_of
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK

from .backward import Wall
from .space import SLOW, Space, outer
from .summand import Summand
from .tuning import CALM_SHARE

ROUNDINGS_PER_WALL = 2000  # far more than the wall's sum and its check take, and reading it
ROUNDINGS_PER_DRIFT = 1000  # more than the sum over 2^8 states of the links takes


def _link_drift(agents: list[Agent], observed: bool) -> tuple[float, Array]:
    """Return ρ̄ and ψ ≥ 0 on the links' states, such that Pψ − ψ − Pρ ≤ −ρ̄.

    ρ is the least by which φ falls in a slot outside, given the links in that slot.
    """
    moves, shares = [], []
    for agent in agents:
        switches = [[1 - agent.to_good, agent.to_good], [agent.to_bad, 1 - agent.to_bad]]
        falls = [min(link / agent.best_link, 1) for link in (agent.p_bad, agent.p)]
        if observed and agent.to_bad:
            falls = [1 - agent.is_best_when_good, int(agent.is_best_when_good)]
        moves.append(np.array(switches if agent.to_bad else [[1]], float))
        shares.append(np.array(falls[-len(moves[-1]) :], float))
    step = reduce(np.kron, moves)
    falling = float(min(agent.arrival for agent in agents)) * step @ outer(np.minimum, shares, 1.0)
    # (P − 1)·ψ + ρ̄ = Pρ
    system = np.column_stack([step - np.eye(len(step)), np.ones(len(step))])
    lead = np.linalg.lstsq(system, falling, rcond=None)[0][:-1] if len(step) > 1 else np.zeros(1)
    lead -= lead.min()
    rounding = ROUNDINGS_PER_DRIFT * ROUNDING * (2 * lead.max() + falling.max())
    return float((falling - step @ lead + lead).min() - rounding), lead.reshape(
        list(map(len, moves))
    )


def ranked_edges(job: Job) -> list[int] | None:
    """Return the least caps for which the proof can hold, or None if it cannot."""
    if job.open_loop or any(agent.buffer for agent in agents_of(job.network)):
        return None
    return old_rule_of(job.policy).ranked_beyond()


def _first_ages(job: Job, caps: list[int]) -> list[int] | None:
    """Return A_j: outside, some agent j that is served with the old one's packet has a_j ≥ A_j."""
    agents = agents_of(job.network)
    if (edges := ranked_edges(job)) is None or any(map(operator.gt, edges, caps)):
        return None
    states = [
        Local(np.arange(1, cap + 2), *np.full((cap + 1, 2), (0, agent.is_best_when_good)).T)
        for agent, cap in zip(agents, caps, strict=True)
    ]
    keys = old_rule_of(job.policy).choice(job.network, states).keys
    least = min(own[-1] for own in keys)
    ages = [int(own.searchsorted(least)) + 1 for own in keys]
    # If the old agent is not served, as many others are as there are channels. One of them will do.
    savings = [
        (1 / age - 1 / (cap + 1)) / agent.best_link
        for age, cap, agent in zip(ages, caps, agents, strict=True)
    ]
    for agent in np.argsort(np.array(savings, float))[::-1][: channels_of(job.network) - 1]:
        ages[agent] = caps[agent] + 1
    return ages


class Potential:
    """φ + ψ, with φ = Σ min(a_j, A_j)/(p_j·A_j). It falls by `calm` or more in a slot outside.

    Where that cannot be shown, it is a guess from the `slopes` at which the tails fall.
    """

    def __init__(self, job: Job, caps: list[int], slopes: Array) -> None:
        agents, self._caps = agents_of(job.network), caps
        self._links = [float(agent.best_link) for agent in agents]
        drift, self._lead = _link_drift(agents, is_observed(job.network))
        ages = _first_ages(job, caps)
        self._ages = ages or [cap + 1 for cap in caps]
        load = SLACK * math.fsum(
            1 / (p * age) for p, age in zip(self._links, self._ages, strict=True)
        )
        self.may_be_proved = ages is not None and drift > 0
        self.is_proved = self.may_be_proved and drift - load >= CALM_SHARE * drift
        self.calm = (drift - load) / SLACK
        if not self.is_proved:
            waits = zip(self._links, slopes.tolist(), strict=True)
            self.calm = min(min(slope, 1) / p for p, slope in waits) * (1 - CALM_SHARE)
            self._lead = np.zeros_like(self._lead)
        self.height = SLACK * (sum(1 / p for p in self._links) + float(self._lead.max()))

    def largest_reward(self, summand: Summand) -> float:
        """Bound G₀ = E ḡ(caps + 1 + M), where M is geometric with the mean τ − 1."""
        # This is at least the L^k norm of M.
        wait = ((summand.order or 1) + 1) * self.height / self.calm / 2
        return SLACK * summand.largest([cap + 1 + wait for cap in self._caps])

    def wall(self, space: Space, scale: float, margin: float) -> Wall:
        """Return scale·(φ + ψ + 1), raised where it is read and lowered where it is checked."""
        slack = ROUNDINGS_PER_WALL * ROUNDING
        ages, links = space.by_axis(self._ages, 1), space.by_axis(self._links, math.inf)
        parts = [
            np.minimum(axis.rests.age + 1, age) / (p * age)
            for axis, age, p in zip(space.axes, ages, links, strict=True)
        ]
        strides = [
            s // 8 * (size > 1)
            for s, size in zip(self._lead.strides, self._lead.shape, strict=True)
        ]
        steps = space.by_axis(strides, 0)
        codes = outer(
            np.add, [axis.rests.good * k for axis, k in zip(space.axes, steps, strict=True)][1:], 0
        )
        sheets = outer(np.add, parts[1:], 1.0) + self._lead.ravel()[[codes, codes + steps[SLOW]]]
        own, height = space.axes[SLOW], scale * (1 + slack)
        return Wall(
            height * parts[SLOW],
            height * sheets,
            own.rests.good,
            space.outside,
            own.outside,
            1 - 2 * slack,
            margin,
        )
