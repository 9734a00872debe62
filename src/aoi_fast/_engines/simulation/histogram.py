"""How often a run saw each age or state, in memory that follows the distinct ones."""

from collections.abc import Iterator

import numpy as np

from aoi_fast._base.jit import Array

from .sampler import Stretch
from .walk import AFTER, AGENT, BEFORE

_AGE_BITS = 45  # beyond the most steps of a run


class Counts:
    """A count for each of some integer keys, which are kept sorted."""

    def __init__(self) -> None:
        self.keys = np.empty(0, np.int64)
        self.counts = np.empty(0, np.int64)

    def add(self, keys: Array, sign: int = 1) -> None:
        """Count each of these keys once more, or once less."""
        distinct, counts = np.unique(keys, return_counts=True)
        places = self.keys.searchsorted(distinct)
        is_new = np.append(self.keys, -1)[places] != distinct
        self.counts[places[~is_new]] += sign * counts[~is_new]
        self.keys = np.insert(self.keys, places[is_new], distinct[is_new])
        self.counts = np.insert(self.counts, places[is_new], sign * counts[is_new])


class AgeHistogram:
    """All agents' ages in one run.

    Between two jumps an age rises by 1 in each slot, so it takes each value of a range once. With
    N(a) slots at the age a, only the differences N(a) − N(a − 1) are kept: a range adds 1 at its
    first age, and takes 1 away just past its last. Their keys are the agent, and then the age.
    """

    def __init__(self, stretches: Iterator[Stretch]) -> None:
        self._differences = Counts()
        for stretch in stretches:
            jumps = stretch.jumps
            jumpers = jumps[:, AGENT] << _AGE_BITS
            everyone = np.arange(len(stretch.first_ages)) << _AGE_BITS
            firsts = np.append(jumpers + jumps[:, AFTER], everyone + stretch.first_ages)
            ends = np.append(jumpers + jumps[:, BEFORE] + 1, everyone + stretch.next_ages)
            self._differences.add(firsts)
            self._differences.add(ends, -1)

    def _own(self, agent: int) -> tuple[Array, Array]:
        """Return the ages at which an agent's difference is not 0, and those differences."""
        first_key = agent << _AGE_BITS
        own = slice(*self._differences.keys.searchsorted([first_key, (agent + 1) << _AGE_BITS]))
        ages = self._differences.keys[own] - first_key
        differences = self._differences.counts[own]
        return ages[differences != 0], differences[differences != 0]

    def oldest(self, agent: int) -> int:
        """Return the largest age that an agent had."""
        ages, _ = self._own(agent)
        return int(ages.max(initial=1)) - 1

    def slots_above(self, agent: int, age: int) -> int:
        """Count the slots in which an agent was older than `age`."""
        ages, differences = self._own(agent)
        return -int(differences @ np.maximum(ages - 1 - min(age, 1 << _AGE_BITS), 0))

    def slots_at(self, agent: int, size: int) -> Array:
        """Count the slots at each of the ages 1 … size."""
        ages, differences = self._own(agent)
        return np.bincount(ages[ages <= size] - 1, differences[ages <= size], size).cumsum()
