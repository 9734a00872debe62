from fractions import Fraction

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import RULES, WIDER, close, curves, pairs, reference_mean

import aoi_fast as aoi
from aoi_fast._model.policies.base import rule_of

MEAN = reference_mean([0.6, 0.2])  # maxweight at (0.6, 0.2), with ties decided exactly


def check_thresholds(policy, table):
    for agent in (0, 1):
        served = table == agent
        first = np.where(served.any(agent), served.argmax(agent) + 1, 41).tolist()
        assert rule_of(policy).thresholds(agent, 40, 41).tolist() == first
        assert [rule_of(policy).threshold(agent, age, 41) for age in range(1, 41)] == first
    for x, y in [(1, 1), (3, 9), (9, 3), (17, 40), (40, 39)]:
        assert policy.decide((x, y)) == table[x - 1, y - 1]


huge_denominators = st.integers(10**29, 10**30).map(lambda k: Fraction(k, 10**30))
tenths = st.integers(1, 10).map(lambda k: Fraction(k, 10))


@pytest.mark.slow
@given(pairs(tenths | huge_denominators), st.sampled_from(RULES), pairs(st.integers(1, 9)))
def test_rules_decide_exactly(p, rule, weights):
    table = oracle.rule_table(rule, p, weights, (40, 40))
    check_thresholds(aoi.solve(p, rule, weights=weights).policy, table)
    index = oracle.INDICES[rule]
    check_thresholds(aoi.IndexPolicy(lambda i, age: index(weights[i], p[i], age)), table)
    check_thresholds(aoi.DecisionTable(table), table)


@given(curves, st.fractions(0, 3, max_denominator=7))
def test_a_curve_goes_on_with_its_slope(values, slope):
    whole = values + [values[-1] + int(k * slope) for k in range(1, 41)]
    check_thresholds(aoi.SwitchingCurve(values, slope=slope), oracle.curve_table(whole, (40, 40)))


def test_every_kind_of_policy_keeps_the_ties():
    policies = [
        "maxweight",
        aoi.IndexPolicy(lambda agent, age: (0.6, 0.2)[agent] * age),
        aoi.SwitchingCurve([-(-y // 3) for y in range(1, 300)]),
        aoi.SwitchingCurve([1], slope="1/3"),
        aoi.DecisionTable(oracle.rule_table("maxweight", ["0.6", "0.2"], None, (120, 300))),
    ]
    for policy in policies:
        assert aoi.solve([0.6, 0.2], policy).mean() == close(MEAN, 1e-14)
    assert aoi.solve([0.6, 0.2]).policy == "maxweight"


def test_a_bounded_index_is_a_constant_curve():
    capped = aoi.IndexPolicy(lambda agent, age: min(age, 4) if agent else age)
    expected = aoi.solve([0.5, 0.3], aoi.SwitchingCurve([1, 2, 3, 4])).mean()
    assert aoi.solve([0.5, 0.3], capped).mean() == close(expected, 1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: aoi.SwitchingCurve([1, 3, 2]), r"not causal.*\(2, 2\) but not at \(2, 3\)"),
        (lambda: aoi.SwitchingCurve([]), "at least one"),
        (lambda: aoi.SwitchingCurve([1, 2.5]), r"x'\(2\)"),
        (lambda: aoi.SwitchingCurve([0, 2]), "at least 1"),
        (lambda: aoi.DecisionTable([[1, 2], [1, 1]]), r"holds 2 at ages \(1, 2\)"),
        (lambda: aoi.DecisionTable([[0, 1], [0]]), "rectangular"),
        (lambda: aoi.IndexPolicy(3), "function"),
        (lambda: aoi.IndexPolicy(lambda agent, age: age % 70), "falls from age 69"),
        (lambda: aoi.IndexPolicy(lambda agent, age: float("nan")), "finite number"),
        (lambda: aoi.DecisionTable(np.zeros((2, 2, 2))), "for 3 agents"),
        (lambda: "maxwieght", "did you mean 'maxweight'"),
        (lambda: [1, 2, 3], "SwitchingCurve"),
    ],
)
def test_bad_policies(make, message):
    with pytest.raises(aoi.InputError, match=message):
        aoi.solve([0.6, 0.2], make())


@pytest.mark.parametrize(
    ("policy", "agent"),
    [
        (aoi.SwitchingCurve([1, 1]), 1),
        (aoi.DecisionTable([[1, 1], [1, 1]]), 0),
        (aoi.IndexPolicy(lambda agent, age: 1), 1),
        (aoi.IndexPolicy(lambda agent, age: age + 5 if agent else min(age, 5)), 0),
    ],
)
def test_starvation(policy, agent):
    with pytest.raises(aoi.UnstableError, match=f"index {agent}"):
        aoi.solve([0.6, 0.2], policy)


@pytest.mark.parametrize("case", WIDER["models"][:2], ids=["two", "three"])
def test_sqrt_gives_the_reference_values(case):
    solution = aoi.solve(aoi.Network(**case["network"]), case["policy"])
    found = solution.mean(), solution.tail(0, 5), solution.mean(1)
    assert found == close((case["cost"], case["first_tail_5"], case["means"][1]), case["error"])
    assert float(aoi.certify(solution, 15).mean().mid) == close(case["cost"], case["error"])


def test_sqrt_ties_exactly():
    policy = aoi.solve([0.1, 0.9], "sqrt").policy
    assert [policy.decide((3 * 10**20 + k, 10**20)) for k in (-1, 0)] == [1, 0]


@pytest.mark.parametrize("rule", RULES)
def test_ranks_of_long_numbers_keep_order_and_ties(rule):
    p = [Fraction(10**30 + k, 3 * 10**30) for k in (0, 1, 0, 10**30)]
    named = rule_of(aoi.simulate(p, rule, weights=[2, 2, 2, 1], steps=10**4).policy)
    exact = [named.index(agent, age) for agent in range(4) for age in range(1, 41)]
    found = named.ranks([40] * 4)
    assert np.array_equal(*(np.unique(v, return_inverse=True)[1] for v in (found, np.array(exact))))
