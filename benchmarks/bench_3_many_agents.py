"""Three to seven agents, each with its proved bound."""

from functools import partial

import pytest

import aoi_fast as aoi

from .peers import chain, optional
from .truths import maxweight_mean

THREE, FOUR = (0.9, 0.5, 0.2), (0.9, 0.7, 0.5, 0.3)
FIVE, SIX = (0.9, 0.8, 0.7, 0.6, 0.5), (0.9, 0.8, 0.7, 0.6, 0.5, 0.4)
SEVEN = (0.95, 0.9, 0.85, 0.8, 0.75, 0.7, 0.65)
TOLS = {THREE: 1e-10, FOUR: 1e-9}
CAPS = {THREE: (28, 50, 125), FOUR: (26, 33, 46, 77)}  # the smallest that reach those tolerances
SOLVERS = {
    "aoi_fast": lambda p, _, tol: aoi.solve(p, tol=tol).mean(),
    "SciPy power iteration": lambda p, caps, tol: chain.power_iteration(p, caps, 10 * tol),
    "Storm": lambda p, caps, tol: optional.storm(p, caps, f"--precision {tol / 100}"),
}


def warm_up():
    for tol in (1e-3, 1e-6, 1e-12):  # which between them use every number type
        aoi.solve(FIVE if tol >= 1e-6 else THREE, tol=tol)


@pytest.mark.parametrize(("p", "name"), [(p, name) for p in CAPS for name in SOLVERS], ids=str)
def test_against_peers(measure, p, name):
    job, small = (partial(SOLVERS[name], *a, TOLS[p]) for a in [(p, CAPS[p]), (THREE, (5, 6, 7))])
    measure(f"The mean at {p} to {TOLS[p]}", name, job, maxweight_mean(p), warm_up=small)


@pytest.mark.parametrize(
    ("p", "rule", "tol"),
    [
        (FIVE, "maxweight", 1e-6),
        (SIX, "maxweight", 1e-4),
        (SEVEN, "whittle", 1e-2),
        ((0.05, 0.04, 0.02), "maxweight", 1e-9),
    ],
    ids=str,
)
def test_large_boxes(measure, p, rule, tol):
    def job():
        return aoi.solve(p, rule, tol=tol).mean()

    measure("Large boxes", f"{p} to {tol:g}", job, maxweight_mean(p), warm_up=warm_up)


@pytest.mark.parametrize(("p", "digits"), [(THREE, 20), (FOUR, 12), (FIVE, 8), (SIX, 3)], ids=str)
def test_certificates(measure, p, digits):
    job = partial(aoi.certify, aoi.solve(p, tol=0.1), digits)
    measure("Certifying more agents", f"{p} to {digits} digits", job, warm_up=warm_up)
