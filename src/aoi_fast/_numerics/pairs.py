"""Double-double numbers: an unevaluated sum high + low of two floats, with |low| ≤ u·|high|.

One travels as a tuple, and is stored as a record. Knuth's sum and Dekker's product of the high
parts are exact. What is left is at most 3u of the operands' size, and is rounded up to four
times, so a sum is off by less than 16u²·(|a| + |b|) and a product by less than 16u²·|a·b|.
"""

from typing import TypeAlias

import numpy as np

from aoi_fast._base.jit import Array, compiles_to, fused_multiply_add, kernel

Pair: TypeAlias = tuple[float, float]
PAIR_DTYPE = np.dtype([("high", np.float64), ("low", np.float64)], align=True)
PAIR_ROUNDING = 2.0**-102  # 16u²
LEAST_KEPT = 1e-305
_SPLITTER = 2.0**27 + 1


@kernel
def exact_sum(a: float, b: float) -> Pair:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@kernel
def _halves(a: float) -> Pair:
    scaled = _SPLITTER * a
    upper = scaled - (scaled - a)
    return upper, a - upper


def _fused_product(a: float, b: float) -> Pair:
    high = a * b
    return high, fused_multiply_add(a, b, -high)


@compiles_to(_fused_product)
def exact_product(a: float, b: float) -> Pair:
    """Return a product and its error. Machine code gets the same two floats in two steps."""
    high = a * b
    (a_upper, a_lower), (b_upper, b_lower) = _halves(a), _halves(b)
    error = ((a_upper * b_upper - high) + a_upper * b_lower + a_lower * b_upper) + a_lower * b_lower
    return high, error


@kernel
def tidied(high: float, rest: float) -> Pair:
    """Return a sum as a pair. That is exact, as the rest is the smaller."""
    total = high + rest
    return total, rest - (total - high)


def pair_add(a: Pair, b: Pair) -> Pair:
    high, error = exact_sum(a[0], b[0])
    return exact_sum(high, error + (a[1] + b[1]))


def pair_mul(a: Pair, b: Pair) -> Pair:
    high, error = exact_product(a[0], b[0])
    return tidied(high, error + (a[0] * b[1] + a[1] * b[0]))


def pair_load(values: Array, index: int) -> Pair:
    return values[index]["high"], values[index]["low"]


def pair_store(values: Array, index: int, value: Pair) -> None:
    values[index]["high"], values[index]["low"] = value


def pair_float(a: Pair) -> float:
    return a[0]


def pair_like(sample: Pair, value: float) -> Pair:
    return float(value), 0.0


def pair_kept(sample: Pair, pair: Pair) -> Pair:
    return pair


def pair_flushed(a: Pair) -> Pair:
    return a if a[0] > LEAST_KEPT else (0.0, 0.0)
