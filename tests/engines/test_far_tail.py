"""Tails that are shown to be negligible without a pass."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import RULES, links, weight_pairs

import aoi_fast as aoi
from aoi_fast._api.solution import engine_of
from aoi_fast._engines.questions import Tail
from aoi_fast._engines.two_agents.negligible import is_below
from aoi_fast._numerics.search import first_true

FAR = 10**7


@pytest.mark.slow
@given(links, st.sampled_from(RULES), weight_pairs, st.sampled_from([3, 30, 300]))
def test_a_tail_that_is_called_small_is(p, rule, weights, depth):
    solution = aoi.solve(p, rule, weights=weights)
    job = engine_of(solution).job
    for agent in (0, 1):
        age = first_true(lambda age, agent=agent: is_below(job, Tail(agent, age), depth), 1, FAR)
        assert age < FAR
        assert solution.log10_tail(agent, age) * math.log(10) < -depth


def test_underflow_with_a_link_that_is_too_weak_for_rows():
    solution = aoi.solve([0.9, 1e-12])
    assert solution.tail(0, 10**12) == solution.tail(1, 10**16) == solution.pmf((5000, 7)) == 0
    with pytest.raises(aoi.LimitError, match="would need"):
        solution.log10_tail(0, 10**6)
