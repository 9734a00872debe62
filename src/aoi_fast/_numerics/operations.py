"""Sum, product and quotient of nonnegative numbers, for every arithmetic that kernels use.

A wide number is a float64 with an exponent of its own, for values beyond 1e±308. It travels
as a complex128: `real * 2**imag`, with `imag` a multiple of 500 and `real` within 2**±250.
"""

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel, with_wide

WIDE_STEP = 500
_UP, _DOWN = 2.0**WIDE_STEP, 2.0**-WIDE_STEP
_HIGH, _LOW = 2.0 ** (WIDE_STEP // 2), 2.0 ** -(WIDE_STEP // 2)


@kernel
def _balanced(mantissa: float, exponent: float) -> complex:
    if mantissa > _HIGH:
        return complex(mantissa * _DOWN, exponent + WIDE_STEP)
    if 0 < mantissa < _LOW:
        return complex(mantissa * _UP, exponent - WIDE_STEP)
    return complex(mantissa, exponent)


def _wide_add(a: complex, b: complex) -> complex:
    if a.real == 0 or (b.real != 0 and a.imag < b.imag):
        a, b = b, a
    gap = a.imag - b.imag
    scale = 1.0 if gap == 0 else _DOWN if gap == WIDE_STEP else 0.0
    return _balanced(a.real + b.real * scale, a.imag)


def _wide_mul(a: complex, b: complex) -> complex:
    return _balanced(a.real * b.real, a.imag + b.imag)


def _wide_div(a: complex, b: complex) -> complex:
    return _balanced(a.real / b.real, a.imag - b.imag)


@with_wide(_wide_add)
def add(a: Number, b: Number) -> Number:
    return a + b


@with_wide(_wide_mul)
def mul(a: Number, b: Number) -> Number:
    """Multiply; `b` may also be a Python int."""
    return a * b


@with_wide(_wide_div)
def div(a: Number, b: Number) -> Number:
    return a / b


@kernel
def unsigned(index: int) -> int:
    """Mark an index as nonnegative, which spares compiled code the check for wrapping around."""
    return np.uint64(index)  # type: ignore[return-value]


@kernel
def accumulate(sums: Array, line: int, column: int, term: float) -> None:
    """Add to `sums[line, column]`, a float64 sum and its Kahan correction, to keep tiny terms."""
    total = sums[line, column, 0]
    corrected = term + sums[line, column, 1]
    sums[line, column, 0] = total + corrected
    sums[line, column, 1] = corrected - (sums[line, column, 0] - total)
