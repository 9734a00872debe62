"""Each term of Theorem 7, the lower bound on the optimum, has a test here that fails without it."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import aoi_fast as aoi
from aoi_fast._engines.states.box import bellman, lines
from aoi_fast._engines.states.policy_iteration import Solved, iterate_policies
from aoi_fast._model.costs.weighted import Costs


def stored_values(monkeypatch, problem, values, mean_cost):
    """Make a Bellman pass a slice at a time; return h as Fractions, from a_s = 1 to N_s + 1."""
    stored = {}

    def improve(*arguments):
        bellman.improve(*arguments)
        slices, (row, _) = arguments[4], arguments[5]
        for at in (row, row + 1):
            values = slices.values[at & 1].reshape(problem.box.shape)
            stored[at] = [Fraction(h) for h in values[:, :-1].ravel()]

    monkeypatch.setattr(lines, "_STATES_PER_CALL", 0)
    padded = np.pad(values.reshape(problem.box.shape[0], -1), ((0, 0), (0, 1)))
    monkeypatch.setattr(bellman, "compiled", lambda _: improve)
    problem.improve(padded.ravel(), mean_cost)
    return np.array([stored[row] for row in sorted(stored)])


def capped_problem(p, weights, caps):
    """The caps after the first must not fall, so that the axes are in the order of the agents."""
    network = aoi.Network(p, weights=weights)
    return bellman.BoxRelaxation(network, Costs(network), caps, 0)


@pytest.mark.parametrize(
    ("p", "weights", "caps"),
    [
        (("0.3", "0.7"), ("0.1", "1/3"), [12, 9]),
        (("0.1", "0.9", "1/3"), ("1.1", "0.7", "0.3"), [6, 4, 5]),
        (("0.3", "0.6", "0.7", "0.9"), ("0.9", "0.1", "1/7", "0.2"), [6, 2, 3, 3]),
    ],
)
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e6])  # the costs or the values lead the rounding
def test_no_stored_value_is_above_its_exact_bellman_step(monkeypatch, p, weights, caps, scale):
    values = scale * np.random.default_rng(1).normal(size=math.prod(caps[1:]))
    mean_cost = 1.3
    h = stored_values(monkeypatch, capped_problem(p, weights, caps), values, mean_cost)
    h = h.reshape(caps[0] + 1, *caps[1:])
    first = np.array([Fraction(value) for value in values]).reshape(caps[1:])
    assert (h[-1] == first).all()  # the free reset
    for state in itertools.product(*map(range, caps)):  # ages less 1
        older = [min(age + 1, size - 1) for age, size in zip(state, h.shape, strict=True)]
        cost = sum(Fraction(w) * (age + 1) for w, age in zip(weights, state, strict=True))
        for agent, success in enumerate(map(Fraction, p)):
            reset = (*older[:agent], 0, *older[agent + 1 :])
            won = h[reset] if agent else first[reset[1:]]
            ahead = success * won + (1 - success) * h[tuple(older)]
            assert h[state] <= cost - Fraction(mean_cost) + ahead


def test_free_resets_count_toward_the_share_of_the_first_slice():
    """With a cap of 2, resets enter the first slice far more often than successes of 0.01 do."""
    problem = capped_problem(("0.01", "1"), ("1", "1"), [2, 2])
    second_networks_optimum = 1.5 + 1  # always serve the perfect link
    assert (
        iterate_policies(problem, 1e-9, Solved(0, 0, 100.0, np.empty(0)), 1).lower
        <= second_networks_optimum
    )
