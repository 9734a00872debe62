"""Simulations, forecasts and optima with `max_age`, functions, and tables that are not causal."""

import contextlib
import pickle
import sys
import warnings

import finite_oracle
import numpy as np
import pytest
from finite_oracle import observation, random_network, scrambled

import aoi_fast as aoi
from aoi_fast._engines import asking
from aoi_fast._engines.simulation import sampler, scout

NOT_CAUSAL = aoi.DecisionTable([[0, 1, 0, 1], [1, 0, 1, 1], [0, 0, 0, 1], [0, 0, 1, 0]])


def built(network, **more):
    bursts = {"bursts": aoi.Bursts(**network["bursts"])} if "bursts" in network else {}
    return aoi.Network(**network | bursts | more)


def random_case(seed, max_ages):
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 4))
    network = random_network(random, count, random.choice(max_ages))
    return network, scrambled(count, network.get("channels", 1), seed)


@contextlib.contextmanager
def may_starve():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*starves")
        yield


class Recorded:
    """Serves the oldest agent, and keeps its batches."""

    def __init__(self):
        self.batches = []
        self.policy = aoi.FunctionPolicy(self, vectorized=True)

    def __call__(self, rows):
        self.batches.append(rows)
        return rows.argmax(axis=1)

    def asked(self):
        """The last batch is the sample that is asked again."""
        return [tuple(row) for batch in self.batches[:-1] for row in batch.tolist()]


# simulate


@pytest.mark.parametrize("seed", range(6))
def test_a_simulated_lottery_agrees_with_the_solution(seed):
    given, policy = random_case(seed, [2, 4])
    network = built(given)
    with may_starve():
        exact = aoi.solve(network, policy)
        found = aoi.simulate(network, policy, steps=10**5, seed=seed).intervals(0.9999)
    for ask in (lambda s: s.mean(), lambda s: s.mean(1), lambda s: s.tail(0, 1)):
        low, high = ask(found)
        assert low <= ask(exact) <= high < 1.1 * low


@pytest.mark.parametrize(
    ("network", "policy"),
    [
        (aoi.Network([0.6, 0.2]), NOT_CAUSAL),
        (aoi.Network([0.6, 0.2], max_age=7, arrivals=[0.3, 0.5]), "sqrt"),
        (aoi.Network([0.6, 0.2], max_age=7), aoi.Randomized([0.7, 0.01])),
        (aoi.Network([0.6, 0.2], max_age=7), aoi.Cyclic([0, []])),
        (aoi.Network([0.6, 0.4]), aoi.FunctionPolicy(lambda ages: None, up_to=3)),
    ],
)
def test_other_policies_agree_with_the_solution(network, policy):
    with may_starve():
        exact = aoi.solve(network, policy)
        found = aoi.simulate(network, policy, steps=10**5, seed=0).intervals(0.9999)
    for ask in (lambda s: s.mean(), lambda s: s.tail(0, 6), lambda s: s.moment([2, 1])):
        low, high = ask(found)
        assert low <= ask(exact) <= high < 1.5 * low


def test_both_kernels_stop_the_ages_alike(monkeypatch):
    network = aoi.Network([0.6, 0.2, 0.4], max_age=6, arrivals=[0.3, 0.1, 0.5])

    def answers():
        run = aoi.simulate(network, steps=20_000, seed=1, control_variates=False)
        return run.mean(), run.marginal(1).tolist(), run.moment([1, 1, 1])

    quick = answers()
    monkeypatch.setattr(sampler, "LinkStepper", sampler.GeneralStepper)
    assert answers() == quick


def test_nothing_is_beyond_max_age():
    network = aoi.Network([0.3, 0.2], max_age=5, costs=lambda a: np.where(a > 5, np.inf, a))
    run = aoi.simulate(network, steps=10**5, seed=0)
    assert run.intervals().tail(1, 5) == (0, 0) == (run.tail(1, 5), 0)
    assert run.quantile(1, 1 - 1e-9) == run.oldest(1) == 5
    assert run.cost() == pytest.approx(run.mean(), rel=0.01)


@pytest.mark.slow
def test_a_function_is_asked_once_about_each_state_and_in_batches():
    function = Recorded()
    run = aoi.simulate([0.8] * 16, function.policy, steps=10_000, seed=2)
    run.tail(0, 3)
    asked = function.asked()
    assert 10_000 < len(asked) == len(set(asked)) < 30_000
    assert len(asked) > 12 * len(function.batches)
    low, high = run.confidence(level=0.9999)
    assert low < 16 * 17 / (2 * 0.8) < high


def test_neither_threads_nor_batches_change_a_result():
    policies = np.argmax, Recorded().policy, np.argmax
    first, *others = (
        aoi.simulate([0.9, 0.5, 0.7], policy, steps=10**5, seed=3, jobs=jobs)
        for policy, jobs in zip(policies, (1, 1, 4), strict=True)
    )
    others.append(pickle.loads(pickle.dumps(first)))
    assert {(run.mean(), run.tail(1, 5)) for run in others} == {(first.mean(), first.tail(1, 5))}


@pytest.mark.slow
def test_too_many_asks_are_refused_early(monkeypatch):
    monkeypatch.setattr(scout, "_PILOT_ASKS", 5000)
    calls = []
    with pytest.raises(aoi.LimitError, match=r"vectorized=True.*up_to.*fewer steps"):
        aoi.simulate([0.5] * 12, lambda ages: calls.append(0) or ages.argmax(), steps=10**8)
    assert len(calls) < 20_000
    with pytest.raises(aoi.LimitError, match=r"fit into the memory.*up_to"):
        aoi.simulate([0.5] * 12, Recorded().policy, steps=10**9)


@pytest.mark.slow
def test_the_default_steps_are_fewer_where_most_states_are_new(monkeypatch):
    monkeypatch.setattr(scout, "_PILOT_ASKS", 2000)
    monkeypatch.setattr(sys.modules["aoi_fast._api.simulate"], "_FEWER_STEPS", (10**6, 10**4))
    assert aoi.simulate([0.6] * 14, np.argmax, seed=0).steps == 10**4


def test_a_function_that_changes_its_mind_is_refused():
    random = np.random.default_rng(0)
    with pytest.raises(aoi.InputError, match="different answers"):
        aoi.simulate([0.6, 0.2], lambda ages: int(random.integers(2)), steps=10**4, seed=0)
    with pytest.raises(aoi.InputError, match="different answers"):
        aoi.forecast([0.6, 0.2], [1, 1], 10, lambda ages: int(random.integers(2)))


def test_a_starved_agent_is_named_with_a_state():
    with pytest.raises(aoi.UnstableError, match=r"agent 2 \(index 1\) starves.*the ages \("):
        aoi.simulate([0.6, 0.2], lambda ages: 0, steps=10**4, seed=0)
    with pytest.warns(UserWarning, match=r"agent 2 \(index 1\) starves.*the ages \(\d+, 30\)"):
        run = aoi.simulate(aoi.Network([0.6, 0.2], max_age=30), lambda _: 0, steps=10**5, seed=0)
    low, high = run.confidence()
    assert low < 30 + 1 / 0.6 < high < 1.01 * low


def test_a_late_trap_gets_no_interval():
    def trap(ages):
        return 0 if ages[1] >= 13 else int(ages[1] > ages[0])

    with pytest.warns(UserWarning, match=r"agent 2 \(index 1\) starves.*more runs may follow"):
        run = aoi.simulate(aoi.Network([0.6, 0.6], max_age=30), trap, steps=10**6, seed=0)
    with pytest.raises(aoi.LimitError, match="starves"):
        run.confidence()


def two_classes(chance):
    """On perfect links, the first slot decides for good which agent is the only one served."""
    return lambda ages: [chance, 1 - chance] if ages[0] == ages[1] else int(ages.argmin())


@pytest.mark.parametrize("chance", [0.5, 0.05])
def test_several_closed_classes_widen_the_intervals(chance):
    network = aoi.Network([1, 1], weights=[1, 3], max_age=9)
    with may_starve(), pytest.warns(UserWarning, match="several closed classes"):
        found = aoi.simulate(network, two_classes(chance), steps=10**6, seed=0).intervals()
    low, high = found.mean()
    assert low < chance * (1 + 3 * 9) + (1 - chance) * (9 + 3) < high
    low, high = found.share(0)
    assert low < chance < high


def test_one_periodic_class_is_no_mixture():
    run = aoi.simulate(aoi.Network([1] * 7, max_age=50), steps=10**5, seed=0)
    assert run.confidence() == pytest.approx((28, 28), rel=1e-3)


# forecast


@pytest.mark.parametrize("seed", range(8))
def test_a_forecast_agrees_with_brute_force(seed):
    given, policy = random_case(seed, [None, 2, 3])
    ages = [2, 1, 2][: len(given["p"])]
    asked = set()
    ahead = aoi.forecast(built(given), ages, 3, lambda seen: asked.add(tuple(seen)) or policy(seen))
    slots = finite_oracle.forecast(given, ages, 3, policy)
    for agent in range(len(ages)):
        expected = np.zeros_like(ahead.marginal(agent))
        for row, masses in zip(expected, slots, strict=True):
            for state, mass in masses.items():
                row[state[agent][0] - 1] += mass
        np.testing.assert_allclose(ahead.marginal(agent), expected, rtol=1e-12)
    assert asked == {tuple(observation(given, state)) for own in slots[:-1] for state in own}


def test_a_forecast_asks_in_one_batch_for_each_slot():
    function = Recorded()
    ahead = aoi.forecast([0.6, 0.3], [1, 2], 90, function.policy)
    assert len(function.batches) <= 90 + 1
    assert len(function.asked()) == len(set(function.asked()))
    assert ahead.mean() == pytest.approx(aoi.forecast([0.6, 0.3], [1, 2], 90, "greedy").mean())


@pytest.mark.parametrize("max_age", [None, 6])
def test_a_long_forecast_of_a_table_ends_in_the_long_run(max_age):
    network = aoi.Network([0.6, 0.2], max_age=max_age)
    last = aoi.forecast(network, [3, 1], 3000, NOT_CAUSAL).mean()[-1]
    assert last == pytest.approx(aoi.solve(network, NOT_CAUSAL).mean(), rel=1e-9)


def test_a_forecast_starts_within_max_age():
    network = aoi.Network([0.5, 0.5], max_age=4, arrivals=0.5)
    with pytest.raises(aoi.InputError, match=r"agent 2 \(index 1\).*age 5.*max_age=4"):
        aoi.forecast(network, [1, 5], 3)
    ahead = aoi.forecast(network, [4, 4], 1, packet_ages=[None, 1])
    assert (ahead.mean(0)[1], ahead.mean(1)[1]) == (4, 3)


def test_a_forecast_refuses_to_ask_too_often(monkeypatch):
    monkeypatch.setattr(asking, "_MOST_SINGLE_ASKS", 500)
    with pytest.raises(aoi.LimitError, match=r"vectorized=True.*up_to.*fewer steps"):
        aoi.forecast([0.5] * 4, [1] * 4, 100, np.argmax)


# optimal_policy


def check_optimum(given, base, folder):
    """The cost is base^a, or the age itself if there is no base."""
    network = built(given, costs=base and aoi.costs.Exponential(base))
    with may_starve():
        best = aoi.optimal_policy(network)
        cost = aoi.solve(network, best).cost()
    low, high = finite_oracle.least_cost(given, lambda ages: base**ages if base else ages)
    assert best.lower_is_proved
    assert best.upper_is_proved
    assert best.cost_lower <= high * (1 + 1e-14)
    assert low * (1 - 1e-14) <= best.cost_upper <= best.cost_lower * (1 + 1.1e-9)
    assert cost == pytest.approx(low, rel=2e-9)
    aoi.write_policy(best, folder / "best.txt")
    assert aoi.read_policy(folder / "best.txt") == best
    return best


def observed(given):
    return given | {"bursts": given["bursts"] | {"observed": True}} if "bursts" in given else given


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_agrees_with_brute_force(seed, tmp_path):
    random = np.random.default_rng(seed)
    given = observed(
        random_network(random, 3, 2) if seed == 6 else random_network(random, 2, 1 + seed % 4)
    )
    check_optimum(given, [None, 5][seed // 2 % 2], tmp_path)


def test_the_optimum_may_starve_or_have_a_cost_that_would_diverge(tmp_path):
    best = check_optimum({"p": [0.5, 0.5], "weights": [1000, 1], "max_age": 12}, None, tmp_path)
    assert (best.starved, best.array.shape, best.decide((1, 12))) == ((1,), (12, 12), 0)
    check_optimum({"p": [0.5, 0.3], "weights": [1, 1], "max_age": 14}, 3, tmp_path)


def test_caps_below_max_age_keep_the_bracket(tmp_path):
    best = check_optimum({"p": [0.99, 0.2], "weights": [9, 1], "max_age": 50}, None, tmp_path)
    assert best.array.shape[0] < 50


@pytest.mark.parametrize(
    ("p", "options", "kind"),
    [
        ([0.6], {}, aoi.DecisionTable),
        ([0.8, 0.5], {}, aoi.DecisionTable),
        ([0.9, 0.7], {"arrivals": 0.9, "buffer": False}, aoi.StateTable),
    ],
)
def test_a_far_max_age_leaves_the_optimum_as_it_is(p, options, kind):
    best = aoi.optimal_policy(aoi.Network(p, max_age=10**6, **options))
    free = aoi.optimal_policy(aoi.Network(p, **options))
    assert isinstance(best, kind)
    assert best.upper_is_proved
    assert best.cost_lower <= free.cost_upper
    assert free.cost_lower <= best.cost_upper <= best.cost_lower * (1 + 1.1e-9)
