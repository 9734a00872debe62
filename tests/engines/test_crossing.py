"""Near-ties and exact ties of indices beyond int64, against exact fractions."""

import random
from bisect import bisect_left, bisect_right
from fractions import Fraction

import numpy as np
import pytest

import aoi_fast as aoi
from aoi_fast._base.jit import compiled, stop_deferring
from aoi_fast._engines.two_agents import batch_means
from aoi_fast._engines.two_agents.bands import quick
from aoi_fast._engines.two_agents.bands.crossing import OPEN, crossing, curve_of
from aoi_fast._model.policies.named import NamedRule

INDICES = {
    "maxweight": lambda p, a: p * a,
    "greedy": lambda p, a: a,
    "quadratic": lambda p, a: p * a * (a + 2),
    "whittle": lambda p, a: a * (p * (a - 1) + 2),
    "sqrt": lambda p, a: p * a * a,
}
ONES = Fraction(1), Fraction(1)


def first_served(name, links, weights, slow, x):
    """Return the first age above x at which the slow agent is served, by bisection."""
    level = weights[1 - slow] * INDICES[name](links[1 - slow], x)
    search = bisect_right if slow else bisect_left  # the first agent wins ties
    ages = range(1000 * x)
    return search(ages, level, x + 1, key=lambda y: weights[slow] * INDICES[name](links[slow], y))


def tied_network(name, digits, nudge, generator):
    """Return links and weights whose indices tie at some ages (x, y), but for a relative nudge."""
    p = Fraction(generator.randrange(10**digits // 2, 10**digits), 10**digits)
    x = generator.randint(1, 4)
    y = x + generator.randint(2, 6)
    if name in ("greedy", "whittle"):  # whose ties need weights
        weight = INDICES[name](p / 2, y) / Fraction(INDICES[name](p, x))
        return (p, p / 2), (weight * (1 + nudge), ONES[1]), x
    q = Fraction(INDICES[name](p, x), INDICES[name](1, y))
    return (p, q * (1 + nudge)), ONES, x


def tied_networks(name):
    generator = random.Random(name)
    for digits in (3, 17, 40):
        for size in (0, Fraction(1, 10**17), Fraction(1, 10**25), Fraction(1, 10**40)):
            for sign in (1, -1):
                links, weights, x = tied_network(name, digits, sign * size, generator)
                yield links, weights, x
                yield links[::-1], weights[::-1], x


def means(solution):
    return solution.mean(), solution.error_bound, solution.mean(0), solution.mean(1)


@pytest.mark.parametrize("name", INDICES)
def test_a_crossing_is_exact_or_open_in_python_and_in_machine_code(name):
    outcomes = set()
    for links, weights, tied_x in tied_networks(name):
        rule = NamedRule(name, links, weights)
        slow = rule.gentle_agent()
        curve = curve_of(rule, slow)
        if curve is None:
            continue
        for x in range(1, 9):
            found = crossing(curve, x, x + 1)
            assert found == compiled(crossing)(curve, x, x + 1)
            assert found in (OPEN, first_served(name, links, weights, slow, x))
            if x == tied_x:
                outcomes.add(found == OPEN)
    assert outcomes == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("name", INDICES)
def test_ties_give_the_means_of_the_curve_that_fractions_count(name, monkeypatch):
    """The same pass is made again, with each run's end from the oracle."""
    stop_deferring()
    for links, weights, _ in list(tied_networks(name))[::5]:
        found = means(aoi.solve(links, name, weights=weights))
        (row,) = aoi.sweep([links], name, weights=weights)
        assert (row["mean"], row["error_bound"], row["mean1"], row["mean2"]) == found

        def counted(curve, x, _least, links=links, weights=weights):
            return first_served(name, links, weights, curve[-1], x)

        with monkeypatch.context() as patch:
            patch.setattr(quick, "compiled", lambda function: function)
            patch.setattr(quick, "crossing", counted)
            assert means(aoi.solve(links, name, weights=weights)) == found


@pytest.mark.parametrize("digits", [17, 40])
def test_the_last_digit_decides_a_tie(digits):
    q = Fraction(10**digits // 7, 10**digits)
    step = Fraction(1, 10**digits)
    below, tied, above = (aoi.solve([3 * q + k * step, q]).mean(1) for k in (-1, 0, 1))
    assert tied == pytest.approx(above, rel=1e-13)  # the first agent wins ties
    assert below < 0.99 * tied


@pytest.mark.parametrize("name", INDICES)
@pytest.mark.parametrize("weights", [ONES, (Fraction(3), Fraction("0.7071067811865476"))])
def test_links_with_17_digits_are_solved_in_bulk(name, weights):
    axis = np.linspace(0.01, 0.99, 300)[5::23]
    points = aoi.sweep_points(axis, axis)
    found = batch_means(name, points, [weights] * len(points), None, 1 << 30)
    for place, *cells in zip(*found, strict=True):
        inputs = map(float, points[place] + weights)
        assert cells == [*inputs, *means(aoi.solve(points[place], name, weights=weights))]

    def is_due(links):
        """The curve is gentle, and its first flat run is no longer than 1/q."""
        slow = NamedRule(name, links, weights).gentle_agent()
        return slow is not None and first_served(name, links, weights, slow, 1) <= 1 / links[slow]

    due = {place for place, links in enumerate(points) if is_due(links)}
    assert len(due & set(found.places)) >= 0.95 * len(due) > 20


def test_a_long_first_run_with_17_digits_keeps_the_tighter_bound_of_the_rows():
    links, weights = [0.4096165682720776, 0.9937600767423375], [0.01562788168962736, 1]
    bound = aoi.solve(links, weights=weights).error_bound
    rounded = aoi.solve(np.round(links, 4), weights=np.round(weights, 4))
    assert bound == aoi.sweep([links], weights=weights)[0]["error_bound"]
    assert bound < 1e-13 < rounded.error_bound
