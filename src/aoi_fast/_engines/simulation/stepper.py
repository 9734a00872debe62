"""Call the kernel of a model, with a picker that grows as the ages do."""

import threading

import numpy as np

from aoi_fast._base.jit import Array, compiled
from aoi_fast._engines.picker import (
    BY_RANK,
    PACKETS,
    LocalPicker,
    covering,
    odds_of,
    require_ranks,
)
from aoi_fast._engines.protocol import Job

from .local_sampling import ROWS, dice_for, first_work, sample_local
from .plain_picker import picker_for
from .sampling import Walker, sample

_FIRST_AGES = 64


class PlainStepper:
    """Runs the plain model. Threads may share it."""

    def __init__(self, job: Job) -> None:
        self._job, self._lock = job, threading.Lock()
        self._odds = np.array([*map(odds_of, job.network.p), -1], np.int64)
        self._weights = np.array([*job.network.weights, 0], float)
        self._picker = picker_for(job, [_FIRST_AGES] * job.network.size)

    def first_work(self, _: np.random.Generator) -> Array:
        return np.zeros(len(self._odds), np.int64)

    def run(self, steps: int, walker: Walker, events: Array) -> tuple[int, Array]:
        """Return the slots that were run, and the sums over each agent's tries."""
        with self._lock:
            limits, ages = self._picker.limits, walker.ages
            if self._picker.kind == BY_RANK and (ages > limits).any():
                wanted = np.where(ages > limits, 2 * ages, limits)
                require_ranks(self._job, wanted.sum(), wanted.max())
                self._picker = picker_for(self._job, wanted.tolist())
        tries, links = np.zeros((len(self._odds), 2, 4)), (self._odds, self._weights)
        return compiled(sample)(self._picker, *links, steps, walker, tries, events), tries[:-1]


class LocalStepper:
    """Runs any model. Threads may share it."""

    def __init__(self, job: Job) -> None:
        self._job, self._lock, self._dice = job, threading.Lock(), dice_for(job.network)
        self._picker: LocalPicker | None = None

    def first_work(self, random: np.random.Generator) -> Array:
        return first_work(self._job.network, random)

    def run(self, steps: int, walker: Walker, events: Array) -> tuple[int, Array]:
        """Return the slots that were run, and the sums over each agent's tries."""
        with self._lock:
            self._picker = picker = covering(
                self._job, self._picker, walker.ages, walker.work[PACKETS]
            )
        tries = np.zeros((len(walker.ages), ROWS, 4))
        return compiled(sample_local)(picker, self._dice, steps, walker, tries, events), tries
