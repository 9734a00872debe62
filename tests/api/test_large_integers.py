"""No integer wraps round. One agent's age is geometric, which gives the right values."""

import math
from fractions import Fraction

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import close

import aoi_fast as aoi
from aoi_fast._model.network import agents_of

NARROW = [np.int8, np.uint8, np.int16, np.uint64]


@pytest.mark.slow
@pytest.mark.parametrize("p", [1e-17, 1e-19, 1e-30])
def test_draws_and_quantiles(p):
    solution = aoi.solve([p])
    expected = -np.log1p(-np.random.default_rng(0).random(5)) / p
    draws = solution.age(0).rvs(5, random_state=0)
    assert draws.tolist() == close(expected.tolist(), 1e-9)
    assert draws.dtype == (np.int64 if expected.max() < 2**63 else float)
    levels = [0.01, 0.5, 0.99]
    expected = [-math.log1p(-level) / p for level in levels]
    assert solution.quantile(0, levels).tolist() == close(expected, 1e-12)
    assert solution.age(0).ppf(levels).tolist() == close(expected, 1e-9)


def test_ages_past_int64():
    solution, ages = aoi.solve([1e-19]), [1, 2**63, 2**64 - 1]
    tails = [math.exp(-1e-19 * age) for age in ages]
    for given in (ages, np.array(ages, np.uint64), np.array(ages, float)):
        assert solution.tail(0, given).tolist() == close(tails, 1e-12)
        assert (1e19 * solution.pmf(np.array(given)[:, None])).tolist() == close(tails, 1e-12)
    agent = agents_of(aoi.Network([0.5]))[0]
    assert agent.masses_alone(np.array([3, *ages], float)).tolist() == [0.125, 0.5, 0, 0]


def test_a_threshold_that_no_age_reaches():
    far, near = (aoi.solve([0.6, 0.2], aoi.SwitchingCurve([1, 2], slope=s)) for s in (2**64, 500))
    assert far.mean() == close(near.mean(), 1e-12)


def test_a_plot_of_ages_past_int64():
    ages = aoi.plots.tails(aoi.solve([1e-19]), ax=Figure().add_subplot()).lines[0].get_xdata()
    assert (np.diff(ages) >= 0).all()
    assert ages[-1] > 2**63


@pytest.mark.parametrize("kind", NARROW)
def test_narrow_arrays_answer_as_lists_do(kind):
    solution, state = aoi.solve([0.6, 0.2], "quadratic"), [127, 126]
    for ask in (
        solution.pmf,
        solution.served,
        solution.grid,
        solution.policy.decide,
        lambda ages: solution.tail(1, ages),
        lambda ages: aoi.forecast([0.6, 0.2], ages, 3).mean(),
        lambda ages: aoi.solve([0.6, 0.2], weights=ages).mean(),
        lambda ages: aoi.SwitchingCurve(ages[::-1], slope=ages[0]).decide((300, 4)),
        aoi.costs.Power(20),
    ):
        assert np.array_equal(ask(np.array(state, kind)), ask(state))


def test_fractions_of_numpys_integers():
    p = [Fraction(np.int64(3 * 10**17 + 1), np.int64(5 * 10**17)), Fraction(np.int8(1), np.int8(5))]
    plain = [Fraction(3 * 10**17 + 1, 5 * 10**17), Fraction(1, 5)]
    assert aoi.solve(p, "whittle").mean() == aoi.solve(plain, "whittle").mean()


def test_an_index_function_gets_pythons_integers():
    def steep(agent, age):
        assert type(agent) is type(age) is int
        return age**40

    found = aoi.simulate([0.5, 0.4, 0.3], aoi.IndexPolicy(steep), steps=10**4, seed=0).mean()
    assert found == close(aoi.solve([0.5, 0.4, 0.3], "greedy").mean(), 0.05)


def test_decisions_at_huge_ages():
    solution = aoi.solve([0.6, 0.2])
    assert solution.served([2**70, 3 * 2**70]) == (0,)
    assert solution.served([2**70, 3 * 2**70 + 1]) == (1,)
    curve = aoi.SwitchingCurve([2], slope=2**70)
    assert [curve.decide((2**70 + k, 2)) for k in (1, 2)] == [1, 0]
