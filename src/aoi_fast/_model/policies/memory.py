"""The answers that a function has given, hashed by the joint state, in the form of a `Decider`.

The k-th *entry* is a joint state, with one cell for each agent, and its action is the k-th too.
Entries are only ever added. So a decider that was lent earlier stays right, and just knows less.
"""

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._numerics.hashing import FREE, bucket_of, copy_row, index_all, new_buckets

from .decider import NOBODY, Actions, Decider

_FIRST_ROOM = 1024
BYTES_PER_AGENT, BYTES_PER_OPTION = 16, 80  # of an entry, with the room that is kept to grow into


def _with_room(array: Array, size: int) -> Array:
    if size <= len(array):
        return array
    wider = np.empty((2 * size, *array.shape[1:]), array.dtype)
    wider[: len(array)] = array
    return wider


class Memory:
    """The entries of one function in one network."""

    def __init__(self, agents: int, channels: int) -> None:
        self.count = 0
        self._cells = np.empty((_FIRST_ROOM, agents), np.int64)
        self._buckets = new_buckets(_FIRST_ROOM)
        self._actions = Actions(
            np.zeros(1, np.int64), np.empty(0), np.empty(0), np.empty((0, channels), np.int64)
        )

    def lent_to(self, decider: Decider) -> Decider:
        """Return a decider that knows all entries so far."""
        known = self._cells[: self.count]
        return decider._replace(buckets=self._buckets, asked=known, actions=self._actions)

    def unknown(self, cells: Array) -> Array:
        """Return those of some joint states that have no entry, each once."""
        new = np.empty_like(cells)
        count = compiled(_select)(
            self._buckets, self._cells, cells, new_buckets(len(cells) + 1), new
        )
        return new[:count]

    def add(self, cells: Array, actions: Actions) -> None:
        first, stop = self.count, self.count + len(cells)
        start = int(self._actions.firsts[first])
        firsts = _with_room(self._actions.firsts, stop + 1)
        firsts[first : stop + 1] = start + actions.firsts
        columns = [_with_room(column, int(firsts[stop])) for column in self._actions[1:]]
        for column, values in zip(columns, actions[1:], strict=True):
            column[start : firsts[stop]] = values
        self._actions = Actions(firsts, *columns)

        if stop > len(self._cells):
            self._cells = _with_room(self._cells, stop)
            self._buckets = new_buckets(len(self._cells))
            compiled(index_all)(self._buckets, self._cells[:first])
        self._cells[first:stop] = cells
        compiled(_index)(self._buckets, self._cells, first, stop)
        self.count = stop

    def recalled(self, entries: Array) -> tuple[Array, Array]:
        """Return the joint states of some entries, and the chances at [entry, agent]."""
        firsts, chances, _, served = self._actions
        found = np.zeros((len(entries), self._cells.shape[1]))
        for row, entry in zip(found, entries.tolist(), strict=True):
            for option in range(firsts[entry], firsts[entry + 1]):
                row[served[option][served[option] != NOBODY]] += chances[option]
        return self._cells[entries], found


@kernel
def _select(buckets: Array, known: Array, cells: Array, new_buckets: Array, new: Array) -> int:
    count = 0
    for row in range(len(cells)):
        if buckets[bucket_of(buckets, known, cells[row])] == FREE:
            bucket = bucket_of(new_buckets, new, cells[row])
            if new_buckets[bucket] == FREE:
                copy_row(cells[row], new[count])
                new_buckets[bucket] = count
                count += 1
    return count


@kernel
def _index(buckets: Array, cells: Array, first: int, stop: int) -> None:
    for entry in range(first, stop):
        buckets[bucket_of(buckets, cells, cells[entry])] = entry
