"""Call the kernel of a model, with a picker that grows as the ages do."""

import threading

import numpy as np

from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Job
from aoi_fast._model.network import agents_of

from .local_sampling import PACKETS, ROWS, dice_for, first_work, sample_local
from .picker import BY_GAIN, BY_RANK, local_picker_for, odds_of, picker_for
from .sampling import Walker, sample

_FIRST_AGES, _FIRST_PACKETS = 64, 16
_BYTES_PER_RANK = 100


def _require_ranks(job: Job, count: float, oldest: int) -> None:
    work, advice = f"ranking ages up to {oldest:,}", "an agent may be starving"
    require_memory(_BYTES_PER_RANK * count, job.memory, work, advice, fixed=True)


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
                _require_ranks(self._job, wanted.sum(), wanted.max())
                self._picker = picker_for(self._job, wanted.tolist())
        tries, links = np.zeros((len(self._odds), 2, 4)), (self._odds, self._weights)
        return compiled(sample)(self._picker, *links, steps, walker, tries, events), tries[:-1]


class LocalStepper:
    """Runs any model. Threads may share it."""

    def __init__(self, job: Job) -> None:
        self._job, self._lock, self._dice = job, threading.Lock(), dice_for(job.network)
        limits = [(_FIRST_AGES, _FIRST_PACKETS if a.buffer else 1) for a in agents_of(job.network)]
        self._picker = local_picker_for(job, np.array(limits).T.copy())

    def first_work(self, random: np.random.Generator) -> Array:
        return first_work(self._job.network, random)

    def run(self, steps: int, walker: Walker, events: Array) -> tuple[int, Array]:
        """Return the slots that were run, and the sums over each agent's tries."""
        with self._lock:
            limits, needed = self._picker.limits, np.array([walker.ages, walker.work[PACKETS] + 1])
            if (needed > limits).any():
                wanted = np.where(needed > limits, 2 * needed, limits)
                if self._picker.kind == BY_GAIN:  # ages rise together, so spare many rounds
                    wanted[0], wanted[1] = np.maximum(wanted[0], 2 * walker.ages), 0
                _require_ranks(self._job, 2.0 * wanted[0] @ (wanted[1] + 1), wanted[0].max())
                self._picker = local_picker_for(self._job, wanted)
        tries = np.zeros((len(walker.ages), ROWS, 4))
        return compiled(sample_local)(self._picker, self._dice, steps, walker, tries, events), tries
