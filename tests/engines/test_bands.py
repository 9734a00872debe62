"""Gentle curves: the mean in one call, jumps over flat runs, and many digits."""

import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from number_types import Counting
from support import RULES, WIDER, answers, cases, close, links, pairs, solve_case, weight_pairs

import aoi_fast as aoi
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.questions import Moment, Share, Tail
from aoi_fast._engines.two_agents import solve
from aoi_fast._engines.two_agents.axes import Axes
from aoi_fast._engines.two_agents.bands import band_pass
from aoi_fast._engines.two_agents.bands.band_pass import Goal
from aoi_fast._engines.two_agents.bands.batch import batch_means
from aoi_fast._engines.two_agents.bands.bounds import jump_roundings, units_lost
from aoi_fast._engines.two_agents.bands.compensated import BLOCK, band_sums
from aoi_fast._engines.two_agents.bands.jump import by_jump, work_shape
from aoi_fast._engines.two_agents.bands.quick import ROUNDINGS_PER_PASSED_ROW
from aoi_fast._engines.two_agents.bands.runs import Run, by_rows
from aoi_fast._engines.two_agents.bands.scaled import ScaledPass, ScaledSums
from aoi_fast._engines.two_agents.bands.sums import BandSums
from aoi_fast._engines.two_agents.bounds import ROUNDINGS_PER_ROW
from aoi_fast._model.policies.base import rule_of
from aoi_fast._numerics.arithmetic import PAIR
from aoi_fast._numerics.multiprecision import multiprecision

from .test_two_agents import CAPS, check_against_chain


@pytest.fixture
def always_jump(monkeypatch):
    monkeypatch.setattr(solve, "quick_means", lambda *_: None)
    monkeypatch.setattr(band_pass, "_JUMPED_RUN", 0)
    monkeypatch.setattr(band_pass, "_ROW_SECONDS", 1.0)
    monkeypatch.setattr(band_pass, "_steps", lambda length, wait, order: (2 * (wait < 12), 1))


@pytest.mark.parametrize("case", WIDER["very_weak"][:2], ids=lambda case: case["p"][1])
def test_very_weak_links(case):
    solution, means = aoi.solve(case["p"]), list(map(Fraction, case["means"]))
    assert [solution.mean(0), solution.mean(1)] == close(list(map(float, means)), 1e-14)
    assert abs(Fraction(solution.mean()) / sum(means) - 1) <= solution.error_bound < 1e-12
    assert sum(means) in aoi.certify(solution, 14).mean()


@pytest.mark.slow
def test_every_question_with_a_very_weak_link():
    solution = pickle.loads(pickle.dumps(aoi.solve([0.9, 1e-12])))
    # p·E[a·1{served}] = 1 for X, and Y succeeds once in a cycle, which starts at age 1.
    assert solution.share(0) + solution.share(1) == close(1, 1e-14)
    assert 1 - solution.tail(1, 1) == pytest.approx(1e-12 * solution.share(1), abs=1e-15)
    assert solution.pmf((1, 2)) == close(0.9e-12 * solution.share(1), 1e-13)
    assert sum(solution.tail(0, age) for age in range(45)) == close(solution.mean(0), 1e-13)
    assert solution.moment((0, 2)) == close(solution.variance(1) + solution.mean(1) ** 2, 1e-14)
    age = solution.quantile(1, 0.999)
    assert solution.tail(1, age + 1) <= 0.001 < solution.tail(1, age - 2)
    with pytest.raises(aoi.LimitError, match="would need"):
        solution.marginal(1)


@pytest.mark.slow
@cases("two_agents", "weak_links")
def test_jumps_give_the_reference_values(always_jump, case):
    solution = solve_case(case)
    is_gentle = rule_of(solution.policy).gentle_agent() is not None
    assert (engine_of(solution).jumps is not None) == is_gentle
    for value, expected in answers(case, solution):
        assert value == close(float(expected), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("values", [[1, 1, 2], [2, 3, 3, 3, 3, 4], [1] * 9 + [2, 3, 4, 4, 5]])
@pytest.mark.parametrize("p", [("0.7", "0.6"), (1, "0.5"), ("0.5", 1)])
def test_jumps_match_the_chain(always_jump, p, values):
    solution = aoi.solve(p, aoi.SwitchingCurve(values))
    assert engine_of(solution).jumps is not None
    table = oracle.curve_table(values, CAPS)
    check_against_chain(solution, table)
    f = oracle.by_lu(p, table)
    certificate = aoi.certify(solution, 12)
    for x, y in [(1, 2), (2, 1), (3, 9), (5, 3), (4, 12), (2, 16)]:
        expected = pytest.approx(f[x - 1, y - 1], rel=1e-10, abs=1e-16)
        assert solution.pmf((x, y)) == expected
        assert float(certificate.pmf((x, y)).mid) == expected


@pytest.mark.slow
@given(links, st.sampled_from(RULES), weight_pairs)
def test_a_rule_that_is_called_gentle_is(p, rule, weights):
    slow = rule_of(aoi.solve(p, rule, weights=weights).policy).gentle_agent()
    table = oracle.rule_table(rule, p, weights, (62, 62))
    if slow is not None:
        by_row = table.T if slow else table
        curve = [min(1 + sum(row == slow), y) for y, row in enumerate(by_row[:60], start=1)]
        assert all(row[y:].tolist().count(slow) == 0 for y, row in enumerate(by_row[:60], start=1))
        assert {after - before for before, after in itertools.pairwise(curve)} <= {0, 1}


@pytest.mark.parametrize("rule", RULES[::2] + RULES[3:])
def test_a_long_pass_by_rows_resumes_and_grows_its_ring(rule):
    p = [0.9, 2e-4] if rule != "maxweight" else [0.01, 0.002]
    quick, by_segments = aoi.solve(p, rule), aoi.solve(p, rule, truncation=300_000)
    assert quick.mean() == close(by_segments.mean(), quick.error_bound + by_segments.error_bound)


def test_a_weak_link_keeps_its_digits_by_rows(monkeypatch):
    monkeypatch.setattr(band_pass, "_JUMPED_RUN", math.inf)
    case = WIDER["very_weak"][0]
    solution, truth = aoi.solve(case["p"]), sum(map(Fraction, case["means"]))
    assert engine_of(solution).jumps is engine_of(solution).first is None  # the compiled call
    assert abs(Fraction(solution.mean()) / truth - 1) <= solution.error_bound < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("p", [("0.9", "0.003"), ("0.3", "0.299"), ("0.03", "0.03"), ("0.5", 1)])
def test_weak_and_nearly_equal_links_have_small_bounds(p, rule):
    solution = aoi.solve(p, rule)
    truth = Fraction(str(aoi.certify(solution, 18).mean().decimals()[0]))
    assert abs(Fraction(solution.mean()) / truth - 1) <= solution.error_bound < 1e-12


@given(
    st.lists(pairs(st.integers(0, 1010).map(lambda k: Fraction(k, 1000))), min_size=1, max_size=9),
    st.sampled_from(RULES),
    pairs(st.sampled_from([1, 1, 3, Fraction(2, 7), 10**12])),
)
def test_a_sweep_in_bulk_gives_what_solve_does(points, rule, weights):
    weights = weights if max(weights) < 9 else [weights[0]] * 2
    for p, row in zip(points, aoi.sweep(points, rule, weights=weights), strict=True):
        if 0 < min(p) <= max(p) <= 1:
            solution = aoi.solve(p, rule, weights=weights)
            expected = solution.mean(), solution.error_bound, solution.mean(0), solution.mean(1)
            assert (row["mean"], row["error_bound"], row["mean1"], row["mean2"]) == expected
        else:
            assert "above 0 and at most 1" in row["error"]


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["maxweight", "whittle"])
def test_a_sweep_in_bulk_takes_weak_links(rule):
    points = list(itertools.product(("0.001", "0.0037"), ("0.002", "0.05", "0.4", "1")))
    links = [tuple(map(Fraction, p)) for p in points]
    found = batch_means(rule, links, [(Fraction(1), Fraction(1))] * len(links), None, 2**30)
    assert found.places == [1, 2, 3, 5, 6, 7]  # two weak links wait longer than its ring holds
    for place, total, bound in zip(found.places, found.total, found.error_bound, strict=True):
        solution = aoi.solve(points[place], rule)
        assert (total, bound) == (solution.mean(), solution.error_bound)


def test_the_size_of_the_ring_does_not_change_a_result():
    p = ("0.196", "0.009")
    assert aoi.sweep([p], "whittle")[0]["error_bound"] == aoi.solve(p, "whittle").error_bound


@pytest.mark.slow
def test_high_moments_with_a_very_weak_link():
    solution = aoi.solve([0.9, 1e-12])
    # As q falls, q·y tends to a limit in law.
    assert solution.moment((0, 6)) == close(aoi.solve([0.9, 1e-9]).moment((0, 6)) * 1e18, 1e-7)
    with pytest.raises(aoi.LimitError):
        solution.moment((0, 24))


def test_mass_that_is_still_waiting_keeps_its_digits():
    solution = aoi.solve(("0.99", "1e-10"), aoi.SwitchingCurve(range(1, 11)))
    assert solution.error_bound < 1e-13
    assert solution.mean() == close(float(aoi.certify(solution, 16).mean().mid), 1e-14)


def test_a_weak_first_link_has_a_geometric_tail():
    solution = aoi.solve(("1e-13", "0.5"), aoi.SwitchingCurve([1, 1, 2]))
    assert solution.tail(0, 10**13) == close(math.exp(-1), 1e-11)
    assert solution.quantile(0, 0.5) == close(1e13 * math.log(2), 1e-11)


def test_a_variance_that_cancels():
    # The first agent has the age 2 in one slot of n, and else the age 1.
    solution = aoi.solve((1, 1), weights=(1, "1e-13"))
    share = solution.share(1)
    assert solution.variance(0) == close(share * (1 - share), 1e-12)
    assert solution.log10_tail(0, 900) == -math.inf


def test_zero_and_nearly_zero_are_told_apart():
    assert 0 < aoi.solve(("0.5", "1e-9")).pmf((1000, 1001)) < 1e-310
    assert aoi.solve((1, "1e-9")).pmf((1, 10**9 + 2)) == 0
    with pytest.raises(aoi.LimitError):
        aoi.certify(aoi.solve(("0.5", "0.1")), 5).pmf((2 * 10**9, 2 * 10**9 + 1))


# The terms of Theorem 8


@pytest.mark.parametrize("wait", [0, 1, 2, 7])
@pytest.mark.parametrize("length", [1, 7, 255, 4095, 5000])
@pytest.mark.parametrize("order", [0, 3])
def test_a_jump_rounds_no_more_than_is_counted(wait, length, order):
    counting = Counting()
    ring, sums = np.full(16, counting.one), counting.zeros(order + 1)
    constants = counting.number(0.5, 1), counting.number(0.499, 2 * wait + 1)
    work = counting.zeros(work_shape(wait, order + 1))
    by_jump(ring, Run(20, length, wait), constants, counting.zero, counting.one, work, sums)
    most, counted = max(n.most for n in [*ring, *sums]), jump_roundings(length, wait, order)
    assert most <= counted
    assert length < 4000 or counted < 30 * most


@pytest.mark.slow
@pytest.mark.parametrize("p", [("0.9", "0.1"), ("0.7", "0.0003"), ("0.3", "0.29"), ("0.9", "1e-6")])
@pytest.mark.parametrize(("bits", "depth"), [(36, 50.0), (200, 6.0)])
def test_rounding_and_truncation_are_each_covered_alone(p, bits, depth):
    axes = Axes(engine_of(aoi.solve(p)).job, 1)
    rough = BandSums(axes, Goal(200, depth, 2), multiprecision(bits))
    fine = BandSums(axes, Goal(200, 70.0, 2), multiprecision(200))
    for question in (Moment((0, 0)), Moment((1, 2)), Moment((3, 0)), Share(0), Tail(0, 5)):
        found, truth = rough.sum(question), fine.sum(question).value
        error, covered = abs(found.value - truth), found.rounding if bits < 53 else found.missing
        assert 0 < error <= covered


@pytest.mark.parametrize("wait", [0, 1, 2, 7])
@pytest.mark.parametrize("length", [1, 2, 3, 40])
@pytest.mark.parametrize("in_one_call", [False, True])
def test_rows_round_no_more_than_is_counted(wait, length, in_one_call):
    """Each t begins with all the roundings of the rows that it has passed."""
    per_row = ROUNDINGS_PER_PASSED_ROW if in_one_call else ROUNDINGS_PER_ROW
    of_joining = 2 * (min(wait, 1) if in_one_call else wait) + 1
    counting = Counting()
    ring = np.array([counting.number(1.5, per_row * row) for row in range(64)])
    factors = counting.number(0.5, 1), counting.number(0.499, of_joining)
    sums = by_rows(ring, Run(20, length, wait), *factors, counting.zero, None)
    assert all(tried.most <= per_row * row for row, tried in enumerate(ring))
    assert sums[1].most <= per_row * (19 - wait + length) + length + 1


@pytest.mark.parametrize("wait", [0, 1, 9])
def test_compensated_rows_keep_thirty_digits(wait):
    failure, joining, length = Fraction(3, 10), Fraction(699, 1000), 500
    exact = [Fraction(1, 7 + row) for row in range(wait + 1)]
    ring = PAIR.zeros(16)
    ring[: wait + 1] = PAIR.array(exact)
    for _ in range(length):
        exact.append(failure * exact[-1] + joining * exact[-1 - wait])
    factors = (PAIR.ratio(*factor.as_integer_ratio()) for factor in (failure, joining))
    mass, first = band_sums(ring, Run(wait, length, wait), *factors)
    assert abs(PAIR.exact(ring[(wait + length) % 16]) / exact[-1] - 1) < length * Fraction(2) ** -96
    sums = sum(exact[:length]), sum(root * tried for root, tried in enumerate(exact[:length]))
    assert (mass, first) == close(tuple(map(float, sums)), (BLOCK + 2) * 2.0**-53)


# The terms of Theorem 10


@pytest.mark.parametrize("p", [("0.9", "0.1"), ("0.7", "0.03"), ("0.3", "0.29"), ("1", "0.4")])
@pytest.mark.parametrize("rule", ["maxweight", "whittle"])
def test_scaled_integers_enclose_the_sums(p, rule):
    axes = Axes(engine_of(aoi.solve(p, rule, weights=[2, 1])).job, 1)
    goal = Goal(200, 12.0, 2)
    rough = ScaledSums(axes, goal, band_pass.extent(axes, goal))
    fine = BandSums(axes, Goal(200, 70.0, 2), multiprecision(200))
    for question in (Moment((0, 0)), Moment((1, 2)), Moment((3, 0)), Share(0)):
        found = rough.sum(question)
        assert 0 < fine.sum(question).value - found.value <= found.missing


@pytest.mark.parametrize("p", [("0.9", "0.01"), ("0.03", "0.007")])
def test_rounding_down_loses_no_more_than_is_counted(p):
    axes = Axes(engine_of(aoi.solve(p)).job, 1)
    rough, fine = (ScaledPass(axes, 1, bits, 1 << bits - 10, 100) for bits in (30, 130))
    lost = sum(
        Fraction(int(exact.sums[0] * fine.decays[slot]), 2**230)
        - Fraction(int(band.sums[0] * rough.decays[slot]), 2**30)
        for band, exact in zip(rough.bands, fine.bands, strict=True)
        for slot in range(band.wait + 1)
    )
    assert rough.row < lost <= units_lost(rough.row, rough.wait) / 2
