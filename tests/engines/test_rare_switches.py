"""Chains that rarely switch between schedules, against elimination without subtraction."""

import json
import pickle
import re
from fractions import Fraction
from functools import partial

import numpy as np
import oracle
import pytest
from support import RULES, close

import aoi_fast as aoi
from aoi_fast._api.choice import engine_for
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.questions import Moment
from aoi_fast._engines.reachable import runs
from aoi_fast._engines.reachable.engine import ReachableEngine
from aoi_fast._engines.reachable.explorer import Explorer
from aoi_fast._engines.states import distribution

pytestmark = pytest.mark.usefixtures("without_closed_forms")

NEAR_PERFECT = [1, *(1 - Fraction(1, 10**k) for k in (2, 3, 3, 4, 6, 9))]


def sparse_solve(p, policy="maxweight", weights=None, tol=None):
    job = engine_of(aoi.solve(p, policy, weights=weights, tol=0.1)).job._replace(tol=tol)
    return aoi.Solution(ReachableEngine(engine_for, job))


def exact_means(p, rule, weights, caps):
    f = oracle.by_elimination(p, oracle.rule_table(rule, p, weights, caps))
    return None if f is None else np.array(oracle.means(f))


def sampled_slots(p, weights, copies, slots):
    """Simulate MaxWeight on links in hundredths; return ages [agent, slot] and who is served."""
    random, links = np.random.default_rng(1), np.array([int(100 * Fraction(q)) for q in p])
    ages, seen = np.ones((copies, len(p)), int), []
    for _ in range(2 * slots):
        served = (links * weights * ages).argmax(axis=1)
        seen.append(np.column_stack([ages, served]).astype(np.int16))
        has_won = random.integers(100, size=copies) < links[served]
        ages += 1
        ages[has_won, served[has_won]] = 1
    columns = np.concatenate(seen[slots:]).T  # the first half warms up
    return columns[:-1], columns[-1]


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_rare_order_keeps_its_relative_accuracy():
    p = ["0.9", "0.94", "0.98"]
    f = oracle.by_elimination(p, oracle.rule_table("maxweight", p, None, (48, 44, 44)))
    solution = aoi.solve(p)
    assert solution.pmf((1, 2, 3)) == close(f[0, 1, 2], 1e-9)
    assert solution.pmf((1, 2, 3)) == close(3.715286e-13, 1e-6)  # from another elimination


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "mean"), [([1] * 12, 78), ([0.99] * 10, 55 / 0.99), ([0.99] * 30, 465 / 0.99)]
)
def test_many_good_links(p, mean):
    solution = aoi.solve(p)
    assert abs(solution.mean() / mean - 1) <= solution.error_bound <= 1e-2


@pytest.mark.slow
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


@pytest.mark.parametrize("seed", range(12))
def test_capped_chains_with_perfect_links(seed):
    # They can have several closed classes, and orbits that the start never reaches.
    random = np.random.default_rng(seed)
    p = ["0.7", *random.choice(["1", "1", "0.8"], 3)]
    weights, cap, rule = (
        random.integers(1, 3, 4).tolist(),
        int(random.integers(3, 9)),
        RULES[seed % 4],
    )
    f = oracle.by_iteration(p, oracle.rule_table(rule, p, weights, [cap] * 4))
    solution = aoi.solve(p, rule, weights=weights, truncation=cap)
    assert solution.mean() == close(np.dot(weights, oracle.means(f)), 1e-10)
    np.testing.assert_allclose(solution.grid([cap] * 4), f, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("p", "weights", "rule"),
    [([1, "0.8", 1, "0.7"], [2, 2, 2, 1], "maxweight"), (["0.7", 1, "0.8", 1], [2] * 4, "whittle")],
)
def test_orbits_that_keep_no_mass_do_not_stall_the_iteration(p, weights, rule):
    f = oracle.by_iteration(p, oracle.rule_table(rule, p, weights, [5] * 4))
    found = aoi.solve(p, rule, weights=weights, truncation=5).grid([5] * 4)
    np.testing.assert_allclose(found, f, rtol=1e-9, atol=1e-12)


def test_a_truncated_chain_is_refined_for_its_rare_states():
    p = ["0.95", "0.8", "0.9"]
    f = oracle.by_iteration(p, oracle.rule_table("quadratic", p, [2, 1, 4], (30, 30, 30)))
    solution = aoi.solve(p, "quadratic", weights=[2, 1, 4], truncation=30)
    assert solution.expect(lambda a, b, c: 6**b) == close(
        (f * 6 ** oracle.ages_of(f)[1]).sum(), 1e-6
    )
    assert solution.marginal(1, 29)[-1] == close(f[:, 28].sum(), 1e-6)


@pytest.mark.slow
def test_a_far_tail_of_a_truncated_chain_is_not_zero():
    p = ["0.9", "0.8", "0.7"]
    # No age comes near the cap while the worst link's is 50, so the box has the same tail.
    assert aoi.solve(p, truncation=200).tail(2, 50) == close(aoi.solve(p).tail(2, 50), 1e-5)


@pytest.mark.slow
def test_twins_change_their_order_at_a_cap():
    # Dense elimination gives 0.2157 at a cap of 14. Without a cap it is 0.99³/3 = 0.3234.
    assert aoi.solve([0.99] * 3, truncation=30).pmf((3, 2, 1)) == close(0.2157, 0.01)


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_sparse_engine_advises_only_a_tol_that_fits():
    p, weights = [1, 0.95, 1, 0.9999, 0.9999, 0.93, 0.98, 0.999, 0.99], [2, 2, 1, 2, 2, 2, 1, 1, 2]
    solve = partial(aoi.solve, p, "greedy", weights=weights, memory="50MB")
    with pytest.raises(aoi.LimitError, match="should fit") as refusal:
        solve(tol=1e-9)
    tol = float(re.findall(r"tol=(\S+) should fit", str(refusal.value))[0])
    assert solve(tol=tol).error_bound <= tol


@pytest.mark.slow
def test_many_agents_with_too_many_schedules_to_follow():
    p = [0.99, 0.999, 0.999, 0.99, 0.95, 1, 0.99, 0.95, 1, 1, 0.95, 0.9999]
    network = aoi.Network(p, weights=[2, 1, 1, 1, 2, 1, 2, 1, 1, 1, 1, 2])
    solution, run = aoi.solve(network, "whittle"), aoi.simulate(network, "whittle", seed=0)
    assert solution.mean() == close(run.mean(), solution.error_bound)
    assert solution.share(4) == close(run.share(4), 0.05)


# Successes take (1, …, 1) to an orbit whose mean is not that of the long run.
GOOD = "0.999999999"
MISLEADING_STARTS = [
    ([1, GOOD, GOOD, GOOD, 1, GOOD], [4, 2, 1, 2, 3, 2], "greedy"),
    ([GOOD, GOOD, GOOD, 1, GOOD, GOOD], [2, 3, 2, 3, 2, 1], "maxweight"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("p", "weights", "rule"), MISLEADING_STARTS)
def test_errors_hold_where_the_start_misleads(p, weights, rule):
    proved = aoi.solve(p, rule, weights=weights, tol=1e-5)
    assert proved.error_kind == "proved bound"
    from_the_start = aoi.solve([1] * 6, rule, weights=weights).mean()
    assert abs(from_the_start / proved.mean() - 1) > 10 * proved.error_bound

    listed = sparse_solve(p, rule, weights, tol=1e-2)
    assert listed.error_kind == "estimate"
    assert listed.mean() == close(proved.mean(), listed.error_bound + proved.error_bound)
    simulated = next(runs.simulated(engine_of(proved).job))
    assert simulated.total == close(proved.mean(), simulated.error)
    assert simulated.error < 1e-2


# These links are poor enough to mix quickly, so that a plain simulation is an oracle.
SIMULATED = ["0.95", "0.82", "0.99", "0.77", "0.7", "0.9", "0.86", "0.6", "0.93"]
SIMULATED_WEIGHTS = [1, 2, 1, 4, 1, 3, 1, 1, 2]


@pytest.fixture(scope="module")
def simulated():
    return aoi.solve(SIMULATED, weights=SIMULATED_WEIGHTS)


@pytest.mark.slow
def test_a_simulated_solution_answers_every_question(simulated):
    ages, served = sampled_slots(SIMULATED, SIMULATED_WEIGHTS, 2000, 1000)
    total = ages.mean(axis=1) @ SIMULATED_WEIGHTS
    assert simulated.mean() == close(total, simulated.error_bound)
    assert simulated.error_bound <= 1e-2
    assert simulated.mean(4) == close(ages[4].mean(), 0.01)
    assert simulated.share(3) == close((served == 3).mean(), 0.01)
    assert simulated.peak_age(0) == close(ages[0, served == 0].mean(), 0.01)
    assert simulated.tail(2, 10) == close((ages[2] > 10).mean(), 0.02)
    assert simulated.quantile(2, 0.9) == np.quantile(ages[2], 0.9, method="inverted_cdf")
    assert simulated.expect(lambda *a: np.max(a, 0)) == close(ages.max(axis=0).mean(), 0.01)
    assert simulated.moment([1, 1] + [0] * 7) == close((ages[0] * ages[1]).mean(), 0.01)
    marginal = np.bincount(ages[1])[1:6] / ages.shape[1]
    np.testing.assert_allclose(simulated.marginal(1, 5), marginal, rtol=0.02)


@pytest.mark.slow
def test_a_confidence_interval_is_named_as_one(simulated, cli, monkeypatch):
    assert simulated.error_kind == "99 % confidence interval"
    assert not simulated.bound_is_proved
    assert "error_at_99_percent_confidence=" in repr(simulated)
    assert "99 % confidence interval" in simulated._repr_html_()
    monkeypatch.setattr(aoi.Solution, "quantile", lambda *_: 1)  # far ones need the longest runs
    command = "solve", *SIMULATED, "--weights", ",".join(map(str, SIMULATED_WEIGHTS))
    assert "(99 % confidence interval, float64)" in cli(*command)[1]
    result = json.loads(cli(*command, "--json")[1])
    assert result["error_kind"] == simulated.error_kind
    assert result["mean"] == simulated.mean()


@pytest.mark.slow
def test_a_pickled_solution_repeats_its_runs(simulated):
    assert pickle.loads(pickle.dumps(simulated)).tail(2, 10) == simulated.tail(2, 10)


@pytest.mark.slow
def test_runs_that_keep_their_orders_tell_that_a_question_depends_on_them():
    # These agents take turns, and would overtake each other only at ages in the hundreds.
    p = [Fraction(990 + agent, 1000) for agent in range(8)]
    level = next(runs.simulated(engine_of(aoi.solve(p)).job)).level

    def product(found):
        return found.joint(Moment((1, 1, 0, 0, 0, 0, 0, 0)))

    # In a round robin it is 22 if they are neighbours, and 17.5 if they are opposite.
    value = product(level.best)
    assert level.mixing_error(product, value, 0) > 0.05 * value


@pytest.mark.slow
@pytest.mark.parametrize(("tol", "lengths"), [(1e-3, 1), (1e-6, 0)])
def test_a_hopeless_job_is_given_up_after_little_work(tol, lengths, monkeypatch):
    sizes, simulated = [], []
    grow, attempt = Explorer.grow, runs._attempt

    def watched(explorer, *arguments):
        has_grown = grow(explorer, *arguments)
        sizes.append(len(explorer))
        return has_grown

    monkeypatch.setattr(Explorer, "grow", watched)
    monkeypatch.setattr(runs, "_attempt", lambda *own: simulated.append(1) or attempt(*own))
    p = [0.62, 0.93, 0.7, 0.88, 0.75, 0.81, 0.66, 0.9, 0.85]
    with pytest.raises(aoi.LimitError, match="simulate"):
        aoi.solve(p, "greedy", weights=[1, 2, 3] * 3, tol=tol)
    assert len(simulated) == lengths
    assert 0 < max(sizes) <= 100_000


@pytest.mark.parametrize("p", [(0.9, 0.7, 0.6), (0.999, 0.9999, 0.998)], ids=["mixing", "stuck"])
def test_a_large_box_skips_its_orbits_only_if_they_do_not_matter(monkeypatch, p):
    def means():
        solution = aoi.solve(p, tol=1e-8)
        return [solution.mean(agent) for agent in range(3)]

    by_orbits = means()
    monkeypatch.setattr(distribution, "_DEAR_STATES", 0)
    assert means() == close(by_orbits, 1e-7)
