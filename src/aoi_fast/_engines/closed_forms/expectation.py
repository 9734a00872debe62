"""E[f] for a closed form: list the states down to some probability, and go deeper if need be.

The states of a `Component` with a probability of exp(-depth) or more are the counts k in the
simplex Σ rate_j·k_j ≤ depth + log_mass. The right side is their *room*.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.progress import report
from aoi_fast._base.surroundings import warn
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.refining import least_accuracy, tolerance_of
from aoi_fast._engines.shells import DEEPEST, ShellSum
from aoi_fast._numerics.arithmetic import FASTEST_RATE

from .law import Component, JointLaw, require_small

_MOST_AGENTS = 100  # with more, only links that all but never fail leave few enough states
_MOST_COMPONENTS = 10_000  # each costs some calls of NumPy, however few its states
_AGES_PER_BATCH = 1 << 19  # which stays within the cache

# Relative errors
_GOAL = 1e-14
_FEW_AGENTS = 1e-12  # will do with one or two agents, as with their recursion
_QUIET = 1e-9  # a larger one gets a warning
_ACCURACIES = [_GOAL * 10**k for k in range(13)] + [0.05]
_MASS_ROUNDING = 1e-12

# Each attempt: the ages that it may visit, and the error at which no dearer one is made
_ATTEMPTS = (1e7, _GOAL), (1e8, _QUIET), (5e8, 1.0), (4e9, 1.0)
_HOPELESS_MASS = 0.01  # if a quick sum has seen less, so would the longest
_DEPTHS = np.arange(1, 4 * DEEPEST + 1) / 4


def _counts(part: Component, rooms: Array, known: list[Array]) -> Iterator[list[Array]]:
    """Yield batches of all counts that go on from the first ones, given the room that each left."""
    if len(known) == len(part.rates):
        yield known
        return
    rate = min(part.rates[len(known)], FASTEST_RATE)
    lengths = np.minimum(rooms // rate + 1, part.most).astype(np.int64)
    ends = lengths.cumsum()
    batch = _AGES_PER_BATCH // len(part.rates)
    for start in range(0, ends[-1], batch):
        numbers = np.arange(start, min(start + batch, ends[-1]))
        owners = ends.searchsorted(numbers, "right")
        counts = numbers - ends[owners] + lengths[owners]
        left = np.maximum(rooms[owners] - rate * counts, 0)
        yield from _counts(part, left, [*(column[owners] for column in known), counts])


def _states(parts: list[Component], depth: float) -> Iterator[tuple[list[Array], Array]]:
    """Yield batches of ages and their probabilities."""
    seen = 0.0
    for part in parts:
        room = depth + part.log_mass
        rates = np.minimum(part.rates, FASTEST_RATE)
        for counts in _counts(part, np.array([room]), []) if room >= 0 else ():
            spent = sum(rate * count for rate, count in zip(rates, counts, strict=True))
            probabilities = np.exp(part.log_mass - spent)
            seen += float(probabilities.sum())
            report("summing over states", min(seen, 1))
            yield part.ages(counts), probabilities


def _size(part: Component, depth: float) -> float:
    """Estimate the states down to exp(-depth), by the volume of their simplex."""
    room = depth + part.log_mass
    if room < 0:
        return 0
    rates = [rate for rate in part.rates if rate <= room]
    logs = (math.log((room + sum(rates) / 2) / rate) for rate in rates)
    return min(math.exp(min(sum(logs) - math.lgamma(len(rates) + 1), DEEPEST)), part.most)


def _accuracy(total: ShellSum) -> float:
    """Estimate the relative error, from the mass that was left out and from the last shells."""
    left_out = 1 - total.mass - _MASS_ROUNDING
    return next((tol for tol in _ACCURACIES if left_out <= tol and total.has_converged(tol)), 1.0)


def expectation(job: Job, law: JointLaw, f: Callable[..., Any]) -> float:
    """Return E[f]. Where all digits would take too long, those of any other engine will do."""
    agents = job.network.size
    require_small(job.network, _MOST_AGENTS)
    parts = list(itertools.islice(law.components(), _MOST_COMPONENTS + 1))
    if len(parts) > _MOST_COMPONENTS:
        raise LimitError(
            f"expect takes schedules of up to {_MOST_COMPONENTS:,} slots; use simulate"
        )
    enough = _FEW_AGENTS if agents <= 2 else least_accuracy(tolerance_of(job._replace(tol=None)))

    def ages(depth: float) -> float:
        return agents * sum(_size(part, depth) for part in parts)

    for budget, aim in _ATTEMPTS:
        depth = float(_DEPTHS[max(bisect.bisect(_DEPTHS, budget, key=ages) - 1, 0)])
        total = ShellSum(f, _states(parts, depth), depth, job.network)
        if job.truncation is not None and depth == DEEPEST:
            return total.whole()
        accuracy = _accuracy(total)
        # An f that is 0 so far may begin further out.
        will_do = accuracy <= enough and (total.size > 0 or depth == DEEPEST)
        if (will_do and accuracy <= aim) or depth == DEEPEST or total.mass < _HOPELESS_MASS:
            break
    if will_do:
        if accuracy > _QUIET:
            warn(f"E[f] has an estimated relative error of {accuracy:.0e}, as its states are many")
        return total.value
    if total.mass < 1 - enough:
        raise LimitError(
            f"expect cannot visit enough states of these {agents} agents: those within "
            f"reach miss a probability of {1 - total.mass:.1g}; use moment, tail or simulate"
        )
    raise total.failure()
