"""The two agents as the paper names them.

Y is the slow agent, the one that waits longer, and its age y numbers the rows. X is the other, and
its age x runs along a row. Their links are p and q, and p̄ = 1 − p and q̄ = 1 − q. X is served when
x ≥ x'(y), and Y when y ≥ y'(x).

Either of the network's agents can be Y. So an `agent` is a number that the user gave, and an `axis`
is X or Y.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeVar

from aoi_fast._base.jit import Number
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import Arithmetic, decay_rate

T = TypeVar("T")

X, Y = 0, 1
_MOST_ESTIMATED_ROWS = 2**54  # no pass has so many, so a larger estimate need not be sharp


class Axes:
    """A job, with the agent `slow` as Y.

    Attributes
    ----------
    links, weights
        (p, q) and (w_x, w_y), as exact fractions.
    rates
        (−log p̄, −log q̄), of which a perfect link's is infinite.
    """

    def __init__(self, job: Job, slow: int) -> None:
        self.job = job
        self.rule = job.rule
        self.slow = slow
        self.links = self.reordered(job.network.p)
        self.weights = self.reordered(job.network.weights)
        self.rates = decay_rate(self.links[X]), decay_rate(self.links[Y])

    def axis(self, agent: int) -> int:
        return Y if agent == self.slow else X

    def reordered(self, pair: Sequence[T]) -> tuple[T, T]:
        """Turn a pair by agent into one by axis, or back."""
        return pair[1 - self.slow], pair[self.slow]

    def relabelled(self, question: Question) -> Question:
        """Turn a question about the agents into one about the axes."""
        if self.slow == Y:
            return question
        match question:
            case Moment(orders):
                return Moment(orders[::-1])
            case State(ages):
                return State(ages[::-1])
            case Tail(agent, age):
                return Tail(1 - agent, age)
            case Share(agent):
                return Share(1 - agent)

    def x_threshold(self, y: int, cap: int) -> int:
        """Return x'(y), or `cap` if that is less."""
        return self.rule.threshold(1 - self.slow, y, cap)

    def y_threshold(self, x: int, cap: int = NEVER) -> int:
        """Return y'(x), or `cap` if that is less."""
        return self.rule.threshold(self.slow, x, cap)

    def rows_for(self, depth: float) -> int:
        """Estimate the row by which the mass has fallen to exp(−depth).

        Y is tried m = x'(y) − 1 times, and then X until it succeeds, which takes 1/p slots. So the
        mass falls at m/(m + 1/p) times Y's rate, but no faster than at X's. As m grows with y, the
        guess is doubled until the rate in its middle row bears it out.
        """
        x_rate, y_rate = (min(rate, depth) for rate in self.rates)
        x_slots = -1 / math.expm1(-x_rate)
        first_row = self.y_threshold(1)  # no mass leaves before Y is served at all
        rows = depth / min(x_rate, y_rate)
        while rows < _MOST_ESTIMATED_ROWS:
            middle = first_row + int(rows) // 2
            tries = max(self.x_threshold(middle, middle + 2) - 1, 1)
            needed = depth / min(x_rate, y_rate * tries / (tries + x_slots))
            if needed <= 2 * rows:
                rows = max(needed, rows)
                break
            rows *= 2
        return first_row + math.ceil(rows) + 2


def chances(link: Fraction, arithmetic: Arithmetic) -> tuple[Number, Number]:
    """Return the chances of success and failure, each rounded once from its exact value."""
    top, bottom = link.as_integer_ratio()
    return arithmetic.ratio(top, bottom), arithmetic.ratio(bottom - top, bottom)
