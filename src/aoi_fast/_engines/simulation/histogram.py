"""How often a run saw each age or state, in memory that follows the distinct ones."""

from collections.abc import Iterator

import numpy as np

from aoi_fast._base.jit import Array

from .sampler import Stretch
from .sampling import AFTER, AGENT, BEFORE

_AGE_BITS = 45  # beyond the most steps of a run


class Counts:
    """Sums of integers, by sorted keys."""

    def __init__(self) -> None:
        self.keys, self.counts = np.empty(0, np.int64), np.empty(0, np.int64)

    def add(self, keys: Array, sign: int = 1) -> None:
        """Count each of these keys once more, or once less."""
        new, counts = np.unique(keys, return_counts=True)
        places = self.keys.searchsorted(new)
        is_new = np.append(self.keys, -1)[places] != new
        self.counts[places[~is_new]] += sign * counts[~is_new]
        self.keys = np.insert(self.keys, places[is_new], new[is_new])
        self.counts = np.insert(self.counts, places[is_new], sign * counts[is_new])


class AgeHistogram:
    """All agents' ages in one run. Between successes they rise by 1, so only the ends are kept."""

    def __init__(self, stretches: Iterator[Stretch]) -> None:
        self._changes = Counts()  # from the slots at one age to those at the next
        for stretch in stretches:
            everyone = np.arange(len(stretch.first_ages)) << _AGE_BITS
            events, winners = stretch.events, stretch.events[:, AGENT] << _AGE_BITS
            self._changes.add(np.append(winners + events[:, AFTER], everyone + stretch.first_ages))
            ends = np.append(winners + events[:, BEFORE] + 1, everyone + stretch.next_ages)
            self._changes.add(ends, -1)

    def _own(self, agent: int) -> tuple[Array, Array]:
        keys, counts = self._changes.keys, self._changes.counts
        own = slice(*keys.searchsorted([agent << _AGE_BITS, agent + 1 << _AGE_BITS]))
        changes = counts[own] != 0
        return keys[own][changes] - (agent << _AGE_BITS), counts[own][changes]

    def oldest(self, agent: int) -> int:
        return int(self._own(agent)[0].max(initial=1)) - 1

    def slots_above(self, agent: int, age: int) -> int:
        """Count the slots in which an agent was older than `age`."""
        ages, changes = self._own(agent)
        return -int(changes @ np.maximum(ages - 1 - min(age, 1 << _AGE_BITS), 0))

    def slots_at(self, agent: int, size: int) -> Array:
        """Count the slots at each of the ages 1 … size."""
        ages, changes = self._own(agent)
        return np.bincount(ages[ages <= size] - 1, changes[ages <= size], size).cumsum()
