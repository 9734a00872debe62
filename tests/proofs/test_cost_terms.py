"""Each term of the proofs for costs has a test that fails without it.

The terms of a bound cover for each other, so most tests isolate one and check its own inequality.
The last ones try whole certificates where they are hardest. docs/proofs-costs.md has the symbols.
"""

import math
from fractions import Fraction

import mpmath
import numpy as np
import oracle
import pytest
from support import RULES, close

import aoi_fast as aoi
from aoi_fast._api.names import bind_policy
from aoi_fast._engines import stability
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.two_agents import cost_proof
from aoi_fast._engines.two_agents.cost_proof import Geometric, Remainder, UnmetError
from aoi_fast._engines.two_agents.rows.intervals import interval_measure
from aoi_fast._engines.two_agents.rows.plan import make_plan
from aoi_fast._model.costs.named import growth_of
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends
from aoi_fast.costs import Estimation, Exponential, Power

NUMBERS = IntervalArithmetic.with_bits(256)
MEMORY = 2**32
FLOATS = 1 - 1e-11  # an oracle in floats may be above a sharp bound by its own rounding
ROTATION = [["0.72", "-0.96"], ["0.96", "0.72"]]  # the eigenvalues 1.2·exp(±0.927i)
# The eigenvalue 1.2 three times, with one eigenvector, in a basis in which floats miss it by 1e-5
JORDAN = [["1.2", 1, 0], [-1, "2.2", 1], [1, 0, "0.2"]]


def job_of(p, policy, **options):
    network = aoi.Network(p, **options)
    return Job(network, bind_policy(policy, network, MEMORY), None, None, MEMORY)


def remainder_of(job, tail=lambda agent, age: 1):
    """Return the bounds for a chain whose tails are said to be these."""
    return Remainder(job, lambda asked: number(tail(asked.agent, asked.age)), NUMBERS, 10**6)


def number(value):
    return NUMBERS.exactly(Fraction(value))


def upper(interval):
    return float(ends(interval)[1])


def holds(interval, value):
    low, high = ends(interval)
    return low <= value <= high


# The oracles


def exponential_steps(base, decay, start):
    """Return S_decay(start) of base^a, for a start from 1 on."""
    return (base - 1) * base**start / (1 - decay * base)


def waiting_chain(q, p, tries):
    """Return the rival's ages 1 … tries + 1 as a chain: all moves, and those with no success."""
    q, p = mpmath.mpf(q), mpmath.mpf(p)
    moves, failures = mpmath.zeros(tries + 1), mpmath.zeros(tries + 1)
    for age in range(tries):
        moves[age, age + 1] = 1
        failures[age, age + 1] = 1 - q
    for matrix in (moves, failures):
        matrix[tries, 0] = p
        matrix[tries, tries] = 1 - p
    return moves, failures


def schedule_chain(q, served):
    """Return the same for the slots of a period, of which `served` marks the agent's."""
    moves, failures = mpmath.zeros(len(served)), mpmath.zeros(len(served))
    for slot, is_served in enumerate(served):
        moves[slot, (slot + 1) % len(served)] = 1
        failures[slot, (slot + 1) % len(served)] = 1 - mpmath.mpf(q) * is_served
    return moves, failures


def floats(matrix):
    return np.array(matrix.tolist(), float)


def rate_of(failures):
    return -math.log(max(abs(np.linalg.eigvals(failures))))


def plant_cost(chain, plant):
    """Return Σ tr(A^r·(A^r)ᵀ)·π·F^r·1, by one linear system in F ⊗ A ⊗ A."""
    moves, failures = (np.array(matrix.tolist()) for matrix in chain)
    balance = moves.T - np.identity(len(moves))
    balance[0] = 1
    shares = mpmath.lu_solve(mpmath.matrix(balance.tolist()), [1] + [0] * (len(moves) - 1))
    matrix = np.frompyfunc(mpmath.mpf, 1, 1)(np.array(plant, object))
    step = np.kron(failures, np.kron(matrix, matrix))
    identity = np.identity(len(matrix)).ravel()
    system = mpmath.matrix((np.identity(len(step)) - step).tolist())
    sums = mpmath.lu_solve(system, np.tile(identity, len(moves)).tolist())
    return np.kron(list(shares), identity) @ np.array(list(sums))


def stepped(p, table, settling=200):
    """Step the capped chain. Nothing is subtracted, so the far tails keep their digits."""
    step = oracle.transitions(p, table)
    f = np.eye(1, table.size)[0]
    for _ in range(max(table.shape) + settling):
        f = step @ f
    return f.reshape(table.shape)


def tails_of(f, agent):
    """Return P(a > r) at [r]."""
    return f.sum(1 - agent)[::-1].cumsum()[::-1]


# The sums S that a cost knows


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("start", [0, 4])
def test_an_exponential_has_its_first_step(start, stride):
    base, decay = Fraction(3, 2), Fraction(1, 5)
    growth = growth_of(Exponential(base))
    steps = np.diff([0, *(1.5 ** np.arange(1, 400))])
    truth = steps[start::stride] @ 0.2 ** np.arange(len(steps[start::stride]))
    assert upper(growth.discounted(number(decay), start, NUMBERS, stride)) == close(truth, 1e-13)


@pytest.mark.parametrize("order", [0.5, 0.99, 2.5])
@pytest.mark.parametrize(("decay", "start"), [(0.01, 0), (0.3, 0), (0.99, 0), (0.99, 3000)])
def test_the_rest_of_a_power_is_bounded(order, decay, start):
    steps = np.diff(np.arange(start, start + 10**5) ** order)
    truth = steps @ decay ** np.arange(len(steps))
    assert holds(growth_of(Power(order)).discounted_bound(number(decay), start, NUMBERS), truth)


def test_the_rest_of_a_power_holds_its_majorant():
    # One term is summed here. The proof then takes (r + 1)³ for each later Δ(r).
    found = growth_of(Power(2.5)).discounted_bound(number(0.5), 20, NUMBERS)
    later = np.arange(1, 200)
    assert upper(found.b - found.a) >= 0.5**later @ (21.0 + later) ** 3


def test_the_rest_of_a_plant_is_bounded():
    hasty = IntervalArithmetic(200)
    hasty.bits = 1  # so the doubling stops at once, and in one dimension its rest is exact
    found = growth_of(Estimation(2, noise=5)).discounted(hasty.ratio(1, 10), 3, hasty)
    assert holds(found, 5 * 4**3 / (1 - Fraction(4, 10)))


def test_a_plant_keeps_its_lengths_on_the_modes_that_noise_reaches():
    # The noise lies along (1, 2), which has the eigenvalue 1/2. The other one is 3.
    growth = growth_of(Estimation([[3, "-1.25"], [0, "0.5"]], [[1, 2], [2, 4]]))
    assert growth.factor == (1, 1)
    assert holds(growth.discounted(number(0.5), 0, NUMBERS), Fraction(40, 7))


@pytest.mark.parametrize("plant", [ROTATION, JORDAN, [["-1.2", 0], [5, "1.2"]]])
def test_a_plants_factor_is_enclosed(plant):
    growth = growth_of(Estimation(plant))
    low, high = growth.factor
    assert 1.43 < low <= Fraction("1.44") < high < 1.45
    assert growth.outgrows(1 / Fraction("1.44"))
    assert not growth.outgrows(1 / Fraction("1.44000000000000000001"))


def test_a_sum_that_diverges_is_no_bound():
    bounds = remainder_of(job_of([0.5, 0.5], "greedy"))
    for decay in (0.5, 0.6):
        with pytest.raises(UnmetError):
            bounds.discounted(growth_of(Exponential(2)), number(decay), 3)


def test_the_optimum_reads_costs_that_are_rounded_down():
    costs = Costs(aoi.Network([0.9], weights=["1/3"], costs=Exponential("1.1")))
    for age, value in enumerate(costs.lower_values(0, 60), 1):
        truth = Fraction(11, 10) ** age / 3
        assert truth * (1 - Fraction(1, 10**15)) < value <= truth


# Theorem 9


@pytest.mark.parametrize(("q", "p", "tries"), [(0.5, 0.5, 1), (0.9, 0.2, 3), (0.1, 0.99, 2)])
def test_a_tail_falls_geometrically_from_the_worst_state(q, p, tries):
    # The agent is the second. At its age 5 the rival waits `tries` slots, and later longer.
    job = job_of([p, q], aoi.SwitchingCurve([tries + 1] * 5 + [50]))
    found = remainder_of(job, lambda agent, age: 0.5**age).geometric_tail(1, 4, 0)
    size, decay = map(upper, found)
    failures = floats(waiting_chain(q, p, tries)[1])
    for slots in range(100):
        worst = np.linalg.matrix_power(failures, slots).sum(1).max()
        assert size * decay**slots >= 0.5**4 * worst
    assert -math.log(decay) == close(rate_of(failures), 2e-3)


def test_a_root_that_floats_got_wrong_is_not_trusted(monkeypatch):
    monkeypatch.setattr(cost_proof, "waiting_rate", lambda *a: 1.01 * stability.waiting_rate(*a))
    with pytest.raises(UnmetError):
        remainder_of(job_of([0.5, 0.5], aoi.SwitchingCurve([3]))).geometric_tail(1, 4, 0)


def test_the_direct_bound_sums_from_the_last_age():
    bounds = remainder_of(job_of([0.5, 0.5], aoi.SwitchingCurve([3])), lambda agent, age: 2 + age)
    size, decay = map(upper, bounds.geometric_tail(1, 4, math.log(1.1)))
    found = bounds.direct(1, growth_of(Exponential(1.1)), 4)
    assert upper(found) == close(size * exponential_steps(1.1, decay, 4), 1e-12)


# An agent that is old only while it fails, or while its rival is served


@pytest.mark.parametrize("age", [2, 3, 4, 6])
def test_an_agent_that_goes_first_only_fails(age):
    p, curve = (0.8, 0.4), (5,)
    tails = tails_of(stepped(p, oracle.curve_table(curve, (90, 3)), 2000), 0)
    truth = tails[age:] @ (2 * 3.0 ** np.arange(age, 90))
    bounds = remainder_of(job_of(p, aoi.SwitchingCurve(curve)), lambda agent, age: tails[age])
    if age < 4:  # it still has to wait
        with pytest.raises(UnmetError):
            bounds.by_slope(0, growth_of(Exponential(3)), age)
    else:
        assert upper(bounds.by_slope(0, growth_of(Exponential(3)), age)) == close(truth, 1e-11)


def test_waiting_is_followed_by_failures():
    bounds = remainder_of(job_of([0.7, 0.5], "greedy"))
    growth = growth_of(Exponential(2))
    found = bounds.convolved(0, growth, Geometric(number(3), number(0.499)), 5)
    truth = 3 * exponential_steps(2, 0.3, 5) / (1 - 0.499 * 2)
    assert truth <= upper(found) <= 1.01 * truth
    with pytest.raises(UnmetError):
        bounds.convolved(0, growth, Geometric(number(3), number(0.2)), 5)


@pytest.mark.parametrize("slope", [Fraction(2), Fraction(11, 10240)])
def test_waiting_falls_as_the_rivals_threshold_rises(slope):
    job = job_of([0.3, 0.999], aoi.SwitchingCurve([1], slope=slope))
    first = 1 + math.floor(40_000 * slope)  # x'(40,001)
    bounds = remainder_of(job, lambda agent, age: int(age < first))
    rounded = math.floor(1024 * slope) / 1024
    least_rate = 0.9 * rounded * -math.log(0.7)
    size, decay = map(upper, bounds.geometric_tail(0, first - 1, least_rate / rounded))
    found, slower = map(upper, bounds.waiting(1, 40_000, least_rate))
    assert decay**slope <= slower < math.exp(-least_rate)
    for ages in range(20):
        assert found * slower**ages >= FLOATS * size * decay ** max(slope * ages - 2, 0)


def test_a_slower_decay_that_floats_got_wrong_is_not_trusted(monkeypatch):
    bounds = remainder_of(job_of([0.3, 0.999], aoi.SwitchingCurve([7], slope=2)))
    monkeypatch.setattr(Remainder, "_rate", lambda _, decay: -3 * math.log(upper(decay)))
    with pytest.raises(UnmetError):
        bounds.waiting(1, 4, 0)
    with pytest.raises(UnmetError):
        bounds.times_age(Geometric(number(1), number(0.5)), 3, 0)


@pytest.mark.parametrize("policy", [*RULES, aoi.SwitchingCurve([2, 2, 9], slope="7/3")], ids=str)
@pytest.mark.parametrize("agent", [0, 1])
def test_a_threshold_keeps_up_with_its_slope(policy, agent):
    rule = job_of([0.9, 0.07], policy, weights=[1, 3]).rule
    for age in (1, 4, 10, 50):
        slope = rule.least_slope(agent, age)
        first = rule.threshold(1 - agent, age, 10**9)
        for more in (*range(1, 30), 10**5):
            assert rule.threshold(1 - agent, age + more, 10**9) >= first + slope * more - 2
    assert slope > 0


@pytest.mark.parametrize("tails", [(1, 0), (0, 1)])
def test_the_bound_by_a_slope_has_both_parts(tails):
    job = job_of([0.3, 0.999], aoi.SwitchingCurve([7], slope=2))
    bounds = remainder_of(job, lambda agent, age: tails[agent])
    size, slower = map(upper, bounds.waiting(1, 60, math.log(2)))
    waiting = size * exponential_steps(2, 0.001, 61) / (1 - 2 * slower)
    truth = tails[1] * exponential_steps(2, 0.001, 60) + waiting
    assert upper(bounds.by_slope(1, growth_of(Exponential(2)), 60)) >= FLOATS * truth


# The same under the Whittle index

WHITTLE = {"weights": [1, 7], "costs": [Exponential(3), Exponential(1.6)]}


def test_the_whittle_index_lies_between_its_two_bounds():
    p = 0.9, 0.4
    rule = job_of(p, "whittle", **WHITTLE).rule
    for agent, base in enumerate([3, 1.6]):
        sums = exponential_steps(base, 1 - p[agent], np.arange(1.0, 30))
        for age in range(1, 30):
            index = float(rule.index(agent, age)) / (WHITTLE["weights"][agent] * p[agent])
            assert FLOATS * sums[:age].sum() <= index <= age * (base**age + sums[age - 1])


@pytest.mark.parametrize("first", [1, 1000])
def test_an_age_times_a_geometric_mass_is_geometric(first):
    bounds = remainder_of(job_of([0.5, 0.5], "greedy"))
    size, slower = map(upper, bounds.times_age(Geometric(number(3), number(0.9)), first, 0.09))
    ages = np.arange(2000)
    assert (size * slower**ages >= (first + ages) * 3 * 0.9**ages).all()
    assert slower < math.exp(-0.09)


def test_costs_are_summed_by_their_steps():
    bounds = remainder_of(job_of([0.5, 0.5], "greedy"))
    found = bounds.discounted_costs(growth_of(Exponential(2)), number(0.375), 5)
    assert holds(found, 2**5 * 4)
    assert upper(found) == close(2**5 * 4, 1e-15)


def test_the_mean_index_has_both_parts():
    job = job_of([0.9, 0.4], "whittle", **WHITTLE)
    bounds = remainder_of(job, lambda agent, age: 0.1**age)
    masses = bounds.geometric_tail(1, 29, math.log(1.6))
    size, slower = map(upper, bounds.times_age(masses, 30, math.log(1.6)))
    truth = size * (1.6**30 + exponential_steps(1.6, 0.6, 30)) / (1 - 1.6 * slower)
    bound = size * (1.6**30 + 0.6 * 1.6**30 / (1 - 0.6 / slower)) / (1 - 1.6 * slower)
    assert upper(bounds.mean_index(1, growth_of(Exponential(1.6)), 30)) == close(bound, 1e-9)
    assert bound >= truth


@pytest.mark.parametrize("tails", [(1, 0), (0, 1)])
def test_the_bound_by_the_index_has_both_parts_and_room_for_ties(tails):
    job = job_of([0.9, 0.4], "whittle", **WHITTLE)
    bounds = remainder_of(job, lambda agent, age: tails[agent])
    first = next(age for age in range(1, 99) if job.policy.decide((21, age)) == 1)
    index = ends(bounds.mean_index(1, growth_of(Exponential(1.6)), first))[1]
    waiting = index * Fraction(7 * 4, 9) * (1 + Fraction(1, 10**39))  # indices keep 40 digits
    own = tails[0] * exponential_steps(3, Fraction(1, 10), 20)
    found = ends(bounds.by_whittle_index(0, growth_of(Exponential(3)), 20))[1]
    assert own + waiting <= found <= 2.001 * (own + waiting)


def test_the_index_of_another_network_bounds_nothing():
    policy = job_of([0.9, 0.4], "whittle", **WHITTLE).policy
    job = job_of([0.9, 0.4], policy, weights=[1, 7], costs=[Exponential(5), None])
    with pytest.raises(UnmetError):
        remainder_of(job).by_whittle_index(0, growth_of(Exponential(5)), 20)


# The ages up to K


@pytest.fixture(scope="module")
def shallow():
    """Return a pass over a few rows, and the second agent's true marginal."""
    p = 0.6, 0.3
    job = job_of(p, "maxweight")
    masses = stepped(p, oracle.rule_table("maxweight", p, None, (100, 200))).sum(0)
    return interval_measure(make_plan(job, 5.0), NUMBERS), masses


@pytest.mark.parametrize("age", [3, 150])
def test_the_capped_cost_counts_older_ages_and_the_mass_left_out(shallow, age):
    measure, masses = shallow
    truth = masses @ 1.5 ** np.minimum(np.arange(1, 201), age)
    assert holds(cost_proof.capped_cost(measure, 1, growth_of(Exponential(1.5)), age), truth)


def test_the_enclosure_adds_the_remainder(shallow):
    measure, masses = shallow
    log_goal = math.log(upper(measure.missing() / measure.mass)) + 1  # which makes K about 10
    found = cost_proof.cost_enclosure(measure, 1, growth_of(Exponential(1.1)), log_goal)
    assert holds(found, masses @ 1.1 ** np.arange(1, 201))


# Finite or infinite


@pytest.mark.parametrize(
    ("q", "p", "tries"),
    [
        ("0.5", "0.5", 1),
        ("0.9", "0.2", 4),
        ("1e-16", "1e-16", 1),
        ("0.999999999999", "0.999999999999", 2),
        ("1", "0.99999999999999999999", 3),
    ],
)
def test_the_rate_under_a_flat_curve_is_enclosed(q, p, tries):
    with mpmath.workdps(120):
        roots = mpmath.eig(waiting_chain(q, p, tries)[1], right=False)
        rate = -mpmath.log(max(map(abs, roots)))
    low, high, *_ = stability.decay_of(job_of([p, q], aoi.SwitchingCurve([tries + 1])), 1)
    assert rate * (1 - 2e-9) < low < rate * (1 - 1e-10) < rate * (1 + 1e-10) < high
    assert high < rate * (1 + 2e-9)


def test_perfect_links_carry_any_cost():
    # The second agent has the ages 1, 1 and 2 in turn.
    network = aoi.Network([1, 1], costs=[None, Exponential(1e20)])
    solution = aoi.solve(network, aoi.SwitchingCurve([3]))
    assert solution.cost(1) == close((2e20 + 1e40) / 3, 1e-13)
    assert Fraction(2 * 10**20 + 10**40, 3) in aoi.certify(solution, 20).cost(1)


@pytest.mark.parametrize(
    ("p", "weights"), [((0.9, 0.3), (1, 1)), ((0.9, 0.3), (1, 9)), ((0.5, 0.3), (2, 1))]
)
def test_the_rate_under_an_index_lies_between_its_bounds(p, weights):
    f = stepped(p, oracle.rule_table("maxweight", p, weights, (130, 300)))
    tails = tails_of(f, 0)
    rate = math.log(tails[50] / tails[80]) / 30
    low, high, *_ = stability.decay_of(job_of(p, "maxweight", weights=weights), 0)
    assert [low, high] == close([rate, rate], 0.05)


def test_with_more_agents_the_lower_rate_takes_the_nearest_rival():
    # The second rival has to be 4 times older, but it may wait for the first, whose link is weak.
    low, high, culprit, _ = stability.decay_of(
        job_of([0.999, 0.1, 0.8], "greedy", weights=[8, 1, 2]), 0
    )
    assert [low, high] == close([-4 * math.log(0.9), -8 * math.log(0.9)], 1e-8)
    assert culprit == 1


def test_a_ratio_of_two_plants_is_as_unsure_as_their_factors():
    for costs in (
        [Estimation(JORDAN), Exponential(1.2)],
        [Exponential(1.44**2), Estimation(JORDAN)],
    ):
        low, high, *_ = stability.decay_of(job_of([0.99, 0.4], "whittle", costs=costs), 0)
        assert low <= -2 * math.log(0.6) <= high


def test_an_unknown_index_is_undecided_among_many_agents():
    policy = aoi.IndexPolicy(lambda agent, age: age)
    network = aoi.Network([0.5] + [0.6] * 300, costs=Exponential(1.1))
    assert stability.spare_rate(Job(network, policy, None, None, MEMORY), 0) is None


def test_the_rates_under_open_loop_policies():
    bursts = aoi.Bursts(0.2, 0.1, 0.3)
    switches = np.array([[0.9, 0.1], [0.3, 0.7]])
    failing = np.diag([0.1, 0.8]) @ switches
    drawn = stability.decay_of(job_of([0.9] * 2, aoi.Randomized([0.25, 0.5]), bursts=bursts), 0)
    assert drawn[:2] == close([rate_of(0.25 * failing + 0.75 * switches)] * 2, 1e-12)
    turns = stability.decay_of(job_of([0.9] * 2, "round-robin", bursts=bursts), 0)
    assert turns.low == close(-math.log(0.8) / 2, 1e-12)
    assert turns.low < rate_of(failing @ switches) / 2 < turns.high
    assert turns.high == close(rate_of(failing), 1e-12)
    buffered = stability.decay_of(job_of([0.9] * 2, "round-robin", arrivals=0.1), 0)
    assert buffered[:2] == close([-math.log(0.9)] * 2, 1e-12)


def test_the_rate_in_a_wider_model_needs_a_packet_and_the_weakest_link():
    job = job_of([0.9, 0.4], "maxweight", arrivals=[0.5, 1], buffer=False)
    assert stability.decay_of(job, 0)[:2] == close([-math.log(0.8), -math.log(0.55)], 1e-12)
    unknown = job_of([0.9, 0.4], aoi.IndexPolicy(lambda agent, age: age), arrivals=0.5)
    assert stability.decay_of(unknown, 0).low == 0


def test_floats_do_not_decide_a_cost_on_the_edge():
    # Round robin lowers the tail by 0.6 in each slot, and 5/3 is within a rounding of the edge.
    for base in (Fraction(5, 3) + side * Fraction(1, 10**14) for side in (-1, 1)):
        job = job_of([0.64, 0.64], "round-robin", costs=Exponential(base))
        assert stability.spare_rate(job, 0) is None


# Whole certificates, against exact values


def check(solution, agent, truth, digits):
    assert truth in aoi.certify(solution, digits).cost(agent)
    assert solution.cost(agent) == close(float(truth), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("q", "p", "tries", "plant"),
    [
        ("0.7", "0.6", 2, ROTATION),
        ("0.7", "0.6", 2, JORDAN),
        ("0.7", "0.6", 1, [[1, 1], [0, 1]]),
        ("0.5", "0.5", 1, [["1.1"]]),  # β·θ is 0.979
        ("0.999999999", "0.999999999", 4, [[0, -30], [30, 0]]),  # nearly periodic
        ("0.9", "0.02", 3, [["1.004"]]),  # a weak rival
        ("0.02", "0.9", 9, [[0, "1.003"], ["1.003", 0]]),  # a weak link
    ],
)
@pytest.mark.parametrize("digits", [2, 12])
def test_certificates_under_a_flat_curve(q, p, tries, plant, digits):
    network = aoi.Network([p, q], costs=[None, Estimation(plant)])
    with mpmath.workdps(60):
        truth = plant_cost(waiting_chain(q, p, tries), plant)
        check(aoi.solve(network, aoi.SwitchingCurve([tries + 1])), 1, truth, digits)


@pytest.mark.parametrize(
    ("q", "plant"),
    [
        ("0.42129629631", ROTATION),  # the edge is at 0.42129629630
        ("0.43", JORDAN),
        ("0.003", [[0, -1], [1, 0]]),
        ("0.999999999", [[900]]),
    ],
)
def test_certificates_under_a_schedule(q, plant):
    network = aoi.Network([q, 0.5], costs=[Estimation(plant), None])
    with mpmath.workdps(80):
        truth = plant_cost(schedule_chain(q, [1, 0, 1]), plant)
        check(aoi.solve(network, aoi.Cyclic([0, 1, 0])), 0, truth, 30)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["maxweight", "whittle", aoi.SwitchingCurve([1], slope="1/3")])
@pytest.mark.parametrize("digits", [1, 4, 9])
def test_certificates_of_a_cost_that_outgrows_the_weak_link(policy, digits):
    p = 0.95, 0.3
    solution = aoi.solve(aoi.Network(p, costs=[Exponential(2), Exponential(1.2)]), policy)
    table = np.array(
        [[solution.policy.decide((x, y)) for y in range(1, 400)] for x in range(1, 99)]
    )
    truth = stepped(p, table).sum(1) @ 2.0 ** np.arange(1, 99)
    interval = aoi.certify(solution, digits).cost(0)
    assert interval.lower * FLOATS <= truth <= interval.upper / FLOATS
