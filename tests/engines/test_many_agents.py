import pickle
from fractions import Fraction

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    REFERENCE,
    RULES,
    WIDER,
    answers,
    cases,
    close,
    links,
    policies,
    reference_mean,
    solve_case,
)

import aoi_fast as aoi
from aoi_fast._api.choice import engine_for
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.reachable.engine import ReachableEngine

pytestmark = pytest.mark.usefixtures("without_closed_forms")

good_links = st.lists(st.integers(14, 20).map(lambda k: Fraction(k, 20)), min_size=3, max_size=3)


def error_of(solution, truth):
    return abs(solution.mean() / truth - 1)


def check_bound(solution, case, tol):
    rounding = 2e-11  # the reference has 11 digits
    assert error_of(solution, sum(map(float, case["means"]))) <= solution.error_bound + rounding
    assert solution.error_bound <= tol


@cases("many_agents")
def test_reference_values(case):
    for value, expected in answers(case, solve_case(case)):
        assert value == close(float(expected), 1e-9)


@cases("many_agents")
@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-4, 1e-6, 1e-8])
def test_the_bound_is_not_below_the_true_error(case, tol):
    solution = solve_case(case, tol=tol)
    assert solution.bound_is_proved
    check_bound(solution, case, tol)


@pytest.mark.slow
@given(
    st.lists(st.integers(2, 20).map(lambda k: Fraction(k, 20)), min_size=3, max_size=3),
    st.sampled_from(RULES),
    st.lists(st.sampled_from([1, 1, 2, 9]), min_size=3, max_size=3),
    st.sampled_from([1e-2, 1e-4, 1e-7]),
)
def test_the_bound_holds_on_random_networks(p, rule, weights, tol):
    solution = aoi.solve(p, rule, weights=weights, tol=tol)
    truth = aoi.solve(p, rule, weights=weights, tol=1e-12).mean()
    assert error_of(solution, truth) <= solution.error_bound + 1e-12


@pytest.mark.slow
@settings(max_examples=10)
@given(good_links, st.sampled_from(["maxweight", "whittle"]), st.permutations([1, 2, 3]))
def test_every_question_matches_the_chain(p, rule, weights):
    table = oracle.rule_table(rule, p, weights, (45, 45, 45))
    f = oracle.by_iteration(p, table)
    ages = oracle.ages_of(f)
    solution = aoi.solve(p, rule, weights=weights)
    assert [solution.mean(i) for i in range(3)] == close(oracle.means(f), 1e-9)
    assert solution.moment((1, 2, 1)) == close((f * ages.prod(axis=0) * ages[1]).sum(), 1e-8)
    assert solution.expect(lambda a, b, c: a / b + c) == close(
        (f * (ages[0] / ages[1] + ages[2])).sum(), 1e-9
    )
    spread = np.cov(ages.reshape(3, -1), aweights=f.ravel(), bias=True)
    np.testing.assert_allclose(solution.covariance(), spread, rtol=0, atol=1e-8 * spread.max())
    np.testing.assert_allclose(solution.grid((5, 6, 7)), f[:5, :6, :7], rtol=1e-8, atol=1e-11)
    likeliest = np.unravel_index(f.argmax(), f.shape)
    assert solution.pmf(np.add(likeliest, 1)) == close(f.max(), 1e-9)
    marginal = f.sum(axis=(0, 1))
    np.testing.assert_allclose(solution.marginal(2, 3), marginal[:3], rtol=1e-9, atol=1e-12)
    assert solution.quantile(2, 0.9876) == np.searchsorted(marginal.cumsum(), 0.9876) + 1
    for agent in range(3):
        assert solution.share(agent) == close(f[table == agent].sum(), 1e-9)


@pytest.mark.slow
def test_tables_and_index_policies_match_the_rule():
    case = REFERENCE["many_agents"][1]
    p = [Fraction(value) for value in case["p"]]
    table = aoi.DecisionTable(oracle.rule_table("whittle", p, None, (70, 90, 110)))
    index = aoi.IndexPolicy(lambda i, age: oracle.INDICES["whittle"](1, p[i], age))
    for policy in (table, index):
        solution = aoi.solve(p, policy)
        assert solution.mean(2) == close(float(case["means"][2]), 1e-9)
        assert solution.bound_is_proved
        check_bound(solution, case, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("agents", [3, 4, 5])
def test_identities(agents):
    for rule in RULES:
        equal = aoi.solve([0.7] * agents, rule, tol=1e-8)
        assert equal.mean(agents - 1) == close((agents + 1) / 1.4, 1e-7)
    p = [0.95, 0.7, 0.9, 0.6, 0.8][:agents]
    solution = aoi.solve(p, tol=1e-7)

    def indices(ages):
        return np.array([round(100 * link) * age for link, age in zip(p, ages, strict=True)])

    assert solution.expect(lambda *ages: indices(ages).max(axis=0) / 100) == close(agents, 1e-6)
    served_age = solution.expect(lambda *ages: ages[1] * (indices(ages).argmax(axis=0) == 1))
    assert p[1] * served_age == close(1, 1e-6)


def test_periodic_chains():
    solution = aoi.solve([1] * 7)
    assert solution.mean() == close(28, 1e-14)
    assert solution.pmf((7, 6, 5, 4, 3, 2, 1)) == close(1 / 7, 1e-14)
    assert solution.tail(0, 7) == 0
    table = oracle.rule_table("maxweight", [1, 1, 1], [1, 2, 5], (12, 12, 12))
    expected = oracle.means(oracle.by_iteration([1, 1, 1], table))
    assert aoi.solve([1, 1, 1], weights=[1, 2, 5]).mean(0) == close(expected[0], 1e-12)


def test_equal_links_keep_the_order_of_the_start():
    solution = aoi.solve([0.6] * 3)
    assert solution.pmf((3, 2, 1)) == close(0.6**3 / 3, 1e-10)
    assert solution.pmf((1, 2, 3)) == 0


def test_several_closed_classes_count_by_the_chance_to_end_in_them():
    # Oldest first keeps its cyclic order. Here luck at the start picks it: the last two agents
    # are equally old at first, and the third wins that tie if the first agent was slow.
    def index(agent, age):
        return 2 * age + (agent == 2) * (age > 2)

    ages = np.indices((40, 40, 40)) + 1
    p = [0.7, 0.9, 0.8]
    f = oracle.by_iteration(p, np.argmax([index(i, ages[i]) for i in range(3)], axis=0))
    solution = aoi.solve(p, aoi.IndexPolicy(index))
    assert f[0, 1, 2] > 0.01 < f[0, 2, 1]
    assert solution.grid((3, 3, 3)) == pytest.approx(f[:3, :3, :3], rel=1e-9, abs=1e-13)


def test_nearly_equal_links_end_in_the_order_that_lasts_longest():
    # The order of the start is left at ages above 30, and the other one only above 60.
    solution = aoi.solve([0.6, 0.61, 0.62])
    assert solution.mean() == close(aoi.solve([0.6, 0.61, 0.62], "greedy").mean(), 1e-9)
    assert 0 < solution.pmf((1, 2, 3)) < 1e-10
    assert solution.pmf((1, 3, 2)) == close(0.6 * 0.62 / (1 / 0.6 + 1 / 0.61 + 1 / 0.62), 1e-9)


@pytest.mark.slow
def test_rare_events_refine_or_raise():
    solution = aoi.solve([0.5] * 3, tol=1e-4)
    # A cycle lasts 6 slots on average, and ends with the third success.
    expected = sum((1 + m + m * (m - 1) // 2) / 2**m for m in range(150, 300)) / 6
    assert solution.tail(0, 150) == close(expected, 1e-2)
    assert solution.marginal(1, 90)[-1] > 0
    with pytest.raises(aoi.LimitError, match="cannot be resolved"):
        solution.tail(0, 100_000)
    with pytest.raises(aoi.UnstableError):
        solution.expect(lambda a, b, c: 2.5**a)


def test_a_fixed_truncation_caps_the_ages():
    p = ["0.9", "0.5", "0.2"]
    solution = aoi.solve(p, truncation=25)
    table = oracle.rule_table("maxweight", p, None, (25, 25, 25))
    f = oracle.by_iteration(p, table)
    mine = f * (table == 2)
    assert solution.peak_age(2) == close(oracle.means(mine)[2] / mine.sum(), 1e-10)
    assert solution.mean() == close(sum(oracle.means(f)), 1e-10)
    assert solution.error_bound == close(error_of(solution, reference_mean([0.9, 0.5, 0.2])), 1e-6)


def test_starved_agents():
    table = oracle.rule_table("greedy", [1, 1, 1], None, (4, 4, 2))
    capped = aoi.IndexPolicy(lambda agent, age: min(age, 2) if agent == 2 else age)
    for policy in (aoi.DecisionTable(table), capped):
        with pytest.raises(aoi.UnstableError, match="index 2"):
            aoi.solve([0.9, 0.8, 0.7], policy)


def test_jobs_beyond_the_budget_are_refused():
    with pytest.raises(aoi.LimitError, match="simulate"):
        aoi.solve(np.linspace(0.9, 0.35, 12), tol=1e-9)
    with pytest.raises(aoi.LimitError, match="should fit") as refusal:
        aoi.solve([0.9, 0.7, 0.5, 0.3], tol=1e-12, memory="5MB")
    tol = str(refusal.value).split("tol=")[-1].split()[0]
    assert aoi.solve([0.9, 0.7, 0.5, 0.3], tol=tol, memory="5MB").error_bound <= float(tol)


def test_pickling():
    solution = aoi.solve([0.9, 0.5, 0.2], tol=1e-5)
    assert pickle.loads(pickle.dumps(solution)).tail(2, 90) == solution.tail(2, 90)


@cases("many_agents")
def test_certified_reference_values(case):
    for interval, text in answers(case, aoi.certify(solve_case(case), 7)):
        assert interval.lower <= float(text) * (1 + 1e-10)
        assert float(text) * (1 - 1e-10) <= interval.upper <= interval.lower * (1 + 1e-7)


@pytest.mark.slow
@settings(max_examples=25)
@given(good_links.filter(lambda p: max(p) < 1), st.sampled_from(RULES), st.integers(1, 9))
def test_certificates_hold_the_estimates(p, rule, digits):
    solution = aoi.solve(p, rule, tol=1e-13)
    certificate = aoi.certify(solution, digits)
    for ask in (lambda s: s.mean(), lambda s: s.variance(1), lambda s: s.tail(0, 5)):
        interval = ask(certificate)
        assert interval.lower * (1 - 1e-11) <= ask(solution) <= interval.upper * (1 + 1e-11)


def test_certify_says_what_it_cannot_prove():
    with pytest.raises(aoi.LimitError, match="at most 26 digits"):
        aoi.certify(aoi.solve([0.9, 0.5, 0.2]))
    with pytest.raises(aoi.LimitError, match="should fit"):
        aoi.certify(aoi.solve([0.9, 0.8, 0.7, 0.6, 0.5], tol=1e-2, memory="200MB"), 20)
    with pytest.raises(aoi.LimitError, match="no proof covers 10 agents"):
        aoi.certify(aoi.solve([0.99] * 10), 3)


@pytest.mark.slow
def test_a_table_without_a_drift_gets_an_estimate():
    # Past its edge this table lets the agents take turns so young that σ is near 1.
    p, table = [0.5, 0.6, 0.7], oracle.rule_table("greedy", [1] * 3, None, [4] * 3)
    cells = np.ix_(*[np.minimum(np.arange(size), 3) for size in (42, 64, 190)])
    solution = aoi.solve(p, aoi.DecisionTable(table), tol=1e-5)
    truth = sum(oracle.means(oracle.by_iteration(p, table[cells], 1e-12)))
    assert not solution.bound_is_proved
    assert error_of(solution, truth) <= solution.error_bound <= 1e-5
    with pytest.raises(aoi.LimitError, match="cannot be certified"):
        aoi.certify(solution, 3)


@pytest.mark.parametrize(
    ("p", "digits"),
    [([0.6] * 3, 25), ([0.8] * 4, 12), ([0.9] * 5, 8), ([0.9] * 6, 3), ([1] * 9, 40)],
)
def test_certificates_reach_their_digits(p, digits):
    interval = aoi.certify(aoi.solve(p, tol=1e-2), digits).mean()
    assert len(p) * (len(p) + 1) / (2 * Fraction(str(p[0]))) in interval
    low, high = map(Fraction, interval.decimals())
    assert high - low <= low / 10**digits


def test_tiny_tails_are_certified_to_their_own_digits():
    tail = sum(Fraction(1 + m + m * (m - 1) // 2, 2**m) for m in range(150, 400)) / 6
    assert tail in aoi.certify(aoi.solve([0.5] * 3), 7).tail(0, 150)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "tol"), list(zip(WIDER["large_boxes"], (1e-4, 1e-10, 1e-6, 1e-2), strict=True))
)
def test_large_boxes(case, tol):
    solution = aoi.solve(case["p"], tol=tol)
    assert solution.bound_is_proved
    assert error_of(solution, case["mean"]) - case["error"] <= solution.error_bound <= tol


@pytest.mark.slow
def test_expect_sees_rare_states():
    solution = aoi.solve([0.6] * 3)
    late = solution.expect(lambda a, b, c: c + 1e12 * (c > 45))
    assert late == close(3.33430944905, 1e-10)  # from the closed form of the tail
    solution = aoi.solve([1, 1, 0.7], "greedy", weights=[2, 2, 1])
    assert solution.expect(lambda a, b, c: c == 32) == close(solution.marginal(2, 32)[-1], 1e-8)
    solution = aoi.solve([0.9, 0.7, 0.5])
    assert solution.grid((40,) * 3)[29, 0, 1] == close(solution.pmf((30, 1, 2)), 1e-8)
    marginal = solution.marginal(0)
    assert marginal[-1] == close(solution.marginal(0, len(marginal))[-1], 1e-8)


def test_certify_with_heavy_weights():
    solution = aoi.solve([0.9, 0.8, 0.9], weights=[30, 30, 1])
    interval = aoi.certify(solution, 4).mean(2)
    assert interval.lower * (1 - 1e-10) <= solution.mean(2) <= interval.upper * (1 + 1e-10)


@pytest.mark.slow
def test_a_weak_link_among_three():
    solution = aoi.solve([0.9, 0.5, 0.01])
    largest_index = solution.expect(
        lambda a, b, c: np.maximum(np.maximum(0.9 * a, 0.5 * b), 0.01 * c)
    )
    assert largest_index == close(3, 1e-9)


@pytest.mark.slow
@given(links, policies)
def test_the_sparse_engine_agrees_with_the_recursion(p, policy):
    exact = aoi.solve(p, policy)
    general = aoi.Solution(ReachableEngine(engine_for, engine_of(exact).job))
    assert error_of(general, exact.mean()) <= general.error_bound
    assert general.moment((2, 1)) == close(exact.moment((2, 1)), 1e-9)
    assert general.tail(1, 4) == close(exact.tail(1, 4), 1e-9)
