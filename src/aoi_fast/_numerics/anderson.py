"""Anderson acceleration of a fixed-point iteration.

SciPy's solver of this name owns the loop and its stopping rule. The engines need to check a
bound or rescale between steps, so this one takes a step at a time. It is one kernel: BLAS would
start threads, which costs more than it gains at these sizes and makes the rounding depend on
their number.
"""

import math
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel, reordering

_RIDGE = 1e-12  # keeps the least-squares system solvable when steps are nearly parallel
_BLOCK = 2048  # entries that stay in the cache while the history is read
_IMAGES, _RESIDUALS = 0, 1


class Anderson:
    """Extrapolates from the last few steps of an iteration x → g(x)."""

    def __init__(self, size: int, memory: int, dtype: Any = np.float64) -> None:
        self._history = np.empty((2, memory + 1, size), dtype)
        self._gram = np.zeros((memory + 1, memory + 1))
        self._system = np.empty((memory, memory + 1))
        self._steps = 0

    def restart(self) -> None:
        """Forget the history, after the iteration was changed or disturbed."""
        self._steps = 0

    def step(self, image: Array, residual: Array) -> None:
        """Turn g(x) into the next x, in place, given g(x) - x in any fixed scaling."""
        compiled(_step)(image, residual, self._history, self._gram, self._system, self._steps)
        self._steps += 1


@reordering
@kernel
def _step(
    image: Array, residual: Array, history: Array, gram: Array, system: Array, steps: int
) -> None:
    """The history is a ring of differences between steps, followed by the last step itself."""
    ring = history.shape[1]
    newest, spare, used = steps % ring, (steps + 1) % ring, min(steps, ring - 1)
    for back in range(used):
        gram[newest, (newest - back) % ring] = system[back, used] = 0.0
    for start in range(0, len(image), _BLOCK):
        part = slice(start, start + _BLOCK)
        _differ(image[part], history[_IMAGES, newest, part], history[_IMAGES, spare, part])
        latest = history[_RESIDUALS, newest, part]
        _differ(residual[part], latest, history[_RESIDUALS, spare, part])
        for back in range(used):
            entry = (newest - back) % ring
            products = _products(history[_RESIDUALS, entry, part], latest, residual[part])
            gram[newest, entry] += products[0]
            system[back, used] += products[1]
    for back in range(used):
        gram[(newest - back) % ring, newest] = gram[newest, (newest - back) % ring]
    for line in range(used):
        for column in range(used):
            system[line, column] = gram[(newest - line) % ring, (newest - column) % ring]
        system[line, line] *= 1 + _RIDGE
    if not _solve(system, used):
        return
    for start in range(0, len(image), _BLOCK):
        target = image[start : start + _BLOCK]
        for back in range(used):
            older = history[_IMAGES, (newest - back) % ring, start : start + _BLOCK]
            weight = system[back, used]
            for index in range(len(target)):
                target[index] -= weight * older[index]


@kernel
def _differ(values: Array, last: Array, following: Array) -> None:
    for index in range(len(values)):
        last[index] = values[index] - last[index]
        following[index] = values[index]


@kernel
def _products(values: Array, first: Array, second: Array) -> tuple[float, float]:
    with_first = with_second = 0.0
    for index in range(len(values)):
        value = np.float64(values[index])
        with_first += value * first[index]
        with_second += value * second[index]
    return with_first, with_second


@kernel
def _solve(system: Array, size: int) -> bool:
    """Solve a positive definite system, whose right side is column `size`; False if singular."""
    for pivot in range(size):
        if not 0 < system[pivot, pivot] < math.inf:
            return False
        for line in range(size):
            factor = (line != pivot) * system[line, pivot] / system[pivot, pivot]
            for column in range(pivot, size + 1):
                system[line, column] -= factor * system[pivot, column]
    for line in range(size):
        system[line, size] /= system[line, line]
    return True
