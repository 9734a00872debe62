"""Build the chain on the roots that matter for a threshold, within the memory budget."""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import LimitError
from ..._kernels import roots
from ..._kernels.jit import Array, compiled
from ..._policies.base import Lookup
from ..._progress import report
from ..protocol import Job

MAX_AGE = 1 << 30
NOISE_MARGIN = 3.0  # the norm of the sampled flows overstates their deviation; this adds to that
_EDGE_BYTES = 26  # they are copied once
_EDGES_PER_CALL = 1 << 21
_MAX_EDGES = (1 << 31) - 1


class OverBudgetError(LimitError):
    """The states do not fit the budget. Callers add what the user could do about it."""


class Walks(NamedTuple):
    """The roots, of which the first is the start, and what is needed to walk from them again."""

    job: Job
    lookup: Lookup
    threshold: float
    patience: int
    ages: Array
    starts: Array
    detours: Array
    losses: Array

    def rerouted(self, masses: Array, values: Array | float = 1.0) -> tuple[float, float]:
        """Weigh the rerouted flows; return the sum of the biased ones, and the norm of them all."""
        with np.errstate(all="ignore"):
            flows = masses * self.losses * values
            largest = float(flows.max()) or 1.0
            biased = float(flows.sum(where=self.detours == self.patience))
            flows /= largest  # so that the squares stay in range
        return biased, largest * math.sqrt(dot(flows, flows))

    def unsure(self, masses: Array, values: Array | float = 1.0) -> float:
        """Return the size of the error that the rerouted flows stand for."""
        biased, norm = self.rerouted(masses, values)
        return biased + NOISE_MARGIN * norm * (self.patience > 0)


class Graph(NamedTuple):
    """The walks, with their edges in compressed rows."""

    walks: Walks
    edges: list[Array]  # starts, targets and chances


def link_arrays(job: Job) -> tuple[Array, Array, int]:
    """Return the success and failure probabilities, and the cap on the ages, for the kernels."""
    success = np.array([float(p) for p in job.network.p])
    failure = np.array([float(1 - p) for p in job.network.p])
    return success, failure, min(job.truncation or MAX_AGE, MAX_AGE)


def dot(first: Array, second: Array) -> float:
    """Return an inner product without BLAS, whose threads cost more than they gain here."""
    return float(np.einsum("i,i", first, second))


def bytes_needed(agents: int, root_count: float, edge_count: float) -> float:
    """Estimate the peak memory of building and solving a chain."""
    return root_count * (10 * agents + 160) + edge_count * _EDGE_BYTES


def _resized(array: Array, length: int) -> Array:
    larger = np.zeros((length, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def build_graph(
    job: Job, known: Array, masses: Array, threshold: float, patience: int, growth: float
) -> Graph:
    """Extend the `known` roots, with the given masses, to about `growth` times as many."""
    agents, count = job.network.size, len(known)
    lookup = job.policy._lookup((known.max(axis=0) * 3 // 2 + 32).tolist())
    most_roots = int(job.memory / bytes_needed(agents, 1, 2))

    ages, inflows, losses, starts = known, np.zeros(0), np.zeros(0), np.zeros(1, np.int32)
    slots = targets = detours = np.zeros(0, np.int32)
    chances = np.zeros(0)
    cursor = np.array([0, count])
    state, landing = np.ones(agents, np.int32), np.ones(agents, np.int32)
    expected = int(count * growth) + 1000
    status = roots.NEEDS_ROOTS
    while status != roots.DONE:
        count, edge_count = int(cursor[roots.ROOTS]), int(starts[cursor[roots.NEXT_ROOT]])
        if status == roots.NEEDS_EDGES:
            edge_count = len(targets)
        too_many = count >= most_roots or edge_count >= _MAX_EDGES
        if too_many or bytes_needed(agents, count, edge_count) > job.memory:
            raise OverBudgetError
        if status == roots.NEEDS_ROOTS:
            room = min(max(count * 3 // 2, expected), most_roots)
            ages, masses, inflows, losses, detours = (
                _resized(array, room) for array in (ages, masses, inflows, losses, detours)
            )
            starts = _resized(starts, room + 1)
            slots = np.full(1 << (2 * room).bit_length(), roots.EMPTY, np.int32)
            compiled(roots.index_roots)(ages, count, slots)
        elif status == roots.NEEDS_EDGES:
            room = min(max(edge_count * 3 // 2, 3 * len(ages)), _MAX_EDGES)
            targets, chances = _resized(targets, room), _resized(chances, room)
        elif status == roots.NEEDS_RANKS:
            wanted = np.maximum(lookup.limits, 2 * landing.astype(np.int64))
            if 100 * wanted.sum() > job.memory or wanted.max() > MAX_AGE:
                raise OverBudgetError
            lookup = job.policy._lookup(wanted.tolist())
        status = compiled(roots.explore)(
            *lookup,
            *link_arrays(job),
            *(threshold, patience, _EDGES_PER_CALL, cursor),
            *(
                ages,
                slots,
                masses,
                inflows,
                losses,
                detours,
                starts,
                targets,
                chances,
                state,
                landing,
            ),
        )
        report("finding states", int(cursor[roots.NEXT_ROOT]) / max(expected, count))
    count = int(cursor[roots.ROOTS])
    starts = starts[: count + 1].copy()
    by_root = ages[:count].copy(), starts, detours[:count], losses[:count]
    edges: list[Array] = [starts, targets[: starts[-1]], chances[: starts[-1]]]
    return Graph(Walks(job, lookup, threshold, patience, *by_root), edges)
