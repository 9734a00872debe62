"""Forecasts under MaxWeight, against sparse matrix products on the capped chain."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytest

import aoi_fast as aoi

from .peers import chain


class Case(NamedTuple):
    p: tuple
    ages: tuple
    steps: int
    caps: tuple  # the smallest that give the last total to 1e-12


CASES = {
    "two agents, 50 slots": Case((0.6, 0.2), (7, 2), 50, (32, 52)),
    "three agents, 500 slots": Case((0.9, 0.5, 0.3), (1, 9, 4), 500, (28, 54, 94)),
    "five agents, 20 slots": Case(
        (0.9, 0.8, 0.7, 0.6, 0.5), (1, 2, 3, 4, 5), 20, (16, 22, 23, 24, 25)
    ),
}


def by_forecast(case):
    return aoi.forecast(case.p, case.ages, case.steps).mean()[-1]


def by_products(case):
    step, cost = chain.maxweight_chain(case.p, case.caps)
    masses, means = np.zeros(len(cost)), []
    masses[np.ravel_multi_index(np.subtract(case.ages, 1), case.caps, order="F")] = 1
    step, cost = step.tocsr(), cost * 1.0
    for _ in range(case.steps):
        masses = step @ masses
        means.append(masses @ cost)
    return means[-1]


@pytest.mark.parametrize(("title", "name"), [(t, n) for t in CASES for n in ("aoi_fast", "SciPy")])
def test_forecast(measure, title, name):
    case, solver = CASES[title], by_forecast if name == "aoi_fast" else by_products
    truth = aoi.forecast(case.p, case.ages, case.steps, tol=1e-16).mean()[-1]
    measure(f"A forecast of {title}", name, partial(solver, case), truth)
