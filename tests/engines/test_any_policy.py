"""Tables that are not causal, functions and `max_age`, against a chain solved by brute force."""

import array
import copy
import pickle
import warnings
from collections import Counter, deque
from fractions import Fraction

import any_oracle
import numpy as np
import oracle
import pytest
from any_oracle import Model
from support import close

import aoi_fast as aoi


def network_of(model, **options):
    return aoi.Network(
        model.p,
        arrivals=model.arrivals,
        buffer=model.buffer,
        bursts=model.bursts and aoi.Bursts(*model.bursts),
        **{"max_age": model.max_age} | options,
    )


def random_job(seed):
    """Return a small model, its channels, and a function that is as odd as chance makes it."""
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 4))
    p = random.choice([1, 1, 0.3, 0.6, 0.95], count).tolist()
    is_wide = count < 3 and random.random() < 0.6
    arrivals = random.choice([0.4, 0.8, 1], count).tolist() if is_wide and seed % 2 else None
    switches = [(0.2, 0.5), (1, 1)][seed % 7 == 0]
    bursts = (0.1 * (seed % 3), *switches, seed % 5 < 2) if is_wide and not arrivals else None
    model = Model(p, int(random.integers(1, 6)), arrivals, seed % 4 == 1, bursts)
    channels = int(random.integers(1, count + 1))
    lots = random.choice([0, 0, 0.3, 1])

    def chances(observation):
        own = np.random.default_rng([seed, *(observation + 1)])
        if own.random() < lots:
            return np.minimum(own.dirichlet(np.ones(count)).round(3) * channels * 0.99, 1)
        return np.isin(np.arange(count), own.integers(-(own.random() < 0.1), count, channels))

    return model, channels, chances


def check_answers(solution, truth, rel):
    count = len(solution.p)
    total = truth.mean(truth.ages.sum(axis=1))
    assert abs(solution.mean() / total - 1) <= solution.error_bound + 1e-13 < rel
    last = truth.ages[:, -1]
    expected = [*truth.mean(truth.ages), *truth.mean(truth.service), truth.mean(last > 2)]
    found = [*map(solution.mean, range(count)), *map(solution.share, range(count))]
    assert [*found, solution.tail(count - 1, 2)] == pytest.approx(expected, rel=rel, abs=1e-14)
    assert solution.moment([1] * count) == close(truth.mean(truth.ages.prod(axis=1)), 10 * rel)
    assert solution.expect(lambda *ages: np.sqrt(ages[-1])) == close(
        truth.mean(last**0.5), 10 * rel
    )


@pytest.mark.filterwarnings("ignore:.*starves")
@pytest.mark.parametrize("seed", range(60))
def test_any_function_on_a_finite_chain(seed):
    model, channels, chances = random_job(seed)
    solution = aoi.solve(network_of(model, channels=channels), chances)
    assert solution.bound_is_proved
    check_answers(solution, any_oracle.long_run(model, chances), 1e-10)


def odd_table(shape, seed=0, share=0.2):
    """Return MaxWeight's table for equal links, with some cells off its far edges changed."""
    random = np.random.default_rng(seed)
    ages = np.indices(shape)
    is_inner = np.all([own < size - 1 for own, size in zip(ages, shape, strict=True)], axis=0)
    table = (ages / np.reshape(shape, (-1, *[1] * len(shape)))).argmax(axis=0)
    return np.where(is_inner & (random.random(shape) < share), (table + 1) % len(shape), table)


def chances_under(table):
    return lambda seen: np.eye(table.ndim)[table[tuple(np.minimum(seen, table.shape) - 1)]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (Model([0.8, 0.7], 70), (6, 9)),
        (Model([1, 0.7], 70), (7, 5)),
        (Model([0.9, 0.95], 45, bursts=(0.6, 0.2, 0.7, False)), (5, 5)),
    ],
)
def test_a_table_that_is_not_causal(model, shape):
    table = aoi.DecisionTable(odd_table(shape))
    solution = aoi.solve(network_of(model, max_age=None), table)
    assert (table.is_causal, solution.bound_is_proved) == (False, True)
    truth = any_oracle.long_run(model, chances_under(table.array), has_one_class=True)
    check_answers(solution, truth, 1e-10)
    assert solution.tail(1, 20) == close(truth.mean(truth.ages[:, 1] > 20), 1e-6)
    certificate = aoi.certify(solution, 10)
    assert float(certificate.mean(0).mid) == close(truth.mean(truth.ages[:, 0]), 1e-10)
    assert float(certificate.share(1).mid) == close(truth.mean(truth.service[:, 1]), 1e-10)
    with pytest.raises(aoi.LimitError, match="only means, shares"):
        certificate.variance(0)


def test_a_table_with_weak_links_needs_no_more_than_its_cells():
    """With fresh data, a share's successes are one for each time between two deliveries."""
    table = odd_table((8, 8))
    solution = aoi.solve([1e-4, 2e-4], aoi.DecisionTable(table))
    table[:-1, :-1] = np.tri(7, dtype=bool) == 0  # the inner cells are hardly ever met
    assert solution.error_bound < 1e-9
    assert solution.mean() == close(aoi.solve([1e-4, 2e-4], aoi.DecisionTable(table)).mean(), 1e-2)


def as_function(rule, p, weights):
    table = oracle.rule_table(rule, p, weights, (250,) * 2)
    return lambda ages: table[tuple(ages.T - 1)]


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["maxweight", "whittle"])
@pytest.mark.parametrize("options", [{}, {"vectorized": True, "up_to": 12}])
def test_a_named_rule_as_a_function(rule, options):
    p, weights = (0.9, 0.6), (1, 2)
    policy = aoi.FunctionPolicy(as_function(rule, p, weights), beyond=rule, **options)
    found, truth = (aoi.solve(p, own, weights=weights) for own in (policy, rule))
    assert found.bound_is_proved == bool(options)
    assert abs(found.mean() / truth.mean() - 1) <= found.error_bound + truth.error_bound < 1e-10
    for ask in ("tail", (1, 25)), ("variance", (0,)), ("pmf", ((2, 5),)), ("peak_age", (1,)):
        assert getattr(found, ask[0])(*ask[1]) == close(getattr(truth, ask[0])(*ask[1]), 1e-7)
    assert found.quantile(1, 0.999) == truth.quantile(1, 0.999)
    assert found.grid((4, 5)) == pytest.approx(truth.grid((4, 5)), rel=1e-8, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        Model([0.9, 0.8], 30),
        Model([0.95, 0.9], 30, [0.9, 0.8], buffer=False),
        Model([0.95, 0.9], 26, bursts=(0.7, 0.2, 0.6, False)),
    ],
)
def test_lots_up_to_an_age(model):
    def chances(seen):
        ages = seen[:2]
        if ages.max() <= 5:
            return ages**2 / (1 + (ages**2).sum())
        has_packet = seen[2:] >= 0 if model.arrivals else np.ones(2, bool)
        return np.eye(2)[(ages * has_packet).argmax()] * has_packet

    policy = aoi.FunctionPolicy(chances, up_to=5, beyond="greedy")
    solution = aoi.solve(network_of(model, max_age=None), policy)
    truth = any_oracle.long_run(model, chances, has_one_class=True)
    assert solution.bound_is_proved
    check_answers(solution, truth, 1e-8)
    squares = aoi.certify(solution, 8).moment((2, 0))
    assert float(squares.mid) == close(truth.mean(truth.ages[:, 0] ** 2), 1e-8)


@pytest.mark.parametrize("rule", ["maxweight", "whittle"])
def test_max_age_is_the_truncation_of_three_agents(rule):
    p, weights = (0.9, 0.6, 0.5), (1, 2, 1)
    stopped = aoi.solve(aoi.Network(p, weights=weights, max_age=9), rule)
    truncated = aoi.solve(p, rule, weights=weights, truncation=9)
    assert stopped.mean() == close(truncated.mean(), 1e-11)
    assert (stopped.tail(0, 9), stopped.pmf((10, 1, 2))) == (0, 0)


@pytest.mark.parametrize("rule", ["round-robin", "randomized"])
def test_max_age_only_stops_the_ages_of_a_fixed_schedule(rule):
    free = aoi.solve((0.9, 0.6, 0.5), rule)
    stopped = aoi.solve(aoi.Network(free.p, max_age=9), rule)
    truth = sum(free.tail(agent, range(9)).sum() for agent in range(3))
    assert stopped.mean() == close(truth, 1e-12)


def test_a_cost_cannot_diverge_under_max_age():
    network = aoi.Network([0.5], costs=aoi.costs.Exponential(3), max_age=4)
    cost = network.costs[0]
    masses = [0.5, 0.25, 0.125, 0.125]
    assert aoi.solve(network).cost() == close(np.dot(masses, cost(np.arange(1, 5))), 1e-12)


@pytest.mark.parametrize(("slip", "is_proved"), [(0.25, True), (2**-12, False)])
def test_several_closed_classes(slip, is_proved):
    def two_traps(ages):
        """Serve the older, but for a slip. An age of 4 leaves the other the channel for good."""
        first = (
            float(ages[1] == 4) if ages.max() == 4 else (slip, 1 - 2 * slip)[int(ages[0] > ages[1])]
        )
        return [first, 1 - first]

    with pytest.warns(UserWarning, match=r"starves.*reaches the ages \(") as heard:
        solution = aoi.solve(aoi.Network([1, 1], weights=(1, 3), max_age=4), two_traps)
    truth = any_oracle.long_run(Model([1, 1], 4), two_traps)
    assert (len(heard), solution.bound_is_proved) == (2, is_proved)
    assert solution.mean() == close(truth.mean(truth.ages @ (1, 3)), 1e-12)
    assert solution.mean(0) == close(truth.mean(truth.ages[:, 0]), 1e-11)
    assert solution.error_bound < 1e-10


def test_perfect_links_follow_one_orbit_whatever_the_function():
    solution = aoi.solve([1] * 7, lambda ages: int(ages.argmax()))
    assert (solution.mean(), solution.bound_is_proved) == (close(28, 1e-13), True)


def test_rare_switches_between_orders_of_service():
    model = Model([0.9999, 0.99999, 0.999], 6)
    table = odd_table((6, 6, 6), seed=3, share=0.1)
    with warnings.catch_warnings(action="ignore"):
        solution = aoi.solve(network_of(model), aoi.DecisionTable(table))
    check_answers(solution, any_oracle.long_run(model, chances_under(table)), 1e-7)


def test_a_starved_agent_is_named_with_a_state():
    table = odd_table((5, 5))
    table[:, -1] = 0
    with pytest.raises(aoi.UnstableError, match=r"agent 2 .*starves.*the ages \(\d, 5\)"):
        aoi.solve([0.6, 0.5], aoi.DecisionTable(table))


@pytest.mark.slow
def test_a_function_that_starves_late_is_found():
    with pytest.raises(aoi.UnstableError, match=r"agent 2 .*starves.*the ages \("):
        aoi.solve([0.9, 0.7], lambda ages: int(ages[0] < ages[1] < 12))


def test_a_function_that_serves_late_does_not_starve():
    policy = aoi.FunctionPolicy(lambda ages: 1 * (ages[:, 1] > 200 * ages[:, 0]), vectorized=True)
    truth = aoi.solve([0.99, 0.99], "greedy", weights=(200, 1))
    assert aoi.solve([0.99, 0.99], policy).mean(1) == close(truth.mean(1), 1e-9)


# Asking the function


@pytest.mark.parametrize("vectorized", [False, True])
def test_each_state_is_asked_once_but_for_a_sample(vectorized):
    asked, calls = Counter(), []

    def oldest(ages):
        calls.append(asked.update(map(tuple, np.atleast_2d(ages).tolist())))
        return ages.argmax(axis=-1)

    solution = aoi.solve([0.5, 0.4], aoi.FunctionPolicy(oldest, vectorized=vectorized))
    solution.tail(0, 80)
    assert asked.total() - len(asked) < 120 < len(asked) / 10
    assert not vectorized or len(calls) < len(asked) / 10


def test_a_function_sees_packets_and_observed_links_but_no_hidden_ones():
    for observed, width in ((True, 6), (False, 4)):
        seen = set()
        bursts = aoi.Bursts(0.1, 0.2, 0.3, observed)
        network = aoi.Network([0.9, 0.8], arrivals=0.5, bursts=bursts, max_age=3)

        def watching(row, seen=seen):
            seen.add(tuple(row))
            return [0.5, 0.5]

        aoi.solve(network, watching)
        assert (3, 2, -1, 1, 1, 0)[:width] in seen
        assert set(map(len, seen)) == {width}


def fails_at(ages, result):
    def function(seen):
        if tuple(seen) != ages:
            return int(seen.argmax())
        return result() if callable(result) else result

    return function


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError"),
        (float("nan"), "not a number"),
        ([0.5, float("nan")], "not a number"),
        (2, "agents are 0 to 1"),
        (-2, "agents are 0 to 1"),
        (1.0, "must be an agent"),
        (True, "must be an agent"),
        ("first", "must be an agent"),
        ([0.2, 0.3, 0.5], "must be an agent"),
        ([0.7, 0.7], "more than 1 channel"),
        ([1.2, -0.2], "from 0 to 1"),
        ([0, 1], "too many agents"),
        (Fraction(1, 2), "must be an agent"),
    ],
)
def test_a_bad_answer_shows_the_observation(result, cause):
    with pytest.raises(aoi.InputError, match=cause) as raised:
        aoi.solve([0.6, 0.5], fails_at((3, 5), result))
    assert "[3, 5]" in str(raised.value)


def test_a_vectorized_fault_is_traced_to_its_observation():
    def function(rows):
        if ((rows == (3, 5)).all(axis=1)).any():
            raise KeyError("unseen")
        return rows.argmax(axis=1)

    with pytest.raises(aoi.InputError, match=r"KeyError for the observation \[3, 5\]"):
        aoi.solve([0.6, 0.5], aoi.FunctionPolicy(function, vectorized=True))
    with pytest.raises(aoi.InputError, match="a row for each"):
        aoi.solve([0.6, 0.5], aoi.FunctionPolicy(lambda rows: rows.argmax(), vectorized=True))


def test_a_function_that_draws_by_itself_is_caught():
    random = np.random.default_rng(0)

    def epsilon_greedy(ages):
        return int(random.integers(2) if random.random() < 0.2 else ages.argmax())

    with pytest.raises(aoi.InputError, match=r"different answers for the observation \["):
        aoi.solve(aoi.Network([0.6, 0.5], max_age=20), epsilon_greedy)


def test_too_many_questions_are_refused_before_the_first():
    asked = []
    with pytest.raises(aoi.LimitError, match=r"vectorized=True.*up_to"):
        aoi.solve([0.3] * 7, asked.append)
    assert asked == []


def test_a_changed_function_is_asked_anew():
    favourite = [1]
    policy = aoi.FunctionPolicy(lambda ages: int(favourite[0] * ages[1] > ages[0]))
    first = aoi.solve([0.6, 0.5], policy)
    favourite[0] = 3
    assert aoi.solve([0.6, 0.5], first.policy).mean(1) < 0.9 * first.mean(1)


def oldest(ages):
    return int(ages.argmax())


def test_a_solution_under_a_function_pickles_and_tells_its_decisions():
    solution = pickle.loads(pickle.dumps(aoi.solve([0.6, 0.5], oldest)))
    assert solution.tail(0, 40) == close(aoi.solve([0.6, 0.5], "greedy").tail(0, 40), 1e-6)
    assert (solution.served((900, 901)), solution.policy.decide((5, 2))) == ((1,), 0)
    assert solution.policy == aoi.FunctionPolicy(oldest)


def test_what_cannot_be_proved_or_combined_is_refused():
    with pytest.raises(aoi.LimitError, match="no proof"):
        aoi.certify(aoi.solve([0.6, 0.5], oldest), 6)
    with pytest.raises(aoi.InputError, match="truncation"):
        aoi.solve([0.6, 0.5], oldest, truncation=20)
    with pytest.raises(aoi.InputError, match="beyond must be"):
        aoi.solve([0.6, 0.5], aoi.FunctionPolicy(oldest, up_to=5, beyond="round-robin"))
    with pytest.raises(aoi.InputError, match="max_age"):
        aoi.Network([0.5], max_age=0)


# What the caps, and floats, may hide


def test_a_table_answers_about_ages_that_no_joint_list_would_hold():
    """The first agent waits in the slot with its age 2, and else is served until it delivers."""
    p = 0.01
    solution = aoi.solve([p, 1e-4], aoi.DecisionTable([[0, 0], [1, 1], [0, 0]]))
    ages = np.arange(1, 6000)
    masses = (1 - p) ** np.maximum(ages - 2, np.minimum(ages - 1, 1))
    peak_age, masses = masses.sum(), masses / masses.sum()
    assert not solution.policy.is_causal
    assert solution.peak_age(0) == close(peak_age, 1e-10)
    assert solution.variance(0) == close(masses @ (ages - masses @ ages) ** 2, 1e-8)
    assert solution.tail(0, 900) == close(masses[900:].sum(), 1e-8)
    assert solution.marginal(0)[:2000] == pytest.approx(masses[:2000], rel=1e-8, abs=0)
    # The second agent is 1 old only when the first is 3 old.
    assert solution.grid((5, 9))[:, 0] == pytest.approx(np.eye(5)[2] * masses[1] * 1e-4, rel=1e-8)


def test_an_estimate_covers_a_rare_state_that_lasts_long():
    failure, chance = 1e-15, 1e-3
    policy = aoi.FunctionPolicy(lambda ages: np.where(ages > 1, chance, 1.0), vectorized=True)
    solution = aoi.solve([1 - Fraction(failure)], policy, tol=1e-7)
    assert abs(solution.mean() - 1 - failure / chance**2) <= solution.error_bound <= 1e-7


def test_a_function_that_serves_at_every_fifth_age_does_not_starve():
    solution = aoi.solve([0.7], lambda ages: 0 if ages[0] % 5 == 0 else None)
    assert solution.mean() == close((5 * (2 - 0.7) / 0.7 + 1) / 2, 1e-10)


def test_a_tail_that_underflows_is_not_called_zero():
    solution = aoi.solve(aoi.Network([1 - 1e-10] * 2, max_age=50), oldest)
    assert (solution.log10_tail(0, 50), solution.age(0).support()) == (-np.inf, (1, 50))
    assert solution.log10_tail(0, 20) == close(-189, 1e-6)
    with pytest.raises(aoi.LimitError, match="is not 0"):
        solution.log10_tail(0, 45)


@pytest.mark.filterwarnings("ignore:.*starves")
def test_exact_zeros_are_certified():
    stopped = aoi.certify(aoi.solve(aoi.Network([0.9, 0.8], max_age=1), oldest), 6)
    capped = aoi.certify(aoi.solve([0.9, 0.8], aoi.FunctionPolicy(oldest, up_to=3)), 6)
    assert stopped.variance(0).mid == capped.pmf((2, 2)).mid == 0


def refilled(room):
    def result_of(agent):
        room[agent], room[1 - agent] = 1.0, 0.0
        return room

    return result_of


@pytest.mark.parametrize(
    "result_of",
    [
        lambda agent: [agent, None],
        lambda agent: [np.uint64(agent), -1],
        lambda agent: np.ma.array([0.5, 0.5] + np.eye(2)[agent] / 2, mask=np.arange(2) != agent),
        lambda agent: np.eye(2, dtype=np.float16)[agent] * np.float16(0.9995),
        refilled(array.array("d", [0, 0])),
        refilled(deque([0.0, 0.0])),
    ],
)
@pytest.mark.parametrize("vectorized", [False, True])
def test_other_ways_to_name_an_agent(result_of, vectorized):
    def function(ages):
        if vectorized:
            return [copy.copy(result_of(oldest(row))) for row in ages]
        return result_of(oldest(ages))

    network = aoi.Network([0.8, 0.6], max_age=5)
    found = aoi.solve(network, aoi.FunctionPolicy(function, vectorized=vectorized))
    assert found.mean() == close(aoi.solve(network, oldest).mean(), 1e-13)


def test_an_infinite_whittle_index_is_not_called_an_infinite_cost():
    network = aoi.Network([0.6, 0.3], costs=aoi.costs.Exponential(2), max_age=10)
    with pytest.raises(aoi.InputError, match="ages which go on"):
        aoi.solve(network, "whittle")
