from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import aoi_fast as aoi


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (0.1 + 0.2, "3/10"),
        (1 / 3, "1/3"),
        (np.arange(0.9, 1, 0.01)[5], "0.95"),
        (np.float32(0.6), "0.6"),
        (np.float32(1 / 3), "1/3"),
        (np.float32(0.123456), "0.123456"),
        (0.123456789012, "0.123456789012"),
        (0.7853981633974483, "0.7853981633974483"),
        (1.0000000000000002, "1"),
        (" 2/7 ", "2/7"),
        (Decimal("0.3000000000000000001"), "0.3000000000000000001"),
        (np.int64(1), "1"),
    ],
)
def test_numbers_mean_what_was_typed(given, meant):
    assert aoi.solve([given, 0.5]).p[0] == Fraction(meant)


def test_arrays_keep_their_own_precision():
    solution = aoi.solve(np.array([0.6, 0.2], np.float32), weights=np.array([1, 1]))
    assert solution.mean() == aoi.solve(["0.6", "0.2"]).mean()


@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        ([0, 0.5], {}, "above 0"),
        ([60, 0.5], {}, "write 0.6"),
        ([float("nan"), 0.5], {}, "nan"),
        (["abc", 0.5], {}, "abc"),
        (["1/0", 0.5], {}, "1/0"),
        (["1e999999999", 0.5], {}, "finite number"),
        ([None, 0.5], {}, "None"),
        ([True, 0.5], {}, "True"),
        (0.5, {}, "list"),
        ({0.5, 0.2}, {}, "list"),
        ([], {}, "empty"),
        ([0.5, 0.5], {"weights": [1]}, "1 weights for 2 agents"),
        ([0.5, 0.5], {"weights": [1, -1]}, "positive"),
        ([0.5, 0.5], {"tol": 0}, "tol"),
        ([0.5, 0.5], {"truncation": 2.5}, "whole number"),
        ([0.9, 0.1], {"truncation": 1}, "no state"),
        ([0.5, 0.5], {"memory": "lots"}, "8GiB"),
    ],
)
def test_bad_input(p, options, message):
    with pytest.raises(aoi.InputError, match=message):
        aoi.solve(p, **options)


@pytest.mark.parametrize(
    "ask",
    [
        lambda s: s.mean(2),
        lambda s: s.mean(-1),
        lambda s: s.moment((1,)),
        lambda s: s.pmf((0, 1)),
        lambda s: s.tail(0, -1),
        lambda s: s.quantile(0, 1),
        lambda s: s.expect(lambda x: x),
        lambda s: s.expect(lambda x, y: np.log(x - 2)),
    ],
)
def test_bad_questions(ask):
    with pytest.raises(aoi.InputError):
        ask(aoi.solve([0.6, 0.2]))


@pytest.mark.parametrize(
    "job",
    [
        lambda: aoi.solve([0.6, 0.2], truncation=10**13),
        lambda: aoi.solve([0.9, 1e-12], "whittle"),
        lambda: aoi.solve([0.9, 0.5], weights=[1e60, 1]),
        lambda: aoi.solve([1e-7, 1.1e-7]),
        lambda: aoi.solve([1e-4, 1.1e-4], memory="1MB"),
        lambda: aoi.solve([0.6, 0.2]).grid((10**6, 10**6)),
        lambda: aoi.solve([0.6, 0.2]).marginal(0, 10**12),
        lambda: aoi.solve([0.6, 0.2], aoi.SwitchingCurve([1, 4, 9])).log10_tail(1, 10**15),
    ],
)
def test_jobs_past_a_limit_say_what_they_need(job):
    with pytest.raises(aoi.LimitError, match="would need"):
        job()
