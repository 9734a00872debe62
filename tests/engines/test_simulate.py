import json
import math
import pickle
from fractions import Fraction

import made_up_chains
import numpy as np
import oracle
import pytest
from made_up_chains import MADE_UP, Oracle, network_with
from support import close

import aoi_fast as aoi
from aoi_fast._engines.simulation import sampler


@pytest.mark.parametrize(
    ("p", "steps", "level"),
    [((0.6, 0.2), 20_000, 0.9), ((0.9, 0.02), 60_000, 0.95), ((0.9, 0.5, 0.2), 30_000, 0.8)],
)
@pytest.mark.slow
def test_intervals_cover_the_exact_mean_as_often_as_they_claim(p, steps, level):
    exact, seeds = aoi.solve(p).mean(), 400
    intervals = [
        aoi.simulate(p, steps=steps, seed=s, jobs=1).confidence(level=level) for s in range(seeds)
    ]
    covered = np.mean([low <= exact <= high for low, high in intervals])
    deviation = np.sqrt(level * (1 - level) / seeds)
    assert level - 3 * deviation <= covered <= min(level + 5 * deviation, 0.999)


def test_a_seed_gives_one_result_whatever_the_threads():
    first, second = (aoi.simulate([0.9, 0.5, 0.02], steps=10**5, seed=3, jobs=n) for n in (1, 5))
    assert (first.mean(), first.confidence(1)) == (second.mean(), second.confidence(1))
    unseeded = aoi.simulate([0.6, 0.2], steps=10**5)
    assert aoi.simulate([0.6, 0.2], steps=10**5, seed=unseeded.seed).mean() == unseeded.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "policy"),
    [
        ((0.6, 0.2), "whittle"),
        ((0.2, 0.6), "optimal"),
        ((0.8, 0.5), aoi.SwitchingCurve([3, 4, 4, 5, 5, 5, 6])),
        ((0.9, 0.05), aoi.IndexPolicy(lambda agent, age: age ** (2 - agent))),
        (
            (0.9, 0.5, 0.3),
            aoi.DecisionTable(oracle.rule_table("greedy", [1] * 3, [1, 2, 3], [9] * 3)),
        ),
        ((1, 1, 1), "maxweight"),
        ((0.3,), "maxweight"),
    ],
)
def test_every_kind_of_policy(p, policy):
    exact, run = aoi.solve(p, policy), aoi.simulate(p, policy, steps=10**6, seed=0)
    for agent in (None, 0):
        low, high = run.confidence(agent, 0.9999)
        assert low <= exact.mean(agent) <= high < 1.1 * low


@pytest.mark.slow
def test_the_grid_holds_the_same_path():
    run = aoi.simulate([0.6, 0.2], steps=10**6, seed=1, control_variates=False)
    f = run.grid((80, 200))
    assert oracle.means(f) == close([run.mean(0), run.mean(1)], 1e-13)
    np.testing.assert_allclose(run.marginal(1, 200), f.sum(0), 1e-13)
    assert run.tail(0, 4) == close(f[4:].sum(), 1e-13)
    assert run.pmf((2, 5)) == close(f[1, 4], 1e-13)
    assert run.expect(lambda x, y: x * y) == close(
        run.covariance()[0, 1] + run.mean(0) * run.mean(1), 1e-12
    )
    assert np.abs(f - aoi.solve([0.6, 0.2]).grid((80, 200))).max() < 1e-3


@pytest.mark.slow
def test_hundreds_of_agents():
    low, high = aoi.simulate([0.5] * 200, steps=10**6, seed=0).confidence()
    assert low <= 200 * 201 <= high < 1.02 * low


def test_a_short_run_says_so(cli):
    with pytest.raises(aoi.LimitError, match="too short"):
        aoi.simulate([0.9, 0.01], steps=1000, seed=0).confidence()
    status, out, err = cli("simulate", 0.9, 0.01, "--steps", 5, "--json")
    assert (status, json.loads(out)["confidence"]) == (0, None)
    assert "too short" in err


def test_the_command(cli):
    result = json.loads(cli("simulate", 0.6, 0.2, "--steps", "1e5", "--seed", 4, "--json")[1])
    assert result["mean"] == aoi.simulate([0.6, 0.2], steps=1e5, seed=4).mean()
    assert "confidence" in cli("simulate", 0.6, 0.2, "--steps", "1e5")[1]


QUESTIONS = {
    "mean": lambda s: s.mean(0),
    "variance": lambda s: s.variance(1),
    "share": lambda s: s.share(0),
    "peak age": lambda s: s.peak_age(1),
    "tail": lambda s: s.tail(0, 3),
    "rare tail": lambda s: s.log10_tail(0, 14),
    "quantile": lambda s: s.quantile(1, 0.99),
    "moment": lambda s: s.moment((0, 2)),
    "largest age": lambda s: s.expect(np.maximum),
    "marginal": lambda s: np.array(s.marginal(1, 3))[..., 2],
}


@pytest.mark.parametrize(
    ("p", "policy", "steps"),
    [
        ((0.6, 0.2), "maxweight", 5000),
        ((0.9, 0.02), "sqrt", 24_000),
        ((0.5, 0.3), "randomized", 5000),
    ],
)
@pytest.mark.slow
def test_every_interval_covers_in_short_runs(p, policy, steps):
    exact, seeds, level = aoi.solve(p, policy), 120, 0.9
    runs = [
        aoi.simulate(p, policy, steps=steps, seed=s, jobs=1).intervals(level) for s in range(seeds)
    ]
    for name, ask in QUESTIONS.items():
        truth = ask(exact)
        covered = np.mean([low <= truth <= high for low, high in map(ask, runs)])
        assert covered >= level - 3 * math.sqrt(level * (1 - level) / seeds), name


@pytest.mark.slow
def test_a_long_run_has_narrow_intervals():
    exact, run = aoi.solve((0.6, 0.2)), aoi.simulate((0.6, 0.2), steps=3 * 10**6, seed=0)
    intervals = pickle.loads(pickle.dumps(run)).intervals(0.9999)
    for name, ask in QUESTIONS.items():
        low, high = ask(intervals)
        assert low <= min(ask(exact), ask(run)) <= max(ask(exact), ask(run)) <= high, name
        assert high - low < (0.2 if name == "rare tail" else 0.08) * abs(low), name
    for ask in (lambda s: s.covariance(), lambda s: s.grid((3, 3))):
        low, high = ask(intervals)
        assert (low <= ask(exact)).all() and (ask(exact) <= high).all()


def test_controls_are_not_misled_by_an_event_that_has_not_happened_yet():
    # Three failures in a row are about as rare as the run is long.
    exact = aoi.solve((0.99, 0.98), "whittle").mean(0)
    for seed in range(20):
        low, high = aoi.simulate((0.99, 0.98), "whittle", steps=200_000, seed=seed).confidence(0)
        assert low <= exact <= high


@pytest.mark.parametrize("count", [4, 10, 30])
@pytest.mark.slow
def test_control_variates_cut_the_variance(count):
    p = [Fraction(k, count) for k in range(1, count + 1)]
    plain, controlled = (
        np.var(
            [
                (run.mean(), run.mean(0))
                for seed in range(25)
                for run in [
                    aoi.simulate(
                        p,
                        "quadratic",
                        weights=p[::-1],
                        steps=300_000,
                        seed=seed,
                        control_variates=on,
                    )
                ]
            ],
            axis=0,
        )
        for on in (False, True)
    )
    assert (plain / controlled > [100, 2]).all()


def test_the_means_add_up_to_the_total():
    run = aoi.simulate([0.9, 0.5, 0.2], weights=[1, 2, 5], steps=10**5, seed=0)
    assert run.mean() == close(run.mean(0) + 2 * run.mean(1) + 5 * run.mean(2), 1e-14)


def test_an_event_that_was_never_seen_has_an_upper_limit():
    run = aoi.simulate([0.6, 0.2], steps=10**5, seed=0)
    with pytest.warns(UserWarning, match="never seen.*upper limit"):
        assert run.tail(1, 150) == 0
    for low, high in (run.intervals().tail(1, 150), run.intervals().pmf((1, 150))):
        assert low == 0 < 1e-5 < high < 1e-3
    assert run.intervals().quantile(1, 1 - 1e-9)[1] == math.inf
    with pytest.raises(aoi.LimitError, match="oldest age seen"):
        run.quantile(1, 1 - 1e-9)


@pytest.mark.slow
def test_tol_goes_on_until_the_interval_is_narrow():
    p = [0.9, 0.5, 0.02]
    run = aoi.simulate(p, tol=2e-4, steps=100, seed=0)
    low, high = run.confidence()
    assert low <= aoi.solve(p, tol=1e-7).mean() <= high <= low + 2e-4 * run.mean()
    assert aoi.simulate(p, steps=run.steps, seed=0).mean() == run.mean()
    with pytest.raises(aoi.LimitError, match="tol=1e-12 would need days"):
        aoi.simulate(p, tol=1e-12)


@pytest.mark.slow
def test_the_command_gives_tails_and_a_plot(cli, tmp_path):
    arguments = "simulate", 0.6, 0.2, "--steps", "1e5", "--seed", 4, "--tail", 60
    agent = json.loads(cli(*arguments, "--json", "--tol", "1e-3")[1])["agents"][0]
    assert agent["tail"] == agent["tail_confidence"][0] == 0 < agent["tail_confidence"][1]
    assert "never seen" in cli(*arguments, "--plot", tmp_path / "a.png")[1]
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_long_schedule_is_met_in_all_phases():
    policy = aoi.Cyclic([0, 1] * 1000 + [0] * 100)
    exact = aoi.solve([0.5, 0.5], policy).mean()
    for seed in range(10):
        low, high = aoi.simulate([0.5, 0.5], policy, steps=40_000, seed=seed).confidence()
        assert low <= exact <= high
    with pytest.warns(UserWarning, match="shorter than the schedule"):
        aoi.simulate([0.5, 0.5], policy, steps=10**4)


def test_extreme_draws_stay_within_the_channel():
    with pytest.warns(UserWarning, match="too short"):
        run = aoi.simulate([1e-100, 1], "randomized", steps=100)
    assert sum(run.policy.probabilities) <= 1


def check_against(run, chain):
    """Each kind of record is asked for: the sums, the histograms and the replayed ages."""
    masses, intervals = chain.stationary(), run.intervals(0.99999)
    answers = [(intervals.expect(np.maximum), chain.ages.max(0) @ masses)]
    for agent, ages in enumerate(chain.ages):
        delivered = chain.delivered[agent] * masses
        answers += [
            (intervals.mean(agent), ages @ masses),
            (intervals.peak_age(agent), ages @ delivered / delivered.sum()),
            (intervals.tail(agent, 2), masses[ages > 2].sum()),
            (intervals.share(agent), chain.served[agent] @ masses),
        ]
    for (low, high), exact in answers:
        assert low <= exact <= high < 1.2 * low


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("name", MADE_UP)
def test_a_made_up_chain(name, channels):
    chains, weights = MADE_UP[name], [2, 3]
    run = aoi.simulate(network_with(chains, weights, channels), steps=10**6, seed=0)
    check_against(run, Oracle(chains, made_up_chains.maxweight(chains, weights, channels), 28))


def test_a_policy_that_draws_lots_or_idles_by_the_state():
    chains = MADE_UP["mixed"]
    run = aoi.simulate(network_with(chains), made_up_chains.Lots(), steps=10**6, seed=0)
    check_against(run, Oracle(chains, made_up_chains.Lots.decide_by_state, 40))


@pytest.mark.slow
@pytest.mark.parametrize("name", MADE_UP)
def test_controls_help_on_a_made_up_chain(name):
    network = network_with(MADE_UP[name])
    plain, controlled = (
        [
            aoi.simulate(network, steps=20_000, seed=seed, control_variates=on).mean()
            for seed in range(20)
        ]
        for on in (False, True)
    )
    assert np.var(plain) > 4 * np.var(controlled)


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        aoi.Network([0.9, 0.01], arrivals=[0.5, 0.005], weights=[0.7, 0.1]),
        network_with([made_up_chains.Rusty("0.001", "0.5", 300)] * 2),
    ],
    ids=["old packets", "old ages"],
)
def test_tables_that_grow_leave_the_paths_alone(network):
    first, second = (aoi.simulate(network, steps=10**6, seed=3, jobs=jobs) for jobs in (1, 5))
    assert (first.confidence(), first.oldest(1)) == (second.confidence(), second.oldest(1))
    assert first.oldest(1) > 300
    # The second pass has wide tables from its start, and must meet the same ages.
    plain = aoi.simulate(network, steps=10**6, seed=3, control_variates=False)
    assert plain.expect(lambda x, y: y) == close(plain.mean(1), 1e-13)


def test_links_whose_bursts_change_nothing_are_plain():
    p = [0.9, 0.5, 0.2]
    network = aoi.Network(p, bursts=aoi.Bursts(p, 0.1, 0.2, observed=True))
    assert aoi.simulate(network, steps=10**5, seed=0).mean() == (
        aoi.simulate(p, steps=10**5, seed=0).mean()
    )


@pytest.mark.parametrize("arguments", [2, 3])
def test_floats_from_an_index_function_tie_as_they_were_typed(arguments):
    # In floats 0.1 · 3 is above 0.3, but the tie belongs to the first agent.
    def path(factors):
        functions = {2: lambda i, a: factors[i] * a, 3: lambda i, a, z: factors[i] * (a - z)}
        policy = aoi.IndexPolicy(functions[arguments])
        network = aoi.Network([0.6, 0.7], arrivals=0.5)
        return aoi.simulate(network, policy, steps=10**4, seed=0).mean(0)

    assert path([0.3, 0.1]) == path([Fraction(3), Fraction(1)]) != path([0.3, 0.1000001])


def test_an_index_function_of_the_packet_for_many_agents():
    policy = aoi.IndexPolicy(lambda agent, age, packet_age: age * (age + 2) / 2)
    run = aoi.simulate(aoi.Network([1] * 100, arrivals=0.5), policy, steps=10**5, seed=0)
    # The agents take turns, and each delivers a packet whose mean age is (1 − λ)/λ = 1.
    assert run.average() == close(101 / 2 + 1, 1e-3)


def _by_link(agent, age, packet_age, good):
    return (age - packet_age) * (3 if good else 1) + 40 * (packet_age == agent % 5)


SOME = np.linspace(0.4, 1, 150)
SEEN = aoi.Bursts(0.2, 0.1, 0.3, observed=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "policy"),
    [
        (aoi.Network(SOME, weights=SOME[::-1], arrivals=SOME / 4), "maxweight"),
        (aoi.Network(SOME[:80], arrivals=0.6, bursts=SEEN), aoi.IndexPolicy(_by_link)),
        (aoi.Network(SOME[:80], arrivals=0.01, buffer=False), "greedy"),
        (aoi.Network(SOME[:9], bursts=SEEN, channels=3), "sqrt"),
        (aoi.Network(SOME[:5], arrivals=0.3, bursts=aoi.Bursts(0, 0.1, 0.5)), "randomized"),
        (aoi.Network(SOME[:5], channels=2), "quadratic"),
    ],
)
def test_the_kernel_for_links_follows_the_paths_of_the_general_one(network, policy, monkeypatch):
    def answers():
        run = aoi.simulate(network, policy, steps=200_000, seed=1, jobs=1)
        means = [run.mean(agent) for agent in range(network.size)]
        return [*means, *run.confidence(), run.share(1), run.peak_age(2), run.tail(0, 5)]

    quick = answers()
    monkeypatch.setattr(sampler, "LinkStepper", sampler.GeneralStepper)
    assert quick == pytest.approx(answers(), rel=1e-7)
