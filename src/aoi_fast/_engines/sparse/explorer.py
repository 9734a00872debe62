"""Build the chain on the roots that matter for a threshold, within the memory budget."""

from typing import Any

import numpy as np

from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.progress import report
from aoi_fast._base.threads import StoppablePool
from aoi_fast._engines.protocol import Job

from . import roots
from .graph import Graph, OverBudgetError, Walks, bytes_needed, link_arrays
from .roots import MAX_AGE

_EDGES_PER_CALL = 1 << 21
_ROOTS_PER_CALL = 1 << 15
_MAX_EDGES = (1 << 31) - 1


def _resized(array: Array, length: int) -> Array:
    larger = np.zeros((length, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


class Explorer:
    """Extends the `known` roots, with their masses, to about `growth` times as many."""

    def __init__(
        self,
        job: Job,
        known: Array,
        masses: Array,
        threshold: float,
        patience: int,
        growth: float,
        slow: int,
    ) -> None:
        self._job, self._threshold, self._patience = job, threshold, patience
        self._links = link_arrays(job)
        self._lookup = job.rule.lookup((known.max(axis=0) * 3 // 2 + 32).tolist())
        self._expected = int(len(known) * growth) + 1000
        self._cursor = np.array([0, len(known), 0, slow])
        self._ages, self._masses = known, masses
        self._inflows = self._losses = self._chances = np.zeros(0)
        self._slots = self._starts = self._targets = self._detours = np.zeros(0, np.int32)
        self._state = np.ones(job.network.size, np.int32)
        self._queue = np.zeros((0, 2), np.int32)
        self._buckets = np.full(
            8 << int(known[:, slow].max() + 500).bit_length(), roots.EMPTY, np.int32
        )
        self._make_room(roots.NEEDS_ROOTS)
        compiled(roots.enqueue_known)(self._cursor, self._ages, self._buckets, self._queue)

    @property
    def _count(self) -> int:
        return int(self._cursor[roots.ROOTS])

    def _shared(self) -> tuple[Any, ...]:
        """Return the arguments with which both kernels begin."""
        index = self._cursor, self._ages, self._slots, self._buckets, self._queue
        edges = self._losses, self._starts, self._targets
        return self._lookup, *self._links, self._patience, *index, *edges

    def _make_room(self, status: int) -> None:
        job, count = self._job, self._count
        edges = int(self._starts.max(initial=0))
        edges = len(self._targets) if status == roots.NEEDS_EDGES else edges
        most_roots = int(job.memory / bytes_needed(job.network.size, 1, 2))
        too_many = count >= most_roots or edges >= _MAX_EDGES
        if too_many or bytes_needed(job.network.size, count, edges) > job.memory:
            raise OverBudgetError
        if status == roots.NEEDS_ROOTS:
            room = min(max(count * 3 // 2, self._expected), most_roots)
            for name in (
                "_ages",
                "_masses",
                "_inflows",
                "_losses",
                "_detours",
                "_queue",
                "_starts",
            ):
                setattr(self, name, _resized(getattr(self, name), room + (name == "_starts")))
            self._slots = np.full(1 << (2 * room).bit_length(), roots.EMPTY, np.int32)
            compiled(roots.index_roots)(self._ages, count, self._slots)
        elif status == roots.NEEDS_EDGES:
            room = min(max(edges * 3 // 2, 3 * len(self._ages)), _MAX_EDGES)
            self._targets = _resized(self._targets, room)
            self._chances = _resized(self._chances, room)
        elif status == roots.NEEDS_RANKS:
            wanted = np.maximum(self._lookup.limits, 2 * self._state.astype(np.int64))
            if 100 * wanted.sum() > job.memory or wanted.max() > MAX_AGE:
                raise OverBudgetError
            self._lookup = job.rule.lookup(wanted.tolist())

    def _walk(self) -> None:
        """Walk from all roots that have not been walked from."""
        while status := compiled(roots.explore)(
            *(*self._shared(), self._state, self._threshold, _EDGES_PER_CALL),
            *(self._masses, self._inflows, self._chances),
        ):
            self._make_room(status)
            done = int(self._cursor[roots.WALKED])
            report("finding states", done / max(self._expected, self._count))

    def _reroute(self, first: int, last: int) -> None:
        """Close the last edges of some roots: on all cores, then the few that need a new root."""
        step = max(_ROOTS_PER_CALL // (1 + self._patience // 500), 1)
        parts = [(start, min(start + step, last)) for start in range(first, last, step)]

        def read_only(part: tuple[int, int]) -> None:
            state = np.ones(len(self._state) + 32, np.int32)[: len(self._state)]  # own cache line
            compiled(roots.reroute)(*self._shared(), state, self._detours, *part, False)

        with StoppablePool(None) as pool:
            for done, _ in enumerate((pool.map if len(parts) > 1 else map)(read_only, parts)):
                report("closing the chain", done / len(parts))
        for part in parts:
            while status := compiled(roots.reroute)(
                *self._shared(), self._state, self._detours, *part, True
            ):
                self._make_room(status)

    def graph(self) -> tuple[Graph, Array]:
        """Build the chain, with the roots in the order walked; also return their first numbers."""
        count = 0
        while count < self._count:
            self._walk()
            first, count = count, self._count
            self._reroute(first, count)
        self._make_room(roots.DONE)
        starts = self._starts[: count + 1].copy()
        order = self._queue[:count, roots.ORDER].copy()
        places = np.empty_like(order)
        places[order] = np.arange(count)
        by_root = (
            self._ages.take(order, axis=0),
            starts,
            self._detours[:count],
            self._losses[:count],
        )
        edges: list[Array] = [
            starts,
            places.take(self._targets[: starts[-1]]),
            self._chances[: starts[-1]],
        ]
        walks = Walks(self._job, self._lookup, self._threshold, self._patience, *by_root)
        return Graph(walks, edges), order
