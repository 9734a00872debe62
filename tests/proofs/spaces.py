"""Small spaces and first guesses on them, for the tests of the proofs' terms."""

from fractions import Fraction

import aoi_fast as aoi
from aoi_fast._api.names import bind_policy
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.states.choice import sizing_for
from aoi_fast._engines.states.enclosure import Enclosure
from aoi_fast._engines.states.lyapunov import Lyapunov
from aoi_fast._engines.states.space import Budget
from aoi_fast._engines.states.summand import weighted_ages
from aoi_fast._model.agent import BAD, mode_of
from aoi_fast._model.chain import Caps
from aoi_fast._numerics.arithmetic import FLOAT

MEMORY = 2**30


def job_of(network, rule="maxweight", weights=None):
    if not isinstance(network, aoi.Network):
        network = aoi.Network(network, weights=weights)
    return Job(network, bind_policy(rule, network, MEMORY), None, None, MEMORY)


def caps_of(ages):
    return [Caps(age, mode_of(age, BAD)) for age in ages]


def enclosure_on(job, ages):
    lyapunov = Lyapunov(job, ages)
    assert lyapunov.has_drift
    return Enclosure(sizing_for(job).space(caps_of(ages), Budget(FLOAT, 8, 1)), lyapunov)


def sum_of_ages(count):
    return weighted_ages([Fraction(1)] * count)


def guess_on(job, ages, summand=None, sign=1):
    enclosure = enclosure_on(job, ages)
    return enclosure.space, enclosure.guesses(summand or sum_of_ages(len(ages)), sign)[0]
