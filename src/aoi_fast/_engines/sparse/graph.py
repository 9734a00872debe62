"""The chain on the kept roots, and the memory that it takes."""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.lookup import Lookup
from aoi_fast._model.slot import links_of

from .roots import MAX_AGE

NOISE_MARGIN = 3.0  # the norm of the sampled flows overstates their deviation; this adds to that
_EDGE_BYTES = 26  # with spare room, and a copy while they are renumbered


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
    return *links_of(job.network), min(job.truncation or MAX_AGE, MAX_AGE)


def dot(first: Array, second: Array) -> float:
    """Return an inner product without BLAS, whose threads cost more than they gain here."""
    return float(np.einsum("i,i", first, second))


def bytes_needed(agents: int, root_count: float, edge_count: float) -> float:
    """Estimate the peak memory of building and solving a chain."""
    return root_count * (10 * agents + 160) + edge_count * _EDGE_BYTES
