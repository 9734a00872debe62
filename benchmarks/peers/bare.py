"""The recursion at (0.9, 0.9 / ratio) as a bare loop in many digits, with no bound."""

import math

import mpmath
import pytest

RUNS_PER_DIGIT = 2.5  # about the fewest flat runs that reach the digits


def _mean(p, ratio, digits):
    """Return the total mean age, from each root's mass and its diagonal's closed form."""
    q = p / ratio
    p_bar, q_bar, zero = 1 - p, 1 - q, p * 0
    tried, wait, decay, gain = [zero, zero + 1], 0, zero + 1, p
    slots = ages = mass = total = roots = rows = zero
    for y in range(2, int(RUNS_PER_DIGIT * ratio * digits) + 2):
        if y <= ratio * (wait + 1):
            root = tried[y - 1 - wait]
            tried.append(p_bar * tried[-1] + gain * root)
            roots, rows = roots + root, rows + root * (y - 1 - wait)
            continue
        length, along = slots + decay / p, ages + decay / p * (wait + p_bar / p)
        mass += roots * (length + q / p * slots)
        total += rows * length + roots * (2 * along + q / p * (ages + slots * (1 + 2 * p_bar / p)))
        tried.append(p_bar * tried[-1])
        slots, ages, roots, rows = slots + decay, ages + decay * wait, zero, zero
        wait, decay, gain = wait + 1, decay * q_bar, gain * q_bar
    return float(2 + total / mass)


def _bits(digits):
    return math.ceil(digits * math.log2(10)) + 20


def in_mpmath(digits, ratio=9):
    with mpmath.workprec(_bits(digits)):
        return _mean(mpmath.mpf(9) / 10, ratio, digits)


def in_arb(digits):
    flint = pytest.importorskip("flint", reason="python-flint is not installed")
    with flint.ctx.workprec(_bits(digits)):
        return _mean(flint.arb(9) / 10, 9, digits)
