"""Far tails: shown to be negligible, found by rows, or extrapolated."""

import math
import warnings
from collections import Counter
from fractions import Fraction

import mpmath
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import RULES, close, links, weight_pairs

import aoi_fast as aoi
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.questions import Tail
from aoi_fast._engines.two_agents import limits, long_tails
from aoi_fast._engines.two_agents.axes import Axes
from aoi_fast._engines.two_agents.bands import far_tail
from aoi_fast._engines.two_agents.negligible import is_below
from aoi_fast._numerics.search import first_true

FAR = 10**7


@pytest.mark.slow
@given(links, st.sampled_from(RULES), weight_pairs, st.sampled_from([3, 30, 300]))
def test_a_tail_that_is_called_small_is(p, rule, weights, depth):
    solution = aoi.solve(p, rule, weights=weights)
    job = engine_of(solution).job
    for agent in (0, 1):
        age = first_true(lambda age, agent=agent: is_below(job, Tail(agent, age), depth), 1, FAR)
        assert age < FAR
        assert solution.log10_tail(agent, age) * math.log(10) < -depth


def test_underflow_with_a_link_that_is_too_weak_for_rows():
    solution = aoi.solve([0.9, 1e-12])
    assert solution.tail(0, 10**12) == solution.tail(1, 10**16) == solution.pmf((5000, 7)) == 0


def log_tails_by_cycles(solution, ages, rows):
    """Follow a cycle from each success of agent 1, state by state, in numbers of any size.

    Agent 0 has to be served at each (x, 1), as it is where agent 1 is the patient one.
    """
    p, q = (mpmath.mpf(link.numerator) / link.denominator for link in solution.p)
    mass, tails = 0, [0, 0]
    line, roots = {2: mpmath.mpf(1)}, Counter()  # any x will do for the start, which X is served in
    for y in range(1, rows):
        ahead = Counter()
        for x, weight in line.items():
            is_start = x == y + 1
            mass += weight
            tails[0] += weight * (x > ages[0] and not is_start)
            tails[1] += weight * (y > ages[1])
            if solution.policy.decide((x, y)) == 0:
                ahead[x + 1] += weight * (1 - p)
                ahead[1] += weight * p
            else:
                ahead[x + 1] += weight * (1 - q)
                roots[x + 1] += weight * q
        line = ahead
    tails[0] += sum(weight * (1 - p) ** max(ages[0] + 1 - x, 0) / p for x, weight in roots.items())
    return [float(mpmath.log(tail / mass)) for tail in tails]


@pytest.mark.slow
@pytest.mark.parametrize("in_floats", [False, True])
@pytest.mark.parametrize(
    ("p", "rule", "weights"),
    [
        (("0.9", "0.6"), "maxweight", None),
        (("0.6", "0.9"), "whittle", (9, 1)),
        (("1", "0.7"), "sqrt", None),
        (("0.7", "1"), "greedy", (3, 1)),
    ],
)
def test_far_tails_by_rows(monkeypatch, p, rule, weights, in_floats):
    if in_floats:
        monkeypatch.setattr(far_tail, "_FLOAT_RATE", 3)
        monkeypatch.setattr(far_tail, "_FLOAT_DEPTH", 200)
    solution = aoi.solve(p, rule, weights=weights)
    axes, ages = Axes(engine_of(solution).job, 1), (20, 50)
    ends = far_tail.RunEnds(axes)
    found = [far_tail.log_far_tail(axes, Tail(k, age), ends) for k, age in enumerate(ages)]
    assert found == close(log_tails_by_cycles(solution, ages, 130), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["maxweight", "whittle"])
def test_a_tail_far_below_a_float_is_that_of_the_segments(monkeypatch, rule):
    solution = aoi.solve((0.9, 0.003), rule)
    by_rows = solution.log10_tail(1, 400_000)
    monkeypatch.setattr(long_tails, "_FEW_ROWS", math.inf)
    assert by_rows == close(solution.log10_tail(1, 400_000), 1e-13)
    assert by_rows < -500


@pytest.mark.slow
@pytest.mark.parametrize("agent", [0, 1])
@pytest.mark.parametrize(
    ("p", "rule", "weights"),
    [
        ((0.6, 0.2), "maxweight", None),
        ((0.9, 0.001), "whittle", None),
        ((0.3, 0.5), "quadratic", (40, 1)),
        ((0.4, 0.4), "greedy", (2, 1)),
    ],
)
def test_an_extrapolated_tail_is_within_its_estimate(monkeypatch, p, rule, weights, agent):
    solution = aoi.solve(p, rule, weights=weights)
    tails = engine_of(solution)._long_tails
    question = Tail(agent, 40_000 if agent == 0 and p[1] < 0.01 else 600_000)
    found = long_tails.extrapolated(tails._axes, question, question.age // 20, tails.by_rows)
    assert abs(found.value - tails.by_rows(question)) <= found.error + 1e-9 < -0.02 * found.value


@pytest.mark.slow
def test_a_logarithm_at_any_depth():
    solution = aoi.solve((0.6, 0.2))
    with warnings.catch_warnings(action="error"):
        assert solution.log10_tail(1, 10**30) == close(10**30 * math.log10(0.8), 1e-14)
    with pytest.raises(aoi.LimitError, match="even its logarithm"):
        solution.log10_tail(1, 10**400)


@pytest.mark.slow
def test_a_rough_extrapolation_warns(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 200_000)
    solution = aoi.solve((0.9, Fraction(1, 1000)), "whittle")
    with pytest.warns(UserWarning, match="extrapolated"):
        assert solution.log10_tail(0, 10**6) < -10_000


@pytest.mark.parametrize(
    ("p", "rule", "weights", "agent", "oldest", "age"),
    [
        ((0.3, 1), "sqrt", (1, 60), 1, 2608, 13_272),
        (("0.99999999999999", 0.3), "sqrt", (1000, 2), 0, 607, 2071),
        ((1, 0.999999), "sqrt", (17, 1.001), 1, 14_048, 20_788),
        ((0.9, 0.9), "maxweight", (1, 1000), 1, 6444, 112_102),
        ((0.3, 0.2), "maxweight", (1000, 1.001), 1, 301, 1529),
    ],
    ids=["X's gap", "X's rare failures", "Y's gap", "the first steps", "the first run"],
)
@pytest.mark.slow
def test_an_estimate_covers_what_its_anchors_do_not_show(p, rule, weights, agent, oldest, age):
    tails = engine_of(aoi.solve(p, rule, weights=weights))._long_tails
    question = Tail(agent, age)
    found = long_tails.extrapolated(tails._axes, question, oldest, tails.by_rows)
    truth = tails.by_rows(question)
    assert abs(found.value - truth) <= found.error - 1e-13 * truth


@pytest.mark.slow
@pytest.mark.parametrize("agent", [0, 1])
def test_a_tail_beyond_the_budget_is_extrapolated(agent):
    with warnings.catch_warnings(action="ignore"):
        found = aoi.solve((0.6, 0.2), memory="1MiB").log10_tail(agent, 10**6)
    assert found == close(aoi.solve((0.6, 0.2)).log10_tail(agent, 10**6), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("agent", "age"), [(0, 9040), (1, 10**6)])
def test_a_tail_that_segments_reach_within_the_budget_is_exact(agent, age):
    found = aoi.solve((0.5, 1e-5), "sqrt", memory="4MiB").log10_tail(agent, age)
    assert found == close(aoi.solve((0.5, 1e-5), "sqrt").log10_tail(agent, age), 1e-10)


def test_a_pass_that_outgrows_its_budget_leaves_the_tail_to_segments(monkeypatch):
    solution = aoi.solve((0.9, 1e-4))
    expected = solution.tail(1, 10**5)

    def refuse(*_):
        raise aoi.LimitError("beyond the budget")

    monkeypatch.setattr(long_tails, "log_far_tail", refuse)
    assert solution.tail(1, 10**5) == close(expected, 1e-10)


@pytest.mark.slow
def test_the_tail_of_two_perfect_links_ends():
    solution = aoi.solve((1, 1), aoi.SwitchingCurve([1, 2], slope=Fraction(1, 15_000)))
    assert solution.tail(1, 4 * 10**6) == 0
    assert solution.log10_tail(1, 4 * 10**6) == -math.inf


def test_a_quantile_finds_the_ends_of_its_runs_only_a_few_times(monkeypatch):
    solution = aoi.solve((0.7123456789012345, 1.2345678901234567e-4), "whittle")
    rule, counts = engine_of(solution).job.rule, []
    thresholds = rule.thresholds
    monkeypatch.setattr(rule, "thresholds", lambda *a: counts.append(a[1]) or thresholds(*a))
    age = solution.quantile(1, 0.999)
    assert solution.tail(1, age) <= 0.001 < solution.tail(1, age - 1)
    assert 0 < len(counts) <= 2
