"""A job that is too large is refused with a call to `simulate`, which works when it is pasted."""

import pickle
import shlex
from functools import partial

import numpy as np
import pytest

import aoi_fast as aoi
from aoi_fast import costs

P = [0.3, "1/3", 0.2] * 4
BURSTS = aoi.Bursts(0.1, 0.2, 0.3, observed=True)
COSTS = [costs.Deadline(40), costs.Power(2), costs.Exponential("1.01"), costs.Estimation(0.9)] * 3
INDEX = aoi.IndexPolicy(lambda agent, age: (agent + 1) * age)


@pytest.fixture
def pasted(monkeypatch):
    """Return what runs the end of a refusal, with few steps."""
    monkeypatch.setattr(aoi, "simulate", partial(aoi.simulate, steps=10**5))

    def run(job, **variables):
        with pytest.raises(aoi.LimitError) as refusal:
            job()
        message = str(pickle.loads(pickle.dumps(refusal.value)))
        imports, _, call = message[message.index("from aoi_fast") :].rpartition("; ")
        exec(imports, variables)
        return eval(call, variables)

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "policy"),
    [
        (aoi.Network(P, weights=range(1, 13)), "quadratic"),
        (aoi.Network(P, costs=COSTS), "sqrt"),
        (aoi.Network([0.5] * 12, arrivals=0.5, buffer=False, channels=2, bursts=BURSTS), "greedy"),
        (aoi.Network(P, costs=lambda age: np.sqrt(age)), INDEX),
    ],
)
def test_the_call_has_the_users_network_and_policy(pasted, network, policy):
    own = {"network": network, "policy": policy} if policy is INDEX else {}
    run = pasted(lambda: aoi.solve(network, policy), **own)
    assert run.network == network
    assert str(run.policy) == str(policy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "rule"), [(aoi.Network(P), "whittle"), (aoi.Network(P, arrivals=0.5), "sqrt")]
)
def test_a_good_rule_stands_for_the_optimum(pasted, network, rule):
    for job in (partial(aoi.optimal_policy, network), partial(aoi.solve, network, "optimal")):
        run = pasted(job)
        assert (run.network, str(run.policy)) == (network, rule)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "rule"), [("solve --policy greedy --tol 1e-4", "greedy"), ("optimal", "sqrt")]
)
def test_the_command_line_advises_a_command(cli, command, rule):
    network = [*map(str, P), "--cost", "power:2", "--arrivals", "0.5", "--no-buffer"]
    message = cli(*command.split(), *network)[2]
    words = shlex.split(message[message.index("aoi-fast simulate") :])[1:]
    assert words == ["simulate", *network, "--policy", rule]
    assert cli(*words, "--steps", "1e5")[0] == 0
