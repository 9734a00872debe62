"""Anderson acceleration of a fixed-point iteration.

SciPy's solver of this name owns the loop and its stopping rule. The engines need to check a
bound or rescale between steps, so this one takes a step at a time.
"""

import numpy as np

from .._kernels import extrapolation
from .._kernels.jit import Array, compiled


class Anderson:
    """Extrapolates from the last few steps of an iteration x → g(x)."""

    def __init__(self, size: int, memory: int) -> None:
        self._history = np.zeros((2, memory + 1, size))
        self._gram = np.zeros((memory, memory))  # newest first
        self._steps = 0

    def restart(self) -> None:
        """Forget the history, after the iteration was changed or disturbed."""
        self._steps = 0

    def step(self, image: Array, residual: Array) -> None:
        """Turn g(x) into the next x, in place, given g(x) - x in any fixed scaling."""
        gram = self._gram
        slot, used = self._steps % (len(gram) + 1), min(self._steps, len(gram))
        self._steps += 1
        products = np.empty((2, used))
        compiled(extrapolation.remember)(image, residual, self._history, slot, used, products)
        gram[1:, 1:] = gram[:-1, :-1].copy()
        gram[0, :used] = gram[:used, 0] = products[0]
        norms = np.sqrt(gram.diagonal()[:used])
        if used and (norms > 0).all():
            system = gram[:used, :used] / np.outer(norms, norms) + 1e-11 * np.eye(used)
            weights = np.linalg.solve(system, products[1] / norms) / norms
            compiled(extrapolation.extrapolate)(image, self._history, slot, weights)
