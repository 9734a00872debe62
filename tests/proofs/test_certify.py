import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import mpmath
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    REFERENCE,
    answers,
    cases,
    close,
    curves,
    links,
    policies,
    reference_total,
    solve_case,
    weight_pairs,
)

import aoi_fast as aoi
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.questions import Moment, Share, State, Tail
from aoi_fast._engines.two_agents.rows.intervals import enclosure, interval_measure
from aoi_fast._engines.two_agents.rows.plan import make_plan
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends


def fraction(mpf):
    mantissa, exponent = mpf.man_exp
    return int(mantissa) * Fraction(2) ** int(exponent)


def width(interval):
    return fraction(interval.upper) / fraction(interval.lower) - 1


def true_error(solution, truth):
    return float(abs(Fraction(solution.mean()) / truth - 1))


@pytest.mark.slow
@cases("two_agents", "crossing")
def test_reference_values_lie_in_their_intervals(case):
    for interval, text in answers(case, aoi.certify(solve_case(case), 35)):
        value, slack = Fraction(text), Fraction(2, 10**39)
        assert fraction(interval.lower) <= value * (1 + slack)
        assert value * (1 - slack) <= fraction(interval.upper)
        assert width(interval) <= Fraction(1, 10**35) if value else interval.upper == 0


@cases("two_agents", "crossing")
def test_error_bound_holds_and_is_sharp(case):
    truth = reference_total(case)
    solution = solve_case(case)
    assert solution.bound_is_proved
    assert true_error(solution, truth) <= solution.error_bound < 1e-13
    for options in ({"truncation": 4}, {"truncation": 25}, {"tol": 1e-3}, {"tol": 1e-7}):
        rough = solve_case(case, **options)
        error = true_error(rough, truth)
        assert error <= rough.error_bound <= max(100 * error, 1e-13)
        assert rough.error_bound <= options.get("tol", 1)


@pytest.mark.slow
@settings(max_examples=150)
@given(links, policies, weight_pairs, st.integers(2, 40))
def test_direct_bound_holds_at_small_truncations(p, policy, weights, rows):
    solution = aoi.solve(p, policy, weights=weights, truncation=rows)
    truth = fraction(aoi.certify(solution, 18).mean().mid)
    assert true_error(solution, truth) <= engine_of(solution).means.error_bound
    assert true_error(solution, truth) <= solution.error_bound


@pytest.mark.slow
@settings(max_examples=80)
@given(links, curves, st.integers(2, 30), st.sampled_from([1.0, 5.0, 40.0]))
def test_short_interval_measures_enclose_the_chain(p, values, rows, depth):
    """This fails if the bound on what lies beyond the truncation is dropped."""
    table = oracle.curve_table(values, (130, 230))
    f = oracle.by_lu(p, table)
    x, y = oracle.ages_of(f)
    job = engine_of(aoi.solve(p, aoi.SwitchingCurve(values))).job
    measure = interval_measure(make_plan(job, depth, rows), IntervalArithmetic(80))
    for question, expected in [
        (Moment((1, 0)), (f * x).sum()),
        (Moment((1, 2)), (f * x * y * y).sum()),
        (Moment((4, 0)), (f * x**4).sum()),
        (Tail(0, 6), f[6:].sum()),
        (Share(1), f[table == 1].sum()),
        (State((9, 2)), f[8, 1]),
        (State((2, 5)), f[1, 4]),
    ]:
        low, high = ends(enclosure(measure, question))
        slack = 1e-10 * expected + 1e-15  # the oracle's own error
        assert low - slack <= expected <= high + slack


@pytest.mark.parametrize("bits", [16, 24, 53])
def test_intervals_round_outward(bits):
    """The truncation is far below the rounding here, so this fails if rounding is to nearest."""
    job = engine_of(aoi.solve(["0.7", "0.7"])).job
    measure = interval_measure(make_plan(job, 200.0), IntervalArithmetic(bits))
    low, high = ends(enclosure(measure, Moment((1, 0))))
    assert low < Fraction(15, 7) < high


def test_exact_values_are_contained_to_many_digits():
    certificate = aoi.certify(aoi.solve([0.6, 0.2], "greedy"), 200)
    assert Fraction(65, 6) in certificate.mean()
    assert Fraction(65, 6) + Fraction(1, 10**198) not in certificate.mean()
    assert Fraction(1805, 36) - Fraction(65, 12) ** 2 in certificate.variance(0)
    assert Fraction(20, 3) in certificate.peak_age(1)
    assert width(certificate.variance(0)) <= Fraction(1, 10**200)


def test_tiny_tails_keep_their_relative_width():
    tail = aoi.certify(aoi.solve([0.5, 0.5]), 20).tail(1, 2000)
    assert Fraction(1001, 2**2000) in tail
    assert width(tail) <= 1e-20


def test_one_agent():
    certificate = aoi.certify(aoi.solve([0.3], truncation=5), 40)
    assert Fraction(10, 3) in certificate.mean()
    assert Fraction(70, 9) in certificate.variance(0)
    assert "0.343" in certificate.tail(0, 3)
    assert certificate.truncation_error == close(1.5 * 0.7**5 / (1 - 0.7**5), 1e-12)


def test_a_better_link_can_raise_the_mean_age():
    worse, better = (aoi.certify(aoi.solve([p, 0.1])).mean() for p in (0.94, 0.95))
    assert worse.upper < better.lower


@pytest.mark.parametrize("case", [REFERENCE["two_agents"][2], REFERENCE["crossing"][0]])
def test_truncation_and_rounding_are_told_apart(case):
    short, full = solve_case(case, truncation=30), solve_case(case)
    certificate = aoi.certify(short)
    assert certificate.truncation_error == close(true_error(short, reference_total(case)), 1e-6)
    assert certificate.rounding_error < 1e-14
    certificate = aoi.certify(full)
    assert 0 < certificate.truncation_error < 1e-17
    error = true_error(full, reference_total(case))
    assert error <= certificate.truncation_error + certificate.rounding_error < error + 1e-16


def test_mpmath_takes_over_where_float64_cannot_promise():
    case = REFERENCE["two_agents"][2]
    assert solve_case(case, tol=1e-12).arithmetic == "float64"
    solution = pickle.loads(pickle.dumps(solve_case(case, tol=2e-16)))
    assert solution.arithmetic == "mpmath"
    assert true_error(solution, reference_total(case)) <= solution.error_bound <= 2e-16
    for value, expected in answers(case, solution):
        assert value == float(expected)
    assert aoi.solve([0.9, 0.01], tol=1e-15).error_bound <= 1e-15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: aoi.solve([0.9, 0.1], tol=1e-20), "certify"),
        (lambda: aoi.solve([0.9, 0.1], tol="1e-400"), "certify"),
        (lambda: aoi.solve([0.9, 0.1], tol=1e-9, truncation=30), "above tol"),
        (lambda: aoi.solve([0.9, 1e-7], "whittle", tol=1e-15), "float64 can promise only"),
        (lambda: aoi.certify(aoi.solve([0.9, 0.1]), 100_000), "hours"),
        (lambda: aoi.certify(aoi.solve([0.9, 0.1])).tail(1, 10**9), "hours"),
    ],
)
def test_hopeless_requests_are_refused(job, message):
    with pytest.raises(aoi.LimitError, match=message):
        job()


def test_global_precision_is_neither_read_nor_changed(monkeypatch):
    def certified():
        interval = aoi.certify(aoi.solve([0.6, 0.2]), 40).mean()
        return str(interval), fraction(interval.mid), aoi.solve([0.6, 0.2]).log10_tail(1, 9000)

    expected = certified()
    monkeypatch.setattr(mpmath.mp, "prec", 7)
    monkeypatch.setattr(mpmath.iv, "prec", 5)
    assert certified() == expected
    assert (mpmath.mp.prec, mpmath.iv.prec) == (7, 5)


def test_threads_at_different_precisions():
    solution = aoi.solve([0.6, 0.2], "greedy")
    digits = [15, 120, 40, 90]
    with ThreadPoolExecutor(4) as pool:
        intervals = list(pool.map(lambda d: aoi.certify(solution, d).mean(), digits))
    for interval, d in zip(intervals, digits, strict=True):
        assert Fraction(65, 6) in interval
        assert width(interval) <= Fraction(1, 10**d)


def test_pickling_keeps_every_bit():
    certificate = aoi.certify(aoi.solve([0.6, 0.2]), 60)
    interval = certificate.mean()
    assert fraction(pickle.loads(pickle.dumps(interval)).upper) == fraction(interval.upper)
    assert pickle.loads(pickle.dumps(certificate)).share(0) == certificate.share(0)


@pytest.mark.parametrize("digits", [1, 7, 30])
def test_printing_rounds_outward(digits):
    interval = aoi.certify(aoi.solve([0.6, 0.2]), digits).tail(1, 60)
    low, high = fraction(interval.lower), fraction(interval.upper)
    centre, radius = str(interval).strip("[]").split(" +/- ")
    assert Fraction(centre) - Fraction(radius) <= low < high <= Fraction(centre) + Fraction(radius)
    assert Fraction(radius) <= Fraction(10) ** Decimal(centre).as_tuple().exponent
    printed = [Fraction(text) for text in interval.decimals()]
    assert printed[0] <= low < high <= printed[1] <= printed[0] * (1 + Fraction(1, 10**digits))
    assert interval.mid in interval
    assert float("inf") not in interval
    assert float("nan") not in interval


def test_command_line_digits(cli):
    result = json.loads(cli("solve", 0.6, 0.2, "--digits", 30, "--json")[1])
    truth = reference_total(REFERENCE["two_agents"][0])
    assert Fraction(result["mean_lower"]) < truth < Fraction(result["mean_upper"])
    assert "[10.408828421698824238 +/- " in cli("solve", 0.6, 0.2, "--digits", 20)[1]


@pytest.mark.slow
def test_precision_study(cli):
    rows = json.loads(cli("precision", 0.6, 0.2, "--json")[1])
    assert rows == aoi.precision_study([0.6, 0.2])
    assert all(row["error"] <= row["bound"] for row in rows)
    by_bits = [row["bound"] for row in rows if row["varied"] == "precision"]
    assert by_bits == sorted(by_bits, reverse=True)
    assert by_bits[-1] < 1e-44
    assert "proved bound" in cli("precision", 0.6, 0.2)[1]


def test_inputs_are_enclosed_not_rounded():
    low, high = ends(IntervalArithmetic(24).ratio(10**30, 3 * 10**30 + 3))
    assert low < Fraction(10**30, 3 * 10**30 + 3) < high
