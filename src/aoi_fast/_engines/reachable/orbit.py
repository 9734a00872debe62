"""Certify perfect links: the chain is one orbit from the start, so its means are fractions."""

import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import Ends, Prover
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

from .explorer import Explorer

_MAX_SLOTS = 10**6  # each question sums over them in Python's integers


class OrbitProver(Prover):
    """Sums over the period that the start (1, …, 1) runs into."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        path = Explorer(job._replace(truncation=None))
        if not path.grow(np.ones(1), 0.0, _MAX_SLOTS, 1):
            raise LimitError(f"the order of service does not repeat within {_MAX_SLOTS:,} slots")
        # The states are found in the order of the slots, and the last leads back into the period.
        period = slice(path.moves.won[-1], None)
        states = map(tuple, path.ages[period].tolist())
        self._period = list(zip(states, path.moves.served[period].tolist(), strict=True))

    def enclose(self, question: Question, digits: float) -> Any:
        def summand(ages: tuple[int, ...], served: int) -> int:
            match question:
                case Moment(orders):
                    return math.prod(map(pow, ages, orders))
                case Tail(agent, age):
                    return ages[agent] > age
                case State(state):
                    return ages == state
                case Share(agent):
                    return served == agent

        total = sum(itertools.starmap(summand, self._period))
        return IntervalArithmetic.with_bits(int(4 * digits) + 64).ratio(total, len(self._period))

    def variance(self, agent: int, digits: int) -> Ends:
        ages = [state[agent] for state, _ in self._period]
        exact = Fraction(
            len(ages) * sum(age * age for age in ages) - sum(ages) ** 2, len(ages) ** 2
        )
        return ends(IntervalArithmetic.with_bits(4 * digits + 64).exactly(exact))
