"""Steps of the Gymnasium environment, beside a bare Python loop that knows only plain links."""

import random
from functools import partial

import numpy as np
import pytest

import aoi_fast as aoi

STEPS, HORIZON = 100_000, 1000  # so a time below 1 s is over 100,000 steps a second
BURSTS = aoi.Bursts(0.1, 0.1, 0.3, observed=True)
NETWORKS = {
    "two agents": aoi.Network([0.6, 0.2]),
    "five agents with max_age": aoi.Network([0.9, 0.8, 0.7, 0.6, 0.5], max_age=30),
    "three agents, two channels, a buffer and observed bursts": aoi.Network(
        [0.9, 0.6, 0.5], channels=2, arrivals=0.4, bursts=BURSTS
    ),
}


def by_environment(network, actions):
    env = aoi.gym.SchedulingEnv(network, HORIZON)
    env.reset(seed=0)
    total = 0.0
    for action in actions:
        _, reward, _, truncated, _ = env.step(action)
        total += reward
        if truncated:
            env.reset()
    return total / len(actions)


def by_bare_loop(network, actions):
    """It checks no action, but makes an observation in each step, as a learner needs one."""
    p, uniform = list(map(float, network.p)), random.Random(0).random
    total = 0.0
    for slot, action in enumerate(actions):
        if slot % HORIZON == 0:
            ages = [1] * len(p)
        total -= sum(ages)
        ages = [age + 1 for age in ages]
        if uniform() < p[action]:
            ages[action] = 1
        np.array(ages)
    return total / len(actions)


@pytest.mark.parametrize("name", [*NETWORKS, "a bare loop, two agents"])
def test_environment(measure, name):
    loop = by_environment if name in NETWORKS else by_bare_loop
    network = NETWORKS.get(name, NETWORKS["two agents"])
    shape = (STEPS,) if network.channels == 1 else (STEPS, network.channels)
    actions = np.random.default_rng(0).integers(network.size, size=shape).tolist()
    measure(f"{STEPS:,} steps of the environment", name, partial(loop, network, actions))
