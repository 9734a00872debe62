"""A model of the agents' tails, from which the caps follow. It only steers the work."""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.states.distribution import SpaceDistribution
from aoi_fast._engines.states.sizing import MAX_AGENTS, MAX_DEPTH, ages_of
from aoi_fast._model.chain import Caps, LocalChain, States
from aoi_fast._model.network import chains_of, channels_of
from aoi_fast._model.policies.base import served_in
from aoi_fast._model.policies.open_loop import Draws, Schedule
from aoi_fast._numerics.arithmetic import FLOAT
from aoi_fast._numerics.search import first_true

from .space import ProductSpace

MAX_AGE = 10**6
_FASTEST_RATE = 3.0  # a better link still needs a few ages of room
_PILOT_PASSES = 30
_PILOT_CHANGE = 0.1  # of the lost mass in a pass, below which the far tails have their size
_FITTED = 0.4, 0.75  # the shares of a cap between which a slope is read
_LEAST_FALL = 1.0  # of a marginal's logarithm before its cap; with less, its tail has not begun
_SLOWEST_SLOPE = 0.02  # times the rate of an agent that is always served


class Tails(NamedTuple):
    """By agent: the mass is exp(−depth) at an age, and its logarithm falls by a slope after it."""

    ages: Array
    depths: Array
    slopes: Array
    means: Array

    def caps(self, depth: float) -> list[int]:
        found = self.ages + (depth - self.depths) / self.slopes
        return [math.ceil(min(age, 1e30)) for age in np.maximum(found, self.means + 2)]

    def depth_at(self, agent: int, age: int) -> float:
        slope = min(self.slopes[agent], MAX_DEPTH)
        return max(float(self.depths[agent] + (min(age, 1e30) - self.ages[agent]) * slope), 0)


def guessed_tails(job: Job) -> Tails:
    """Guess for any policy: an agent waits for its turn, and then gets its share of the slots."""
    chains = chains_of(job.network)
    rates = np.minimum([chain.decay_rate for chain in chains], _FASTEST_RATE)
    open_loop = job.open_loop
    if isinstance(open_loop, Schedule):
        places = (open_loop.places[agent] for agent in range(len(chains)))
        gaps = [np.diff([*own, own[0] + open_loop.period]) for own in places]
        rates /= [own.mean() for own in gaps]
        waits = np.array([own.max() - 1.0 for own in gaps])
    elif isinstance(open_loop, Draws):
        rates *= np.array(open_loop.rational, float)
        waits = np.zeros(len(chains))
    else:  # the turns of the best randomized policy, and longer where the rule makes an agent wait
        p = np.array([chain.mean_link for chain in chains], float)
        weights = np.array(job.network.weights, float)
        turns = np.sqrt(weights / p).sum() / np.sqrt(weights * p) / channels_of(job.network)
        waits = np.maximum(turns - 1 / p, 0)
        if len(chains) <= MAX_AGENTS:
            least = np.minimum(waits, MAX_AGE).astype(int) + 1
            waits += np.array(_first_turns(job, least.tolist())) - least
    first_masses = -np.expm1(-rates)
    return Tails(waits + 1, -np.log(first_masses), rates, waits / 2 + 1 / first_masses)


def _weakest_and_best(chain: LocalChain) -> tuple[States, States]:
    """Return the states at the age 1 with the least and the largest chance of a success."""
    states = chain.states(Caps(1, chain.likely_mode(1)))
    success = chain.odds(states).success
    return states.at([success.argmin()]), states.at([success.argmax()])


def _first_turns(job: Job, least: list[int]) -> list[int]:
    """Return the first ages from `least` on at which each beats the others at their weakest."""
    weakest, best = zip(*map(_weakest_and_best, chains_of(job.network)), strict=True)

    def first_turn(agent: int) -> int:
        def is_served(age: int) -> bool:
            state = list(weakest)
            state[agent] = best[agent]._replace(age=np.array([age]))
            return agent in served_in(job.policy, job.network, state)

        last = least[agent]
        while not is_served(last):
            last *= 2
            if last > MAX_AGE:  # then it does not go by its age
                return least[agent]
        return first_true(is_served, max(last // 2, least[agent]), last)

    return [first_turn(agent) for agent in range(len(least))]


def _rough_distribution(space: ProductSpace, means: Array) -> SpaceDistribution:
    """Iterate until the lost mass, and so the far tails, have about their size."""
    forward = space.forward(FLOAT)
    masses = np.sum([closed.start for closed in space.closed_sets()], axis=0)
    # Mass needs some cycles to reach the other agents' caps.
    rival = sorted([0, *ages_of(space.caps)])[-2]
    least = max(math.ceil(rival / means[space.slow]), space.cycles_to_cap)
    before = 0.0
    for done in range(least + _PILOT_PASSES):
        image, lost = forward(masses)
        if not image[space.inside].any():  # no cycle ends within the caps
            break
        masses = image / image.sum()
        if done >= least and abs(lost - before) <= _PILOT_CHANGE * lost:
            break
        before = lost
    return SpaceDistribution(space, FLOAT, masses)


def measured_tails(space: ProductSpace, guessed: Tails) -> Tails:
    """Fit each marginal on a space, short of the caps, near which the other caps distort it."""
    found = _rough_distribution(space, guessed.means)
    marginals = [np.trim_zeros(marginal, "b") for marginal in found.marginals]
    if found.lost == 0:  # the chain stays within these ages
        ends = np.array([len(marginal) + 1 for marginal in marginals])
        return Tails(ends, np.zeros(len(ends)), np.full(len(ends), math.inf), found.means)
    fits = [_fit(*pair) for pair in zip(marginals, guessed.slopes, strict=True)]
    ages, depths, slopes = np.transpose(fits)
    return Tails(ages, depths, np.minimum(slopes, guessed.slopes), found.means)


def _fit(marginal: Array, rate: float) -> tuple[int, float, float]:
    """Return an age, the depth there, and the slope from there on."""
    logs = np.log(np.maximum.accumulate(marginal[::-1])[::-1])
    if logs[0] - logs[-1] < _LEAST_FALL:  # it is still waiting, so its tail begins later
        return 2 * len(logs), -logs[0], rate / 2
    first, last = (int(share * len(logs)) for share in _FITTED)
    fall = logs[first] - logs[last]
    slope = fall / max(last - first, 1)
    is_falling = slope > _SLOWEST_SLOPE * rate or fall > _LEAST_FALL / 3
    return last + 1, -logs[last], slope if is_falling else rate / 2
