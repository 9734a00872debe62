"""Each term of Theorem 6 has a test here that fails without it."""

import itertools
from fractions import Fraction

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import RULES, reference_mean

import aoi_fast as aoi
from aoi_fast._engines.box import geometry, supersolution
from aoi_fast._engines.box.enclosure import Enclosure
from aoi_fast._engines.box.rewards import Total, cycle_times
from aoi_fast._engines.box.sizing import Budget, drift_of
from aoi_fast._engines.box.supersolution import Potential, Supersolution
from aoi_fast._engines.box.switches import find_switches
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.questions import Moment, Share
from aoi_fast._model.policies.named import NamedPolicy, named_rule
from aoi_fast._numerics import pairs
from aoi_fast._numerics.arithmetic import FLOAT, Arithmetic

pytestmark = pytest.mark.usefixtures("without_closed_forms")

SUM = Total((Fraction(1),) * 3)


def job_of(p, rule="maxweight", weights=None):
    network = aoi.Network(p, weights=weights)
    policy = NamedPolicy(rule, named_rule(rule, network)) if isinstance(rule, str) else rule
    return Job(network, policy, None, None, 2**30)


def guess_on(job, caps, summand=SUM, sign=1):
    box = geometry.RuledBox(job, caps)
    return box, Supersolution(Potential(box, drift_of(job, caps)), cycle_times(box), summand, sign)


def successors(job, ages):
    served, older = job.policy.decide(ages), [age + 1 for age in ages]
    p = job.network.p[served]
    return [(p, (*older[:served], 1, *older[served + 1 :])), (1 - p, tuple(older))]


@pytest.mark.parametrize("cap", [12, 16, 24])
def test_a_small_box_still_encloses_the_mean(cap):
    """This fails without the wall, whose share is all of the width here."""
    job, caps = job_of([0.5] * 3), [cap] * 3
    enclosure = Enclosure(job, caps, drift_of(job, caps), Budget(FLOAT, 8, 1))
    # A cycle of equal links is negative binomial, which gives these means.
    for summand, truth in [
        (SUM, 12),
        (Moment((2, 0, 0)), Fraction(68, 3)),
        (Share(1), Fraction(1, 3)),
    ]:
        low, high = enclosure.ends(summand, 1e-9)
        assert low < truth < high < 100 * truth


@pytest.mark.parametrize("rule", [*RULES, "table"])
def test_the_wall_drifts_down_outside(rule):
    p, weights, caps = ["0.9", "0.5", "0.7"], [3, 1, 2], [7, 17, 9]
    if rule == "table":
        rule = aoi.DecisionTable(oracle.rule_table("whittle", p, weights, (9, 16, 11)))
    job = job_of(p, rule, weights)
    drift = drift_of(job, caps)
    potential = Potential(geometry.RuledBox(job, caps), drift)

    def phi(ages):
        return sum(
            min(a, least) / (q * least)
            for a, least, q in zip(ages, drift.ages, job.network.p, strict=True)
        )

    for ages in itertools.product(*([*range(1, cap + 4), 90] for cap in caps)):
        if any(np.greater(ages, caps)):
            ahead = sum(chance * phi(state) for chance, state in successors(job, ages))
            assert ahead - phi(ages) <= -potential.calm
    # G = E g(caps + 1 + N), for a geometric N with the mean τ − 1
    stay = 1 - (1 - drift.load) / sum(1 / float(q) for q in job.network.p)
    waits = np.arange(5000)
    chances, (a, b, c) = (1 - stay) * stay**waits, np.add.outer(caps, 1.0 + waits)
    assert potential.largest_reward(SUM) >= chances @ (a + b + c)
    assert potential.largest_reward(Moment((3, 0, 2))) >= chances @ (a**3 * c**2)


class Coarse(Arithmetic):
    """The kernels' own source on 24 bits."""

    dtype, zero, rounding = np.float32, np.float32(0), 2.0**-24

    def code(self, function):
        return function

    def ratio(self, top, bottom):
        return np.float32(top / bottom)


@pytest.mark.parametrize("size", [1e2, 1e6])
def test_no_stored_value_is_below_its_exact_step(size):
    """This fails without the lift by ROUNDINGS_PER_VALUE, or with a wall that is not raised."""
    job, caps = job_of(["0.93", "0.71", "0.57"]), [6, 8, 10]
    box, guess = guess_on(job, caps, Moment((0, 0, 0)))
    guess.add(size * np.random.default_rng(0).normal(size=len(guess.values)))
    guess.use(Coarse())
    guess.scale, guess.mean = size, Fraction(1)  # so the rewards are exactly 0
    guess.verify(np.zeros(len(guess.values)))
    first = {box.first_ages(at): at for at in np.flatnonzero(box.possible).tolist()}
    least, known = drift_of(job, caps).ages, {}

    def lowered(stored):
        return Fraction(float(stored)) - Fraction(5.5 * Coarse.rounding * abs(float(stored)))

    def ahead(ages):
        return sum(chance * value(state) for chance, state in successors(job, ages))

    def value(ages):
        if any(np.greater(ages, caps)):
            pairs = zip(ages, least, job.network.p, strict=True)
            return Fraction(size) * sum(min(a, limit) / (q * limit) for a, limit, q in pairs)
        if ages not in known:
            known[ages] = lowered(guess.values[first[ages]]) if ages in first else ahead(ages)
        return known[ages]

    assert all(ahead(ages) <= lowered(guess._image[at]) for ages, at in first.items())


def test_a_wall_that_is_too_low_proves_nothing():
    job, caps = job_of([0.5] * 3), [20] * 3
    box, guess = guess_on(job, caps)
    source, scale = np.zeros(len(box.possible)), guess.scale
    guess.mean = Fraction(40)
    assert guess.verify(source).bound >= 12
    guess.scale = 0.99 * scale  # below the rewards outside
    assert guess.verify(source).bound is None
    guess.scale = scale
    guess.values[box.possible.argmax()] = 100 * scale  # below a value on the first slice
    assert guess.verify(source).bound is None
    box, guess = guess_on(job, caps, sign=-1)
    guess.mean = Fraction(-scale) * 2  # below the mean
    assert guess.verify(source).bound is None


def test_the_roots_of_later_slices_are_checked_against_the_wall():
    box, guess = guess_on(job_of([0.5] * 3), [20] * 3)
    potential, rewards = guess._potential, guess._rewards.less(Fraction(0))
    first, out = np.zeros((2, len(box.possible)))
    assert guess.backward(first, out, rewards, potential.wall(guess.scale, FLOAT.rounding))
    assert not guess.backward(first, out, rewards, potential.wall(1.0, FLOAT.rounding))


def test_the_residual_and_the_rewards_rounding_enter_the_bound(monkeypatch):
    job, caps = job_of([0.9, 0.5, 0.2]), [25, 45, 110]
    box, guess = guess_on(job, caps)
    source = np.zeros(len(box.possible))
    guess.mean = Fraction(16)  # too low, so that only the residual lifts the bound
    assert guess.verify(source).bound > reference_mean([0.9, 0.5, 0.2])
    monkeypatch.setattr(supersolution, "_compare", lambda *_: (0.0, 0.0, 0.0, 0.0))
    guess.use(Coarse())
    guess.backward = lambda *_: True
    assert guess.verify(source).bound >= 16 * (1 + 2 * 10 * Coarse.rounding)


def test_the_gains_of_offsets_are_bounded_from_above():
    """This fails without the margin for the rounding of the chances to switch."""
    job, caps = job_of(["0.9", "0.7", "0.8"]), [9, 12, 10]
    box, guess = guess_on(job, caps)
    switches = find_switches(box)
    guess.shift([Fraction(-(10**40), 7 + k) for k in range(len(switches.anchors))], switches)
    first = {box.first_ages(at): at for at in np.flatnonzero(box.possible).tolist()}
    offsets, known = [*guess.offsets, 0], {}

    def ahead(ages):
        return sum(chance * offset(state) for chance, state in successors(job, ages))

    def offset(ages):
        if ages not in known and not any(np.greater(ages, caps)):
            known[ages] = offsets[switches.own[first[ages]]] if ages in first else ahead(ages)
        return known.get(ages, 0)

    gains = guess._offset_gains()
    assert max(guess.offsets) == 0 > min(guess.offsets)
    assert all(ahead(ages) - offset(ages) <= Fraction(gains[at]) for ages, at in first.items())


def test_orders_that_never_meet_in_the_box_are_enclosed_tightly():
    """This fails if a correction's offsets have to be moved afterward to be at most 0."""
    p, weights, caps = ["0.82", "0.8199", "0.8198", "0.81999"], [2, 6, 2, 2], [33, 27, 33, 33]
    job, total = job_of(p, "quadratic", weights), Total(tuple(Fraction(w, 6) for w in weights))
    low, high = Enclosure(job, caps, drift_of(job, caps), Budget(FLOAT, 8, 1)).ends(total, 1e-7)
    # Release 0.1.0 iterates within the order of the start, and finds 34.85128837.
    assert low < 34.85128837 / 6 < high < low * (1 + 1e-6)


@given(*[st.fractions(-10, 10, max_denominator=10**40)] * 2)
def test_pairs_round_within_their_bound(first, second):
    a, b = (supersolution.PAIR.ratio(*value.as_integer_ratio()) for value in (first, second))
    x, y, total, product = (
        sum(map(Fraction, pair)) for pair in (a, b, pairs.pair_add(a, b), pairs.pair_mul(a, b))
    )
    assert abs(total - (x + y)) <= pairs.PAIR_ROUNDING * (abs(x) + abs(y))
    assert abs(product - x * y) <= pairs.PAIR_ROUNDING * abs(x * y)
