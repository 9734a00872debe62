"""Each term of the proofs for two agents has a test that fails without it.

The terms of a bound cover for each other, so most tests isolate one and check its own inequality.
Agent 0 is X and agent 1 is Y throughout. docs/proofs.md has the theorems and their symbols.
"""

import math
from collections import Counter
from fractions import Fraction
from functools import cache

import numpy as np
import oracle
import pytest
from number_types import Counting, Directed
from support import close

import aoi_fast as aoi
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.questions import Moment
from aoi_fast._engines.two_agents import bounds
from aoi_fast._engines.two_agents.axes import Axes, X, Y
from aoi_fast._engines.two_agents.prover import TwoProver
from aoi_fast._engines.two_agents.rows import mean, rounding
from aoi_fast._engines.two_agents.rows.attenuation import Tables
from aoi_fast._engines.two_agents.rows.intervals import RefinedStarts
from aoi_fast._engines.two_agents.rows.marginal import Marginal
from aoi_fast._engines.two_agents.rows.measure import Measure
from aoi_fast._engines.two_agents.rows.plan import plan_on
from aoi_fast._engines.two_agents.rows.row_pass import RowPass, Summary
from aoi_fast._engines.two_agents.rows.segments import Segments
from aoi_fast._engines.two_agents.rows.setup import Setup
from aoi_fast._engines.two_agents.rows.starts import StartChain
from aoi_fast._engines.two_agents.rows.sums import LowMoments
from aoi_fast._numerics.arithmetic import FLOAT
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

ROWS_PACKAGE = "aoi_fast._engines.two_agents.rows"
U = 2.0**-53  # the unit roundoff of float64
# The stages of a pass, by the names under which `Counting` knows them.
ROWS = {"ratio", "_extend", "advance"}
GATHERING = {"_spread", "_collect"}
SUMMING = {"low_moments", None}

# Each is (p, curve). The first does not cross the main diagonal; the others have K = 1, 3 and 4.
PLAIN = ("0.6", "0.5"), (1, 2, 3)
TWO_STARTS = ("0.7", "0.6"), (3,)
CROSSING = [TWO_STARTS, (("0.5", "0.6"), (5,)), (("0.6", "0.7"), (1, 1, 8))]


def planned(p, curve, rows, depth=40.0):
    """Return a plan with agent 1 as Y."""
    job = engine_of(aoi.solve(p, aoi.SwitchingCurve(curve), truncation=rows)).job
    return plan_on(Axes(job, 1), depth, rows)


def chain_of(plan, arithmetic=FLOAT):
    return StartChain(Setup(plan, arithmetic, 2), with_moments=True)


# The oracles


@cache
def whole_chain(p, curve):
    """Return f, scaled to one success of Y. The caps cut off less than 1e-14 in these cases."""
    f = oracle.by_lu(p, oracle.curve_table(curve, (70, 130)))
    return f / f[:, 0].sum()


def true_mean(p, curve):
    f = whole_chain(p, curve)
    return sum(oracle.means(f / f.sum()))


def by_start(roots, count):
    """Gather the masses of the roots (2, 1), (3, 1), ... into `count` starts."""
    return np.array([*roots[: count - 1], sum(roots[count - 1 :])])


def true_starts(p, curve, count):
    return by_start(whole_chain(p, curve)[1:, 0], count)


def follow(p, curve, x, rows):
    """Follow a cycle from (x, 1), in the type of p: its visits, its next roots, what escapes."""
    line, visits, roots = {x: 1}, {}, Counter()
    for y in range(1, rows + 1):
        ahead = Counter()
        for age, mass in line.items():
            visits[age, y] = mass
            agent = int(age < curve[min(y, len(curve)) - 1])
            ahead[age + 1] += mass * (1 - p[agent])
            (roots if agent else ahead)[age + 1 if agent else 1] += mass * p[agent]
        line = ahead
    return visits, [roots[age] for age in range(2, curve[-1] + 1)], sum(line.values())


@cache
def true_matrix(p, curve, count):
    """Return M. These curves end flat, so all roots of the last start act alike."""
    cycles = [follow([float(v) for v in p], curve, start + 2, 130) for start in range(count)]
    return np.array([by_start(roots, count) for _, roots, _ in cycles])


def true_hitting_time(matrix):
    inner = matrix[1:, 1:]
    return np.linalg.solve(np.eye(len(inner)) - inner, np.ones(len(inner))).max()


# Theorem 4: the roundings of the mean


def counted_mean(monkeypatch, plan, arithmetic, starts=(1.0,)):
    """Run `bounded_mean` from exact masses of the starts, as Theorem 4 takes them to be."""
    masses = np.array([arithmetic.number(mass) for mass in starts], object)
    monkeypatch.setattr(mean, "StartChain", lambda *_, **__: None)
    monkeypatch.setattr(mean, "start_masses", lambda _: masses)
    return mean.bounded_mean(plan, arithmetic)


def allowed(plan, summary):
    return float(rounding.mean_roundings(plan, summary, (1.0, 1.0)))


def relative(number):
    return number.error / number.value


def test_a_row_takes_all_of_its_roundings():
    # While c is 1, a term can pass both sums of every row.
    plan = planned(("0.7", "0.6"), (1,) * 40 + (2,), 50)
    counting = Counting()
    row_pass = RowPass(Setup(plan, counting, 2), np.array([counting.one]))
    per_row = [
        mass.most / span[Y]
        for spans, masses in row_pass.rows()
        for span, mass in zip(spans, masses, strict=True)
    ]
    assert bounds.ROUNDINGS_PER_ROW - 1 < max(per_row) <= bounds.ROUNDINGS_PER_ROW


def test_the_tables_take_no_more_roundings_than_the_rows_they_pass():
    plan = planned(("0.1", "0.3"), (1, 2, 3), 200)
    tables = Setup(plan, Counting(), 2).tables
    for length, (power, g0, g1, _) in enumerate(tables.values[: tables.split]):
        assert power.most <= bounds.ROUNDINGS_PER_ROW * length
        # By t and not by the length, with one more for the sum that takes the term in.
        for order, total in enumerate((g0, g1)):
            terms = [(0.9**t * t**order, bounds.ROUNDINGS_PER_ROW * t + 1) for t in range(length)]
            assert total.error <= sum(term * count for term, count in terms) * (1 + 1e-12)


@pytest.mark.parametrize(
    ("p", "curve", "rows"),
    [
        pytest.param(("0.9", "0.7"), (1,) * 300 + (2,), 320, id="long cycles"),
        pytest.param(("0.9", "0.01"), tuple(range(1, 60)), 500, id="weak Y"),
        pytest.param(("0.02", "0.9"), (1, 2, 3), 300, id="weak X"),
        pytest.param(("0.95", "0.95"), (1, 2), 1500, id="many segments"),
        pytest.param(("0.3", "0.2"), (1, 1, 1, 4, 4, 4, 4, 4, 9), 90, id="jumps"),
    ],
)
def test_the_count_covers_the_mean(monkeypatch, p, curve, rows):
    plan = planned(p, curve, rows)
    found = counted_mean(monkeypatch, plan, Counting())
    assert relative(found.means.total) <= allowed(plan, found.summary)
    assert U * relative(found.means.total) <= found.means.error_bound


@pytest.mark.slow
def test_the_count_covers_stacking_the_starts(monkeypatch):
    plan = planned(("0.9", "0.9"), (1, 1, 1, 300), 12)
    starts = np.zeros(plan.crossing + 1)
    starts[-2] = 1  # at the bottom of the stack, so it passes all K sums
    found = counted_mean(monkeypatch, plan, Counting(), starts)
    assert relative(found.means.total) <= allowed(plan, found.summary)


@pytest.mark.parametrize("rows", [64, 1500])
def test_the_count_for_every_term_covers_the_sums(monkeypatch, rows):
    # X is served on all of the first block, so a term of the mass passes all of its sums too.
    plan = planned(("0.6", "0.5"), (1,) * 40 + (2,), rows)
    found = counted_mean(monkeypatch, plan, Counting(SUMMING))
    monkeypatch.setattr(rounding, "ROUNDINGS_PER_ROW", 0)
    no_lump = found.summary._replace(lump=LowMoments(*[0.0] * len(LowMoments._fields)))
    # The weights are exact here; others are rounded once.
    assert found.means.total.most + 1 <= allowed(plan, no_lump)


@pytest.mark.parametrize(
    ("stages", "curve"), [(None, (1,) * 300 + (2,)), (GATHERING, (1, 2))], ids=["all", "gathering"]
)
def test_the_count_for_the_lump_covers_its_roots(monkeypatch, stages, curve):
    # The theorem holds term by term, so it holds for the lump alone.
    plan = planned(("0.9", "0.7"), curve, 320)
    summary = counted_mean(monkeypatch, plan, Counting(stages)).summary
    if stages:
        monkeypatch.setattr(rounding, "ROUNDINGS_PER_ROW", 0)
    mass, cost = summary.lump.mass, summary.lump.cost((1.0, 1.0))
    assert relative(mass) + relative(cost) <= allowed(plan, summary._replace(totals=summary.lump))


def gathering_count(columns, spans, stacked=0):
    """Count the way into the roots (x, 1). Powers are booked on the rows, so they are 1 here."""
    counting = Counting()
    setup = Setup(planned(*PLAIN, 5), counting, 0)
    setup.tables = Tables(np.full((2, 1), counting.one, object), 1)
    marginal = Marginal(setup, Y, X, columns)
    masses = np.full(len(spans), counting.number(0.5, stacked), object)
    marginal.add(Segments(np.array(spans), masses))
    return max(root.most for root in marginal.result(setup.success[Y]))


def test_the_count_for_a_root_covers_the_longest_way_there():
    # The first of many segments that end in the last column passes every sum.
    segments, columns, stacked = 100, 80, 60
    plan = planned(*PLAIN, 5)._replace(y_thresholds=np.ones(columns), crossing=stacked)
    count = gathering_count(columns, [(1, 2, columns, Y)] * segments, stacked)
    assert count <= rounding.x_root_roundings(plan, Summary(None, None, 0.0, segments))


def test_the_count_for_a_root_covers_the_deepest_tree():
    # This segment is booked in one node just below the top.
    counts = [gathering_count(2**k, [(2 ** (k - 1) + 1, 2, 2**k, Y)]) for k in (4, 5, 6)]
    assert np.diff(counts).tolist() == [1, 1]  # one sum for each level
    deepest = 31  # ages are int32
    assert counts[-1] + deepest - 6 <= rounding.ROUNDINGS_TO_X_ROOT


@pytest.mark.parametrize("direction", [math.floor, math.ceil])
@pytest.mark.parametrize("bits", [18, 24])
def test_the_bound_holds_when_every_rounding_goes_one_way(bits, direction):
    job = engine_of(aoi.solve(["0.7", "0.7"])).job
    found = mean.bounded_mean(mean.make_plan(job, 40.0), Directed(bits, direction)).means
    truth = 3 / Fraction("0.7")  # equal links take turns, for a mean age of 3/(2p) each
    assert 2.0**-bits < abs(found.total.value / truth - 1) <= found.error_bound


# Theorem 3: the chain of starts


@pytest.mark.parametrize(
    ("stages", "p", "curve", "rows"),
    [
        pytest.param(None, ("0.9", "0.7"), (1,) * 200 + (204,), 210, id="all"),
        pytest.param(ROWS, ("0.9", "0.02"), (3,), 200, id="rows of a long cycle"),
        pytest.param(ROWS, ("0.02", "0.9"), (3,), 200, id="rows in the lump"),
        pytest.param(GATHERING, ("0.6", "0.5"), (3,), 100, id="gathering"),
        pytest.param({"total_of"}, ("0.2", "0.1"), (3, *range(4, 40)), 40, id="the last start"),
    ],
)
def test_the_row_errors_cover_the_matrix(monkeypatch, stages, p, curve, rows):
    if stages and stages != ROWS:
        monkeypatch.setattr(f"{ROWS_PACKAGE}.starts.ROUNDINGS_PER_ROW", 0)
    if stages and stages != GATHERING:
        monkeypatch.setattr(f"{ROWS_PACKAGE}.starts.x_root_roundings", lambda *_: 0)
    plan = planned(p, curve, rows)
    counted = [sum(n.error for n in line) for line in chain_of(plan, Counting(stages)).matrix]
    assert (U * np.array(counted) <= chain_of(plan)._row_errors).all()


@pytest.mark.parametrize(("p", "curve"), CROSSING)
@pytest.mark.parametrize("rows", [6, 10, 16])
def test_escaped_mass_enters_the_hitting_time_and_the_residual(p, curve, rows):
    chain = chain_of(planned(p, curve, rows))
    masses = chain.masses
    matrix = true_matrix(p, curve, len(masses))
    assert true_hitting_time(matrix) <= chain.hitting_time
    # The theorem's first inequality, with the true M; no distance is above 2.
    needed = min(2 * true_hitting_time(matrix) * np.abs(masses - masses @ matrix).sum(), 2)
    assert np.abs(masses - true_starts(p, curve, len(masses))).sum() <= needed <= chain.mass_error()


def chain_with(matrix, row_errors):
    """Return a chain of two starts with a given matrix, from which nothing escapes."""
    chain = chain_of(planned(*TWO_STARTS, 5))
    chain.matrix, chain._escaped = np.array(matrix), np.zeros(2)
    chain._row_errors = np.full(2, row_errors)
    return chain


def test_row_errors_enter_the_hitting_time_and_the_residual():
    # The true matrix is [[1 - a, a], [b, 1 - b]], with v = (b, a)/(a + b) and τ = 1/b.
    a, b = 0.25 + 0.001, 0.5 - 0.001
    chain = chain_with([[0.75, 0.25], [0.5, 0.5]], 0.002)
    assert 1 / b <= chain.hitting_time
    assert np.abs(chain.masses - np.array([b, a]) / (a + b)).sum() <= chain.mass_error()


def test_the_rounding_of_the_checks_is_allowed_for():
    # The matrix is exact and the float residual is 0, but v = (2/3, 1/3) is no pair of floats.
    chain = chain_with([[0.75, 0.25], [0.5, 0.5]], 0.0)
    assert (chain.masses @ chain.matrix == chain.masses).all()
    distance = sum(
        abs(Fraction(m) - Fraction(k, 3)) for m, k in zip(chain.masses, (2, 1), strict=True)
    )
    assert 0 < distance <= chain.mass_error()
    # With τ = 1/b = 2^53, one rounding of t − M⁰·t is as large as its value, so it proves nothing.
    assert chain_with([[0.5, 0.5], [U, 1 - U]], 0.0).hitting_time == math.inf


@pytest.mark.parametrize(("p", "curve"), CROSSING)
@pytest.mark.parametrize("rows", [10, 25])
def test_widened_starts_hold_the_true_masses(p, curve, rows):
    arithmetic = IntervalArithmetic(80)
    starts = RefinedStarts(Setup(planned(p, curve, rows), arithmetic, 1), arithmetic)
    truth = true_starts(p, curve, len(starts.masses))
    refined = np.array([float(ends(mass)[0]) for mass in starts.masses])
    assert np.abs(refined - truth).max() > 1e-11  # far above the oracle's error
    # The theorem's first inequality, with the true M.
    matrix = true_matrix(p, curve, len(truth))
    needed = 2 * true_hitting_time(matrix) * np.abs(refined - refined @ matrix).sum()
    for (low, high), mass, true in zip(map(ends, starts.enclosure()), refined, truth, strict=True):
        assert low <= true <= high
        assert low <= max(mass - needed, 0)
        assert high >= min(mass + needed, 1)


# Theorems 2 and 5: the bound on a solution


@pytest.mark.parametrize(("p", "curve"), CROSSING)
@pytest.mark.parametrize("size", [1e-6, 1e-2, 1.0])
def test_the_shift_covers_wrong_masses_of_the_starts(monkeypatch, p, curve, size):
    plan = planned(p, curve, 130)
    truth = true_starts(p, curve, plan.crossing + 1)
    for corner in np.eye(len(truth)):
        monkeypatch.setattr(StartChain, "masses", truth + size * (corner - truth))
        found = mean.bounded_mean(plan).means
        assert 1e-10 < abs(found.total / true_mean(p, curve) - 1) <= found.error_bound


@pytest.mark.parametrize("moved", [-0.05, 0.05])
def test_the_shift_is_sharp_for_two_starts(monkeypatch, moved):
    # Given the true distance D, only the bound on Z has any slack.
    plan = planned(*TWO_STARTS, 130)
    monkeypatch.setattr(
        StartChain, "masses", true_starts(*TWO_STARTS, 2) + np.array([moved, -moved])
    )
    monkeypatch.setattr(StartChain, "mass_error", lambda _: 2 * abs(moved))
    monkeypatch.setattr(mean, "SLACK", 1.0)
    found = mean.bounded_mean(plan).means
    error = abs(found.total / true_mean(*TWO_STARTS) - 1)
    assert error <= found.error_bound <= 1.5 * error


def test_the_span_is_widened_for_its_own_rounding(monkeypatch):
    # Sums that are equal as floats may differ by a rounding, so a span of 0 must leave a shift.
    plan = planned(*TWO_STARTS, 20)
    chain, distance = chain_of(plan), 0.01
    chain.summaries[1], chain.mass_error = chain.summaries[0], lambda: distance
    monkeypatch.setattr(mean, "StartChain", lambda *_, **__: chain)
    monkeypatch.setattr(Setup, "missing", lambda *_: 0.0)
    monkeypatch.setattr(mean, "mean_roundings", lambda *_: 0.0)
    assert mean.bounded_mean(plan).means.error_bound >= distance * U


@pytest.mark.parametrize(("p", "curve"), [PLAIN, (("0.9", "0.8"), (1,) * 60 + (2,)), *CROSSING])
@pytest.mark.parametrize("rows", [5, 20])
def test_the_sums_left_out_are_within_their_bounds(p, curve, rows):
    # In the second case, the wait until Y is served at all is most of what is left out.
    plan = planned(p, curve, rows)
    f = whole_chain(p, curve)
    x, y = oracle.ages_of(f)
    found = Measure(Setup(plan, FLOAT, 1), true_starts(p, curve, plan.crossing + 1))
    for a, b in [(0, 0), (1, 0), (0, 1), (2, 1)]:
        question = Moment((a, b))
        assert 0 < (f * x**a * y**b).sum() - found.sum(question) <= found.missing(question)
    # μ̃·T₀ ≤ W·T₁, so no error can show that the first is missing from Theorem 5.
    assert mean.bounded_mean(plan).means.total * found.missing() <= 2 * found.missing(
        Moment((1, 0))
    )


@pytest.mark.parametrize(
    ("p", "curve"), [PLAIN, (("0.95", "0.5"), (1, 2)), (("0.95", "0.4"), (4,)), *CROSSING]
)
@pytest.mark.parametrize("rows", [5, 20, 30])
def test_the_bound_covers_what_lies_beyond(p, curve, rows):
    # With p = 0.95 the lump dies out early, so only the escaped mass can cover the error.
    plan = planned(p, curve, rows)
    found = mean.bounded_mean(plan).means
    error = abs(found.total / true_mean(p, curve) - 1)
    assert 1e-12 < error <= found.error_bound


@pytest.mark.parametrize(("p", "curve"), [PLAIN, *CROSSING])
def test_the_lost_mass_includes_the_survivors_of_the_lump(monkeypatch, p, curve):
    # The lump's survivors also escape from the last start, so no error can show that ρ is missing.
    rows, lost = 12, []
    plan = planned(p, curve, rows)
    monkeypatch.setattr(
        f"{ROWS_PACKAGE}.setup.left_out", lambda *given: lost.append(given[3]) or 0.0
    )
    starts = mean.bounded_mean(plan).starts
    Measure(Setup(plan, FLOAT, 1), starts).missing(Moment((1, 0)))
    success = [float(value) for value in p]
    escaped = [follow(success, curve, start + 2, rows)[2] for start in range(len(starts))]
    survivors = (1 - success[0]) ** rows
    expected = [max(escaped) + survivors] * 2 + [starts @ escaped + survivors]
    assert lost == close(expected, 1e-12)


def test_a_certificate_splits_the_error_at_the_chain_that_sends_escapes_to_start_0():
    (p, curve), rows = TWO_STARTS, 9
    solution = aoi.solve(p, aoi.SwitchingCurve(curve), truncation=rows)
    engine, exact = engine_of(solution), [Fraction(value) for value in p]
    assert (engine.first.plan.axes.slow, engine.first.plan.crossing) == (1, 1)
    cycles = [follow(exact, curve, x, rows) for x in (2, 3)]
    # Two starts balance if v₀·M₀₁ = v₁·(1 − M₁₁), which sends all else to start 0.
    masses = 1 - cycles[1][1][1], cycles[0][1][1]
    visits = [
        (v * f, x + y) for v, c in zip(masses, cycles, strict=True) for (x, y), f in c[0].items()
    ]
    unrounded = sum(f * cost for f, cost in visits) / sum(f for f, _ in visits)
    low, high = TwoProver(engine.job).unrounded_mean(engine, None)
    assert abs(low / unrounded - 1) < 1e-50 > abs(high / unrounded - 1)
    certificate, truth = aoi.certify(solution), true_mean(p, curve)
    assert certificate.truncation_error == close(abs(unrounded / truth - 1), 1e-9)
    rounding = abs(Fraction(solution.mean()) - unrounded) / truth
    assert certificate.rounding_error == close(rounding, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "curve"), CROSSING)
@pytest.mark.parametrize("rows", [4, 30, None])
def test_the_two_errors_of_a_certificate_cover_the_true_one(p, curve, rows):
    solution = aoi.solve(p, aoi.SwitchingCurve(curve), truncation=rows)
    certificate = aoi.certify(solution)
    both = Fraction(certificate.truncation_error) + Fraction(certificate.rounding_error)
    assert abs(solution.mean() / true_mean(p, curve) - 1) <= both + 1e-13  # the oracle's own error
    for end in map(Fraction, aoi.certify(solution, 45).mean().decimals()):
        assert abs(Fraction(solution.mean()) / end - 1) <= both


# Merged segments

LONG_RUNS = [
    pytest.param(("0.99", "0.01"), (1,) * 3 + (2,) * 400 + (3,) * 40 + (4,), id="gentle"),
    pytest.param(("0.99", "0.02"), (2,) * 300 + (9,) * 200 + (30,), id="with jumps"),
]


@pytest.mark.parametrize(("p", "curve"), LONG_RUNS)
def test_merged_segments_keep_the_moments_and_the_roots(p, curve):
    plan = planned(p, curve, 900)
    row_pass = RowPass(Setup(plan, FLOAT, 2), np.ones(1))
    merged = sum(len(chunk.masses) for chunk in row_pass.rows(np.zeros(3)))
    assert merged < 0.7 * row_pass.segment_count

    solution = aoi.solve(p, aoi.SwitchingCurve(curve), truncation=900)
    f = solution.grid((60, 900))  # from single segments
    x, y = np.indices(f.shape) + 1.0
    x, y = x - (f * x).sum(), y - (f * y).sum()
    covariance = [[(f * a * b).sum() for a in (x, y)] for b in (x, y)]
    assert solution.mean() == close(sum(oracle.means(f)), 1e-13)
    assert solution.covariance() == close(np.array(covariance), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "curve"), LONG_RUNS)
def test_the_count_covers_merged_segments(monkeypatch, p, curve):
    plan = planned(p, curve, 900)
    found = counted_mean(monkeypatch, plan, Counting())
    assert relative(found.means.total) <= allowed(plan, found.summary)
