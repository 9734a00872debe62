"""Random jobs like those in papers: how many are answered in time, and whether they are right."""

import json
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from numba.core import event

import aoi_fast as aoi
from aoi_fast._base.progress import listening

from .peers import sampled

ANSWER_SECONDS, REFUSAL_SECONDS = 10, 2
PATIENCE_SECONDS = 25  # after which a slow job is stopped; a first one may have to compile
DEVIATIONS = 5  # standard errors of the simulation, beyond which an answer is wrong
KINDS = {"plain": 30, "costs": 18, "channels": 16, "buffer": 16, "no buffer": 12, "bursts": 16}
OPTIONS = ["channels", "buffer", "no buffer", "bursts"]
COMBINED = 12
COSTS = ["Power", 1.5], ["Power", 2], ["Deadline", 5], ["Deadline", 10]


def drawn_job(random, kind):
    options = [kind]
    while options == ["combined"] or set(options) == {"buffer", "no buffer"}:
        options = random.choice(OPTIONS, 2, replace=False).tolist()
    count = int(random.integers(2 + ("channels" in options), 7))

    def uniform(low, high, size=None):
        return np.round(random.uniform(low, high, size), 2).tolist()

    network = {"p": uniform(0.2, 1, count)}
    policies = ["maxweight", "maxweight", "greedy", "round-robin", "whittle", "optimal"]
    if random.random() < 0.4:
        network["weights"] = random.integers(1, 6, count).tolist()
    if "costs" in options:
        network["costs"] = [COSTS[random.integers(len(COSTS))]] * count
    if "channels" in options:
        network["channels"] = 2
    if "buffer" in options or "no buffer" in options:
        network |= {"arrivals": uniform(0.1, 0.9, count), "buffer": "buffer" in options}
    if "bursts" in options:
        p_bad, observed = [0, 0.1][random.integers(2)], bool(random.integers(2))
        network["bursts"] = [p_bad, uniform(0.05, 0.2), uniform(0.1, 0.5), observed]
        policies.remove("whittle" if observed else "optimal")  # it has no meaning there
    if "buffer" in options and "whittle" in policies:
        policies.remove("whittle")
    return {"kind": kind, "network": network, "policy": str(random.choice(policies))}


def second_draw():
    random = np.random.default_rng(2)
    kinds = Counter(KINDS, combined=COMBINED).elements()
    return [drawn_job(random, kind) for kind in kinds]


DRAWS = {
    "the listed jobs": json.loads(Path(__file__).with_name("ordinary.json").read_text()),
    "a second draw": second_draw(),
}


def network_of(options):
    options = dict(options)
    if "costs" in options:
        options["costs"] = [getattr(aoi.costs, kind)(value) for kind, value in options["costs"]]
    if "bursts" in options:
        options["bursts"] = aoi.Bursts(*options["bursts"])
    return aoi.Network(**options)


def timed(job):
    """Return a job's solution and cost, or None if it is refused, and its time."""
    start = time.perf_counter()

    def stop_if_late(*_):
        if time.perf_counter() > start + PATIENCE_SECONDS:
            raise TimeoutError

    try:
        with listening(stop_if_late):
            solution = aoi.solve(network_of(job["network"]), job["policy"])
            answer = solution, solution.cost()
    except (aoi.LimitError, aoi.UnstableError, TimeoutError):
        answer = None
    return answer, time.perf_counter() - start


def outcome(job):
    with event.install_recorder("numba:compile") as compilations:
        answer, seconds = timed(job)
    limit = REFUSAL_SECONDS if answer is None else ANSWER_SECONDS
    if seconds > limit and compilations.buffer:  # the limits are for kernels that are on disk
        answer, seconds = timed(job)
    if answer is not None:
        solution, cost = answer

        def served_in(ages, packet_ages, good):
            if job["kind"] in ("plain", "costs"):
                return solution.served(ages)
            return solution.served(ages, packet_ages, good)

        mean, error = sampled.mean_cost(job, served_in)
        assert abs(cost - mean) <= DEVIATIONS * error + solution.error_bound * cost + 1e-4, job
    if seconds > limit:
        print(f"{'answered' if answer else 'no answer'} after {seconds:.1f} s: {job}")
        return "slow"
    return "refused" if answer is None else "answered"


@pytest.mark.parametrize("draw", DRAWS)
def test_ordinary_jobs(benchmark, draw):
    counts = Counter(outcome(job) for job in DRAWS[draw])
    benchmark.group = "Ordinary jobs"
    benchmark.extra_info.update(name=draw, counts=counts)
    benchmark.pedantic(int)
