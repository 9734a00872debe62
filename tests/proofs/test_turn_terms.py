"""The terms of the bound for oldest first on bursty links. Each test starts from a poor guess."""

from fractions import Fraction

import numpy as np
import pytest

import aoi_fast as aoi
from aoi_fast._engines.closed_forms import bursty_turns
from aoi_fast._engines.closed_forms.phases import bursty_link
from aoi_fast._model.network import agents_of
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

NUMBERS = IntervalArithmetic.with_bits(128)
OFF = Fraction(1, 100)  # by which a guess overrates the good state


def links_of(p, *bursts):
    return list(map(bursty_link, agents_of(aoi.Network(p, bursts=aoi.Bursts(*bursts)))))


@pytest.mark.parametrize("switch", ["0.001", "0.3", "0.999"])
def test_the_distance_is_sharp_for_a_link_that_never_fails(switch):
    """A cycle is then one slot, which takes 1 − λ of the error. Both states are off by it."""
    memory = 1 - 2 * Fraction(switch)
    changes = [NUMBERS.zero, NUMBERS.exactly(-OFF * (1 - memory))]
    bound = bursty_turns.distance_bound(links_of([1], 0.5, switch, switch), changes)
    expected = 2 * OFF * (1 - memory) / (1 - abs(memory))
    assert 2 * OFF <= expected <= bound <= expected * (1 + Fraction(1, 10**30))


def test_every_link_has_to_forget_and_each_doubles_a_mode():
    links = links_of([1, 1], 0.5, ["0.05", "0.005"], ["0.05", "0.005"])
    changes = [NUMBERS.zero] * 3 + [NUMBERS.one]
    assert bursty_turns.distance_bound(links, changes) == 4 * 10 * 100


def test_a_long_turn_magnifies_the_distance():
    """One link with p = 1 and p_bad = 0 succeeds in its good slots, which are 1 in 501."""
    links = links_of([1], 0, "0.5", "0.001")
    after_success = Fraction(1, 2) - Fraction(1, 501)
    cycle = bursty_turns.enclosed_cycle(links, np.array([1, after_success + OFF]), NUMBERS)
    low, high = ends(cycle.length)
    assert low <= 501 <= high
    assert abs((low + high) / 2 - 501) > 9  # where the distance alone is below 0.05


@pytest.mark.parametrize("bursts", [(0, 0.01, 0.02), (0.2, 0.99, 0.9), (1, 0.3, 0.001)])
def test_a_poor_guess_still_encloses_every_turn(bursts):
    links = links_of([0.9, 0.4, 0.7], *bursts)
    start = bursty_turns.settled_start(links, 128)
    truth = bursty_turns.enclosed_cycle(links, start, NUMBERS)
    start[1:] += np.array([1, -2, 3, 1, 0, -1, 2]) * OFF**3
    rough = bursty_turns.enclosed_cycle(links, start, NUMBERS)
    for narrow, wide in zip(np.ravel(truth.slots), np.ravel(rough.slots), strict=True):
        assert ends(wide)[0] < ends(narrow)[0] <= ends(narrow)[1] < ends(wide)[1]
