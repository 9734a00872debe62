"""Monte Carlo runs of the chain, on the xoshiro256+ generator of Blackman and Vigna."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._model.policies.lookup import BEYOND, Lookup, choose
from aoi_fast._model.slot import NO_CAP, NOBODY, step

AGE_SUM, SUCCESSES = 0, 1


class Walker(NamedTuple):
    """A run in progress: its generator's state, its ages, and its totals for each agent."""

    generator: Array
    ages: Array
    totals: Array


@kernel
def _draw(a: Number, b: Number, c: Number, d: Number) -> tuple[Number, ...]:
    """Return 63 random bits, and the generator's next state."""
    bits = np.int64((a + d) >> np.uint64(1))
    c, d = c ^ a, d ^ b
    turned = (d << np.uint64(45)) | (d >> np.uint64(19))
    return bits, a ^ d, b ^ c, c ^ (b << np.uint64(17)), turned


@kernel
def sample(
    lookup: Lookup, odds: Array, steps: int, walker: Walker, shape: Array, counts: Array
) -> int:
    """Run up to `steps` slots, and return how many; fewer means that an age is past the ranks.

    An agent succeeds if 63 random bits are at most its `odds`. States inside `shape` are counted
    in the flat array `counts`, unless that is empty.
    """
    generator, ages, totals = walker
    a, b, c, d = generator[0], generator[1], generator[2], generator[3]
    sums = totals[AGE_SUM]
    done = 0
    while done < steps:
        served = choose(ages, lookup)
        if served == BEYOND:
            break
        if len(counts):
            cell, inside = 0, True
            for agent in range(len(ages)):
                inside &= ages[agent] <= shape[agent]
                cell = cell * shape[agent] + ages[agent] - 1
            if inside:
                counts[cell] += 1
        for agent in range(len(ages)):
            sums[agent] += ages[agent]
        bits, a, b, c, d = _draw(a, b, c, d)
        won = bits <= odds[served]
        totals[SUCCESSES, served] += won
        step(ages, served if won else NOBODY, NO_CAP, ages)
        done += 1
    generator[0], generator[1], generator[2], generator[3] = a, b, c, d
    return done


@kernel
def sample_two(lookup: Lookup, odds: Array, steps: int, walker: Walker) -> int:
    """Take the same path as `sample` for two agents, in registers and without branches."""
    generator, ages, totals = walker
    a, b, c, d = generator[0], generator[1], generator[2], generator[3]
    x, y = ages[0], ages[1]
    ranks, limits = lookup.ranks, lookup.limits
    x_limit, y_limit, x_odds, y_odds = limits[0], limits[1], odds[0], odds[1]
    x_sum = y_sum = x_wins = y_wins = done = 0
    while done < steps and x <= x_limit and y <= y_limit:
        x_sum += x
        y_sum += y
        bits, a, b, c, d = _draw(a, b, c, d)
        # All ones where the second agent is served, or where an agent's link would fail. Ranks
        # are below 2^61; shifting by 63 would let the compiler turn the mask back into a branch.
        second = (ranks[np.uint64(x - 1)] - ranks[np.uint64(x_limit + y - 1)]) >> 62
        x_stays, y_stays = second | (x_odds - bits) >> 63, ~second | (y_odds - bits) >> 63
        x, y = (x & x_stays) + 1, (y & y_stays) + 1
        x_wins += x_stays + 1
        y_wins += y_stays + 1
        done += 1
    generator[0], generator[1], generator[2], generator[3] = a, b, c, d
    ages[0], ages[1] = x, y
    for agent, (age_sum, wins) in enumerate(((x_sum, x_wins), (y_sum, y_wins))):
        totals[AGE_SUM, agent] += age_sum
        totals[SUCCESSES, agent] += wins
    return done
