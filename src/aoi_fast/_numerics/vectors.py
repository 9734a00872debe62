"""Loops over a vector, for use within kernels. Their callers' settings decide how they round."""

from aoi_fast._base.jit import Array, kernel


@kernel
def total(values: Array) -> float:
    found = 0.0
    for index in range(len(values)):
        found += values[index]
    return found


@kernel
def add_multiple(target: Array, factor: float, values: Array) -> None:
    """Add to `target`; `values` may be longer."""
    for index in range(len(target)):
        target[index] += factor * values[index]


@kernel
def scale(values: Array, factor: float) -> None:
    for index in range(len(values)):
        values[index] *= factor


@kernel
def fill(values: Array, value: float) -> None:
    for index in range(len(values)):
        values[index] = value
