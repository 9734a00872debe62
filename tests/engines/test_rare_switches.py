"""Chains that rarely switch between schedules, against elimination without subtraction."""

import re
from fractions import Fraction

import numpy as np
import oracle
import pytest
from support import RULES, close

import aoi_fast as aoi
from aoi_fast._api.choice import engine_for
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.reachable.engine import SparseEngine

pytestmark = pytest.mark.usefixtures("without_closed_forms")

NEAR_PERFECT = [1, *(1 - Fraction(1, 10**k) for k in (2, 3, 3, 4, 6, 9))]


def sparse_solve(p, policy="maxweight", weights=None, tol=None):
    job = engine_of(aoi.solve(p, policy, weights=weights, tol=0.1)).job._replace(tol=tol)
    return aoi.Solution(SparseEngine(engine_for, job))


def exact_means(p, rule, weights, caps):
    f = oracle.by_elimination(p, oracle.rule_table(rule, p, weights, caps))
    return None if f is None else np.array(oracle.means(f))


@pytest.mark.parametrize("solve", [aoi.solve, sparse_solve])
@pytest.mark.parametrize(
    ("link", "tol"), [("0.999", 1e-4), ("0.9999", None), ("0.999999999999", 1e-4)]
)
def test_schedules_that_only_several_failures_connect(solve, link, tol):
    p, weights = [link, 1, link, 1], [2, 2, 3, 4]
    means = exact_means(p, "maxweight", weights, (18, 17, 14, 12))
    solution = solve(p, weights=weights, tol=tol)
    assert abs(solution.mean() / (means @ weights) - 1) <= solution.error_bound + 1e-14
    assert solution.error_bound <= (tol or 1e-10)
    assert solution.bound_is_proved == (solve is aoi.solve)
    assert solution.mean(2) == close(means[2], 10 * (tol or 1e-10))


@pytest.mark.parametrize("seed", range(24))
def test_random_networks(seed):
    random = np.random.default_rng(seed)
    agents, rule, means = 3 + (seed % 8 == 7), RULES[seed % 4], None
    while means is None:  # the oracle cannot weigh orders that switch only beyond its caps
        p = [*random.choice(NEAR_PERFECT, agents - 1), random.choice(NEAR_PERFECT[2:])]
        weights = random.integers(1, 8 - agents, agents).tolist()
        means = exact_means(
            p, rule, weights, [(6 if agents == 4 else 16) + 12 // w for w in weights]
        )
    for solve in (aoi.solve, sparse_solve):
        solution = solve(p, rule, weights=weights, tol=10.0 ** -random.integers(2, 10))
        assert abs(solution.mean() / (means @ weights) - 1) <= solution.error_bound + 1e-12
        assert solution.bound_is_proved == (solve is aoi.solve)


def test_a_rare_order_keeps_its_relative_accuracy():
    p = ["0.9", "0.94", "0.98"]
    f = oracle.by_elimination(p, oracle.rule_table("maxweight", p, None, (48, 44, 44)))
    solution = aoi.solve(p)
    assert solution.pmf((1, 2, 3)) == close(f[0, 1, 2], 1e-9)
    assert solution.pmf((1, 2, 3)) == close(3.715286e-13, 1e-6)  # from another elimination


def test_orders_that_switch_once_in_1e48_slots():
    # Started in one order, power iteration stays at 49.89748959 or at 49.89748335.
    solution = aoi.solve([1, 0.95, 0.99, 0.99], "quadratic", weights=[6, 6, 2, 6])
    assert solution.bound_is_proved
    assert solution.error_bound <= 1e-10
    assert solution.mean() == close(49.89748335, 2e-10)


def test_questions_that_do_not_depend_on_the_order_are_answered():
    for p, age in [([0.999, 0.9999, 0.998], 5), ([0.9, 0.901, 0.902], 12)]:
        # At these ages the rule is oldest first, so the age is that of a sum of geometric waits.
        cycle = np.ones(1)
        for link in p:
            cycle = np.convolve(cycle, np.append(0, link * (1 - link) ** np.arange(60)))
        survival = cycle[::-1].cumsum()[::-1][1:]
        assert aoi.solve(p).tail(0, age) == close(survival[age:].sum() / survival.sum(), 1e-9)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: aoi.solve([0.999, 0.999, 0.998]).covariance(),
        lambda: aoi.solve([0.999, 0.999, 0.998]).pmf((1, 2, 3)),
        lambda: aoi.solve([0.999, 0.999, 0.998]).grid((3, 3, 3)),
        lambda: aoi.solve([0.999, 0.999, 0.998]).expect(lambda a, b, c: a > b),
        lambda: sparse_solve([0.999, 0.999, 0.998]).pmf((3, 2, 1)),
    ],
)
def test_questions_that_depend_on_an_unknown_order_say_so(ask):
    with pytest.raises(aoi.LimitError, match="order of service"):
        ask()


@pytest.mark.parametrize(
    ("p", "mean"), [([1] * 12, 78), ([0.99] * 10, 55 / 0.99), ([0.99] * 30, 465 / 0.99)]
)
def test_many_good_links(p, mean):
    solution = aoi.solve(p)
    assert abs(solution.mean() / mean - 1) <= solution.error_bound <= 1e-2


def test_many_nearly_equal_links():
    p = np.linspace(0.9, 0.99, 10)
    solution, run = aoi.solve(p), aoi.simulate(p, steps=10**6, seed=0)
    assert abs(solution.mean() / run.mean() - 1) <= solution.error_bound + 1e-3
    assert solution.mean(3) == close(run.mean(3), 0.02)


@pytest.mark.parametrize("agents", [10, 15])
def test_a_hopeless_job_points_to_simulate(agents):
    p = [Fraction(k, agents) for k in range(1, agents + 1)]
    with pytest.raises(aoi.LimitError, match="no useful tol fits, so use simulate"):
        aoi.solve(p, "quadratic", weights=p[::-1])


def test_a_truncated_chain_with_two_round_robins():
    p, weights = ["0.42", "0.36", "0.46"], [4, 4, 6]
    f = oracle.by_iteration(p, oracle.rule_table("whittle", p, weights, (9, 9, 9)))
    solution = aoi.solve(p, "whittle", weights=weights, truncation=9)
    assert solution.mean() == close(np.dot(weights, oracle.means(f)), 1e-10)


def test_a_truncated_chain_is_refined_for_its_rare_states():
    p = ["0.95", "0.8", "0.9"]
    f = oracle.by_iteration(p, oracle.rule_table("quadratic", p, [2, 1, 4], (30, 30, 30)))
    solution = aoi.solve(p, "quadratic", weights=[2, 1, 4], truncation=30)
    assert solution.expect(lambda a, b, c: 6**b) == close(
        (f * 6 ** oracle.ages_of(f)[1]).sum(), 1e-6
    )
    assert solution.marginal(1, 29)[-1] == close(f[:, 28].sum(), 1e-6)


def test_a_far_tail_of_a_truncated_chain_is_not_zero():
    p = ["0.9", "0.8", "0.7"]
    # No age comes near the cap while the worst link's is 50, so the box has the same tail.
    assert aoi.solve(p, truncation=200).tail(2, 50) == close(aoi.solve(p).tail(2, 50), 1e-5)


def test_twins_change_their_order_at_a_cap():
    # Dense elimination gives 0.2157 at a cap of 14. Without a cap it is 0.99³/3 = 0.3234.
    assert aoi.solve([0.99] * 3, truncation=30).pmf((3, 2, 1)) == close(0.2157, 0.01)


def test_a_loose_tol_leaves_a_probability_within_five_percent():
    p, weights = ["0.77", "0.38", "0.9"], [3, 6, 3]
    f = oracle.by_iteration(p, oracle.rule_table("quadratic", p, weights, (35, 45, 30)), 1e-9)
    solution = aoi.solve(p, "quadratic", weights=weights, tol=0.1)
    assert solution.pmf((3, 1, 2)) == close(f[2, 0, 1], 0.05)


def test_transient_states_do_not_link_orders_that_never_meet():
    p = ["0.9999", "0.999999", 1, 1]
    # Dense elimination of the 625 states gives these values.
    solution = aoi.solve(p, "quadratic", truncation=5)
    assert solution.mean() == close(10.000252518626, 1e-10)
    assert solution.pmf((4, 1, 3, 2)) == close(0.125002905824, 1e-9)


def test_a_loose_tol_does_not_move_a_quantile():
    p, weights = ["0.42", "0.43", "0.9999"], [6, 3, 6]
    f = oracle.by_iteration(p, oracle.rule_table("whittle", p, weights, (35, 50, 25)), 1e-9)
    exact = f.sum(axis=(0, 2)).cumsum().searchsorted(0.93) + 1
    assert aoi.solve(p, "whittle", weights=weights, tol=0.1).quantile(1, 0.93) == exact


def test_the_sparse_engine_advises_only_a_tol_that_fits():
    p, weights = [1, 0.95, 1, 0.9999, 0.9999, 0.93, 0.98, 0.999, 0.99], [2, 2, 1, 2, 2, 2, 1, 1, 2]
    with pytest.raises(aoi.LimitError, match="should fit") as refusal:
        aoi.solve(p, "greedy", weights=weights, tol=1e-9)
    tol = float(re.findall(r"tol=(\S+) should fit", str(refusal.value))[0])
    assert aoi.solve(p, "greedy", weights=weights, tol=tol).error_bound <= tol


def test_many_agents_with_too_many_schedules_to_follow():
    p = [0.99, 0.999, 0.999, 0.99, 0.95, 1, 0.99, 0.95, 1, 1, 0.95, 0.9999]
    network = aoi.Network(p, weights=[2, 1, 1, 1, 2, 1, 2, 1, 1, 1, 1, 2])
    solution, run = aoi.solve(network, "whittle"), aoi.simulate(network, "whittle", seed=0)
    assert solution.mean() == close(run.mean(), solution.error_bound)
    assert solution.share(4) == close(run.share(4), 0.05)
