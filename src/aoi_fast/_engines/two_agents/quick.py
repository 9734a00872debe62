"""The mean under a gentle named rule, in one compiled call that recurses, sums and bounds.

It needs no plan, as it stops after the first band at which the bound on the rest is small enough.
What runs from band to band is kept in pairs of floats, so that only the rows add up roundings.
With a weak link the early rows, which hold most of the mass, are in pairs too.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.named import INT64_SAFE, NamedRule, first_age_at
from aoi_fast._numerics.arithmetic import PAIR, ROUNDING, SLACK
from aoi_fast._numerics.operations import add, as_float, like, load, mul, narrowed, store, unsigned
from aoi_fast._numerics.pairs import Pair

from .bands import Run, by_rows, step_up
from .bounds import (
    HARDWARE_UNDERFLOW,
    ROUNDINGS_PER_ROW,
    band_roundings,
    left_out_of_bands,
    relative_to_truth,
)
from .tuning import CUT_DECAY, PAIRED_LINK, PAIRED_MASS, QUICK_ACCURACY

# What a call carries on. The rows are in floats after _LAST_PAIRED, and _CUT is the mass that a cut
# wait has let escape. The roundings are summed over the bands, weighted by mass and by cost.
# The bound is next checked once t is at most _PROMISING.
_ROW, _WAIT, _LAST_PAIRED, _CUT, _MASS_ROUNDINGS, _COST_ROUNDINGS, _PROMISING = range(7)
# These are pairs: q̄^L, Σ q̄^t and Σ t·q̄^t over t < L, and Z, Σ f·(x − 1) and Σ f·(y − 1).
_DECAY, _WAITED, _WAITED_AGES, _MASS, _SUM_X, _SUM_Y = range(7, 19, 2)
CARRIED = 19
DONE, _PAUSED, _NEEDS_ROOM, _DECLINES = range(4)
_FIRST_RING = 1024
_FIRST_ROWS, _ROWS_PER_CALL = 50_000, 1 << 24
_LONGEST_BAND = 1 << 14  # rows after which the bound is checked, even within a flat run

Found = tuple[float, float, float, float, float, int]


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
    """Return the mean; None for large integers, or for a long pass that may not go on."""
    x_terms, y_terms = rule.terms[1 - slow], rule.terms[slow]
    if x_terms[0] + x_terms[1] >= INT64_SAFE:
        return None
    network = job.network
    (p, x_bottom), (q, y_bottom) = (
        network.p[1 - slow].as_integer_ratio(),
        network.p[slow].as_integer_ratio(),
    )
    weights = network.weights
    x_weight, y_weight = weights[1 - slow].as_integer_ratio(), weights[slow].as_integer_ratio()
    links = p / x_bottom, (x_bottom - p) / x_bottom, q / y_bottom
    given = (
        (*x_terms, *y_terms, slow),
        (*links, x_weight[0] / x_weight[1], y_weight[0] / y_weight[1]),
    )
    steps = links[0], links[1], PAIR.ratio(y_bottom - q, y_bottom)
    weakest = min(links[0], links[2])
    if weakest < PAIRED_LINK:
        if not may_go_on():
            return None
        paired = PAIR.ratio(p, x_bottom), PAIR.ratio(x_bottom - p, x_bottom), steps[2]
        return _long_pass(given, paired, steps, weakest)
    work, ring = np.zeros(CARRIED), np.empty(_FIRST_RING)
    status, found = compiled(advance)(*given, steps, work, ring, _FIRST_ROWS)
    if status == DONE:
        return QuickMean(*found)
    return _long_pass(given, None, steps, weakest) if status != _DECLINES and may_go_on() else None


def _long_pass(given: tuple[Any, ...], paired: Any, steps: Any, weakest: float) -> QuickMean | None:
    """Make a pass in many calls: with `paired` steps while the mass is large, then in floats."""
    work, status = np.zeros(CARRIED), _PAUSED
    ring: Any = PAIR.zeros(_FIRST_RING) if paired else np.empty(_FIRST_RING)
    work[_LAST_PAIRED] = math.inf if paired else 0
    while status in (_PAUSED, _NEEDS_ROOM):
        rows = min(math.ceil(1 / weakest), _ROWS_PER_CALL) if paired else _ROWS_PER_CALL
        status, found = compiled(advance)(
            *given, paired or steps, work, ring, int(work[_ROW]) + rows
        )
        if status == _NEEDS_ROOM:  # in a ring of twice the length, each row is in one of two places
            ring = np.concatenate([ring, ring])
        if paired and found[3] < PAIRED_MASS * weakest:
            paired, ring, work[_LAST_PAIRED] = None, ring["high"].copy(), work[_ROW]
        report("recursion", math.log(min(max(found[3], ROUNDING), 1)) / math.log(ROUNDING))
    return QuickMean(*found) if status == DONE else None


@kernel
def advance(
    rule: tuple[int, int, int, int, int],
    numbers: tuple[float, ...],
    steps: tuple[Number, Number, Pair],
    work: Array,
    ring: Array,
    last_row: int,
) -> tuple[int, Found]:
    """Go on from `work`, at first zeros, until the mean is known or there is a reason to stop.

    `rule` is α and β of X and of Y, and the slow agent. `numbers` is p, p̄, q and the weights.
    `steps` is p and p̄ in the numbers of the ring, and q̄ as a pair. Until the mean is known, the
    result has the mass that is left in place of the truncation error.
    """
    p, p_bar, q_bar = steps
    zero, mask = like(p, 0.0), len(ring) - 1
    if work[_ROW] == 0:
        work[_ROW], work[_DECAY], work[_PROMISING] = 1.0, 1.0, QUICK_ACCURACY
        store(ring, 1, like(p, 1.0))  # t(1) = 1: one success of Y
    row, wait = int(work[_ROW]), int(work[_WAIT])
    status = _PAUSED
    while status == _PAUSED and row < last_row:
        if wait + 3 > len(ring):
            status = _NEEDS_ROOM
            break
        if (rule[0] * (wait + 2.0) + rule[1]) * (wait + 2.0) >= INT64_SAFE:
            status = _DECLINES
            break
        # y'(L + 1), the first row in which Y is served at x = L + 1; the first agent wins ties.
        level = (rule[0] * (wait + 1) + rule[1]) * (wait + 1) + rule[4]
        run_end = max(first_age_at(rule[2], rule[3], level), wait + 2) - 1
        is_cut = work[_DECAY] < CUT_DECAY
        # After a cut the bands grow with their roots, which keeps the early ones' roundings few.
        length = (row - wait) // 2 + 1 if is_cut else run_end - row
        run = Run(row, min(length, max(_LONGEST_BAND, wait // 4)), wait)  # a check reads the wait
        if run.length:
            gain = zero if is_cut else mul(p, narrowed(p, _pair(work, _DECAY)))
            mass, first = by_rows(ring, run, p_bar, gain, zero, None)
            row += run.length
            _add_band(work, numbers, run, (as_float(mass), as_float(first)), is_cut)
            tried = as_float(load(ring, row & mask))
            if wait and tried <= work[_PROMISING] and work[_MASS] > 0:
                truncation = _errors(work, numbers, ring, row, wait)[1]
                if truncation <= QUICK_ACCURACY:
                    status = DONE
                elif is_cut and _left(ring, row, wait, numbers[0]) < work[_CUT]:
                    status = _DECLINES  # what the cut lets escape is too much for this bound
                elif not is_cut:  # the bound falls about as t does
                    work[_PROMISING] = tried * QUICK_ACCURACY / truncation
        if row == run_end and status == _PAUSED and not is_cut:
            step_up(ring, row, p_bar)
            decay = _pair(work, _DECAY)
            _add_to(work, _WAITED, decay)
            _add_to(work, _WAITED_AGES, mul(decay, like(decay, wait)))
            work[_DECAY], work[_DECAY + 1] = mul(decay, q_bar)
            row, wait = row + 1, wait + 1
    work[_ROW], work[_WAIT] = row, wait
    if status != DONE:
        return status, (0.0, 0.0, 0.0, _left(ring, row, wait, numbers[0]), 0.0, row)
    total, truncation, bound = _errors(work, numbers, ring, row, wait)
    x, y = 1 + work[_SUM_X] / work[_MASS], 1 + work[_SUM_Y] / work[_MASS]
    return status, (total, x, y, truncation, bound, row)


@kernel
def _pair(work: Array, at: int) -> Pair:
    return work[at], work[at + 1]


@kernel
def _add_to(work: Array, at: int, term: Pair) -> None:
    work[at], work[at + 1] = add(_pair(work, at), term)


@kernel
def _add_band(
    work: Array, numbers: tuple[float, ...], run: Run, sums: tuple[float, float], is_cut: bool
) -> None:
    """Add a band's diagonals, and those of the lump to which Y's successes on them lead."""
    p, p_bar, q, x_weight, y_weight = numbers
    roots, waited, waited_ages = p * sums[0], work[_WAITED], work[_WAITED_AGES]
    # X is served for 1/p slots, in which the ages are on average p̄/p higher than in the first.
    served, later = 0.0 if is_cut else work[_DECAY] / p, p_bar / p
    length, ages = waited + served, waited_ages + served * (run.wait + later)
    lump = q / p  # for each slot of the wait
    mass = roots * (length + lump * waited)
    sum_x = roots * (ages + lump * (waited_ages + waited * (1 + later)))
    sum_y = p * sums[1] * length + roots * (ages + lump * waited * later)
    _add_to(work, _MASS, (mass, 0.0))
    _add_to(work, _SUM_X, (sum_x, 0.0))
    _add_to(work, _SUM_Y, (sum_y, 0.0))
    work[_CUT] += roots * work[_DECAY] * is_cut

    last_root, last_paired = run.row + run.length - run.wait, work[_LAST_PAIRED]
    roundings = ROUNDINGS_PER_ROW * max(last_root - last_paired, 0.0) + band_roundings(0, 1)
    roundings += run.length * (run.row >= last_paired)
    work[_MASS_ROUNDINGS] += roundings * mass
    work[_COST_ROUNDINGS] += roundings * (x_weight * (mass + sum_x) + y_weight * (mass + sum_y))


@kernel
def _left(ring: Array, row: int, wait: int, p: float) -> float:
    """Return the mass of the roots that have not joined, and that on which X is still served."""
    mask, waiting = len(ring) - 1, 0.0
    for back in range(1, wait + 1):
        waiting += as_float(load(ring, unsigned((row - back) & mask)))
    return as_float(load(ring, row & mask)) + p * waiting


@kernel
def _errors(
    work: Array, numbers: tuple[float, ...], ring: Array, row: int, wait: int
) -> tuple[float, float, float]:
    """Return the total, and the bounds on its truncation and on all its error (Theorems 5, 9)."""
    p, _, q, x_weight, y_weight = numbers
    mass, least = work[_MASS], x_weight + y_weight
    total = least + (x_weight * work[_SUM_X] + y_weight * work[_SUM_Y]) / mass
    escaped = _left(ring, row, wait, p) + work[_CUT] + HARDWARE_UNDERFLOW
    missing = least * left_out_of_bands(row, wait, p, q, escaped, 1)
    roundings = total * work[_MASS_ROUNDINGS] + work[_COST_ROUNDINGS]
    error = SLACK * (missing + ROUNDING * roundings) / mass
    return total, missing / (mass * total), relative_to_truth(error, total, least)
