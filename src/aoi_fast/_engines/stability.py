"""Decide whether a named cost has a finite mean under a policy. docs/costs.md has the arguments.

A cost that grows as β^a is finite if the age's tail falls faster than that, and infinite if slower.
"""

import contextlib
import dataclasses
import math
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np

from aoi_fast._base.errors import InputError, UnstableError
from aoi_fast._model.costs.named import growth_of
from aoi_fast._model.costs.summable import CLEAR, cost_name, log_factor, require_summable
from aoi_fast._model.network import PLAIN_FEATURES, agent_name, agents_of, costs_of
from aoi_fast._model.policies.base import needs_local_states
from aoi_fast._model.policies.open_loop import Draws, Schedule
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._model.policies.states import StateTable
from aoi_fast._numerics.arithmetic import FASTEST_RATE, FLOAT_DEPTH, decay_rate

from .protocol import Job

_HALVINGS = 70
_FAR_AGES = 10_000, 300, 10  # at which a rule of unknown shape is asked how long its rival waits
_ROUGH = 1e-9  # of a ratio or a root that comes from floats
_MOST_RIVALS = 300  # among more agents, only the weakest link is looked at


class Decay(NamedTuple):
    """Bounds on the rate at which a tail falls. The link of `culprit` sets the upper one.

    That link's own rate is `ratio` times smaller.
    """

    low: float
    high: float
    culprit: int
    ratio: float = 1.0


def waiting_rate(own: Fraction, rival: Fraction, wait: int) -> float:
    """Return the rate of a tail if the rival lets its agent try `wait` times after each success.

    It is −log θ, for the root of θ = p̄ + p·(q̄/θ)^wait, where q is the agent's link and p the
    rival's.
    """
    own_rate, p = min(decay_rate(own), FASTEST_RATE), float(rival)
    low, high = 0.0, min(own_rate, decay_rate(rival), FLOAT_DEPTH)
    for _ in range(_HALVINGS * (wait > 0)):
        rate = (low + high) / 2
        is_slower = -math.expm1(-rate) < -p * math.expm1((rate - own_rate) * wait)
        low, high = (rate, high) if is_slower else (low, rate)
    return low


def _open_loop_decay(job: Job, agent: int) -> Decay:
    own, open_loop = agents_of(job.network)[agent], job.open_loop
    if isinstance(open_loop, Draws):
        chance = open_loop.rational[agent]
        rate = dataclasses.replace(own, p=own.p * chance, p_bad=own.p_bad * chance).decay_rate
        return Decay(rate, rate, agent)
    schedule = cast(Schedule, open_loop)
    share, links = len(schedule.places[agent]) / len(schedule.slots), sorted(own.tries)
    waiting = decay_rate(own.arrival) if own.buffer else math.inf
    low, high = (min(share * decay_rate(link), waiting) for link in links)
    return Decay(low, min(high, own.decay_rate), agent, share)


def _far_threshold(job: Job, rival: int) -> int:
    """Thresholds only rise, so one at any age will do. A user's index may overflow at a far one."""
    for age in _FAR_AGES:
        with contextlib.suppress(InputError, OverflowError), np.errstate(over="ignore"):
            return job.rule.threshold(rival, age, age)
    return 1


def _index_decay(job: Job, agent: int) -> Decay:
    """Bound a tail in the plain model, from how much older each rival has to be."""
    p, ratio = job.network.p, job.rule.age_ratio
    rates = [decay_rate(link) for link in p]
    weakest = rates.index(min(rates))
    rivals = [k for k in (range(len(p)) if len(p) <= _MOST_RIVALS else [weakest]) if k != agent]
    ratios = {rival: ratio(agent, rival) for rival in rivals}
    if len(p) == 2 and job.rule.last_threshold(agent) < NEVER:  # from some age on, it goes first
        return Decay(rates[agent], rates[agent], agent)
    if len(p) == 2 and ratios[1 - agent] is None:
        last = job.rule.last_threshold(1 - agent)
        wait = (last if last < NEVER else _far_threshold(job, 1 - agent)) - 1
        rate = waiting_rate(p[agent], p[1 - agent], wait)
        return Decay(
            rate * (1 - _ROUGH), rate * (1 + _ROUGH) if last < NEVER else rates[agent], agent, 0
        )
    own = Decay(0, rates[agent], agent)
    known = [(max(r, 1), k) for k, r in ratios.items() if r is not None]
    found = min([own, *(Decay(0, r * rates[k] * (1 + _ROUGH * (r > 1)), k, r) for r, k in known)])
    if len(known) < len(rivals):
        return found
    least = min((r for r, _ in known), default=1) if len(p) <= _MOST_RIVALS else 1
    return found._replace(low=min(rates[agent], max(least * (1 - _ROUGH), 1) * rates[weakest]))


def decay_of(job: Job, agent: int) -> Decay:
    """Bound the rate at which an agent's tail falls, for a cost that grows geometrically."""
    if job.open_loop:
        return _open_loop_decay(job, agent)
    agents = agents_of(job.network)
    own = agents[agent]
    if job.uses_only(PLAIN_FEATURES) and len(agents) > 1:
        return _index_decay(job, agent)
    if isinstance(job.policy, StateTable):
        goes_first = True
    else:
        goes_first = not needs_local_states(job.policy) and all(
            job.rule.age_ratio(agent, k) is not None for k in range(len(agents)) if k != agent
        )
    if job.network.channels >= len(agents) and goes_first:
        return Decay(own.decay_rate, own.decay_rate, agent)
    weakest = min(min(other.p, other.p_bad) for other in agents)
    return Decay(decay_rate(own.arrival * weakest) * goes_first, own.decay_rate, agent)


def spare_rate(job: Job, agent: int) -> float | None:
    """Return by how much an agent's tail is sure to fall faster than its cost grows.

    That is infinite for a cost that grows as a power, and None if it cannot be decided.
    Raises if the mean cost is infinite.
    """
    network, growth = job.network, growth_of(costs_of(job.network)[agent])
    low, high = map(log_factor, growth.factor)
    if not growth.is_known:
        return None
    if high == 0 or job.truncation is not None:
        return math.inf
    require_summable(network, agent)
    decay = decay_of(job, agent)
    if high < decay.low * (1 - CLEAR):
        return decay.low - high
    if low <= decay.high * (1 + CLEAR):
        return None
    remedy = "a policy that serves it sooner"
    if isinstance(draws := job.open_loop, Draws):
        needed = -math.expm1(-low) / float(draws.rational[agent])
    else:
        needed = -math.expm1(-low / decay.ratio) if decay.ratio else 1
    if job.uses_only(PLAIN_FEATURES) and needed < 1:
        whose = (
            "its link"
            if decay.culprit == agent
            else f"the link of {agent_name(decay.culprit)}, for which it waits,"
        )
        remedy = f"{whose} to have p above {needed:.9g}, or {remedy}"
    raise UnstableError(
        f"{cost_name(network, agent)} has an infinite mean under {job.policy}: it grows by a "
        f"factor of {math.exp(low):.9g} in each slot, and the age's tail falls by at most "
        f"{math.exp(decay.high):.9g}; it needs {remedy}"
    )


def cost_doubt(job: Job, agent: int) -> str | None:
    """Say why a simulated cost may be far too low, if its growth is known."""
    growth, spare = growth_of(costs_of(job.network)[agent]), spare_rate(job, agent)
    name, grows = cost_name(job.network, agent), log_factor(growth.factor[0])
    if not growth.is_known or (spare is not None and spare > grows):
        return None
    if spare is None:
        return f"it cannot be decided whether {name} has a finite mean, and no run can show that"
    if 2 * grows < decay_of(job, agent).high:
        return (
            f"{name} may have an infinite variance, and then its estimate is too low in most runs"
        )
    return f"{name} has an infinite variance, so its estimate and interval are mostly too low"
