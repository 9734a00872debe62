"""Independent Monte Carlo runs. Their number and seeds never depend on the threads."""

import math
import threading
from collections.abc import Iterator
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.memory import require_memory
from aoi_fast._base.progress import report
from aoi_fast._base.threads import StoppablePool
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.lookup import Lookup

from . import sampling

WARM_SUCCESSES = 20  # of every agent, before a run starts to count
_AGE_UPDATES_PER_CALL = 1 << 24


class Runs(NamedTuple):
    """For each run: its counted slots, and each agent's sum of ages and successes."""

    lengths: Array
    age_sums: Array
    successes: Array


class Sampler:
    """Runs the chain from (1, …, 1), several times over."""

    def __init__(self, job: Job, steps: int, seed: int, threads: int | None) -> None:
        self._job, self._threads = job, threads
        count = min(steps, 32 if steps >= 10**7 else 16)
        self._lengths = [steps // count + (run < steps % count) for run in range(count)]
        self._seeds = np.random.SeedSequence(seed).spawn(count)
        self._odds = np.array([math.ceil(p * 2**63) - 1 for p in job.network.p], np.int64)
        self._lookup = job.rule.lookup([64] * job.network.size)
        self._lock = threading.Lock()
        self._done = [0] * count

    def run(self, counts: Array | None = None) -> Runs:
        """Make all runs; with `counts`, add each visit of a state inside it there."""
        # Counting shares one array, so it takes one thread.
        with StoppablePool(self._threads if counts is None else 1) as pool:
            futures = [pool.submit(self._one_run, run, counts) for run in range(len(self._seeds))]
            while wait(futures, 0.2).not_done:
                report("simulating", sum(self._done) / sum(self._lengths))
            totals = np.array([future.result() for future in futures])
        return Runs(
            np.array(self._lengths), totals[:, sampling.AGE_SUM], totals[:, sampling.SUCCESSES]
        )

    def _one_run(self, run: int, counts: Array | None) -> Array:
        generator = self._seeds[run].generate_state(4, np.uint64)
        ages = np.ones(len(self._odds), np.int64)
        length, warmed, wins = self._lengths[run], 0, np.zeros(len(ages))
        while wins.min() < WARM_SUCCESSES and warmed < length:
            block = min(max(warmed, 1000), length - warmed)
            for _, part in self._advance(block, generator, ages, None):
                wins += part[sampling.SUCCESSES]
            warmed += block
        totals = np.zeros((2, len(ages)))
        for steps, part in self._advance(length, generator, ages, counts):
            totals += part
            self._done[run] += steps
        return totals

    def _advance(
        self, steps: int, generator: Array, ages: Array, counts: Array | None
    ) -> Iterator[tuple[int, Array]]:
        while steps:
            lookup = self._covering(ages)
            totals = np.zeros((2, len(ages)), np.int64)
            walker = sampling.Walker(generator, ages, totals)
            run = lookup, self._odds, min(steps, _AGE_UPDATES_PER_CALL // len(ages)), walker
            if len(ages) == 2 and counts is None:
                done = compiled(sampling.sample_two)(*run)
            else:
                window = np.empty(0, np.int64) if counts is None else counts
                done = compiled(sampling.sample)(*run, np.array(window.shape), window.ravel())
            steps -= done
            report("simulating", 0)  # only lets the pool stop this run
            yield done, totals

    def _covering(self, ages: Array) -> Lookup:
        with self._lock:
            limits = self._lookup.limits
            if len(self._lookup.ranks) and (ages > limits).any():
                wanted = np.where(ages > limits, 2 * ages, limits)
                job, advice = f"ranking ages up to {wanted.max():,}", "an agent may be starving"
                require_memory(100 * wanted.sum(), self._job.memory, job, advice, fixed=True)
                self._lookup = self._job.rule.lookup(wanted.tolist())
            return self._lookup
