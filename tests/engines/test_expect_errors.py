"""A sum that has no value is caught by the error that either release raised for it."""

import numpy as np
import pytest

import aoi_fast as aoi

HAS_LONG_DOUBLES = np.finfo(np.longdouble).maxexp > 1024


@pytest.mark.slow
@pytest.mark.parametrize("caught", [aoi.UnstableError, aoi.LimitError])
@pytest.mark.parametrize(
    ("p", "options"),
    [
        ([0.6, 0.2], {}),
        ([0.6, 0.2], {"truncation": 2000}),
        ([0.2], {}),
        ([0.9, 0.9], {"policy": "round-robin"}),
    ],
)
def test_a_sum_that_overflows_is_both_errors(p, options, caught):
    with pytest.raises(caught):
        aoi.solve(p, **options).expect(lambda *ages: 1e3 ** ages[-1])


@pytest.mark.skipif(not HAS_LONG_DOUBLES, reason="the growth past an overflow cannot be seen")
@pytest.mark.parametrize("f", [lambda x, y: 2.0**y, lambda x, y: y * np.exp(y)])
def test_an_overflow_that_diverges_is_said_to(f):
    with pytest.raises(aoi.LimitError, match="diverges"):
        aoi.solve([0.6, 0.2]).expect(f)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: y**400,
        lambda x, y: y**1000,
        lambda x, y: 1e300 * y**9,
        lambda x, y: np.exp(np.minimum(y, 800)),
        lambda x, y: 1.5 ** np.minimum(y, 2000),
        lambda x, y: np.exp(40 * np.sqrt(y)),
    ],
)
def test_an_overflow_of_a_finite_sum_is_not_said_to_diverge(f):
    with pytest.raises(aoi.UnstableError, match="overflows") as refusal:
        aoi.solve([0.6, 0.2]).expect(f)
    assert isinstance(refusal.value, aoi.LimitError)
    assert "diverges" not in str(refusal.value)
