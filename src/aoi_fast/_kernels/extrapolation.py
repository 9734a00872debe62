"""The vector work of Anderson acceleration.

These are single passes over memory. BLAS would start threads, which costs more than it gains at
these sizes and makes the rounding depend on their number.
"""

from .jit import Array, kernel


@kernel
def remember(
    image: Array, residual: Array, history: Array, slot: int, used: int, products: Array
) -> None:
    """Turn `history[:, slot]` from the last step into its difference from this one.

    `history[0]` holds images and `history[1]` residuals. The step itself goes into the next slot.
    `products` gets the inner products of the used differences with the new one and the residual.
    """
    spare = (slot + 1) % history.shape[1]
    for kind, values in enumerate((image, residual)):
        last, following = history[kind, slot], history[kind, spare]
        for index in range(len(values)):
            last[index] = values[index] - last[index]
            following[index] = values[index]
    newest = history[1, slot]
    for back in range(used):
        older = history[1, (slot - back) % history.shape[1]]
        with_newest = with_residual = 0.0
        for index in range(len(residual)):
            with_newest += older[index] * newest[index]
            with_residual += older[index] * residual[index]
        products[0, back], products[1, back] = with_newest, with_residual


@kernel
def extrapolate(image: Array, history: Array, slot: int, weights: Array) -> None:
    """Subtract the weighted differences, newest first, from `image`."""
    for back in range(len(weights)):
        older = history[0, (slot - back) % history.shape[1]]
        for index in range(len(image)):
            image[index] -= weights[back] * older[index]
