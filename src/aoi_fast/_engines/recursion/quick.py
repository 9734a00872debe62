"""The mean under a gentle named rule, in one compiled call that recurses, sums and bounds.

It needs no plan, as it stops after the first band at which the bound on the rest is small enough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.named import INT64_SAFE, NamedRule, first_age_at
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK
from aoi_fast._numerics.operations import unsigned

from .bands import Run, by_rows, step_up
from .bounds import (
    HARDWARE_UNDERFLOW,
    ROUNDINGS_PER_ROW,
    band_roundings,
    left_out_of_bands,
    relative_to_truth,
)
from .tuning import QUICK_ACCURACY

# What a call carries on. The sums over the bands are Z, Σ f·(x − 1) and Σ f·(y − 1), and the same
# times each band's roundings. The others are q̄^L, and Σ q̄^t and Σ t·q̄^t over t < L.
(
    _ROW, _WAIT, _BANDS, _DECAY, _WAITED, _WAITED_AGES,
    _MASS, _SUM_X, _SUM_Y, _MASS_ROUNDINGS, _COST_ROUNDINGS,
) = range(11)  # fmt: skip
_CARRIED = 16  # numbers before the ring
DONE, _PAUSED, _NEEDS_ROOM, _DECLINES = range(4)
_FIRST_RING = 512
_FIRST_ROWS, _ROWS_PER_CALL = 50_000, 1 << 24
_MOST_STEPS = 24  # of the curve between two bands; nearly equal links round less by segments
_LONGEST_BAND = 1 << 14  # rows after which the bound is checked, even within a flat run


class QuickMean(NamedTuple):
    """The total, the means of X and Y, the relative errors, and the last row."""

    total: float
    x: float
    y: float
    truncation_error: float
    error_bound: float
    rows: int


def quick_mean(
    job: Job, rule: NamedRule, slow: int, may_go_on: Callable[[], bool]
) -> QuickMean | None:
    """Return the mean; None for large integers, nearly equal links, or a run that may not go on."""
    x_terms, y_terms = rule.terms[1 - slow], rule.terms[slow]
    if x_terms[0] + x_terms[1] >= INT64_SAFE:
        return None
    links, weights = job.network.p, job.network.weights
    (p, x_bottom), (q, y_bottom) = (
        links[1 - slow].as_integer_ratio(),
        links[slow].as_integer_ratio(),
    )
    x_weight, y_weight = weights[1 - slow].as_integer_ratio(), weights[slow].as_integer_ratio()
    arguments = (
        (*x_terms, *y_terms, slow),
        (p / x_bottom, (x_bottom - p) / x_bottom, q / y_bottom, (y_bottom - q) / y_bottom),
        (x_weight[0] / x_weight[1], y_weight[0] / y_weight[1]),
    )
    work, advance = np.empty(_CARRIED + _FIRST_RING), compiled(_advance)
    status, found = advance(*arguments, work, 0, _FIRST_ROWS)
    if status == _DECLINES or (status != DONE and not may_go_on()):
        return None
    while status in (_PAUSED, _NEEDS_ROOM):
        row = int(work[_ROW])
        if status == _NEEDS_ROOM:  # in a ring of twice the length, each row is in one of two places
            work = np.concatenate([work, work[_CARRIED:]])
        report("recursion", math.log(min(max(found[3], ROUNDING), 1)) / math.log(ROUNDING))
        status, found = advance(*arguments, work, row, row + _ROWS_PER_CALL)
    return QuickMean(*found) if status == DONE else None


@kernel
def _advance(
    rule: tuple[int, int, int, int, int],
    links: tuple[float, float, float, float],
    weights: tuple[float, float],
    work: Array,
    row: int,
    last_row: int,
) -> tuple[int, tuple[float, float, float, float, float, int]]:
    """Go on from `row`, at first 0, until the mean is known or there is a reason to stop."""
    p, p_bar, _, q_bar = links
    ring, status, escaped = work[_CARRIED:], _PAUSED, 1.0
    if row == 0:
        work[:_CARRIED] = 0
        row, ring[1], work[_DECAY] = 1, 1.0, 1.0  # t(1) = 1: one success of Y
    wait, steps, promising = int(work[_WAIT]), 0, QUICK_ACCURACY
    while status == _PAUSED and row < last_row:
        if wait + 3 > len(ring):
            status = _NEEDS_ROOM
            break
        if steps > _MOST_STEPS or (rule[0] * (wait + 2.0) + rule[1]) * (wait + 2.0) >= INT64_SAFE:
            status = _DECLINES
            break
        # y'(L + 1), the first row in which Y is served at x = L + 1; the first agent wins ties.
        level = (rule[0] * (wait + 1) + rule[1]) * (wait + 1) + rule[4]
        run_end = max(first_age_at(rule[2], rule[3], level), wait + 2) - 1
        run = Run(row, min(run_end - row, _LONGEST_BAND), wait)
        if run.length:
            sums = by_rows(ring, run, p_bar, p * work[_DECAY], 0.0, None)
            row, steps = row + run.length, 0
            _add_band(work, links, weights, run, sums)
        tried = ring[row & (len(ring) - 1)]
        if wait and work[_BANDS] and tried <= promising:
            escaped = _escaped(ring, row, wait, p)
            truncation = _errors(work, links, weights, (row, wait), escaped)[1]
            if truncation <= QUICK_ACCURACY:
                status = DONE
                break
            promising = tried * QUICK_ACCURACY / truncation  # the bound falls about as t does
        if row == run_end:
            step_up(ring, row, p_bar)
            work[_WAITED] += work[_DECAY]
            work[_WAITED_AGES] += wait * work[_DECAY]
            work[_DECAY] *= q_bar
            row, wait, steps = row + 1, wait + 1, steps + 1
    work[_ROW], work[_WAIT] = row, wait
    if status != DONE:  # t(y) shows the progress
        return status, (0.0, 0.0, 0.0, ring[row & (len(ring) - 1)], 0.0, row)
    total, truncation, bound = _errors(work, links, weights, (row, wait), escaped)
    x, y = 1 + work[_SUM_X] / work[_MASS], 1 + work[_SUM_Y] / work[_MASS]
    return status, (total, x, y, truncation, bound, row)


@kernel
def _add_band(
    work: Array,
    links: tuple[float, float, float, float],
    weights: tuple[float, float],
    run: Run,
    sums: tuple[float, float],
) -> None:
    """Add a band's diagonals, and those of the lump to which Y's successes on them lead."""
    p, p_bar, q, _ = links
    roots, waited, waited_ages = p * sums[0], work[_WAITED], work[_WAITED_AGES]
    # X is served for 1/p slots, in which the ages are on average p̄/p higher than in the first.
    served, later = work[_DECAY] / p, p_bar / p
    length, ages = waited + served, waited_ages + served * (run.wait + later)
    lump = q / p  # for each slot of the wait
    mass = roots * (length + lump * waited)
    sum_x = roots * (ages + lump * (waited_ages + waited * (1 + later)))
    sum_y = p * sums[1] * length + roots * (ages + lump * waited * later)
    work[_BANDS] += 1
    rows = ROUNDINGS_PER_ROW * (run.row + run.length - run.wait) + run.length
    roundings = rows + band_roundings(run.wait, 1)
    cost = weights[0] * (mass + sum_x) + weights[1] * (mass + sum_y)
    work[_MASS] += mass
    work[_SUM_X] += sum_x
    work[_SUM_Y] += sum_y
    work[_MASS_ROUNDINGS] += roundings * mass
    work[_COST_ROUNDINGS] += roundings * cost


@kernel
def _escaped(ring: Array, row: int, wait: int, p: float) -> float:
    """Return the mass of the roots that have not joined, and that on which X is still served."""
    mask, waiting = len(ring) - 1, 0.0
    for back in range(1, wait + 1):
        waiting += ring[unsigned((row - back) & mask)]
    return ring[row & mask] + p * waiting


@kernel
def _errors(
    work: Array,
    links: tuple[float, float, float, float],
    weights: tuple[float, float],
    end: tuple[int, int],
    escaped: float,
) -> tuple[float, float, float]:
    """Return the total, and the bounds on its truncation and on all its error (Theorems 5, 9)."""
    mass, least = work[_MASS], weights[0] + weights[1]
    total = least + (weights[0] * work[_SUM_X] + weights[1] * work[_SUM_Y]) / mass
    missing = least * left_out_of_bands(
        end[0], end[1], links[0], links[2], escaped + HARDWARE_UNDERFLOW, 1
    )
    roundings = (
        total * work[_MASS_ROUNDINGS] + work[_COST_ROUNDINGS] + 2 * work[_BANDS] * total * mass
    )
    error = SLACK * (missing + ROUNDING * roundings) / mass
    return total, missing / (mass * total), relative_to_truth(error, total, least)
