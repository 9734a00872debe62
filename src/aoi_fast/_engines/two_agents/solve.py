"""Find the means in the quickest way that keeps the tolerance. The first that applies is taken.

    one compiled call over bands   a gentle curve of a named rule
    jumps over bands               any gentle curve with very long flat runs
    rows                           all else, and any fixed truncation

If the float64 bound is above the tolerance, intervals then find the means again.
"""

from fractions import Fraction

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import Prover, relative_distance
from aoi_fast._engines.questions import power_of
from aoi_fast._model.policies.named import NamedRule

from .axes import Axes
from .bands.answers import BandAnswers
from .bands.band_pass import extent
from .bands.quick import quick_means
from .bounds import Means
from .engine import PRECISE_DIGITS, TwoAgents
from .prover import TruncatedProver, TwoProver
from .rows.mean import first_pass

_LOOSE_TOL = 1e-12  # above this, a shorter truncation saves time


def solve_to_tolerance(job: Job) -> TwoAgents:
    engine = _by_bands(job) or _by_rows(job)
    if job.tol is None or engine.means.error_bound <= job.tol:
        return engine
    # More digits cannot make up for a user's truncation that is too short.
    is_too_short = job.truncation is not None and engine.means.truncation_error > job.tol
    if is_too_short or engine.error_bound <= job.tol:
        return engine
    try:
        return _by_intervals(engine)
    except LimitError as error:
        raise LimitError(
            f"float64 can promise only tol={1.1 * engine.error_bound:.1e} here, and with mpmath "
            f"{error}"
        ) from error


def _by_bands(job: Job) -> TwoAgents | None:
    rule = job.rule
    slow = rule.gentle_agent() if job.truncation is None else None
    if slow is None:
        return None
    if type(rule) is NamedRule and (means := quick_means(job, rule, slow)):
        return TwoAgents(job, means)
    axes = Axes(job, slow)
    if not extent(axes).prefers_jumps:
        return None
    jumps = BandAnswers(axes)
    return TwoAgents(job, jumps.means(), jumps=jumps)


def _by_rows(job: Job) -> TwoAgents:
    if job.truncation is None and job.tol is not None and job.tol > _LOOSE_TOL:
        first = first_pass(job, min(job.tol, 0.1) / 4)  # the rest is for the bound's other terms
        if first.means.error_bound <= job.tol:
            return TwoAgents(job, first.means, first)
    first = first_pass(job)
    return TwoAgents(job, first.means, first)


def _by_intervals(floats: TwoAgents) -> TwoAgents:
    job = floats.job
    untruncated = TwoProver(job)
    truth = untruncated.total(PRECISE_DIGITS)
    prover: Prover = untruncated
    if job.truncation and floats.first:
        prover = TruncatedProver(floats.first.plan)
    total = float(prover.total(PRECISE_DIGITS)[0])
    bound = relative_distance((Fraction(total), Fraction(total)), truth, truth)
    first, second = (float(prover.answer(power_of(k, 2), PRECISE_DIGITS)[0]) for k in (0, 1))
    # The bound is the distance from the truth itself, so no deeper pass could sharpen it.
    means = Means(total, bound, first, second, 0.0, job.truncation or untruncated.rows)
    return TwoAgents(job, means, floats.first, floats.jumps, prover)
