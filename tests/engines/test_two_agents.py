import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import oracle
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import RULES, answers, cases, close, curves, links, policies, solve_case, weight_pairs

import aoi_fast as aoi
from aoi_fast._engines.two_agents.depth import Attempt, deepen
from aoi_fast._engines.two_agents.rows import window
from aoi_fast._model.policies.base import rule_of

CAPS = (130, 230)


@cases("two_agents", "crossing")
def test_reference_values(case):
    for value, expected in answers(case, solve_case(case)):
        assert type(value) is float
        assert value == close(float(expected), 1e-13)


@cases("weak_links")
def test_weak_links(case):
    for value, expected in answers(case, solve_case(case)):
        assert value == close(float(expected), 1e-15 / min(map(float, case["p"])))


def depths_tried(shortfall_at, *arguments, **options):
    tried = []

    def attempt(depth):
        tried.append(depth)
        return Attempt(None, shortfall_at(depth), depth)

    return tried, deepen(attempt, *arguments, **options).is_accurate


def test_a_known_shortfall_takes_one_more_pass():
    # The error is depth³·exp(−depth), and exp(−100) is allowed.
    tried, is_accurate = depths_tried(lambda depth: 3 * math.log(depth) - depth + 100, 40)
    assert is_accurate
    assert len(tried) == 2
    assert tried[-1] < 130


def test_an_unknown_shortfall_grows_the_depth_up_to_the_deepest():
    assert depths_tried(lambda _: math.inf, 10, 70, growth=2) == ([10, 20, 40, 70], False)


def check_against_chain(solution, table):
    f = oracle.by_lu(solution.p, table)
    x, y = oracle.ages_of(f)
    assert [solution.mean(0), solution.mean(1)] == close(oracle.means(f), 1e-10)
    assert solution.moment((2, 1)) == close((f * x * x * y).sum(), 1e-9)
    assert solution.share(1) == close(f[table == 1].sum(), 1e-10)
    assert solution.expect(np.hypot) == close((f * np.hypot(x, y)).sum(), 1e-10)
    spread = np.cov([x.ravel(), y.ravel()], aweights=f.ravel().clip(0), bias=True)
    np.testing.assert_allclose(solution.covariance(), spread, rtol=0, atol=1e-9 * spread.max())
    # LU leaves noise of about 1e-17 in the states that have no probability.
    np.testing.assert_allclose(solution.grid((14, 17)), f[:14, :17], rtol=1e-9, atol=1e-16)
    for agent in (0, 1):
        marginal = f.sum(axis=1 - agent)
        np.testing.assert_allclose(solution.marginal(agent, 20), marginal[:20], 1e-9, 1e-16)
        assert solution.marginal(agent).sum() == close(1, 1e-13)
        assert solution.tail(agent, 4) == pytest.approx(marginal[4:].sum(), rel=1e-9, abs=1e-15)
        level = 0.98765
        assert solution.quantile(agent, level) == np.searchsorted(marginal.cumsum(), level) + 1


@pytest.mark.slow
@given(links, st.sampled_from(RULES), weight_pairs)
@example([1, 1], "maxweight", [1, 4])
@example(["0.5", "0.5"], "maxweight", [1, 1])
@example(["0.5000001", "0.5"], "maxweight", [1, 1])
@example(["1", "0.45"], "whittle", [2, 3])  # crosses the main diagonal
def test_named_rules_match_the_chain(p, rule, weights):
    solution = aoi.solve(p, rule, weights=weights)
    check_against_chain(solution, oracle.rule_table(rule, p, weights, (150, 150)))


@pytest.mark.slow
@given(links, curves, st.booleans())
@example([1, 1], [5], False)
def test_curves_and_tables_match_the_chain(p, values, transposed):
    table = oracle.curve_table(values, CAPS)
    if transposed:
        table = 1 - table.T
        check_against_chain(aoi.solve(p, aoi.DecisionTable(table[:14, :90])), table)
    else:
        check_against_chain(aoi.solve(p, aoi.SwitchingCurve(values)), table)


@pytest.mark.slow
@given(links, policies)
def test_identities(p, policy):
    solution = aoi.solve(p, policy)
    f = solution.grid((120, 200))
    served = np.array([[policy_of(solution, x, y) for y in range(200)] for x in range(120)])
    for agent, age in enumerate(oracle.ages_of(f)):
        mine = served == agent
        assert float(p[agent]) * (f * age)[mine].sum() == close(1, 1e-11)
        assert solution.peak_age(agent) == close((f * age)[mine].sum() / f[mine].sum(), 1e-11)


def policy_of(solution, x, y):
    return rule_of(solution.policy).decide((x + 1, y + 1))


@pytest.mark.parametrize("p", [(0.9, 0.1), (0.03, 0.4), (1, 0.25)])
def test_maxweight_index_has_mean_two(p):
    assert aoi.solve(p).expect(lambda x, y: np.maximum(p[0] * x, p[1] * y)) == close(2, 1e-13)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("p", [1, 0.37, 0.004])
def test_equal_links_have_a_closed_form(p, rule):
    solution = aoi.solve([p, p], rule)
    assert [solution.mean(0), solution.mean(1)] == close([1.5 / p] * 2, 1e-13)


def test_tail_far_below_the_float_range():
    # Equal links take turns, and P(a > k) = (1 - p)^k (1 + k p / (2 (1 - p))).
    age, p = 100_000, mpmath.mpf(3) / 8
    expected = mpmath.log10((1 - p) ** age * (1 + age * p / (2 * (1 - p))))
    solution = aoi.solve([0.375, 0.375])
    for agent in (0, 1):
        assert solution.log10_tail(agent, age) == close(float(expected), 1e-14)
        assert solution.tail(agent, age) == 0
        assert solution.tail(agent, 1400) == close(0.625**1400 * 421, 1e-12)


def test_far_tail_under_a_constant_curve():
    # With p = 1 and x' = 2, Y is tried in every second slot.
    solution = aoi.solve([1, 0.2], aoi.SwitchingCurve([2]))
    drop = solution.log10_tail(1, 100_002) - solution.log10_tail(1, 2)
    assert drop == close(50_000 * math.log10(0.8), 1e-13)
    assert solution.log10_tail(0, 2) == -math.inf


def test_a_jump_in_the_curve_cancels_nothing():
    # From row 30 on, only the diagonals x >= y are served, and they just decay by 1 - p.
    solution = aoi.solve([0.9, 0.2], aoi.SwitchingCurve([1, 1] + [2] * 27 + [*range(30, 46)]))
    assert solution.pmf((1, 45)) / solution.pmf((1, 2)) == close(1e-43, 1e-13)


def test_small_probabilities_agree_between_grid_and_pmf():
    solution = aoi.solve([0.9, 0.1])
    grid = solution.grid((200, 900))
    for state in [(200, 1), (150, 3), (90, 900), (1, 900), (120, 700)]:
        assert grid[state[0] - 1, state[1] - 1] == close(solution.pmf(state), 1e-12)
    assert grid[199, 0] > 0
    assert not ((grid > 0) & (grid < 1e-308)).any()


@pytest.mark.slow
def test_high_moments_extend_the_truncation():
    # Equal links: P(a = k) = p/2 · (1 - p)^(k-1) · (1 + (k - 1) p / (1 - p)).
    expected = sum(Fraction(k**120 * k, 2 ** (k + 1)) for k in range(1, 1500))
    assert aoi.solve([0.5, 0.5]).moment((0, 120)) == close(float(expected), 1e-13)
    with pytest.raises(aoi.LimitError, match="certify"):
        aoi.solve([0.5, 0.5]).moment((0, 190))


def test_quantiles_at_exact_ties():
    solution = aoi.solve([0.5, 0.5])
    assert [solution.quantile(0, level) for level in (0.25, 0.5, 0.5000001)] == [1, 2, 3]
    assert aoi.solve([1, 1]).quantile(1, 0.5) == 1


@pytest.mark.slow
def test_long_runs_agree_with_their_marginal():
    solution = aoi.solve([0.9, 5e-5])  # too long to keep its segments
    marginal = solution.marginal(1)
    assert marginal @ np.arange(1, len(marginal) + 1) == close(solution.mean(1), 1e-11)
    assert solution.quantile(1, 0.999) == np.searchsorted(marginal.cumsum(), 0.999) + 1


@pytest.mark.slow
@given(links, policies, st.integers(3, 25))
def test_a_fixed_truncation_is_a_distribution(p, policy, rows):
    solution = aoi.solve(p, policy, truncation=rows)
    f = solution.grid((140, 140))
    assert solution.truncation == rows
    assert f.sum() == close(1, 1e-13)
    assert oracle.means(f) == close([solution.mean(0), solution.mean(1)], 1e-13)
    served = np.array([[policy_of(solution, x, y) for y in range(140)] for x in range(140)])
    for agent, age in enumerate(oracle.ages_of(f)):
        mine = f * (served == agent)
        if mine.any():
            assert solution.peak_age(agent) == close((mine * age).sum() / mine.sum(), 1e-12)
    assert solution.tail(0, 1) == pytest.approx(f[1:].sum(), rel=1e-13, abs=0)


def test_expect_tells_convergence_from_divergence():
    solution = aoi.solve([0.5, 0.5])
    assert solution.expect(lambda x, y: 1.5**y) == close(6, 1e-12)  # Σ k (3/4)^k / 2
    assert solution.expect(lambda x, y: y > 500) == close(solution.tail(1, 500), 1e-12)
    assert solution.expect(lambda x, y: 3) == close(3, 1e-14)
    for diverging in (lambda x, y: 2.0**y, lambda x, y: 3**x, lambda x, y: np.exp(y * y / 300)):
        with pytest.raises(aoi.UnstableError, match="diverges"):
            solution.expect(diverging)


def test_one_agent_is_geometric():
    solution = aoi.solve([0.25], weights=[3])
    assert (solution.mean(), solution.mean(0), solution.variance(0)) == (12, 4, 12)
    assert (solution.share(0), solution.peak_age(0), solution.moment([3])) == (1, 4, 292)
    assert solution.log10_tail(0, 10**6) == close(10**6 * math.log10(0.75), 1e-15)
    assert solution.grid([3]) == close([0.25, 0.1875, 0.140625], 1e-15)
    assert (solution.pmf([2]), solution.quantile(0, 0.4375)) == (0.1875, 2)
    assert solution.expect(lambda a: 1.2**a) == close(3, 1e-12)
    assert aoi.solve([1]).marginal(0).tolist() == [1]
    short = aoi.solve([0.5], truncation=2)
    assert [short.mean(), short.variance(0), short.error_bound] == close(
        [4 / 3, 2 / 9, 1 / 3], 1e-15
    )


def test_solutions_are_immutable_and_picklable():
    solution = aoi.solve([0.6, 0.2], aoi.IndexPolicy(lambda agent, age: age * (3 - 2 * agent)))
    tail = solution.tail(1, 300)
    assert pickle.loads(pickle.dumps(solution)).tail(1, 300) == tail
    assert "mean=10.40882842169" in repr(solution)
    with pytest.raises(AttributeError):
        solution.error_bound = 0


def test_rare_states_of_a_crossing_curve_keep_their_digits():
    solution = aoi.solve([0.99, 0.9], aoi.SwitchingCurve([2] * 6 + [7, 8, 8, 23, 24]))
    assert solution.pmf((1, 11)) == close(4.976306529695662e-33, 1e-13)  # long-double elimination


def test_a_positive_tail_never_has_the_logarithm_of_zero():
    short = aoi.solve([0.999, 0.5], truncation=2000)
    assert -2480 < short.log10_tail(0, 1620) < short.log10_tail(0, 1600)
    almost_perfect = aoi.solve([1, 1 - Fraction(1, 10**1000)])
    assert almost_perfect.log10_tail(0, 20) == close(math.log10(5) - 19001, 1e-14)
    with pytest.raises(aoi.LimitError, match="logarithm"):
        aoi.solve([0.5]).log10_tail(0, 10**400)
    bounded = aoi.IndexPolicy(lambda agent, age: min(age, 5) if agent else age)
    with pytest.raises(aoi.LimitError, match="exactly 0"):
        aoi.solve([1, 0.5], bounded).log10_tail(0, 10)


@pytest.mark.parametrize(
    ("p", "level", "age"),
    [("1e-16", "1e-14", 101), ("1e-15", "0.5", 693147180559945), ("0.5", "0.500000000000001", 2)],
)
def test_one_agent_has_exact_quantiles(p, level, age):
    assert aoi.solve([p]).quantile(0, level) == age


def test_expect_is_not_misled_by_overflow_or_gaps():
    for solution, orders in [(aoi.solve([0.5]), [110]), (aoi.solve([0.5, 0.5]), [110, 0])]:
        assert solution.expect(lambda a, *_: a**110) == close(solution.moment(orders), 1e-12)
    with pytest.raises(aoi.UnstableError):
        aoi.solve([1 - Fraction(1, 10**200)]).expect(lambda a: 10.0 ** (200 * (a - 1)))
    with pytest.raises(aoi.UnstableError, match="infinite"):
        aoi.solve([0.5, 0.5]).expect(lambda x, y: np.where(y > 300, np.inf, 0))


def test_two_threads_fill_the_same_grid(monkeypatch):
    solution = aoi.solve([0.3, 0.15])
    alone = solution.grid((41, 70))
    monkeypatch.setattr(window, "_THREADED_CELLS", 0)
    monkeypatch.setattr(window, "core_count", lambda: 2)
    assert (solution.grid((41, 70)) == alone).all()
