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
from aoi_fast._model.slot import NO_CAP, step
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

_MAX_SLOTS = 10**6


def is_periodic(job: Job) -> bool:
    return min(job.network.p) == 1


class OrbitProver(Prover):
    """Sums over the period that the start (1, …, 1) runs into."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        seen: dict[tuple[int, ...], int] = {}
        ages = np.ones(job.network.size, np.int64)
        while (state := tuple(ages.tolist())) not in seen:
            if len(seen) == _MAX_SLOTS:
                raise LimitError(f"the schedule does not repeat within {_MAX_SLOTS:,} slots")
            seen[state] = job.rule.decide(state)
            step(ages, seen[state], NO_CAP, ages)
        self._period = list(seen.items())[list(seen).index(state) :]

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
