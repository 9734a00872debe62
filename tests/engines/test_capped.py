"""The estimate on the capped chain, and how jobs that are too large are turned away."""

from fractions import Fraction

import local_oracle
import numpy as np
import pytest
from support import close, network_of

import aoi_fast as aoi
from aoi_fast._engines.states import sizing
from aoi_fast._engines.states.product import capped
from aoi_fast._engines.states.product.sizing import ProductSizing
from aoi_fast.costs import Deadline, Power


@pytest.mark.parametrize("kappa", [-5, 0, Fraction(1, 2), 1, 2, 10])
@pytest.mark.parametrize("drift", [1, 3])
def test_the_bracket_holds_a_correction_that_was_guessed_wrongly(kappa, drift):
    """The true correction is κ times the guessed one, and its error grows by `drift` on the way."""
    truth, half = Fraction(7), Fraction(1, 1000)
    errors = {half: drift * (1 - kappa) * half, 7 * half: (1 - kappa) * 7 * half}
    low, high = capped.confirmed(*((truth + e - own, truth + e + own) for own, e in errors.items()))
    assert low <= truth <= high
    assert high - low <= 2 * half * max(6 * abs(1 - kappa), 1)


def test_brackets_that_move_without_narrowing_are_no_estimate():
    assert capped.confirmed((Fraction(90), Fraction(91)), (Fraction(60), Fraction(61))) is None


@pytest.mark.slow
def test_caps_that_are_short_of_an_agents_turn():
    """With a packet in nearly every slot, this is close to the plain network."""
    solution = aoi.solve(aoi.Network([0.9, 0.9], weights=[1, 1000], arrivals=[1, 0.999]), tol=0.1)
    assert solution.mean() == close(1546.66, solution.error_bound + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-3, 1e-7, None])
def test_a_cap_that_changes_who_is_served(tol):
    bursts = aoi.Bursts([0.05, 0.2], [0.05, 1e-4], [0.02, 0.5], observed=True)
    network = aoi.Network([1, 0.5], weights=[1, 2], bursts=bursts)
    proved = aoi.solve(network, "greedy", tol=1e-11)
    estimate = aoi.solve(network, aoi.IndexPolicy(lambda k, age, z, good: (k + 1) * age), tol=tol)
    assert (proved.bound_is_proved, estimate.bound_is_proved) == (True, False)
    assert estimate.mean() == close(proved.mean(), estimate.error_bound + proved.error_bound)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_the_upper_end_of_an_optimum_with_a_steep_cost(tol):
    bursts = aoi.Bursts(0.2, [0.3, 0.05], [0.05, 0.99], observed=True)
    network = aoi.Network([1, 0.99], weights=[1, 2], bursts=bursts, costs=Power(3))
    lower = aoi.optimal_policy(network, tol=1e-8).cost_lower  # which is proved
    assert lower == close(520.66614, 1e-7)
    assert aoi.optimal_policy(network, tol=tol).cost_upper >= lower


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_holds_with_a_buffer(seed):
    random = np.random.default_rng(seed)
    options = {
        "p": random.uniform(0.8, 1, 2).round(2).tolist(),
        "arrivals": random.uniform(0.7, 0.9, 2).round(2).tolist(),
        "weights": [1, 1 + seed],
    }
    rule = ["maxweight", "greedy"][seed % 2]
    chain = local_oracle.Chain(options, local_oracle.by_index(options, rule), 17)
    truth = options["weights"] @ chain.ages @ chain.stationary()
    for tol in (1e-2, 1e-4):
        solution = aoi.solve(network_of(options), rule, tol=tol)
        assert solution.error_kind == "estimate"
        assert abs(solution.mean() / truth - 1) <= solution.error_bound <= tol


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_holds_where_there_is_a_proof_too(seed, monkeypatch):
    random = np.random.default_rng(seed)
    switches = random.uniform(0.05, 0.5, 2).round(2)
    network = aoi.Network(
        random.uniform(0.3, 1, 2).round(2),
        weights=[1, [1, 5, 40, 2][seed % 4]],
        bursts=aoi.Bursts(0.1, *switches, observed=seed < 4),
    )
    proved = aoi.solve(network, "sqrt", tol=1e-9)
    monkeypatch.setattr("aoi_fast._engines.states.choice.least_caps", lambda _: None)
    for tol in (1e-2, 1e-5):
        estimate = aoi.solve(network, "sqrt", tol=tol)
        assert proved.bound_is_proved
        assert not estimate.bound_is_proved
        assert abs(estimate.mean() / proved.mean() - 1) <= estimate.error_bound <= tol


@pytest.mark.slow
def test_an_agent_that_starves_gets_no_number():
    """The third agent beats only a rival of the age 1, and two of those never meet."""
    rule = aoi.IndexPolicy(lambda agent, age: np.minimum(age, 2) if agent < 2 else 1.5 + 0 * age)
    network = aoi.Network([0.9, 0.8, 0.7], bursts=aoi.Bursts(0.5, 0.2, 0.5))
    with pytest.raises((aoi.LimitError, aoi.UnstableError), match="starve"):
        aoi.solve(network, rule, tol=1e-2)


def test_a_slow_proof_is_left_to_a_given_tol(monkeypatch):
    network = aoi.Network([0.9, 0.7], bursts=aoi.Bursts(0.1, 0.1, 0.3))
    monkeypatch.setattr(ProductSizing, "patient_states", 100)
    default, asked = aoi.solve(network), aoi.solve(network, tol=1e-10)
    assert (default.error_kind, asked.error_kind) == ("estimate", "proved bound")
    assert default.mean() == close(asked.mean(), 2e-10)


@pytest.mark.parametrize(
    "network",
    [
        aoi.Network([0.3, 0.4, 0.5, 0.6, 0.3], bursts=aoi.Bursts(0, 0.2, 0.2)),
        aoi.Network([0.2, 0.3, 0.4, 0.5], arrivals=0.2),
        aoi.Network(np.linspace(0.4, 0.9, 12), channels=3),
    ],
)
def test_a_large_job_is_refused_before_any_pass(network, monkeypatch):
    monkeypatch.setattr(sizing.Sizing, "claim", lambda *_: pytest.fail("a space was made"))
    with pytest.raises(aoi.LimitError, match="simulate"):
        aoi.solve(network)


def test_a_far_tail_is_refused_without_refining(monkeypatch):
    solution = aoi.solve(aoi.Network([0.9, 0.8, 0.95], arrivals=0.8), tol=1e-3)
    assert 0 < solution.mean(0) < solution.mean()
    monkeypatch.setattr(sizing.Sizing, "claim", lambda *_: pytest.fail("a space was made"))
    with pytest.raises(aoi.LimitError, match="cannot be resolved"):
        solution.tail(0, 100)


@pytest.mark.slow
def test_an_optimum_with_far_longer_tails_than_a_rule():
    network = aoi.Network([0.9, 0.6], arrivals=[0.5, 0.7], costs=[Deadline(4), Power(2)])
    best = aoi.optimal_policy(network, tol=1e-7)
    # From relative value iteration on the whole capped chain
    assert best.cost_lower <= 6.692389009 + 1e-9 <= best.cost_upper + 2e-9
    assert best.cost_upper - best.cost_lower <= 1e-7 * best.cost_upper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "tol"),
    [
        ({"p": [0.99, 1], "arrivals": [1, 0.6]}, 1e-8),
        ({"p": [1, 0.5], "weights": [1, 2], "arrivals": [0.4, 1], "costs": Deadline(6)}, 1e-5),
        ({"p": [0.99, 0.9], "weights": [1, 100], "arrivals": [1, 0.8], "costs": Power(2)}, 1e-5),
    ],
)
def test_an_optimum_whose_tails_flatten_late(options, tol):
    best = aoi.optimal_policy(aoi.Network(**options), tol=tol)
    assert 0 <= best.cost_upper - best.cost_lower <= tol * best.cost_upper


@pytest.mark.slow
def test_six_poor_links_are_refused_after_a_glance(monkeypatch):
    claims = []
    monkeypatch.setattr("aoi_fast._engines.reachable.stages.claim_memory", claims.append)
    with pytest.raises(aoi.LimitError, match="should fit"):
        aoi.solve([0.94, 0.58, 0.76, 0.29, 0.28, 0.36])
    assert max(claims, default=0) < 2**27


def test_many_bursty_agents_are_refused_without_the_chain_of_all_links():
    """That chain would have 2^30 states."""
    network = aoi.Network([0.5] * 30, channels=2, bursts=aoi.Bursts(0.1, 0.2, 0.3, observed=True))
    with pytest.raises(aoi.LimitError, match="limit of 8 agents"):
        aoi.solve(network, "greedy")
    with pytest.raises(aoi.LimitError, match="limit of 8 agents"):
        aoi.optimal_policy(network)
