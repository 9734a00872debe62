import json

import numpy as np
import oracle
import pytest
from support import close

import aoi_fast as aoi


@pytest.mark.parametrize(
    ("p", "steps", "level"),
    [((0.6, 0.2), 20_000, 0.9), ((0.9, 0.02), 60_000, 0.95), ((0.9, 0.5, 0.2), 30_000, 0.8)],
)
def test_intervals_cover_the_exact_mean_as_often_as_they_claim(p, steps, level):
    exact, seeds = aoi.solve(p).mean(), 400
    intervals = [
        aoi.simulate(p, steps=steps, seed=s, jobs=1).confidence(level=level) for s in range(seeds)
    ]
    covered = np.mean([low <= exact <= high for low, high in intervals])
    deviation = np.sqrt(level * (1 - level) / seeds)
    assert level - 3 * deviation <= covered <= min(level + 5 * deviation, 0.999)


def test_a_seed_gives_one_result_whatever_the_threads():
    first, second = (aoi.simulate([0.9, 0.5, 0.02], steps=10**5, seed=3, jobs=n) for n in (1, 5))
    assert (first.mean(), first.confidence(1)) == (second.mean(), second.confidence(1))
    unseeded = aoi.simulate([0.6, 0.2], steps=10**5)
    assert aoi.simulate([0.6, 0.2], steps=10**5, seed=unseeded.seed).mean() == unseeded.mean()


@pytest.mark.parametrize(
    ("p", "policy"),
    [
        ((0.6, 0.2), "whittle"),
        ((0.2, 0.6), "optimal"),
        ((0.8, 0.5), aoi.SwitchingCurve([3, 4, 4, 5, 5, 5, 6])),
        ((0.9, 0.05), aoi.IndexPolicy(lambda agent, age: age ** (2 - agent))),
        (
            (0.9, 0.5, 0.3),
            aoi.DecisionTable(oracle.rule_table("greedy", [1] * 3, [1, 2, 3], [9] * 3)),
        ),
        ((1, 1, 1), "maxweight"),
        ((0.3,), "maxweight"),
    ],
)
def test_every_kind_of_policy(p, policy):
    exact, run = aoi.solve(p, policy), aoi.simulate(p, policy, steps=10**6, seed=0)
    for agent in (None, 0):
        low, high = run.confidence(agent, 0.9999)
        assert low <= exact.mean(agent) <= high < 1.1 * low


def test_the_grid_holds_the_same_path():
    run = aoi.simulate([0.6, 0.2], steps=10**6, seed=1)
    f = run.grid((80, 200))
    assert oracle.means(f) == close([run.mean(0), run.mean(1)], 1e-13)
    assert np.abs(f - aoi.solve([0.6, 0.2]).grid((80, 200))).max() < 1e-3


def test_hundreds_of_agents():
    low, high = aoi.simulate([0.5] * 200, steps=10**6, seed=0).confidence()
    assert low <= 200 * 201 <= high < 1.02 * low


def test_a_short_run_says_so(cli):
    with pytest.raises(aoi.LimitError, match="too short"):
        aoi.simulate([0.9, 0.01], steps=1000, seed=0).confidence()
    status, out, err = cli("simulate", 0.9, 0.01, "--steps", 5, "--json")
    assert (status, json.loads(out)["confidence"]) == (0, None)
    assert "too short" in err


def test_the_command(cli):
    result = json.loads(cli("simulate", 0.6, 0.2, "--steps", "1e5", "--seed", 4, "--json")[1])
    assert result["mean"] == aoi.simulate([0.6, 0.2], steps=1e5, seed=4).mean()
    assert "confidence" in cli("simulate", 0.6, 0.2, "--steps", "1e5")[1]
