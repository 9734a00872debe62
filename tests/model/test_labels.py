"""Inputs go by position, so labels that contradict their positions are refused."""

import pickle

import numpy as np
import pytest
from pandas import DataFrame, Series
from support import close

import aoi_fast as aoi
from aoi_fast.costs import Estimation, Power

P = Series([0.9, 0.2], ["a", "b"])
TABLE = [[0, 1, 1], [0, 0, 1], [0, 0, 0]]
PLANT = [[1.1, 0.5], [0, 0.3]]


def series(values, labels):
    return Series(values, list(labels), dtype=object)


def row(values, labels):
    return DataFrame([values], columns=list(labels))


def column(values, labels):
    return DataFrame({"value": values}, list(labels))


def bursty():
    return aoi.Network(P, arrivals=0.5, bursts=aoi.Bursts(0.1, 0.2, 0.3))


# Each takes a function that labels two values.
MEETINGS = {
    "weights": lambda f: aoi.solve(P, weights=f([1, 5])),
    "weights beside": lambda f: aoi.solve(aoi.Network(P), weights=f([1, 5])),
    "no labels on p": lambda f: aoi.Network(0.5, weights=P, arrivals=f([0.4, 0.5])),
    "costs": lambda f: aoi.Network(P, costs=f([Power(1), Power(2)])),
    "costs beside": lambda f: aoi.optimal_policy(aoi.Network(P), costs=f([Power(1), Power(1)])),
    "within bursts": lambda f: aoi.Bursts(P / 2, 0.1, f([0.3, 0.4])),
    "bursts": lambda f: aoi.Network(P, bursts=aoi.Bursts(0, f([0.3, 0.4]), 0.5)),
    "pickled": lambda f: aoi.solve(pickle.loads(pickle.dumps(aoi.Network(P))), weights=f([1, 5])),
    "randomized": lambda f: aoi.solve(P, aoi.Randomized(f([0.3, 0.7]))),
    "optimum": lambda f: aoi.solve(f([0.9, 0.2]), aoi.optimal_policy(P)),
    "compare": lambda f: aoi.compare(P, [aoi.Randomized(f([0.3, 0.7]))]),
    "decide": lambda f: aoi.solve(P).policy.decide(f([1, 5])),
    "served": lambda f: aoi.solve(P).served(f([1, 5])),
    "pmf": lambda f: aoi.solve(aoi.Network(P), weights=[1, 2]).pmf(f([1, 5])),
    "moment": lambda f: aoi.solve(P).moment(f([1, 2])),
    "grid": lambda f: aoi.solve(P).grid(f([1, 2])),
    "certified": lambda f: aoi.certify(aoi.solve(P), 5).pmf(f([1, 2])),
    "simulated": lambda f: aoi.simulate(P, steps=10**4, seed=0).pmf(f([1, 2])),
    "ages": lambda f: aoi.forecast(P, f([1, 5]), 0),
    "packets": lambda f: aoi.forecast(bursty(), [5, 6], 0, packet_ages=f([1, 2])),
    "good": lambda f: aoi.forecast(bursty(), [5, 6], 0, good=f([True, False])),
    "state": lambda f: aoi.forecast([1, 1], series([1, 2], "ab"), 0, good=f([True, True])),
    "points": lambda f: aoi.sweep([P], weights=f([1, 5])),
    "frame": lambda f: aoi.sweep(DataFrame([P, P]), weights=f([1, 5])),
    "networks": lambda f: aoi.sweep([aoi.Network(P)], weights=f([1, 5])),
    "policies": lambda f: aoi.sweep([P], aoi.Randomized(f([0.3, 0.7]))),
    "axes": lambda f: aoi.sweep_points(0.9, 0.2, weights=P, arrivals=f([0.4, 0.5])),
    "grid of points": lambda f: aoi.solve(aoi.sweep_points(1, 1, weights=P)[0]).pmf(f([1, 2])),
}


@pytest.mark.parametrize("kind", [series, row, column])
@pytest.mark.parametrize("meeting", MEETINGS.values(), ids=MEETINGS)
def test_labels_have_to_match(meeting, kind):
    meeting(lambda values: kind(values, "ab"))
    for labels in ("ba", "ac", "xy"):
        with pytest.raises(aoi.InputError, match=r"labels of .*\[a, b\]"):
            meeting(lambda values, labels=labels: kind(values, labels))


@pytest.mark.parametrize(
    ("p", "weights"),
    [
        (P, Series([5, 1], ["b", "a"]).reindex(P.index)),
        (P, [1, 5]),
        (P, Series([1, 5])),
        (P.to_numpy(), Series([1, 5], ["b", "a"])),
        (row([0.9, 0.2], ["p1", "p2"]), row([1, 5], ["w1", "w2"])),
        (series([0.9, 0.2], ["p_a", "p_b"]), series([1, 5], ["w_a", "w_b"])),
    ],
)
def test_labels_that_contradict_nothing(p, weights):
    solution = aoi.solve(p, weights=weights)
    assert solution.mean() == close(31.2121212121, 1e-11)
    assert solution.network == aoi.Network([0.9, 0.2], weights=[1, 5])


def test_numbered_labels():
    for p, w in [([0, 1], [1, 0]), ([0, 1], [1, 2]), (["p1", "p2"], ["w2", "w1"])]:
        with pytest.raises(aoi.InputError, match="labels"):
            aoi.Network(series([0.9, 0.2], p), weights=series([1, 5], w))


def test_rows_of_states_and_of_points():
    solution, states = aoi.solve(P), DataFrame([[1, 2], [1, 3], [2, 1]], columns=["a", "b"])
    assert solution.pmf(states).tolist() == solution.pmf(states.to_numpy()).tolist()
    for refused in (
        lambda: solution.pmf(states[["b", "a"]]),
        lambda: solution.pmf([states.iloc[0], states.iloc[1][::-1]]),
        lambda: aoi.sweep([P, P[::-1]]),
        lambda: aoi.sweep_points(states["b"] / 4, states["a"] / 4, weights=P),
    ):
        with pytest.raises(aoi.InputError, match="labels"):
            refused()


@pytest.mark.parametrize("labels", [[0, 1, 2], [1, 2, 3], ["1", "2", "3"], ["y=1", "y=2", "y=3"]])
def test_a_table_has_its_ages_in_order(labels):
    frame = DataFrame(TABLE, labels, labels)
    assert aoi.DecisionTable(frame) == aoi.DecisionTable(TABLE)
    for wrong in (frame.iloc[::-1, ::-1], frame.iloc[:, [0, 2]], frame.iloc[2:]):
        with pytest.raises(aoi.InputError, match="labels"):
            aoi.DecisionTable(wrong)
    with pytest.raises(aoi.InputError, match="transpose"):
        aoi.DecisionTable(frame.rename_axis(index="age2", columns="age1"))


def test_a_curve_skips_no_age():
    assert aoi.SwitchingCurve(Series([1, 2, 4], [1, 2, 3])).values == (1, 2, 4)
    with pytest.raises(aoi.InputError, match="labels"):
        aoi.SwitchingCurve(Series([1, 2, 4], [1, 2, 5]))


def test_a_plant_has_its_states_in_one_order():
    plant, noise = (DataFrame(m, ["x", "v"], ["x", "v"]) for m in (PLANT, np.diag([1, 2])))
    assert Estimation(plant, noise) == Estimation(PLANT, np.diag([1, 2]))
    assert Estimation(DataFrame(PLANT, columns=["x", "v"])) == Estimation(PLANT)
    for wrong in [(plant[["v", "x"]],), (plant, noise.iloc[::-1, ::-1])]:
        with pytest.raises(aoi.InputError, match="labels"):
            Estimation(*wrong)
