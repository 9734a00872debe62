"""Certify the closed forms."""

import math
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Engine
from aoi_fast._engines.prover import Ends, Prover
from aoi_fast._engines.questions import Moment, Question
from aoi_fast._numerics.interval_arithmetic import ends, log_ends

from .cycle import cycle_answer
from .geometric import geometric_answer

_LOG_SMALLEST = -2e6  # the exact ends of a smaller value would have millions of digits


def _in_range(found: Any) -> Any:
    if -math.inf < log_ends(found)[1] < _LOG_SMALLEST:
        raise LimitError("this value is below 1e-800000, too small to certify; use log10_tail")
    return found


class OldestFirstProver(Prover):
    """Closed forms under oldest first."""

    def enclose(self, question: Question, digits: float) -> Any:
        return _in_range(cycle_answer(self.job.network.p, question, math.ceil(digits)))


class OneProver(Prover):
    """Closed forms for a single agent."""

    def enclose(self, question: Question, digits: float) -> Any:
        return _in_range(geometric_answer(self.job.network.p[0], question, None, math.ceil(digits)))

    def unrounded_mean(self, engine: Engine, truth: Ends) -> Ends:
        network = self.job.network
        low, high = ends(geometric_answer(network.p[0], Moment((1,)), self.job.truncation, 60))
        return network.weights[0] * low, network.weights[0] * high
