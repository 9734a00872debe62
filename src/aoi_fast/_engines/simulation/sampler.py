"""Independent Monte Carlo runs. Their number and seeds never depend on the threads."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, wait
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.progress import report
from aoi_fast._base.threads import StoppablePool
from aoi_fast._engines.coverage import function_of
from aoi_fast._engines.protocol import GENERAL_FEATURES, ODD_POLICY, Job, require_support
from aoi_fast._model.agent import Agent
from aoi_fast._model.network import PLAIN_FEATURES, agents_of

from .general import GeneralStepper
from .links import LinkStepper
from .plain import PlainStepper
from .walk import (
    COLUMNS,
    COUNT,
    JUMP_COLUMNS,
    PROGRESS,
    ROWS,
    WON,
    Records,
    Stepper,
    Walker,
    replay,
)

WARM_SUCCESSES = 20  # of every agent, before a run starts to count
BATCHES = 4  # in a run; control variates are fitted to them
_RUNS = 16  # enough for Student's interval, and few enough that warming them up costs little
_LONG_STEPS = 10**7  # from here on there are twice as many runs
_FIRST_WARM_UP = 1000  # slots
_CLOCKS = 1 << 60  # a run's clock starts below this, so a schedule starts anywhere in its period
_AGES_PER_STRETCH = 1 << 24  # slots times agents: a fraction of a second, as Ctrl-C waits for it
_AGES_PER_TRACE = 1 << 20  # likewise, if each of those ages may have to be held in memory
_REPORT_SECONDS = 0.2


class Stretch(NamedTuple):
    """Some slots of a run, and what the kernel has recorded of them."""

    batch: int
    slots: int
    first_ages: Array  # [agent], in its first slot
    next_ages: Array  # [agent], in the slot after its last
    sums: Array  # as in `Records`
    jumps: Array  # as in `Records`, if the run is traced

    def ages(self) -> Array:
        """Return the ages at [agent, slot] of a traced run."""
        ages = np.empty((len(self.first_ages), self.slots), np.int64)
        compiled(replay)(self.first_ages, self.jumps, ages)
        return ages


def _stepper_for(job: Job, steps: int) -> Stepper:
    if function_of(job):
        return GeneralStepper(job, steps)
    if job.uses_only(PLAIN_FEATURES | {ODD_POLICY}):
        return PlainStepper(job)
    if all(type(chain) is Agent for chain in agents_of(job.network)):
        return LinkStepper(job, steps)
    return GeneralStepper(job, steps)


class Sampler:
    """Runs the chain from its start, several times over, and always along the same paths."""

    def __init__(self, job: Job, steps: int, seed: int, threads: int | None) -> None:
        require_support(job, GENERAL_FEATURES | {ODD_POLICY}, "simulate")
        self.job = job
        self.steps = steps
        self._seed = seed
        self._threads = threads
        self._lock = threading.Lock()
        runs = min(steps, 2 * _RUNS if steps >= _LONG_STEPS else _RUNS)
        self.lengths = np.full(runs, steps // runs)  # [run]: the slots that count
        self.lengths[: steps % runs] += 1
        self._seeds = np.random.SeedSequence(seed).spawn(runs)
        self._stepper = _stepper_for(job, steps)
        self.environments = self._stepper.environments

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self.job, self.steps, self._seed, self._threads)

    def each_run(
        self, tally: Callable[[Iterator[Stretch]], Any], *, traced: bool, shared: bool = False
    ) -> list[Any]:
        """Return what `tally` makes of each run's stretches.

        A `traced` run records its jumps. A `shared` tally is not called by two threads at once.
        """
        done = [0] * len(self.lengths)

        def counted(run: int) -> Iterator[Stretch]:
            for stretch in self._run(run, traced):
                done[run] += stretch.slots
                yield stretch

        with StoppablePool(1 if shared else self._threads) as pool:
            futures = [pool.submit(tally, counted(run)) for run in range(len(done))]
            while (waited := wait(futures, _REPORT_SECONDS, FIRST_EXCEPTION)).not_done:
                for future in waited.done:
                    future.result()  # raises if that run has failed
                report("simulating", sum(done) / self.steps)
            return [future.result() for future in futures]

    def _run(self, run: int, traced: bool) -> Iterator[Stretch]:
        length = int(self.lengths[run])
        random = np.random.default_rng(self._seeds[run])
        generator = random.integers(1, 2**64, 4, np.uint64)
        progress = np.zeros(1, PROGRESS)
        progress["clock"] = random.integers(_CLOCKS)
        ages, modes = self._stepper.first_state(random)
        walker = Walker(generator, ages, modes, progress, np.zeros((3, len(ages)), np.int64))

        warmed = 0
        successes = np.zeros(len(ages))
        while successes.min() < WARM_SUCCESSES and warmed < length:
            slots = min(max(warmed, _FIRST_WARM_UP), length - warmed)
            for stretch in self._advance(walker, slots):
                successes += stretch.sums[:, WON, COUNT]
            warmed += slots
        # In a periodic chain, runs that began to count in the same phase would all be off alike.
        for _ in self._advance(walker, int(random.integers(warmed))):
            pass
        for batch in range(BATCHES):
            yield from self._advance(walker, (length + batch) // BATCHES, batch, traced)

    def _advance(
        self, walker: Walker, steps: int, batch: int = 0, traced: bool = False
    ) -> Iterator[Stretch]:
        """Run so many slots. Where a stretch ends does not depend on when the tables grow."""
        count = len(walker.ages)
        longest = (_AGES_PER_TRACE if traced else _AGES_PER_STRETCH) // count + 1
        progress = walker.progress[0]
        for done in range(0, steps, longest):
            slots = min(longest, steps - done)
            room = slots * self._stepper.most_jumps if traced else 0
            sums = np.zeros((count, ROWS, COLUMNS))
            jumps = np.empty((room, JUMP_COLUMNS), np.int64)
            first_ages = walker.ages.copy()
            progress["slots"] = progress["jumps"] = 0
            while not self._stepper.advance(walker, Records(sums, jumps), slots):
                with self._lock:
                    self._stepper.widen(walker.ages, walker.modes)
            report("simulating", 0)  # only lets the pool stop this run
            progress["clock"] += slots
            next_ages = walker.ages.copy()
            yield Stretch(batch, slots, first_ages, next_ages, sums, jumps[: progress["jumps"]])
