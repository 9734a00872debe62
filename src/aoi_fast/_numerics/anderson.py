"""Anderson acceleration of a fixed-point iteration.

SciPy's solver of this name owns the loop and its stopping rule. The engines need to check a
bound or rescale between steps, so this one takes a step at a time. Its vector work is
in kernels: BLAS would start threads, which costs more than it gains at these sizes and makes the
rounding depend on their number.
"""

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel

_RIDGE = 1e-11  # keeps the least-squares system solvable when steps are nearly parallel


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
        entry, used = self._steps % (len(gram) + 1), min(self._steps, len(gram))
        self._steps += 1
        products = np.empty((2, used))
        compiled(_remember)(image, residual, self._history, entry, used, products)
        gram[1:, 1:] = gram[:-1, :-1].copy()
        gram[0, :used] = gram[:used, 0] = products[0]
        norms = np.sqrt(gram.diagonal()[:used])
        if used and (norms > 0).all():
            system = gram[:used, :used] / np.outer(norms, norms) + _RIDGE * np.eye(used)
            weights = np.linalg.solve(system, products[1] / norms) / norms
            compiled(_extrapolate)(image, self._history, entry, weights)


@kernel
def _remember(
    image: Array, residual: Array, history: Array, entry: int, used: int, products: Array
) -> None:
    """Turn `history[:, entry]` from the last step into its difference from this one.

    `history[0]` holds images and `history[1]` residuals. The step itself goes into the next entry.
    `products` gets the inner products of the used differences with the new one and the residual.
    """
    spare = (entry + 1) % history.shape[1]
    for kind, values in enumerate((image, residual)):
        last, following = history[kind, entry], history[kind, spare]
        for index in range(len(values)):
            last[index] = values[index] - last[index]
            following[index] = values[index]
    newest = history[1, entry]
    for back in range(used):
        older = history[1, (entry - back) % history.shape[1]]
        with_newest = with_residual = 0.0
        for index in range(len(residual)):
            with_newest += older[index] * newest[index]
            with_residual += older[index] * residual[index]
        products[0, back], products[1, back] = with_newest, with_residual


@kernel
def _extrapolate(image: Array, history: Array, entry: int, weights: Array) -> None:
    """Subtract the weighted differences, newest first, from `image`."""
    for back in range(len(weights)):
        older = history[0, (entry - back) % history.shape[1]]
        for index in range(len(image)):
            image[index] -= weights[back] * older[index]
