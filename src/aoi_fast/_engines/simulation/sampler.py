"""Independent Monte Carlo runs. Their number and seeds never depend on the threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, wait
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.progress import report
from aoi_fast._base.threads import StoppablePool
from aoi_fast._engines.protocol import Job
from aoi_fast._model.network import PLAIN_FEATURES, channels_of

from .sampling import COUNT, EVENTS, WON, Walker, replay
from .stepper import LocalStepper, PlainStepper

WARM_SUCCESSES = 20  # of every agent, before a run starts to count
BATCHES = 4  # in a run; control variates are fitted to them
_FIRST_WARM_UP, _CLOCKS = 1000, 1 << 60
_AGES_PER_CALL, _AGES_PER_TRACE = 1 << 24, 1 << 20


class Stretch(NamedTuple):
    """Some slots of a run: the ages before and after them, and what the kernel has summed."""

    batch: int
    slots: int
    first_ages: Array
    next_ages: Array
    tries: Array
    events: Array

    def states(self) -> Array:
        """Return each agent's age in each slot."""
        states = np.empty((len(self.first_ages), self.slots), np.int64)
        compiled(replay)(self.first_ages, self.events, states)
        return states


class Sampler:
    """Runs the chain from (1, …, 1), several times over, and always along the same paths."""

    def __init__(self, job: Job, steps: int, seed: int, threads: int | None) -> None:
        self.job, self.steps, self._seed, self._threads = job, steps, seed, threads
        count = min(steps, 32 if steps >= 10**7 else 16)
        self.lengths = np.array([steps // count + (run < steps % count) for run in range(count)])
        self._seeds = np.random.SeedSequence(seed).spawn(count)
        self._stepper = PlainStepper(job) if job.uses_only(PLAIN_FEATURES) else LocalStepper(job)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self.job, self.steps, self._seed, self._threads)

    def each_run(
        self, tally: Callable[[Iterator[Stretch]], Any], *, traced: bool, shared: bool = False
    ) -> list[Any]:
        """Return what `tally` makes of each run. One that is `shared` gets the runs in turn."""
        done = [0] * len(self.lengths)

        def counted(run: int) -> Iterator[Stretch]:
            for stretch in self._run(run, traced):
                done[run] += stretch.slots
                yield stretch

        with StoppablePool(1 if shared else self._threads) as pool:
            futures = [pool.submit(tally, counted(run)) for run in range(len(done))]
            while (waited := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                for future in waited.done:
                    future.result()
                report("simulating", sum(done) / self.steps)
            return [future.result() for future in futures]

    def _run(self, run: int, traced: bool) -> Iterator[Stretch]:
        count, length = self.job.network.size, int(self.lengths[run])
        random = np.random.default_rng(self._seeds[run])
        state = random.integers(1, 2**64, 4, np.uint64)
        counters = np.array([random.integers(_CLOCKS), 0])  # a schedule starts in any slot
        walker = Walker(state, np.ones(count, np.int64), counters, self._stepper.first_work(random))
        warmed, wins = 0, np.zeros(count)
        while wins.min() < WARM_SUCCESSES and warmed < length:
            block = min(max(warmed, _FIRST_WARM_UP), length - warmed)
            wins += sum(part.tries[:, WON, COUNT] for part in self._advance(walker, block))
            warmed += block
        # In a periodic chain, runs that began in the same phase would all be off alike.
        for _ in self._advance(walker, int(random.integers(warmed))):
            pass
        for batch in range(BATCHES):
            yield from self._advance(walker, (length + batch) // BATCHES, batch, traced)

    def _advance(
        self, walker: Walker, steps: int, batch: int = 0, traced: bool = False
    ) -> Iterator[Stretch]:
        count, channels = len(walker.ages), channels_of(self.job.network)
        while steps:
            most = min(steps, (_AGES_PER_TRACE if traced else _AGES_PER_CALL) // count + 1)
            first_ages, events = (
                walker.ages.copy(),
                np.empty((most * traced * channels, 4), np.int64),
            )
            slots, tries = self._stepper.run(most, walker, events)
            steps -= slots
            report("simulating", 0)  # only lets the pool stop this run
            noted = events[: walker.counters[EVENTS]]
            yield Stretch(batch, slots, first_ages, walker.ages.copy(), tries, noted)
