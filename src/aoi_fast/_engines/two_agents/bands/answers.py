"""Answer a question from bands, with as deep and as fine a pass as it needs.

A certificate's pass runs on `scaled` integers, or on plain floats of enough bits. The ends of its
interval come from the counts of Theorems 8 and 10. An answer in floats is the same with
float64 as the master, but only its truncation is driven down to the last bit.
"""

import contextlib
import math
from fractions import Fraction
from typing import Any, cast

from aoi_fast._base.errors import LimitError
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.prover import Ends, relative_distance
from aoi_fast._engines.questions import Moment, Question, State, Tail, degree, oldest_age, power_of
from aoi_fast._engines.two_agents import limits
from aoi_fast._engines.two_agents.axes import Axes, Y
from aoi_fast._engines.two_agents.bounds import Means
from aoi_fast._engines.two_agents.depth import (
    BOUND_DEPTH,
    LOG_OVERFLOW,
    WIDE_DEPTH,
    Attempt,
    deepen,
    shortfall,
)
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, SMALLEST_NORMAL, natural_log
from aoi_fast._numerics.multiprecision import multiprecision

from .band_pass import FLOAT_BITS, MAX_JUMP_SECONDS, MEAN_ACCURACY, MEAN_GOAL, Goal, extent
from .scaled import ScaledSums
from .sums import DEEPEST_FRACTION, BandSums, Bounded, marked_row

_LN2 = math.log(2)
_SPARE_BITS = 5  # the errors of a few sums add up in an answer
_ROUGH = Fraction(1, 2**38)  # a float answer whose rounding may exceed this is done again
_SCALED_ROWS_PER_STEP = 2  # so many rows in integers take about as long as a product of floats
_KEPT_BITS = 42  # that a covariance has to keep when its terms cancel,
_MOST_BITS = 832  # and the bits of the terms at which it counts as 0


class BandAnswers:
    """The answers of a job whose curve is gentle on these axes.

    Attributes
    ----------
    latest
        The last pass for a question, which may serve the next one too.
    """

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self.latest: BandSums | ScaledSums | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return BandAnswers, (self._axes,)

    def means(self) -> Means:
        """Find the means in floats, and their bound from the interval around them."""
        weights = self._axes.job.network.weights

        def attempt(depth: float) -> Attempt[Means]:
            sums = BandSums(self._axes, MEAN_GOAL._replace(depth=depth), FLOAT)
            ages = [sums.sum(power_of(agent, 2)) for agent in (0, 1)]
            cost = Bounded(*(weights[0] * a + weights[1] * b for a, b in zip(*ages, strict=True)))
            total, first, second = (float(part.value / sums.mass.value) for part in (cost, *ages))
            truth = cost.over(sums.mass)
            bound = relative_distance((Fraction(total), Fraction(total)), truth, truth)
            truncation_error = float(cost.missing / cost.value)
            means = Means(total, bound, first, second, truncation_error, sums.rows)
            return Attempt(means, shortfall(truncation_error, math.log(MEAN_ACCURACY)), depth)

        return deepen(attempt, MEAN_GOAL.depth).result

    def answer(self, question: Question, rows: int) -> float | None:
        """Return an answer in floats, or None to leave it to the rows. The means took `rows`."""
        order = degree(question)
        found = None
        if order * math.log(rows * (order + 1)) < LOG_OVERFLOW:
            with contextlib.suppress(LimitError):  # the rows may still be within their own limits
                found = self.enclose(question, FLOAT_BITS, in_floats=True)
        # The logarithm of a tail needs digits that a subnormal float has lost.
        if found is None or (isinstance(question, Tail) and 0 < found[0] < SMALLEST_NORMAL):
            return None
        return float(found[0])

    def covariance(self, product: Moment, first: int, second: int) -> float:
        """Return E[a·b] − E[a]·E[b], with so many bits in the terms that enough are left."""
        questions = product, power_of(first, 2), power_of(second, 2)

        def attempt(depth: float) -> Attempt[Fraction]:
            bits = math.ceil(depth / _LN2)
            joint, one, other = (cast(Ends, self.enclose(q, bits))[0] for q in questions)
            found = joint - one * other
            log_allowed = natural_log(abs(found)) - _KEPT_BITS * _LN2
            return Attempt(found, shortfall(joint / 2**bits, log_allowed), depth)

        return float(deepen(attempt, 2 * FLOAT_BITS * _LN2, _MOST_BITS * _LN2, growth=2).result)

    def enclose(self, question: Question, bits: int, *, in_floats: bool = False) -> Ends | None:
        """Enclose an answer to a relative 2^−bits; None if it is too small for bands.

        With `in_floats`, both ends may be the computed value, whose rounding is at most _ROUGH.
        """
        axes = self._axes
        if self._depth_of(question) > DEEPEST_FRACTION:
            return None
        order = axes.reordered(question.orders)[Y] if isinstance(question, Moment) else 0
        row = marked_row(axes, question)
        goal_bits = bits + _SPARE_BITS
        extra_bits = 0  # that each further attempt gets

        def attempt(depth: float) -> Attempt[Ends | None]:
            nonlocal goal_bits, extra_bits
            sums = self._sums(question, Goal(goal_bits, depth, max(order, 1), row), in_floats)
            part, mass = sums.sum(question), sums.mass
            left_out = part.missing + part.value * mass.missing / mass.value
            if in_floats:
                excess = max(part.rounding - part.value * _ROUGH, Fraction(0))
                if excess and cast(BandSums, sums).is_complete(question):  # more digits help
                    return Attempt(self.enclose(question, bits), 0, depth)
                low = high = part.value / mass.value
                error = left_out + excess
            else:
                low, high = part.over(mass)
                error = (high - low) * mass.value
            lack = shortfall(error, natural_log(part.value) - bits * _LN2)
            if lack == math.inf:
                limits.give_up_on_zero(depth, sums.rows, oldest_age(question))
            if error > 2 * left_out:  # rounding is the larger part
                extra_bits += 2 * _SPARE_BITS
            goal_bits += extra_bits
            return Attempt((low, high), lack, sums.goal.depth)

        # Each order of a moment multiplies the bound by an age. Low orders share one pass.
        depth = bits * _LN2 + BOUND_DEPTH + 2 * max(degree(question), 2)
        found = deepen(attempt, depth, WIDE_DEPTH if in_floats else math.inf)
        return found.result if found.is_accurate else None

    def _depth_of(self, question: Question) -> float:
        """Return about the −log of the failures in a row that a question's ages may take."""
        # The age of an agent with a perfect link grows while the other fails.
        fastest = max((rate for rate in self._axes.rates if rate < math.inf), default=0.0)
        rates = [min(rate, fastest) for rate in self._axes.rates]
        match self._axes.relabelled(question):
            case Tail(axis, age):
                return min(age, NEVER) * rates[axis]
            case State(ages):
                return sum(min(age, NEVER) * rate for age, rate in zip(ages, rates, strict=True))
        return 0

    def _sums(self, question: Question, goal: Goal, in_floats: bool) -> BandSums | ScaledSums:
        """Return a pass that meets a goal, and takes a question."""
        may_scale = ScaledSums.takes(question) and not in_floats
        known = self.latest
        if known and known.in_floats == in_floats and (may_scale or isinstance(known, BandSums)):
            met = known.goal
            is_enough = (
                met.bits >= goal.bits and met.depth >= goal.depth and met.order >= goal.order
            )
            is_enough = is_enough and goal.marked_row in (0, met.marked_row)
            # A float must not depend on earlier questions, so it takes only the very same pass.
            if met == goal or (is_enough and not in_floats):
                return known

        rows, runs, steps = size = extent(self._axes, goal)
        if in_floats:
            master = FLOAT
            most_seconds = MAX_JUMP_SECONDS
        else:  # there are about rows·runs roundings
            bits = goal.bits + (rows * (runs + 1)).bit_length() + _SPARE_BITS
            master = multiprecision(32 * math.ceil(bits / 32))
            most_seconds = limits.MAX_PROOF_SECONDS
        finest = PAIR if in_floats else master
        work = f"{float(min(rows, 10**300)):.2g} rows at {max(master.bits, PAIR.bits)} bits"
        limits.require_time(steps * finest.seconds, most_seconds, work)
        needed = runs * (3 * goal.order + 6) * master.item_size  # the bands, and their moments
        require_memory(needed, self._axes.job.memory, work, "ask for less")
        sums: BandSums | ScaledSums
        if may_scale and rows <= _SCALED_ROWS_PER_STEP * steps:  # or else jumps are quicker
            sums = ScaledSums(self._axes, goal, size)
        else:
            sums = BandSums(self._axes, goal, master)
        self.latest = sums
        return sums
