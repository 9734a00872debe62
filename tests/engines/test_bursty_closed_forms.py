"""Fixed schedules and oldest first, with bursts or a buffer, against chains of their own."""

import functools
import itertools
import math
import pickle
import random
from fractions import Fraction

import local_oracle
import numpy as np
import pytest
from support import close, network_of

import aoi_fast as aoi


def bursty(p, p_bad, to_bad, to_good, observed=False, **options):
    bursts = {"p_bad": p_bad, "to_bad": to_bad, "to_good": to_good}
    bursts = {k: v if isinstance(v, list) else [v] * len(p) for k, v in bursts.items()}
    return {"p": p, "bursts": bursts | {"observed": observed}} | options


def by_slots(network, agent, slots, cap):
    """Follow one agent's naive chain through periods; return its masses at [slot, state]."""
    own = {k: [network[k][agent]] for k in ("p", "arrivals") if k in network}
    own["buffer"] = network.get("buffer", True)
    if bursts := network.get("bursts"):
        own["bursts"] = {k: [bursts[k][agent]] for k in ("p_bad", "to_bad", "to_good")}
    chain = local_oracle.Chain(own, lambda _: [], 1)  # only its moves are used
    chain._cap = cap
    moves = functools.cache(chain._own_moves)
    now = {state[0]: mass for state, mass in zip(chain.states, chain.start, strict=True)}
    history = []
    for served in slots * (2 * cap // len(slots) + 2):
        history.append(now)
        now = {}
        for state, mass in history[-1].items():
            for target, chance in moves(0, state, agent in served):
                now[target] = now.get(target, 0) + mass * chance
    masses, peaks = np.zeros((len(slots), cap)), np.zeros(2)
    for slot, (served, states) in enumerate(zip(slots, history[-len(slots) :], strict=True)):
        for state, mass in states.items():
            masses[slot, state[0] - 1] += mass
            peaks += mass * (agent in served) * chain._success(0, state) * np.array([state[0], 1])
    return masses, peaks[0] / peaks[1]


UNEVEN = [[0], [0], [1], [], [0], [1], [1]]
SCHEDULES = {
    "hidden": (bursty([0.9, 0.8], [0.5, 0.6], [0.1, 0.3], [0.2, 0.4]), UNEVEN),
    "dead": (bursty([1, 0.9], 0, [0.3, 0.2], 0.7, True), [[0], [1]]),
    "alternating": (bursty([0.9, 0.8], [0, 0.6], 1, 1), [[0], [0], [1], [0]]),
    "nearly alternating": (bursty([0.9, 0.8], 0.6, 0.999, 1), [[0], [1]]),
    "slow": (bursty([0.9, 0.6], [0.6, 0.95], 1e-7, 3e-7), [[0], [1], [0]]),
    "never good": (bursty([0.1, 0.9], 0.8, 0.3, [0, 0.5]), [[1], [0]]),
    "buffer": ({"p": [0.9, 1], "arrivals": [0.6, 0.5]}, UNEVEN),
    "no buffer": (bursty([1, 0.9], 0.7, 0.2, 0.3, arrivals=[0.8, 0.9], buffer=False), UNEVEN),
    "all": (
        bursty([0.9, 0.7], [0.4, 1], 0.6, 0.7, arrivals=[0.5, 0.6], channels=2),
        [[0, 1], [], [0], [1], [0, 1]],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEDULES)
def test_schedules_against_the_chain(name):
    network, slots = SCHEDULES[name]
    solution = aoi.solve(network_of(network), aoi.Cyclic(slots))
    assert solution.bound_is_proved
    ages = np.arange(1, 71)
    tables = []
    for agent in range(2):
        table, peak = by_slots(network, agent, slots, len(ages))
        tables.append(table)
        masses = table.mean(axis=0)
        assert solution.mean(agent) == close(masses @ ages, 1e-9)
        assert solution.variance(agent) == close(masses @ ages**2 - (masses @ ages) ** 2, 1e-7)
        assert solution.peak_age(agent) == close(peak, 1e-9)
        for size in (2, 45):
            assert solution.marginal(agent, size) == close(masses[:size], 1e-12)
        for age in (*range(1, 16), 60):
            assert solution.tail(agent, age) == close(masses[age:].sum(), 1e-12)
        assert solution.quantile(agent, 0.987) == 1 + np.searchsorted(masses.cumsum(), 0.987)
    joint = tables[0].T @ tables[1] / len(slots)
    assert solution.grid((19, 5)) == close(joint[:19, :5], 1e-12)
    assert solution.moment((1, 2)) == close(ages @ joint @ ages**2, 1e-8)
    for state in itertools.product((1, 2, 9), (1, 3, 16)):
        assert solution.pmf(state) == close(joint[state[0] - 1, state[1] - 1], 1e-12)


def test_round_robin_is_certified_at_any_size():
    """With p = 1 and p_bad = 0, each further period in the bad state has the same chance."""
    to_bad, to_good = Fraction(3, 5), Fraction(1, 2)
    bad = to_bad / (to_bad + to_good)
    for count in (4, 1000):
        stays = bad + (1 - bad) * (1 - to_bad - to_good) ** count
        truth = count * bad / (1 - stays) + Fraction(count + 1, 2)
        network = aoi.Network([1] * count, bursts=aoi.Bursts(0, to_bad, to_good))
        solution = aoi.solve(network, "round-robin")
        assert abs(Fraction(solution.mean()) / (count * truth) - 1) <= solution.error_bound
        assert truth in aoi.certify(solution, 60).mean(0)
        periods = 10**15
        log_tail = math.log10(bad * 1.0) + (periods - 1) * math.log10(stays)
        assert solution.log10_tail(1, count * periods) == close(log_tail, 1e-14)
        assert bad * stays**6 in aoi.certify(solution, 40).tail(1, count * 7)


TURNS = {
    "hidden": bursty([0.9, 0.8], [0.5, 0.6], [0.1, 0.3], [0.2, 0.4]),
    "observed": bursty([0.95, 0.7, 1], [0.7, 0.9, 0.8], [0.1, 0.3, 0.9], [0.2, 0.4, 0.8], True),
    "dead": bursty([1, 1, 1], 0, [0.3, 0.2, 0.6], [0.9, 0.8, 1]),
    "bounded": bursty([1, 1, 1], 0, 0.5, 1),
    "never good": bursty([0.1, 0.9, 0.8], 0.8, [0.3, 0.3, 0], [0, 0.5, 0.5]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TURNS)
def test_oldest_first_against_the_chain(name):
    network = TURNS[name]
    chain = local_oracle.Chain(network, local_oracle.by_index(network, "greedy"), 20 if len(network["p"]) > 2 else 45)
    masses = chain.stationary()
    solution = aoi.solve(network_of(network), "greedy")
    assert (solution.bound_is_proved, solution.error_bound < 2e-16) == (True, True)
    proof = aoi.certify(solution, 30)
    for agent, ages in enumerate(chain.ages):
        served = masses * np.array(chain.served)[:, agent]
        delivered = served * chain.success[agent]
        assert solution.mean(agent) == close(masses @ ages, 1e-7)
        assert solution.variance(agent) == close(masses @ ages**2 - (masses @ ages) ** 2, 1e-6)
        assert solution.moment(3 * np.eye(len(chain.ages), dtype=int)[agent]) == close(masses @ ages**3, 1e-6)
        assert solution.share(agent) == close(served.sum(), 1e-7)
        assert solution.peak_age(agent) == close(delivered @ ages / delivered.sum(), 1e-7)
        assert solution.marginal(agent, 8) == close([masses @ (ages == k) for k in range(1, 9)], 1e-7)
        for age in (1, 5, 8):
            assert solution.tail(agent, age) == close(masses @ (ages > age), 1e-7)
            assert float(proof.tail(agent, age)) == close(solution.tail(agent, age), 1e-14)
