"""E[f] for a closed form: list the states down to some probability, and go deeper if need be."""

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
from aoi_fast._engines.shells import DEEPEST, ShellSum
from aoi_fast._numerics.arithmetic import FASTEST_RATE

from .law import Component, JointLaw, require_small

_MOST_AGENTS, _MOST_COMPONENTS = 100, 10_000
_AGES_PER_BATCH = 1 << 19
_BUDGETS = 1e7, 1e8, 5e8, 4e9  # of ages that a sum visits
_GOAL, _QUIET = 1e-14, 1e-9  # a less accurate result gets a warning
_ACCURACIES = [_GOAL * 10**k for k in range(13)] + [0.05]
_HOPELESS_MASS = 0.01  # if a quick sum has seen less, so would the longest
_DEPTHS = np.arange(1, 4 * DEEPEST + 1) / 4


def _counts(component: Component, rooms: Array, known: list[Array]) -> Iterator[list[Array]]:
    """Yield all counts that go on from `known` and fit into the rooms."""
    if len(known) == len(component.rates):
        yield known
        return
    rate = min(component.rates[len(known)], FASTEST_RATE)
    lengths = np.minimum(rooms // rate + 1, component.most).astype(np.int64)
    ends, batch = lengths.cumsum(), _AGES_PER_BATCH // len(component.rates)
    for start in range(0, ends[-1], batch):
        numbers = np.arange(start, min(start + batch, ends[-1]))
        owners = ends.searchsorted(numbers, "right")
        counts = numbers - ends[owners] + lengths[owners]
        left = np.maximum(rooms[owners] - rate * counts, 0)
        yield from _counts(component, left, [*(column[owners] for column in known), counts])


def _size(component: Component, depth: float) -> float:
    """Estimate the states down to exp(-depth), by the volume of their simplex."""
    room = depth + component.log_mass
    rates = [rate for rate in component.rates if rate <= room]
    logs = (math.log((room + sum(rates) / 2) / rate) for rate in rates)
    size = math.exp(min(sum(logs) - math.lgamma(len(rates) + 1), DEEPEST))
    return min(size, component.most) * (room >= 0)


class _Sum(ShellSum):
    """The sum down to a depth, with the mass that it has seen."""

    def __init__(
        self, f: Callable[..., Any], parts: list[Component], depth: float, job: Job
    ) -> None:
        self.mass = 0.0
        super().__init__(f, self._states(parts, depth), depth, job.network)

    def _states(self, parts: list[Component], depth: float) -> Iterator[tuple[list[Array], Array]]:
        for part in parts:
            rooms = np.array([depth + part.log_mass])
            for counts in _counts(part, rooms, []) if rooms[0] >= 0 else ():
                spent = sum(
                    np.minimum(rate, FASTEST_RATE) * k
                    for rate, k in zip(part.rates, counts, strict=True)
                )
                probabilities = np.exp(part.log_mass - spent)
                self.mass += float(probabilities.sum())
                report("summing over states", min(self.mass, 1))
                yield part.ages(counts), probabilities

    def accuracy(self) -> float:
        """Estimate the relative error."""
        left_out = 1 - self.mass - _QUIET / 1000  # less the rounding of that mass
        return next(
            (tol for tol in _ACCURACIES if left_out <= tol and self.has_converged(tol)), 1.0
        )


def expectation(job: Job, law: JointLaw, f: Callable[..., Any], enough: float) -> float:
    """Return E[f]. Where all digits would take too long, a relative error of `enough` will do."""
    require_small(job.network, _MOST_AGENTS)
    parts = list(itertools.islice(law.components(), _MOST_COMPONENTS + 1))
    if len(parts) > _MOST_COMPONENTS:
        raise LimitError(
            f"expect takes schedules of up to {_MOST_COMPONENTS:,} slots; use simulate"
        )

    def ages(depth: float) -> float:
        return job.network.size * sum(_size(part, depth) for part in parts)

    for budget in _BUDGETS:
        depth = float(_DEPTHS[max(bisect.bisect(_DEPTHS, budget, key=ages) - 1, 0)])
        total = _Sum(f, parts, depth, job)
        accuracy, is_last = total.accuracy(), depth == DEEPEST or budget == _BUDGETS[-1]
        if job.truncation is not None and depth == DEEPEST:
            return total.whole()
        is_done = accuracy <= _GOAL or budget >= _BUDGETS[1 + (accuracy > _QUIET)]
        if is_done and accuracy <= enough and total.size > 0:
            break
        if is_last or total.mass < _HOPELESS_MASS:
            break
    if accuracy <= enough and (total.size > 0 or depth == DEEPEST):
        if accuracy > _QUIET:
            message = (
                f"E[f] has an estimated relative error of {accuracy:.0e}, as its states are many"
            )
            warn(message)
        return total.value
    if total.mass < 1 - enough:
        raise LimitError(
            f"expect cannot visit enough states of these {job.network.size} agents: those within "
            f"reach miss a probability of {1 - total.mass:.1g}; use moment, tail or simulate"
        )
    raise total.failure()
