"""Wide numbers: nonnegative float64 digits with an exponent of their own, for values past 1e±308.

One travels as a complex128: `real * 2**imag`, with `imag` a multiple of 500 and `real` within
2**±250.
"""

import math

import numpy as np

from aoi_fast._base.jit import Array, kernel

WIDE_STEP = 500
_UP, _DOWN = 2.0**WIDE_STEP, 2.0**-WIDE_STEP
_HIGH, _LOW = 2.0 ** (WIDE_STEP // 2), 2.0 ** -(WIDE_STEP // 2)
_LOG_NOTHING = -1e18  # a smaller logarithm stands for 0, as no exponent could be that exact


@kernel
def _balanced(mantissa: float, exponent: float) -> complex:
    if mantissa > _HIGH:
        return complex(mantissa * _DOWN, exponent + WIDE_STEP)
    if 0 < mantissa < _LOW:
        return complex(mantissa * _UP, exponent - WIDE_STEP)
    return complex(mantissa, exponent)


def wide_add(a: complex, b: complex) -> complex:
    if a.real == 0 or (b.real != 0 and a.imag < b.imag):
        a, b = b, a
    gap = a.imag - b.imag
    scale = 1.0 if gap == 0 else _DOWN if gap == WIDE_STEP else 0.0
    return _balanced(a.real + b.real * scale, a.imag)


def wide_mul(a: complex, b: complex) -> complex:
    return _balanced(a.real * b.real, a.imag + b.imag)


def wide_div(a: complex, b: complex) -> complex:
    return _balanced(a.real / b.real, a.imag - b.imag)


def wide_float(a: complex) -> float:
    return a.real * 2.0**a.imag


def wide_kept(a: complex) -> complex:
    return a


def logs_of(values: Array) -> Array:
    """Return the natural logarithms of wide numbers or floats; that of 0 is −inf."""
    with np.errstate(divide="ignore"):
        return np.log(values.real) + math.log(2) * values.imag


def wide_exp(logs: Array) -> Array:
    """Return the wide numbers that have these natural logarithms."""
    is_positive = logs > _LOG_NOTHING
    logs = np.where(is_positive, logs, 0)
    exponents = np.round(logs / (WIDE_STEP * math.log(2))) * WIDE_STEP
    return np.exp(logs - exponents * math.log(2)) * is_positive + 1j * exponents
