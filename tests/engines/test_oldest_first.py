"""Oldest first has closed forms for any number of agents."""

import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import oracle
import pytest
from scipy.signal import lfilter
from support import close

import aoi_fast as aoi

CAP = 45
CAPPED = 1e-20  # ties at the cap move less mass than this into other orders


def by_iteration(p):
    """Step the whole chain of three agents from (1, 1, 1), averaged so that it cannot cycle."""
    ages = np.indices((CAP,) * 3).reshape(3, -1)
    served, older = ages.argmax(axis=0), np.minimum(ages + 1, CAP - 1)
    lost = np.ravel_multi_index(older, (CAP,) * 3)
    won = np.ravel_multi_index(older * (np.arange(3)[:, None] != served), (CAP,) * 3)
    f, success = np.eye(1, CAP**3)[0], np.array(p)[served]
    for _ in range(400):
        step = np.bincount(won, f * success, CAP**3) + np.bincount(lost, f * (1 - success), CAP**3)
        f = (f + step) / 2
    return f.reshape((CAP,) * 3), served.reshape((CAP,) * 3)


@pytest.mark.slow
@pytest.mark.parametrize("p", [(0.9, 0.7, 0.8), (1, 0.75, 1), (1, 1, 1)])
def test_every_question_matches_the_chain(p):
    solution = pickle.loads(pickle.dumps(aoi.solve(p, "greedy", weights=2)))
    (f, served), (x, y, z) = by_iteration(p), np.indices((CAP,) * 3) + 1
    assert solution.mean() == close(2 * (f * (x + y + z)).sum(), 1e-12)
    assert solution.moment((2, 1, 3)) == close((f * x**2 * y * z**3).sum(), 1e-12)
    assert solution.variance(1) == close((f * y**2).sum() - (f * y).sum() ** 2, 1e-11)
    joint = np.cov([x.ravel(), y.ravel(), z.ravel()], aweights=f.ravel(), bias=True)
    np.testing.assert_allclose(solution.covariance(), joint, 1e-11)
    assert solution.share(1) == close(f[served == 1].sum(), 1e-12)
    assert solution.expect(lambda a, b, c: a * b) == close((f * x * y).sum(), 1e-9)
    np.testing.assert_allclose(solution.grid((8, 9, 7)), f[:8, :9, :7], 1e-11, CAPPED)
    np.testing.assert_allclose(solution.marginal(2, 20), f.sum((0, 1))[:20], 1e-11, CAPPED)
    for age in (0, 2, 9, 30):
        assert solution.tail(0, age) == pytest.approx(f[age:].sum(), rel=1e-9, abs=CAPPED)
    for state in [(3, 2, 1), (1, 2, 3), (2, 6, 5), (4, 2, 7), (2, 2, 1)]:
        expected = f[tuple(age - 1 for age in state)]
        assert solution.pmf(state) == pytest.approx(expected, rel=1e-11, abs=CAPPED)


@pytest.mark.parametrize(("count", "p"), [(20, "0.9"), (9, "0.7"), (6, "0.5"), (300, "0.001")])
def test_equal_agents(count, p):
    solution, truth = aoi.solve([p] * count), count * (count + 1) / (2 * Fraction(p))
    assert abs(Fraction(solution.mean()) / truth - 1) <= solution.error_bound < 2e-16
    assert truth in aoi.certify(solution, 50).mean()


def test_a_grid_needs_little_more_than_its_own_memory():
    assert aoi.solve([0.9] * 3, memory=10**7).grid((80, 80, 80)).sum() == close(1, 1e-14)


def test_far_tails():
    # Σ P(T > m) over m ≥ n, for the third success of a fair coin, is (n² + 3n + 6) / 2^n.
    exact = Fraction(150**2 + 3 * 150 + 6, 2**150) / 6
    assert exact in aoi.certify(aoi.solve([0.5] * 3), 60).tail(0, 150)
    # A cycle is two slots and one geometric turn.
    solution = aoi.solve([1, "1e-6", 1], "greedy")
    expected = ((10**12 - 2) * np.log1p(-1e-6) + np.log(1e6 / (1e6 + 2))) / np.log(10)
    assert solution.log10_tail(0, 10**12) == close(expected, 1e-14)
    assert solution.quantile(0, 0.5) == close(1e6 * np.log(2), 1e-5)


def test_a_rule_that_comes_down_to_oldest_first_in_another_order():
    # w·p is equal, and the linear terms differ by less than one slot of age does.
    p, weights = ("0.9", "0.6", "0.75"), ("1/9", "1/6", "2/15")
    solution = aoi.solve(p, "whittle", weights=weights)
    f = oracle.by_iteration(p, oracle.rule_table("whittle", p, weights, (CAP,) * 3))
    assert solution.arithmetic == "mpmath"
    np.testing.assert_allclose(solution.grid((7, 7, 7)), f[:7, :7, :7], 1e-9, 1e-13)


@pytest.mark.parametrize("p", [np.linspace(0.2, 1, 60), [0.3, 0.6, 1] * 20, [0.01] * 30 + [0.02]])
def test_tails_by_slots_and_by_residues_match_a_convolution(p):
    solution = aoi.solve(p, "greedy")
    size, cycle = 3 * solution.truncation, np.ones(1)
    for link in p:
        cycle = lfilter([0, link], [1, link - 1], np.pad(cycle, (0, size - len(cycle))))
    masses = cycle[::-1].cumsum()[::-1][1:] / np.sum(np.reciprocal(p))
    tails = masses[::-1].cumsum()[::-1]
    np.testing.assert_allclose(solution.marginal(0), masses[: size // 3], 1e-11)
    for age in (1, round(solution.mean(0)), size // 3):
        assert solution.tail(7, age) == close(tails[age], 1e-11)
        assert float(aoi.certify(solution, 15).tail(7, age).mid) == close(tails[age], 1e-11)
    assert solution.quantile(3, 0.999) == np.argmax(tails <= 0.001)


@pytest.mark.slow
def test_far_tails_of_many_agents():
    solution = aoi.solve(np.arange(100, 400) / 400, "greedy")
    assert solution.log10_tail(0, 9000) == close(
        float(mpmath.log10(aoi.certify(solution, 15).tail(0, 9000).mid)), 1e-13
    )


@pytest.mark.slow
def test_weak_links_do_not_drift():
    # P(T ≥ k) for three equal links is that of at most two successes in k − 1 slots.
    marginal = aoi.solve([1e-5] * 3).marginal(0, 3 * 10**6)
    slots = 3 * 10**6 - 1
    terms = (
        math.comb(slots, k) * 1e-5**k * math.exp((slots - k) * math.log1p(-1e-5)) for k in range(3)
    )
    assert marginal[-1] == close(sum(terms) * 1e-5 / 3, 1e-13)
    assert aoi.solve([0.9, 1e-12], "greedy").mean(0) == close(1e12, 1e-11)


def test_expect_for_many_equal_agents():
    solution = aoi.solve([0.999] * 12)
    assert solution.expect(lambda *ages: np.mean(ages, 0)) == close(solution.mean(0), 1e-12)
    with pytest.raises(aoi.LimitError, match="cannot visit enough"):
        aoi.solve([0.3] * 40).expect(lambda *ages: ages[0])


def test_a_quantile_that_nearly_ties():
    assert aoi.solve([0.25] * 1000).quantile(0, 0.5) == 2001  # the tail at 2000 is 0.5 + 1.5e-130
