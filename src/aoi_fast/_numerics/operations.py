"""The operations of kernels that run on several number types.

Beside floats and mpmath's numbers, there are `wide` numbers and `pairs`. Only pairs need `load`
and `store`.
"""

from typing import Any

import numpy as np

from aoi_fast._base.jit import Array, Number, compiles_to, operation

from .pairs import (
    LEAST_KEPT,
    Pair,
    pair_add,
    pair_float,
    pair_flushed,
    pair_kept,
    pair_like,
    pair_load,
    pair_mul,
    pair_store,
)
from .wide import wide_add, wide_div, wide_float, wide_kept, wide_mul


@operation(wide=wide_add, paired=pair_add)
def add(a: Number, b: Number) -> Number:
    return a + b


@operation(wide=wide_mul, paired=pair_mul)
def mul(a: Number, b: Number) -> Number:
    """Multiply; except for a pair, `b` may also be a Python int."""
    return a * b


@operation(wide=wide_div)
def div(a: Number, b: Number) -> Number:
    return a / b


@operation(paired=pair_load)
def load(values: Array, index: int) -> Number:
    return values[index]


@operation(paired=pair_store)
def store(values: Array, index: int, value: Number) -> None:
    values[index] = value


@operation(wide=wide_float, paired=pair_float)
def as_float(a: Number) -> float:
    return float(a)


@operation(paired=pair_like)
def like(sample: Number, value: float) -> Number:
    """Return a float as an operand for numbers of the sample's kind."""
    return value


@operation(paired=pair_kept)
def narrowed(sample: Number, pair: Pair) -> Number:
    """Return a pair as an operand for floats, which rounds it once, or for pairs."""
    return pair[0]


@operation(wide=wide_kept, paired=pair_flushed)
def flushed(a: Number) -> Number:
    """Set a nonnegative number to 0 before it is subnormal, where it is slow and never ends."""
    return a if a > LEAST_KEPT else 0.0


def _as_unsigned(index: int) -> Any:
    return np.uint64(index)


@compiles_to(_as_unsigned)
def unsigned(index: int) -> int:
    """Mark an index as nonnegative, which spares compiled code the check for wrapping around."""
    return index
