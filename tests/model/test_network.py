import pickle
from fractions import Fraction

import numpy as np
import pytest
from support import close, reference_mean

import aoi_fast as aoi

P, WEIGHTS = [0.8, 0.4], [1, 5]
NETWORK = aoi.Network(P, weights=WEIGHTS)
FUNCTIONS = {
    "solve": lambda p, **options: aoi.solve(p, **options).mean(),
    "optimal_policy": lambda p, **options: aoi.optimal_policy(p, **options).cost_lower,
    "simulate": lambda p, **options: aoi.simulate(p, steps=1000, seed=0, **options).mean(),
    "compare": aoi.compare,
    "precision_study": lambda p, **options: aoi.precision_study(p, bits=[24], **options),
    "sweep": lambda p, **options: aoi.sweep([p], **options),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_network_stands_for_p(function):
    expected = function(P, weights=WEIGHTS)
    assert function(NETWORK) == function(aoi.Network(P), weights=WEIGHTS) == expected
    with pytest.raises(aoi.InputError, match="twice"):
        function(NETWORK, weights=WEIGHTS)


def test_results_know_their_network():
    solution = aoi.solve(P, weights=WEIGHTS)
    assert solution.network == aoi.simulate(NETWORK, steps=10).network == NETWORK
    assert aoi.solve(solution.network).mean() == close(reference_mean(P), 1e-14)


def test_a_network_is_a_value():
    assert NETWORK.p == (Fraction(4, 5), Fraction(2, 5))
    assert pickle.loads(pickle.dumps(NETWORK)) == eval(repr(NETWORK), vars(aoi)) == NETWORK
    assert len({aoi.Network(P), aoi.Network(np.array(P), weights=[1, 1]), NETWORK}) == 2
    for name in ("p", "weights", "other"):
        with pytest.raises(AttributeError):
            setattr(NETWORK, name, P)


def test_one_value_stands_for_all():
    assert aoi.Network(P, weights="2") == aoi.Network(P, weights=[2, 2])
    assert aoi.Network(0.5, weights=iter(WEIGHTS)) == aoi.Network([0.5, 0.5], weights=WEIGHTS)
    assert aoi.solve([0.5, 0.5], weights=np.array(3)).mean() == close(18, 1e-14)


def test_each_point_of_a_sweep_has_its_own_weights(tmp_path):
    file = tmp_path / "weights.csv"
    points = [aoi.Network(P), NETWORK]
    rows = aoi.sweep(points, out=file)
    assert [(row["w2"], row["mean"]) for row in rows] == [
        (point.weights[1], aoi.solve(point).mean()) for point in points
    ]
    assert aoi.sweep(points, out=file) == rows
    with pytest.raises(aoi.InputError, match="other points"):
        aoi.sweep([aoi.Network(P), aoi.Network(P, weights=[1, 6])], out=file)
