"""A new model is one `LocalChain` and nothing else, and an unknown option is declined."""

import collections
import itertools

import numpy as np
import pytest
from made_up_chains import MADE_UP, Oracle, maxweight, network_with
from support import close

import aoi_fast as aoi
from aoi_fast._model import network as network_module

CAP = 70


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("name", MADE_UP)
def test_a_made_up_chain_is_solved(name, channels):
    chains, weights = MADE_UP[name], [2, 3]
    oracle = Oracle(chains, maxweight(chains, weights, channels), CAP)
    masses, (x, y) = oracle.stationary(), oracle.ages
    solution = aoi.solve(network_with(chains, weights, channels), tol=1e-9)
    assert solution.mean() == close(weights @ oracle.ages @ masses, solution.error_bound + 1e-12)
    assert not solution.bound_is_proved  # as no drift is known
    assert solution.tail(1, 4) == close((y > 4) @ masses, 1e-7)
    assert solution.moment([1, 2]) == close(x * y**2 @ masses, 1e-7)
    assert solution.share(0) == close(oracle.served[0] @ masses, 1e-7)
    delivered = oracle.delivered[0] * masses
    assert solution.peak_age(0) == close(x @ delivered / delivered.sum(), 1e-7)
    assert solution.grid([3, 2])[2, 0] == close(((x == 3) & (y == 1)) @ masses, 1e-7)


def least_mean(chains):
    """Relative value iteration over the naive chain's states, where a slot may be idle."""
    choices = [[], [0], [1]]
    whole = Oracle(chains, lambda state: [(1 / 3, served) for served in choices], 45)
    numbers = {state: k for k, state in enumerate(whole.states)}
    steps = []
    for served in choices:
        entries = [
            (source, numbers[target], chance)
            for source, state in enumerate(whole.states)
            for chance, target in whole._combined(
                [whole._own_moves(k, state[k], k in served) for k in range(2)]
            )
        ]
        steps.append([np.array(column) for column in zip(*entries, strict=True)])
    values = np.zeros(len(numbers))
    for _ in itertools.repeat(None, 5000):
        ahead = [np.bincount(rows, chances * values[columns]) for rows, columns, chances in steps]
        residual = whole.ages.sum(0) + np.min(ahead, axis=0) - values
        if np.ptp(residual) < 1e-9:
            return residual[0]
        values += 0.8 * (residual - residual[0])
    raise AssertionError("the oracle did not converge")


@pytest.mark.slow
@pytest.mark.parametrize("name", MADE_UP)
def test_a_made_up_chain_has_an_optimum(name):
    network = network_with(MADE_UP[name])
    best, truth = aoi.optimal_policy(network, tol=1e-6), least_mean(MADE_UP[name])
    assert best.cost_lower * (1 - 1e-9) <= truth <= best.cost_upper * (1 + 1e-9)
    assert best.cost_upper <= best.cost_lower * (1 + 1e-6)
    assert not (best.lower_is_proved or best.upper_is_proved)
    assert aoi.solve(network, best, tol=1e-7).mean() == close(truth, 1e-6)


def with_jamming(p):
    """Return a network with an option that no engine has heard of."""
    model = network_module.Model

    class Jammed(collections.namedtuple("Jammed", [*model._fields, "jamming"])):
        def given(self):
            return {"jamming": self.jamming}

    network = aoi.Network(p)
    network._model = Jammed(*model(), jamming=0.1)
    return network


@pytest.mark.parametrize("p", [[0.6], [0.6, 0.2], [0.9, 0.5, 0.2], [1] * 4, [0.95] * 9], ids=len)
@pytest.mark.parametrize(
    "job",
    [
        aoi.solve,
        lambda network: aoi.solve(network, "greedy"),
        lambda network: aoi.solve(network, "round-robin"),
        lambda network: aoi.solve(network, "randomized"),
        lambda network: aoi.solve(network, truncation=5),
        aoi.optimal_policy,
        lambda network: aoi.simulate(network, steps=100),
        lambda network: aoi.forecast(network, [1] * network.size, 3),
    ],
)
def test_every_engine_declines_a_made_up_feature(job, p):
    with pytest.raises(aoi.LimitError, match="does not support jamming"):
        job(with_jamming(p))
