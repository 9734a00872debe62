"""Choose the way to a tail that lies many rows out, under a gentle curve.

jumps       if the flat runs are long, and the tail is well within the range of a float
far_tail    else, as far as rows reach
segments    where they fit and that pass does not, as they take less memory for each wait
asymptote   beyond that, for the logarithm alone
"""

from aoi_fast._base.errors import LimitError
from aoi_fast._base.surroundings import warn
from aoi_fast._engines.prover import LN10
from aoi_fast._engines.questions import Tail
from aoi_fast._numerics.arithmetic import natural_log
from aoi_fast._numerics.search import first_true

from .axes import Axes
from .bands.answers import BandAnswers
from .bands.asymptote import asymptote, extrapolated
from .bands.far_tail import RunEnds, log_far_tail, reach_of
from .depth import WIDE_DEPTH
from .rows.plan import make_plan

_FEW_ROWS = 300_000  # segments take milliseconds for so many, and then serve later questions too
_QUICK_SECONDS = 0.6  # for a pass from which a tail is extrapolated
_SEGMENT_SECONDS = 3e-8  # for each row, in the two passes that a tail usually takes
# Times the rows of the means, which go to a depth of 50. Jumps take time as the depth cubed.
_SHALLOW_ROWS = 4
_JUMP_DEPTH = WIDE_DEPTH - 80  # which leaves a jumping pass the depth for its accuracy
_LEAST_ANCHOR = 10  # a younger age says nothing of the asymptote
_NOTABLE_ERROR = 1e-5  # a logarithm whose estimated relative error is larger gets a warning


class LongTails:
    """The tails of a job without a truncation. `jumps` is given if its means came from those."""

    def __init__(self, axes: Axes, jumps: BandAnswers | None, rows: int) -> None:
        self._axes = axes
        self._jumps = jumps
        self._rows = rows  # that the means took
        self._ends = RunEnds(axes)

    def suits_rows(self, question: Tail) -> bool:
        """Say whether a pass by rows fits, and is quicker than segments or jumps."""
        reach = reach_of(self._axes, question)
        if question.age == 0 or reach.rows <= _FEW_ROWS or not reach.fits(self._axes.job.memory):
            return False
        if self._is_shallow(question):
            return self._jumps is None and reach.seconds < reach.rows * _SEGMENT_SECONDS
        return True

    def by_rows(self, question: Tail) -> float:
        """Return a tail's logarithm."""
        return log_far_tail(self._axes, question, self._ends)

    def needs_estimate(self, question: Tail) -> bool:
        """Say whether a tail is plainly beyond rows, jumps and segments."""
        if reach_of(self._axes, question).fits(self._axes.job.memory):
            return False
        depth = max(-asymptote(self._axes, question).value, 1)
        if self._jumps is not None and depth <= _JUMP_DEPTH:
            return False
        try:
            make_plan(self._axes.job, depth)
        except LimitError:
            return True
        return False

    def _is_shallow(self, question: Tail) -> bool:
        return reach_of(self._axes, question).rows <= _SHALLOW_ROWS * self._rows

    def _is_quick(self, question: Tail) -> bool:
        reach = reach_of(self._axes, question)
        # A pass that falls short of its accuracy goes on, for up to as many rows again.
        fits = reach.fits(self._axes.job.memory // 2)
        is_quick_by_rows = fits and reach.seconds <= _QUICK_SECONDS
        return is_quick_by_rows or (self._jumps is not None and self._is_shallow(question))

    def _quick_log(self, question: Tail) -> float:
        jumps = self._jumps if self._is_shallow(question) else None
        found = jumps.answer(question, self._rows) if jumps else None
        return natural_log(found) if found else self.by_rows(question)

    def estimate(self, question: Tail) -> float | None:
        """Extrapolate a tail's logarithm; None if no tail is quick enough to begin from."""
        agent, age = question.agent, question.age
        oldest = first_true(lambda own: not self._is_quick(Tail(agent, own)), 1, age) - 1
        if oldest < _LEAST_ANCHOR:
            return None
        value, error = extrapolated(self._axes, question, oldest, self._quick_log)
        if error > _NOTABLE_ERROR * -value:
            warn(
                f"no pass reaches this tail, so its log10 of {value / LN10:.6g} is extrapolated "
                f"from the age {oldest:,}, with an estimated error of {error / LN10:.1g}"
            )
        return value
