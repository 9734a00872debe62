"""Each engine repeats the answers of a release, within their errors, and proves what it proved."""

import json
import math
from fractions import Fraction

import pytest
from support import STORED, close

from .cases import answers_to

RECORDS = json.loads((STORED / "answers-release-2.json").read_text())
FORECAST_ERROR = 1e-9  # what the dropped mass of 1e-12 can do to a cost or a tail


def records(call):
    own = [record for record in RECORDS if record["case"]["call"] == call]
    names = [
        f"{k}-{len(r['case']['network']['p'])}-{r['case']['policy']}" for k, r in enumerate(own)
    ]
    return pytest.mark.parametrize(
        ("case", "old"), [(record["case"], record["answers"]) for record in own], ids=names
    )


def overlap(first, second):
    (low, high), (other_low, other_high) = (map(Fraction, ends) for ends in (first, second))
    return max(low, other_low) <= min(high, other_high)


def width(ends):
    return ends[1] - ends[0]


@pytest.mark.slow
@records("solve")
def test_solutions(case, old):
    new = answers_to(case)
    assert new["is proved"] >= old["is proved"]
    default_tol = {1: 1e-10, 2: 1e-10, 3: 1e-11, 4: 1e-10}.get(len(case["network"]["p"]), 1e-2)
    assert new["error"] <= max(1.5 * old["error"], case.get("tol", default_tol))
    # With a truncation, the error is to the untruncated chain, and both have the same chain.
    error = 1e-10 if "truncation" in case else old["error"] + new["error"]
    assert new["total"] == close(old["total"], error)
    assert new["mean"] == close(old["mean"], 30 * error)
    for question in ("share", "peak age", "variance", "tail"):
        assert new[question] == close(old[question], min(math.sqrt(error), 1e4 * error + 1e-13))
    if "cost" in old:
        assert new["cost"] == close(old["cost"], old["cost error"] + new["cost error"])


@records("certify")
def test_certificates(case, old):
    new = answers_to(case)
    assert [question for question in old if not overlap(new[question], old[question])] == []


@pytest.mark.slow
@records("optimal")
def test_optima(case, old):
    new = answers_to(case)
    assert new["is proved"] >= old["is proved"]
    assert overlap(new["bracket"], old["bracket"])
    tol = case.get("tol", 1e-9 if len(case["network"]["p"]) < 4 else 1e-6)
    assert width(new["bracket"]) <= max(width(old["bracket"]), tol * old["bracket"][1])


@records("forecast")
def test_forecasts(case, old):
    assert answers_to(case) == pytest.approx(old, rel=FORECAST_ERROR, abs=1e-11)


@records("simulate")
def test_simulations(case, old):
    new = answers_to(case)
    assert overlap(new["total"], old["total"])
    assert width(new["total"]) <= 2 * width(old["total"])
