"""The terms of Theorem 11, each against exact fractions or with the solver made to go wrong."""

from fractions import Fraction

import numpy as np
import pytest

import aoi_fast as aoi
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.states.listed import bounds, long_run
from aoi_fast._engines.states.listed.caps import Lister
from aoi_fast._engines.states.listed.equations import Equations
from aoi_fast._engines.states.listed.means import Drift, Table
from aoi_fast._model.chain import Caps

ODD = aoi.DecisionTable([[0, 1, 1, 1], [1, 0, 0, 1], [0, 0, 1, 1], [0, 0, 0, 0]])


def test_the_range_of_the_residual_covers_its_rounding():
    """With values that are large and nearly solve the equation, rounding is all of the residual."""
    p = Fraction(1, 3)
    job = engine_of(aoi.solve(aoi.Network([p], max_age=30))).job
    chain = Lister(job).chain([Caps(30, 2)])
    ages = chain.ages(0)
    values = np.random.default_rng(0).normal(size=30) * 1e9
    of_age = dict(zip(ages.tolist(), map(Fraction, values), strict=True))
    changes = [p * of_age[1] + (1 - p) * of_age[min(age + 1, 30)] - of_age[age] for age in of_age]
    rewards = -np.array(changes, float)
    for state, change in enumerate(changes):
        low, high = bounds.residual_range(chain, np.arange(30) == state, rewards, values, 0.0)
        assert low <= Fraction(rewards[state]) + change <= high < low + 1e-4


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_the_residual_of_the_waits_widens_a_mean(monkeypatch, factor):
    solution = aoi.solve([0.6, 0.2], ODD)
    hitting_times = Equations.hitting_times
    monkeypatch.setattr(Equations, "hitting_times", lambda *given: factor * hitting_times(*given))
    low, high = Table(Lister(engine_of(solution).job)).total(1e-12).ends
    assert 0.75 * solution.mean() < low <= solution.mean() <= high < 1.25 * solution.mean()


@pytest.mark.filterwarnings("ignore:.*starves")
def test_mass_that_has_entered_no_class_widens_a_mean(monkeypatch):
    def two_traps(ages):
        first = float(ages[1] == 4) if ages.max() == 4 else (0.25, 0.5)[int(ages[0] > ages[1])]
        return [first, 1 - first]

    network = aoi.Network([1, 1], weights=(1, 3), max_age=4)
    truth = aoi.solve(network, two_traps).mean()
    monkeypatch.setattr(long_run, "_MOST_CYCLES", 20)
    monkeypatch.setattr(long_run, "_MOST_ELIMINATED", 0)
    early = aoi.solve(network, two_traps)
    assert early.bound_is_proved
    assert 1e-10 < abs(early.mean() / truth - 1) <= early.error_bound


@pytest.mark.parametrize("p", [(0.6, 0.2), (0.5, 0.5, 0.9)])
def test_the_boundary_values_cover_what_small_caps_cut_off(p):
    links = np.rint(10 * np.array(p))
    policy = aoi.FunctionPolicy(lambda ages: int((links * ages).argmax()), up_to=3)
    way = Drift(Lister(engine_of(aoi.solve(p, policy, tol=1e-2)).job))
    way.first_depth = -3
    low, high = way.total(1e-2).ends
    assert low < aoi.solve(p).mean() < high
    assert high - low > 1e-4
