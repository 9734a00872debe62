"""Answer a question from bands, with as deep and as fine a pass as it needs."""

import math
from fractions import Fraction

from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import Ends
from aoi_fast._engines.questions import Moment, Question, State, Tail, degree, oldest_age
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, decay_rate, natural_log
from aoi_fast._numerics.multiprecision import multiprecision

from .band_pass import Goal, extent, pass_seconds
from .band_sums import BandSums, marked_row
from .plan import require_time
from .tuning import (
    BOUND_DEPTH,
    DEEPEST_FRACTION,
    MAX_JUMP_SECONDS,
    MAX_PROOF_SECONDS,
    WIDE_DEPTH,
    deeper,
)
from .zeros import give_up_on_zero

_SPARE_BITS = 5
_ROUGH = Fraction(1, 2**38)  # a float answer whose rounding may exceed this is done again


class BandAnswers:
    """Deepens a pass until a question's enclosure is narrow enough."""

    def __init__(self, job: Job, slow: int) -> None:
        self._job, self._slow = job, slow
        self.latest: BandSums | None = None

    def enclose(self, question: Question, bits: float, *, in_floats: bool) -> Ends | None:
        """Enclose an answer to a relative 2^-bits; None if it is too small for bands."""
        if self._depth_of(question) > DEEPEST_FRACTION:
            return None
        order = question.orders[self._slow] if isinstance(question, Moment) else 0
        depth = bits * math.log(2) + BOUND_DEPTH + 2 * max(degree(question), 2)
        goal = Goal(bits + _SPARE_BITS, depth, max(order, 1), marked_row(question, self._slow))
        extra_bits = 0
        while not in_floats or goal.depth <= WIDE_DEPTH:
            sums = self._sums(goal, in_floats)
            part, mass = sums.sum(question), sums.mass
            excess = max(part.rounding - part.value * _ROUGH, Fraction(0))
            if in_floats and excess and sums.is_complete(question):  # no depth would help
                return self.enclose(question, bits, in_floats=False)
            low, high = part.ends[0] / mass.ends[1], part.ends[1] / max(mass.ends[0], Fraction(1))
            left_out = part.missing + part.value * mass.missing / mass.value
            error = left_out + excess if in_floats else (high - low) * mass.value
            if error <= part.value * Fraction(1, 2 ** math.ceil(bits)):
                return (part.value / mass.value,) * 2 if in_floats else (low, high)
            if not part.value:
                give_up_on_zero(goal.depth, sums.rows, oldest_age(question))
            extra_bits += _SPARE_BITS * 2 * (error > 2 * left_out)
            shortfall = natural_log(error) - natural_log(part.value) + bits * math.log(2)
            deepened = deeper(sums.goal.depth, shortfall)
            is_last = in_floats and goal.depth < WIDE_DEPTH < deepened
            goal = goal._replace(
                depth=WIDE_DEPTH if is_last else deepened,
                accuracy_bits=goal.accuracy_bits + extra_bits,
            )
        return None

    def _depth_of(self, question: Question) -> float:
        """Return about the −log of the failures in a row that a question's ages may take."""
        rates = [decay_rate(p) for p in self._job.network.p]
        finite = [rate for rate in rates if rate < math.inf] or [0.0]
        match question:
            case Tail(agent, age):
                ages = {agent: age}
            case State(state):
                ages = dict(enumerate(state))
            case _:
                return 0
        return sum(min(age, NEVER) * min(rates[k], max(finite)) for k, age in ages.items())

    def _sums(self, goal: Goal, in_floats: bool) -> BandSums:
        known = self.latest if self.latest and self.latest.in_floats == in_floats else None
        is_enough = known and all(a >= b for a, b in zip(known.goal[:3], goal[:3], strict=True))
        if known and is_enough and goal.marked_row in (0, known.goal.marked_row) and not in_floats:
            return known
        if known and known.goal == goal:
            return known
        job, slow = self._job, self._slow
        rows, runs = extent(job, slow, goal)
        bits = goal.accuracy_bits + (rows * (runs + 1)).bit_length() + _SPARE_BITS
        master = FLOAT if in_floats else multiprecision(32 * math.ceil(bits / 32))
        seconds = pass_seconds(job, slow, goal, PAIR if in_floats else master)
        work = f"{float(min(rows, 10**300)):.2g} rows at {max(master.bits, PAIR.bits)} bits"
        require_time(seconds, MAX_JUMP_SECONDS if in_floats else MAX_PROOF_SECONDS, work)
        require_memory(
            runs * (3 * goal.order + 6) * master.item_size, job.memory, work, "ask for less"
        )
        self.latest = BandSums(job, slow, goal, master)
        return self.latest
