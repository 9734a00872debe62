"""Arrays of ages and levels, SciPy's methods, and displays in notebooks."""

import math
import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats
from support import close

import aoi_fast as aoi

AGES = np.array([[-np.inf, -1, 0, 0.5, 1, 2], [2.5, 7, 40, 5000, np.inf, np.nan]])
LEVELS = np.array([-1, 0, 1e-9, 0.1, 0.3, 0.77, 0.999999, 1, 2, np.nan])
NETWORKS = {
    "two": ([0.6, 0.2], "maxweight"),
    "three": ([0.9, 0.7, 0.5], "whittle"),
    "schedule": ([0.9, 0.3, 0.5], "round-robin"),
    "buffer": (aoi.Network([0.9, 0.8], arrivals=0.8), "maxweight"),
}


@pytest.mark.parametrize("p", [0.3, 0.999, 1e-3, 1e-12])
def test_one_agent_is_geometric(p):
    age, geometric = pickle.loads(pickle.dumps(aoi.solve([p]).age(0))), stats.geom(p)
    for method, values in [
        *((m, AGES) for m in ("pmf", "cdf", "sf", "logsf")),
        ("ppf", LEVELS[p != LEVELS]),
    ]:
        found, expected = (getattr(own, method)(values) for own in (age, geometric))
        np.testing.assert_allclose(found, expected, 1e-11, err_msg=method, strict=True)
    np.testing.assert_allclose(age.isf([0, 1e-5, 0.4, 1]), geometric.isf([0, 1e-5, 0.4, 1]), 1e-11)
    for method in ("mean", "var", "std", "median", "support"):
        assert getattr(age, method)() == close(getattr(geometric, method)(), 1e-11)
    assert age.moment(2) == close((2 - p) / p**2, 1e-13)
    assert (np.shape(age.sf(3)), age.sf([]).shape, age.ppf([]).shape) == ((), (0,), (0,))


def test_far_ages_of_a_weak_link_keep_their_digits():
    age = aoi.solve([1e-12]).age(0)
    assert age.pmf(10**13) == close(1e-12 * np.exp((10**13 - 1) * np.log1p(-1e-12)), 1e-13)
    assert age.cdf(10**8) == close(-np.expm1(10**8 * np.log1p(-1e-12)), 1e-13)


def test_exact_ties_of_levels():
    age = aoi.solve([0.5]).age(0)
    assert age.ppf([0.5, 0.75, 0.7500001, 0.875]).tolist() == [1, 2, 3, 3]
    assert age.isf([0.5, 0.125]).tolist() == [1, 3]


@pytest.mark.slow
def test_draws_follow_the_distribution():
    age = aoi.solve([0.6, 0.2]).age(1)
    draws = age.rvs((100, 500), random_state=1)
    assert (draws.shape, draws.dtype.kind) == ((100, 500), "i")
    counts = np.bincount(draws.ravel().clip(max=30))[1:]
    expected = draws.size * np.append(age.pmf(np.arange(1, 30)), age.sf(29))
    assert stats.chisquare(counts, expected).pvalue > 1e-3
    assert age.rvs(random_state=np.random.default_rng(1)) == draws[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_arrays_are_the_single_answers(name):
    solution = aoi.solve(*NETWORKS[name])
    ages, levels = np.array([[0, 1, 2], [9, 3, 22]]), ["0.001", 0.5, 0.9, 0.99999]
    for ask, values in [
        (solution.tail, ages),
        (solution.log10_tail, ages),
        (solution.quantile, levels),
    ]:
        singly = np.reshape(
            [ask(1, value) for value in np.array(values, object).flat], np.shape(values)
        )
        np.testing.assert_allclose(ask(1, values), singly, 1e-8, strict=True)
    states = np.random.default_rng(0).integers(1, 6, (4, 5, len(solution.p)))
    singly = [[solution.pmf(state) for state in row] for row in states]
    np.testing.assert_allclose(solution.pmf(states), singly, 1e-12, strict=True)


@pytest.mark.slow
def test_logarithms_of_tails_that_underflow():
    solution, ages = aoi.solve([0.6, 0.2]), np.arange(0, 20_001, 50)
    found = solution.log10_tail(0, ages)
    assert found[::40].tolist() == close([solution.log10_tail(0, age) for age in ages[::40]], 1e-12)


def test_a_simulation_takes_arrays():
    run = aoi.simulate([0.6, 0.2], steps=10**5, seed=0)
    assert run.tail(1, [[3, 9]]).tolist() == [[run.tail(1, 3), run.tail(1, 9)]]
    assert run.quantile(1, [0.5, 0.9]).tolist() == [run.quantile(1, 0.5), run.quantile(1, 0.9)]
    assert run.pmf([(1, 2), (2, 1), (1, 3)])[2] == close(run.pmf((1, 3)), 1e-12)
    low, high = run.intervals().tail(1, [3, 9])
    assert (low[1], high[1]) == run.intervals().tail(1, 9)


@pytest.mark.parametrize(
    "ask",
    [
        lambda s: s.tail(0, [1, -1]),
        lambda s: s.tail(0, [1.5]),
        lambda s: s.tail(0, [[1], [1, 2]]),
        lambda s: s.quantile(0, [0.5, 1]),
        lambda s: s.pmf([[1, 2, 3]] * 2),
        lambda s: s.age(2),
        lambda s: s.age(0).sf("old"),
        lambda s: s.age(0).rvs(-1),
    ],
)
def test_bad_arrays(ask):
    with pytest.raises(aoi.InputError):
        ask(aoi.solve([0.6, 0.2]))


@pytest.mark.slow
def test_notebook_displays(tmp_path):
    solution, file = aoi.solve([0.6, 0.2]), tmp_path / "<i>&.txt"
    aoi.write_policy(aoi.SwitchingCurve([1, 3]), file)
    shown = {
        "10.4088284217": solution,
        "10.40882842169882": aoi.certify(solution, 20),
        "±": aoi.simulate([0.6, 0.2], steps=10**5),
        "3.8": aoi.forecast([0.6, 0.2], [7, 2], 5),
        "15.01488328": aoi.optimal_policy([0.9, 0.1]),
        "<i>&": aoi.read_policy(file),
        "988 more": aoi.solve([0.5] * 1000),
        "Cyclic": aoi.Cyclic([0, 1, 0]),
    }
    for words, result in shown.items():
        page = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
        assert words.lower() in "".join(page.itertext()).lower()


@pytest.mark.slow
@pytest.mark.parametrize(
    "job", [*NETWORKS.values(), ([0.9, 1e-4], "maxweight"), ([0.9, 0.5], "randomized")]
)
def test_probabilities_lead_back_to_their_ages(job):
    age, ages = aoi.solve(*job).age(1), list(range(1, 13))
    assert age.ppf(age.cdf(ages)).tolist() == age.isf(age.sf(ages)).tolist() == ages
    assert [age.ppf(age.cdf(k)) for k in ages] == ages


@pytest.mark.slow
def test_edges_of_states_and_of_the_support():
    solution = aoi.solve([0.9, 0.5, 0.3], truncation=10)
    assert solution.pmf([[2, 2, 3]]).tolist() == [0]
    assert solution.pmf(np.empty((0, 3))).shape == (0,)
    assert aoi.solve([1, 1]).age(0).support() == (1, aoi.solve([1, 1]).age(0).ppf(1)) == (1, 2)


@pytest.mark.slow
def test_low_levels_give_ages_that_occur():
    rough = aoi.solve([0.6, 0.2], truncation=12).age(1)
    assert rough.ppf([1e-9, 1e-12]).tolist() == rough.isf([1 - 1e-9] * 2).tolist() == [1, 1]
    weak = aoi.solve([0.9, 1e-12])  # each of the first ages has the mass of a success
    assert weak.age(1).ppf(1e-11) == math.ceil(1e-11 / (1e-12 * weak.share(1)))
    ages, age = np.arange(1, 7), aoi.solve([0.3, 1e-6], "greedy").age(0)
    assert age.isf(age.sf(ages)).tolist() == age.ppf(age.cdf(ages)).tolist() == ages.tolist()
