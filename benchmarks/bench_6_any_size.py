"""Closed forms and simulation for many agents, mostly with p = i/n and weights (n + 1 − i)/n."""

from functools import partial

import numpy as np
import pytest

import aoi_fast as aoi

from .peers import loops

FIVE_DIGITS = 1e-5  # the relative standard error
WIDTH = 2 * 2.744  # of a 99 % interval from 32 runs, in standard errors
RUNS, RUN_STEPS = 100, 10**5


def ladder(count):
    p = np.arange(1, count + 1) / count
    return p, p[::-1].copy()


@pytest.mark.parametrize("count", [10, 30, 100])
@pytest.mark.parametrize(
    "name", ["simulate, one core", "simulate, all cores", "a plain Numba loop"]
)
def test_five_digits(measure, benchmark, count, name):
    (p, weights), group = ladder(count), f"Five digits for {count} agents"
    if "simulate" in name:
        run = partial(
            aoi.simulate, p, "quadratic", weights=weights, seed=0, jobs=1 if "one" in name else None
        )
        measure(group, name, partial(run, tol=WIDTH * FIVE_DIGITS), warm_up=run)
        return
    loop = partial(loops.monte_carlo_quadratic, p, weights, RUN_STEPS, np.random.default_rng(0))
    measure(group, f"{name}, extrapolated", loop)
    means = [loop() for _ in range(RUNS)]
    runs_needed = (np.std(means, ddof=1) / np.mean(means) / FIVE_DIGITS) ** 2
    benchmark.extra_info["seconds"] = benchmark.stats["min"] * runs_needed


@pytest.mark.parametrize("count", [4, 10, 30])
@pytest.mark.parametrize("name", ["a plain Numba loop", "simulate"])
def test_steps(measure, count, name):
    (p, weights), steps = ladder(count), 10**7
    run = partial(aoi.simulate, p, "quadratic", weights=weights, steps=steps, seed=0)
    job = partial(run, jobs=1)
    if name == "simulate":
        plain, controlled = (np.ptp(run(control_variates=on).confidence()) for on in (False, True))
        name += f", one core: {(plain / controlled) ** 2:,.0f} times less variance"
    else:
        job = partial(loops.monte_carlo_quadratic, p, weights, steps, np.random.default_rng(0))
    measure(f"1e7 steps with {count} agents", name, job)


def squared_age(agent, age, packet_age):
    return age * (age + 2) / 2


WIDER = {  # the agents and the policy
    "20 agents, arrivals and an index function": (20, aoi.IndexPolicy(squared_age)),
    "100 agents, arrivals and an index function": (100, aoi.IndexPolicy(squared_age)),
    "1,000 agents, arrivals and greedy": (1000, "greedy"),
    "1,000 agents, arrivals and an index function": (1000, aoi.IndexPolicy(squared_age)),
    "4 agents, bursts and greedy": (4, "greedy"),
    "100 agents, bursts and greedy": (100, "greedy"),
    "1,000 agents, bursts and greedy": (1000, "greedy"),
}


@pytest.mark.parametrize("name", ["a plain Numba loop", "simulate, one core"])
@pytest.mark.parametrize("title", WIDER)
def test_wider_steps(measure, title, name):
    """The times of `simulate` include its tables, and warm-up steps that the loop does not take."""
    count, policy = WIDER[title]
    p, generator = np.ones(count), np.random.default_rng(0)
    if "arrivals" in title:
        network = aoi.Network(p, arrivals=0.5)
        loop = partial(loops.monte_carlo_arrivals, p, 0.5, policy != "greedy", generator)
    else:
        network = aoi.Network(p, bursts=aoi.Bursts(0.2, 0.1, 0.3))
        loop = partial(loops.monte_carlo_bursts, p, 0.2, 0.1, 0.3, generator)
    job = loop if "loop" in name else partial(aoi.simulate, network, policy, seed=0, jobs=1)
    measure(f"1e6 steps with {title}", name, partial(job, steps=10**6))


@pytest.mark.parametrize("policy", ["greedy", "round-robin", "randomized"])
@pytest.mark.parametrize("question", ["mean", "quantile"])
def test_a_thousand_agents(measure, question, policy):
    def job():
        solution = aoi.solve(ladder(1000)[0], policy)
        return solution.mean() if question == "mean" else solution.quantile(0, 0.999)

    measure("1,000 agents with equal weights", f"{policy}, {question}", job)


def test_compare(measure):
    p, weights = ladder(100)
    measure("Comparing 100 agents", "compare", partial(aoi.compare, p, weights=weights))
