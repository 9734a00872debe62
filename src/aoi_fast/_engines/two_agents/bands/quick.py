"""The means under a gentle named rule, in one compiled call that recurses, sums and bounds.

It needs no plan, as it stops after the first band at which Theorem 8's bound on the rest is small
enough. A band whose roots have the mass R = p·Σ t(s) adds to the mass

    R·(Σ_{t<w} q̄^t  +  q̄^w / p  +  Σ_{t<w} q̄^t·q / p)

for its wait, for the slots in which X is then served, and for the lump to which Y's successes lead.
`moments` has the ages of these three kinds of states.

What runs from band to band is kept in pairs of floats, so that only the rows add up roundings.
With a weak link the early rows, which hold most of the mass, are in pairs too.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, compiled, deferred, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.two_agents.axes import Axes, X, Y, chances
from aoi_fast._engines.two_agents.bounds import Means, relative_to_truth
from aoi_fast._engines.two_agents.limits import BYTES_PER_COLUMN, MAX_ROWS
from aoi_fast._model.policies.named import INT64_SAFE, NamedRule
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, ROUNDING, SLACK
from aoi_fast._numerics.operations import add, as_float, like, load, mul, narrowed, store, unsigned
from aoi_fast._numerics.pairs import Pair

from .band_pass import MEAN_ACCURACY, extent
from .bounds import HARDWARE_UNDERFLOW, answer_roundings, left_out_of_bands
from .compensated import band_sums
from .crossing import FAR, OPEN, Curve, crossing, curve_of
from .runs import Run, step_up

# The places in `carry`, the array from which a call resumes. It begins with the fields of `Means`.
_TOTAL, _ERROR_BOUND, _FIRST_MEAN, _SECOND_MEAN, _TRUNCATION_ERROR, _ROW = range(6)
_WAIT = 6  # w
_LAST_PAIRED = 7  # the rows after this one are in floats
_UNFINISHED = 8  # the mass that was still to be followed when the call returned
_CUT = 9  # the mass that a cut wait has let escape
_NEXT_CHECK = 10  # the bound is checked again once t has fallen to this
_MASS_ROUNDINGS = 11  # the sum over the bands of their roundings times their mass,
_COST_ROUNDINGS = 12  # and times their cost
# The rest are pairs, which take two places each.
_DECAY = 13  # q̄^w
_WAITED = 15  # Σ_{t<w} q̄^t
_WAITED_AGES = 17  # Σ_{t<w} q̄^t·t
_MASS = 19  # Σ f
_SUM_X = 21  # Σ f·(x − 1)
_SUM_Y = 23  # Σ f·(y − 1)
# Where `crossing` is open, the caller decides.
_DECIDED_X = 25  # an age x,
_DECIDED_Y = 26  # and its y'(x)
_FIRST_RUN = 27  # the last row before Y is first served
CARRIED = 28

DONE, _PAUSED, _NEEDS_ROOM, _NEEDS_CROSSING, _DECLINED = range(5)  # why a call has returned

ROUNDINGS_PER_PASSED_ROW = 3  # one less than elsewhere, as q̄^w comes from pairs
PAIRED_LINK = 0.004  # with a weaker link, floats alone would leave a bound above 1e-12
_PAIRED_MASS = 100  # pairs are used until the unfinished mass is so many times that link
_CUT_DECAY = 2.0**-80  # the wait is cut once so small a share lasts through it
_LONGEST_BAND = 1 << 14  # rows after which the bound is checked, even within a flat run
FIRST_ROWS = 50_000  # these take less time than deciding whether jumps would be quicker
_ROWS_PER_CALL = 1 << 24  # a call returns within a fraction of a second, for Ctrl-C
_SHORT_RUN = 4000  # rows on average, which is a fifth of those from which jumps are taken
FIRST_RING = 1024  # enough for most waits


class _Floats(NamedTuple):
    """The links and the weights, each rounded once."""

    p: float
    p_bar: float
    q: float
    x_weight: float
    y_weight: float


def quick_means(job: Job, rule: NamedRule, slow: int) -> Means | None:
    """Return the means; None if the indices are too large for floats, or the rows too many."""
    fast = 1 - slow
    curve = curve_of(rule, slow)
    if curve is None:
        return None
    # This takes a fifth of a short solve. `Axes`, or float() of a fraction, would take much more.
    links = job.network.p
    weights = job.network.weights
    p_top, p_bottom = links[fast].as_integer_ratio()
    q_top, q_bottom = links[slow].as_integer_ratio()
    x_top, x_bottom = weights[fast].as_integer_ratio()
    y_top, y_bottom = weights[slow].as_integer_ratio()
    p, q = p_top / p_bottom, q_top / q_bottom
    given = (  # the first arguments of `advance`
        curve,
        (x_top / x_bottom, y_top / y_bottom),
        (q, PAIR.ratio(q_bottom - q_top, q_bottom)),
    )

    carry = np.zeros(CARRIED)
    ring = np.empty(FIRST_RING)
    status = _PAUSED
    if p >= PAIRED_LINK and q >= PAIRED_LINK:
        x_link = p, (p_bottom - p_top) / p_bottom
        status = _advance_exactly(rule, slow, (*given, x_link, carry, ring, FIRST_ROWS))
    if status in (_PAUSED, _NEEDS_ROOM):
        status = _finish(Axes(job, slow), rule, given, carry, ring)
    if status != DONE:
        return None
    total, error_bound, first, second, truncation_error, row = carry[:_WAIT].tolist()
    return Means(total, error_bound, first, second, truncation_error, int(row))


def _advance_exactly(rule: NamedRule, slow: int, arguments: tuple[Any, ...]) -> int:
    """Call `advance`, and decide in integers each tie that it leaves open."""
    status: int = compiled(advance)(*arguments)
    while status == _NEEDS_CROSSING:
        *_, carry, _ring, _last_row = arguments
        x = int(carry[_WAIT]) + 1
        carry[_DECIDED_X] = x
        carry[_DECIDED_Y] = rule.threshold(slow, x, FAR)
        status = compiled(advance)(*arguments)
    return status


def _finish(axes: Axes, rule: NamedRule, given: tuple[Any, ...], carry: Array, ring: Array) -> int:
    """Make a long pass in many calls, unless it is beyond a limit or jumps are quicker."""
    size = extent(axes)
    if size.prefers_jumps or size.rows > MAX_ROWS or BYTES_PER_COLUMN * size.runs > axes.job.memory:
        return _DECLINED
    weakest = float(min(axes.links))
    in_pairs = weakest < PAIRED_LINK
    x_link = chances(axes.links[X], PAIR if in_pairs else FLOAT)
    if in_pairs:
        ring = PAIR.zeros(len(ring))
        carry[_LAST_PAIRED] = math.inf
    while True:
        # In pairs, stop often enough to notice when the mass has become small.
        rows = min(math.ceil(1 / weakest), _ROWS_PER_CALL) if in_pairs else _ROWS_PER_CALL
        last_row = int(carry[_ROW]) + rows
        status = _advance_exactly(rule, axes.slow, (*given, x_link, carry, ring, last_row))
        if status in (DONE, _DECLINED):
            return status
        if status == _NEEDS_ROOM:  # in a ring of twice the length, each row is in one of two places
            ring = np.concatenate([ring, ring])
        if in_pairs and carry[_UNFINISHED] < _PAIRED_MASS * weakest:
            in_pairs = False
            x_link = chances(axes.links[X], FLOAT)
            ring = ring["high"].copy()
            carry[_LAST_PAIRED] = carry[_ROW]
        report("recursion", math.log(min(max(carry[_UNFINISHED], ROUNDING), 1), ROUNDING))


@kernel
def advance_in_pairs(
    given: Any, x_link: tuple[Pair, Pair], carry: Array, pairs: Array, ring: Array
) -> bool:
    """Make the rows that `_finish` keeps in pairs, and copy them into a `ring` of floats.

    Say whether that worked with no help from the caller. `pairs` has the length FIRST_RING, and
    `ring` a multiple of it.
    """
    curve, weights, y_link = given
    weakest = min(x_link[0][0], y_link[0])
    carry[_LAST_PAIRED] = carry[_UNFINISHED] = math.inf
    while carry[_UNFINISHED] >= _PAIRED_MASS * weakest:
        last_row = int(carry[_ROW]) + math.ceil(1 / weakest)
        if advance(curve, weights, y_link, x_link, carry, pairs, last_row) != _PAUSED:
            return False
    carry[_LAST_PAIRED] = carry[_ROW]
    for row in range(int(carry[_ROW] - carry[_WAIT]), int(carry[_ROW]) + 1):
        ring[row % len(ring)] = pairs[row % len(pairs)]["high"]
    return True


@kernel
def has_short_runs(carry: Array) -> bool:
    """Say whether a pass has had runs so short that `_finish` would not have left it to jumps."""
    return bool(carry[_ROW] <= _SHORT_RUN * carry[_WAIT])


def _plain_microseconds(curve: Curve, weights: Any, y_link: Any, x_link: Any, *_: Any) -> float:
    """Estimate a pass in Python: its rows by the weaker link, and those before Y is served."""
    alpha, beta, y_alpha, y_beta = curve[0]
    weakest = min(as_float(x_link[0]), y_link[0])
    return 20 * (-math.log(MEAN_ACCURACY) / weakest + (alpha + beta) / (y_alpha + y_beta))


@deferred(_plain_microseconds)
@kernel
def advance(
    curve: Curve,
    weights: tuple[float, float],
    y_link: tuple[float, Pair],
    x_link: tuple[Number, Number],
    carry: Array,
    ring: Array,
    last_row: int,
) -> int:
    """Go on from `carry`, at first zeros, until the means are in it or there is a reason to stop.

    `y_link` is (q, q̄). `x_link` is (p, p̄) in the numbers of the ring, which are floats or pairs.
    """
    _, _, _, slow = curve
    p, p_bar = x_link
    q, q_bar = y_link
    floats = _Floats(as_float(p), as_float(p_bar), q, weights[X], weights[Y])
    zero = like(p, 0.0)
    if carry[_ROW] == 0:
        store(ring, 1, like(p, 1.0))  # t(1) = 1: one success of Y
        carry[_ROW] = carry[_DECAY] = 1.0
        carry[_NEXT_CHECK] = MEAN_ACCURACY
    row = int(carry[_ROW])
    wait = int(carry[_WAIT])
    y_served = crossing(curve, wait + 1, wait + 2)
    y_served_next = crossing(curve, wait + 2, wait + 3)  # a run ahead, so that no row waits for it
    status = _PAUSED
    while status == _PAUSED and row < last_row:
        if wait + 3 > len(ring):
            status = _NEEDS_ROOM
            break
        is_cut = carry[_DECAY] < _CUT_DECAY
        if y_served == OPEN and not is_cut:
            if carry[_DECIDED_X] != wait + 1:
                status = _NEEDS_CROSSING
                break
            y_served = int(carry[_DECIDED_Y])
        run_end = y_served - 1  # as in `band_pass.run_end`; after a cut it does not matter
        if wait == 0:
            carry[_FIRST_RUN] = run_end
        # Each root of a band is charged the roundings of its last one. So if weights make the first
        # run longer than 1/q, the pass over the rows can have the tighter bound. That is many times
        # slower, and is left only those of these networks whose indices are beyond int64.
        if carry[_FIRST_RUN] * q > 1 and _is_beyond_int64(curve, wait + 2):
            status = _DECLINED
            break
        # After a cut the bands grow with their roots, which keeps the early ones' roundings few.
        length = (row - wait) // 2 + 1 if is_cut else run_end - row
        run = Run(row, min(length, max(_LONGEST_BAND, wait // 4)), wait)  # a check reads the wait
        if run.length:
            joining = zero if is_cut else mul(p, narrowed(p, _pair(carry, _DECAY)))
            mass, first = band_sums(ring, run, p_bar, joining)
            row += run.length
            _add_band(carry, floats, run, mass, first, is_cut)
            tried = as_float(load(ring, row & (len(ring) - 1)))
            if wait and tried <= carry[_NEXT_CHECK] and carry[_MASS] > 0:
                unfinished = _unfinished(ring, row, wait, floats.p)
                _write_means(carry, floats, row, wait, unfinished, slow)
                if carry[_TRUNCATION_ERROR] <= MEAN_ACCURACY:
                    status = DONE
                elif not is_cut:  # the bound falls about as t does
                    carry[_NEXT_CHECK] = tried * MEAN_ACCURACY / carry[_TRUNCATION_ERROR]
                elif unfinished < carry[_CUT]:  # more rows cannot make up for what the cut has lost
                    status = _DECLINED
        if row == run_end and status == _PAUSED and not is_cut:
            step_up(ring, row, p_bar)
            decay = _pair(carry, _DECAY)
            _add_to(carry, _WAITED, decay)
            _add_to(carry, _WAITED_AGES, mul(decay, like(decay, wait)))
            carry[_DECAY], carry[_DECAY + 1] = mul(decay, q_bar)
            row += 1
            wait += 1
            y_served = y_served_next
            y_served_next = crossing(curve, wait + 2, wait + 3)
    carry[_ROW] = row
    carry[_WAIT] = wait
    if status != DONE:
        carry[_UNFINISHED] = _unfinished(ring, row, wait, floats.p)
    return status


@kernel
def _is_beyond_int64(curve: Curve, x: int) -> bool:
    """Say whether X's index at the age x is, in units of the grain."""
    (alpha, beta, _, _), _, grain, _ = curve
    return (alpha * x + beta) * x >= INT64_SAFE * grain


@kernel
def _pair(carry: Array, at: int) -> Pair:
    return carry[at], carry[at + 1]


@kernel
def _add_to(carry: Array, at: int, term: Pair) -> None:
    carry[at], carry[at + 1] = add(_pair(carry, at), term)


@kernel
def _add_band(
    carry: Array, floats: _Floats, run: Run, mass: float, first: float, is_cut: bool
) -> None:
    """Add a band with Σ t(s) = `mass` and Σ s·t(s) = `first` to the sums, with its roundings."""
    p, p_bar, q, x_weight, y_weight = floats
    roots = p * mass
    waited = carry[_WAITED]
    waited_ages = carry[_WAITED_AGES]
    # X is served for 1/p slots, in which the ages are on average p̄/p higher than in the first.
    served = 0.0 if is_cut else carry[_DECAY] / p
    later = p_bar / p
    slots = waited + served  # Σ f along the diagonal of a root with the mass 1
    ages = waited_ages + served * (run.wait + later)  # Σ f·(x − 1) along it
    lump = q / p  # the slots in the lump, for each slot of the wait
    sum_f = roots * (slots + lump * waited)
    sum_x = roots * (ages + lump * (waited_ages + waited * (1 + later)))
    sum_y = p * first * slots + roots * (ages + lump * waited * later)
    _add_to(carry, _MASS, (sum_f, 0.0))
    _add_to(carry, _SUM_X, (sum_x, 0.0))
    _add_to(carry, _SUM_Y, (sum_y, 0.0))
    if is_cut:
        carry[_CUT] += roots * carry[_DECAY]

    last_root = run.row + run.length - run.wait
    roundings = ROUNDINGS_PER_PASSED_ROW * max(
        last_root - carry[_LAST_PAIRED], 0.0
    ) + answer_roundings(1)
    if run.row >= carry[_LAST_PAIRED]:  # the band's sums were in floats too
        roundings += run.length
    cost = x_weight * (sum_f + sum_x) + y_weight * (sum_f + sum_y)
    carry[_MASS_ROUNDINGS] += roundings * sum_f
    carry[_COST_ROUNDINGS] += roundings * cost


@kernel
def _unfinished(ring: Array, row: int, wait: int, p: float) -> float:
    """Return ε = t(ŷ) + p·Σ_{1≤j≤w} t(ŷ − j): where X is served, and the roots that still wait."""
    mask = len(ring) - 1
    waiting = 0.0
    for back in range(1, wait + 1):
        waiting += as_float(load(ring, unsigned((row - back) & mask)))
    return as_float(load(ring, row & mask)) + p * waiting


@kernel
def _write_means(
    carry: Array, floats: _Floats, row: int, wait: int, unfinished: float, slow: int
) -> None:
    """Write the `Means` of the bands so far, by Theorem 5: |μ − μ̃| ≤ (W·T₁ + rounding) / Z."""
    p, _, q, x_weight, y_weight = floats
    mass = carry[_MASS]
    least = x_weight + y_weight  # W
    total = least + (x_weight * carry[_SUM_X] + y_weight * carry[_SUM_Y]) / mass
    escaped = unfinished + carry[_CUT] + HARDWARE_UNDERFLOW
    beyond = least * left_out_of_bands(row, wait, p, q, escaped, 1)
    rounding = ROUNDING * (total * carry[_MASS_ROUNDINGS] + carry[_COST_ROUNDINGS])
    carry[_TOTAL] = total
    carry[_ERROR_BOUND] = relative_to_truth(SLACK * (beyond + rounding) / mass, total, least)
    carry[_SECOND_MEAN if slow == 0 else _FIRST_MEAN] = 1 + carry[_SUM_X] / mass
    carry[_FIRST_MEAN if slow == 0 else _SECOND_MEAN] = 1 + carry[_SUM_Y] / mass
    carry[_TRUNCATION_ERROR] = beyond / (mass * total)
