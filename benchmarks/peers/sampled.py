"""A plain simulation of any model, from its definition. It shares no code with the package."""

from functools import cache

import numba
import numpy as np

NONE = -1  # in place of a packet's age
BATCHES = 40
COSTS = {"Power": lambda ages, k: ages**k, "Deadline": lambda ages, limit: 1.0 * (ages > limit)}
OLDEST = 5000


def walk(decide, rule, links, buffer, steps, random):
    """Count the visits at [batch, agent, age]. The first batch is a warm-up."""
    p, p_bad, to_bad, to_good, arrivals = links
    count = len(p)
    ages, packets, good = np.ones(count, np.int64), np.full(count, NONE), np.ones(count, np.bool_)
    served = np.zeros(count, np.bool_)
    visits = np.zeros((BATCHES + 1, count, OLDEST))
    for slot in range(steps + steps // BATCHES):
        for k in range(count):
            if random.random() < arrivals[k]:
                packets[k] = 0
            visits[slot // (steps // BATCHES), k, ages[k]] += 1
        decide(rule, slot, ages, packets, good, served)
        for k in range(count):
            chance = p[k] if good[k] else p_bad[k]
            if served[k] and packets[k] != NONE and random.random() < chance:
                ages[k], packets[k] = packets[k], NONE
            ages[k] += 1
            packets[k] = packets[k] + 1 if buffer and packets[k] != NONE else NONE
            if to_bad[k] > 0 and random.random() < (to_bad[k] if good[k] else to_good[k]):
                good[k] = not good[k]
    return visits[1:]


compiled_walk = numba.njit(walk)


@numba.njit
def in_turn(rule, slot, ages, packets, good, served):
    served[:] = False
    for channel in range(rule):
        served[(slot * rule + channel) % len(ages)] = True


@numba.njit
def by_index(rule, slot, ages, packets, good, served):
    indices, channels = rule  # [agent, whether its link is good, age reduction]
    served[:] = False
    for _ in range(channels):
        best, largest = -1, 0.0
        for k in range(len(ages)):
            index = indices[k, int(good[k]), ages[k] - packets[k]]
            if packets[k] != NONE and not served[k] and index > largest:
                best, largest = k, index
        if best >= 0:
            served[best] = True


def index_table(name, weights, links, observed):
    p, p_bad, to_bad, to_good, arrivals = (values[:, None, None] for values in links)
    known = np.concatenate([p_bad, p], axis=1)
    if not observed:
        known = np.repeat(p_bad + (p - p_bad) * to_good / (to_bad + to_good), 2, axis=1)
    a = np.arange(OLDEST)
    index = {
        "maxweight": known * a,
        "greedy": (known > 0) * a,
        "whittle": a * (known * (a - 1) + 2 / arrivals),
    }[name]
    return (weights[:, None, None] * index).round(7)  # so that exact ties are ties


def mean_cost(job, served_in, steps=10**7):
    """Return a job's cost and its standard error.

    `served_in(ages, packet_ages, good)` decides where the policy has no formula; that is slower.
    """
    options, name = job["network"], job["policy"]
    count = len(options["p"])
    *bursts, observed = options.get("bursts", [options["p"], 0, 1, False])
    numbers = options["p"], *bursts, options.get("arrivals", 1)
    links = tuple(np.zeros(count) + values for values in numbers)
    weights = np.zeros(count) + options.get("weights", 1)
    buffer, channels = options.get("buffer", False), options.get("channels", 1)
    random = np.random.default_rng(1)
    if name == "round-robin":
        visits = compiled_walk(in_turn, channels, links, buffer, steps, random)
    elif name == "optimal" or (name == "whittle" and "costs" in options):
        ask = cache(served_in)

        def asked(rule, slot, ages, packets, good, served):
            waiting = tuple(None if packet == NONE else packet for packet in packets.tolist())
            served[:] = False
            served[list(ask(tuple(ages.tolist()), waiting, tuple(good.tolist())))] = True

        visits = walk(asked, None, links, buffer, steps // 200, random)
    else:
        rule = index_table(name, weights, links, observed), channels
        visits = compiled_walk(by_index, rule, links, buffer, steps, random)
    ages = np.arange(OLDEST, dtype=float)
    costs = [
        COSTS[kind](ages, value) for kind, value in options.get("costs", [["Power", 1]] * count)
    ]
    means = (visits * costs).sum(axis=2) @ weights / visits[:, 0].sum(axis=1)
    return means.mean(), means.std(ddof=1) / BATCHES**0.5
