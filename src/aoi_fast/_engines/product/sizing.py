"""Choose the caps for an accuracy, and refuse a space before it is allocated if it is too large.

The estimates here only steer the work. Each bound measures what its space leaves out.
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import OutOfReachError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import size_text
from aoi_fast._engines.protocol import Job
from aoi_fast._model.agent import EMPTY, Layout, Local, layout_of
from aoi_fast._model.network import agents_of, channels_of
from aoi_fast._model.policies.base import old_rule_of
from aoi_fast._model.policies.local import MASK_BITS, served_in
from aoi_fast._model.policies.open_loop import Draws, Schedule
from aoi_fast._numerics.arithmetic import decay_rate
from aoi_fast._numerics.search import first_true

from .axis import clock_axis
from .distribution import rough_distribution
from .space import Space
from .tuning import (
    FASTEST_RATE,
    HISTORY,
    MAX_AGE,
    MAX_DEPTH,
    MAX_STATES,
    PILOT_DEPTH,
    PILOT_ROUNDS,
    PILOT_SHARE,
)

_SHEETS_PER_ENTRY = 2 * (2 * HISTORY + 16)  # on each side: the history, and one step's arrays
_LONGEST_LEAP = 2.0  # times a cap, between two pilots
_LEAST_FALL = 1.0  # of a marginal's logarithm, before its cap
_FITTED = 0.4, 0.75  # shares of a cap
_SLOWEST_SLOPE = 0.02  # times the rate of an agent that is always served


class Tails(NamedTuple):
    """A model of the marginals: each has the mass exp(-depths) at `ages`, and then `slopes`."""

    ages: Array
    depths: Array
    slopes: Array
    means: Array

    def caps(self, depth: float) -> list[int]:
        found = self.ages + (depth - self.depths) / self.slopes
        return [math.ceil(min(age, 1e30)) for age in np.maximum(found, self.means + 2)]

    def depth_at(self, agent: int, age: int) -> float:
        return max(
            float(
                self.depths[agent]
                + (min(age, 1e30) - self.ages[agent]) * min(self.slopes[agent], MAX_DEPTH)
            ),
            0,
        )


def _first_turn(job: Job, agent: int, least: int) -> int:
    """Return the first age from `least` on at which an agent beats the others at their weakest."""
    agents, rule = agents_of(job.network), old_rule_of(job.policy)
    rivals = [
        (1, EMPTY * (own.arrival < 1), not (own.to_bad and own.is_best_when_good)) for own in agents
    ]

    def is_served(age: int) -> bool:
        parts = [*rivals[:agent], (age, 0, agents[agent].is_best_when_good), *rivals[agent + 1 :]]
        return agent in served_in(
            rule, job.network, [Local(*np.array(own)[:, None]) for own in parts]
        )

    if job.network.size > MASK_BITS:
        return least
    last = least
    while not is_served(last):
        if (last := 2 * last) > MAX_AGE:  # then it does not go by its age
            return least
    return first_true(is_served, max(last // 2, least), last)


def guessed_tails(job: Job) -> Tails:
    """Guess for any policy: an agent waits for its turn, and then gets its share of the slots."""
    agents, weights = agents_of(job.network), np.array(job.network.weights, float)
    rates = np.minimum([agent.decay_rate for agent in agents], FASTEST_RATE)
    if isinstance(open_loop := job.open_loop, Schedule):
        places = (open_loop.places[agent] for agent in range(len(agents)))
        gaps = [np.diff([*own, own[0] + len(open_loop.slots)]) for own in places]
        rates /= [own.mean() for own in gaps]
        waits = np.array([own.max() - 1.0 for own in gaps])
    elif isinstance(open_loop, Draws):
        rates, waits = rates * np.array(open_loop.rational, float), np.zeros(len(agents))
    else:
        p = np.array([agent.mean_link for agent in agents], float)
        turns = np.sqrt(weights / p).sum() / np.sqrt(weights * p) / channels_of(job.network)
        waits = np.maximum(turns - 1 / p, 0)
        for agent, least in enumerate((np.minimum(waits, MAX_AGE).astype(int) + 1).tolist()):
            waits[agent] += _first_turn(job, agent, least) - least
    return Tails(waits + 1, -np.log(-np.expm1(-rates)), rates, waits / 2 + 1 / -np.expm1(-rates))


def measured_tails(space: Space, guessed: Tails) -> Tails:
    """Fit each marginal on a space, short of the caps, near which the other caps distort it."""
    found, fits = rough_distribution(space, guessed.means), []
    for marginal, rate in zip(found.marginals, guessed.slopes, strict=True):
        logs = np.log(np.maximum.accumulate(np.trim_zeros(marginal, "b")[::-1])[::-1])
        first, last = (int(share * len(logs)) for share in _FITTED)
        slope = (logs[first] - logs[last]) / max(last - first, 1)
        if logs[0] - logs[-1] < _LEAST_FALL:  # it is still waiting, so its tail begins later
            fits.append((2 * len(logs), -logs[0], rate / 2, len(logs)))
        else:
            is_falling = slope > _SLOWEST_SLOPE * rate or logs[first] - logs[last] > _LEAST_FALL / 3
            fits.append((last + 1, -logs[last], slope if is_falling else rate / 2, len(logs)))
    ages, depths, slopes, oldest = np.transpose(fits)
    if found.lost == 0:  # the chain stays within these ages
        return Tails(oldest + 1, 0 * depths, np.full(len(ages), math.inf), found.means)
    return Tails(ages, depths, np.minimum(slopes, guessed.slopes), found.means)


def piloted_tails(job: Job, depth: float) -> Tails:
    """Measure the tails on a space that is far smaller than one of this depth."""
    guessed, depth = guessed_tails(job), max(PILOT_SHARE * depth, PILOT_DEPTH)
    caps = guessed.caps(depth)
    for _ in range(PILOT_ROUNDS):
        tails = measured_tails(new_space(job, caps, depth), guessed)
        needed = tails.caps(0.7 * depth)
        if all(map(operator.le, needed, caps)):
            break
        wanted = zip(caps, tails.caps(depth), strict=True)
        caps = [max(min(new, math.ceil(_LONGEST_LEAP * old)), old) for old, new in wanted]
    return tails


def layouts_for(job: Job, caps: list[int], depth: float) -> list[Layout]:
    """Let a packet wait for as long as the next one stays away with a chance of exp(-depth)."""
    return [
        layout_of(agent, cap, int(depth / decay_rate(agent.arrival)) + 2)
        for agent, cap in zip(agents_of(job.network), caps, strict=True)
    ]


def state_count(job: Job, layouts: list[Layout]) -> int:
    clock = len(clock_axis(job.open_loop)[1]) if job.open_loop else 1
    return math.prod(layout.size for layout in layouts) * clock


def _bytes_needed(job: Job, layouts: list[Layout]) -> int:
    """Return about the peak memory of a bound, or of two distributions."""
    states, slow = state_count(job, layouts), max(layouts, key=lambda layout: layout.ages)
    sheets = _SHEETS_PER_ENTRY * slow.links * slow.packets
    return (
        states
        + 8 * sheets * (states // slow.size)
        + 24 * math.prod(layout.ages for layout in layouts)
    )


def shortfall(job: Job, layouts: list[Layout]) -> str | None:
    """Say what a space that is too large would need."""
    if job.network.size + bool(job.open_loop) > MASK_BITS:
        return f"more than the limit of {MASK_BITS - bool(job.open_loop)} agents"
    if (states := state_count(job, layouts)) > MAX_STATES:
        return (
            f"{float(min(states, 10**300)):.1g} or more states, and the limit is {MAX_STATES:.0g}"
        )
    if max(layout.ages for layout in layouts) > MAX_AGE:
        return f"ages beyond the limit of {MAX_AGE:.0g}"
    if (needed := _bytes_needed(job, layouts)) > job.memory:
        budget = f"the budget is {size_text(job.memory)} (memory=, --memory)"
        return f"roughly {size_text(needed)} of memory, and {budget}"
    return None


def new_space(job: Job, caps: list[int], depth: float) -> Space:
    """Return a space, or refuse it."""
    if need := shortfall(job, layouts := layouts_for(job, caps, depth)):
        raise OutOfReachError(f"this network would need {need}; use simulate")
    return Space(job, layouts)
