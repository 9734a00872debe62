"""Certify a single agent."""

import math
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Engine
from aoi_fast._engines.prover import Ends, Prover
from aoi_fast._engines.questions import Moment, Question
from aoi_fast._numerics.interval_arithmetic import ends, log_ends

from .geometric import geometric_answer

_LOG_SMALLEST = -2e6  # the exact ends of a smaller value would have millions of digits


class OneProver(Prover):
    """Closed forms for a single agent."""

    def enclose(self, question: Question, digits: float) -> Any:
        found = geometric_answer(self.job.network.p[0], question, None, math.ceil(digits))
        if -math.inf < log_ends(found)[1] < _LOG_SMALLEST:
            raise LimitError("this value is below 1e-800000, too small to certify; use log10_tail")
        return found

    def unrounded_mean(self, engine: Engine, truth: Ends) -> Ends:
        network = self.job.network
        low, high = ends(geometric_answer(network.p[0], Moment((1,)), self.job.truncation, 60))
        return network.weights[0] * low, network.weights[0] * high
