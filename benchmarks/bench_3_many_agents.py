"""Three to six agents under MaxWeight."""

from functools import cache, partial

import pytest

import aoi_fast as aoi

from .peers import chain

THREE, FOUR = (0.9, 0.5, 0.2), (0.9, 0.7, 0.5, 0.3)
TOLS = {
    THREE: 1e-10,
    FOUR: 1e-9,
    (0.9, 0.8, 0.7, 0.6, 0.5): 1e-6,
    (0.9, 0.8, 0.7, 0.6, 0.5, 0.4): 1e-4,
}
CAPS = {THREE: (28, 50, 125), FOUR: (26, 33, 46, 77)}  # the smallest that reach those tolerances


def ours(p, tol):
    return aoi.solve(p, tol=tol).mean()


@cache
def truth(p):
    return ours(p, TOLS[p] / 100)


@pytest.mark.parametrize(
    ("p", "caps"),
    [(p, c) for p in CAPS for c in (None, CAPS[p], (max(CAPS[p]),) * len(p))],
    ids=str,
)
def test_against_power_iteration(measure, p, caps):
    name, job = "aoi_fast", partial(ours, p, TOLS[p])
    if caps is not None:
        name = f"SciPy power iteration, caps {' × '.join(map(str, caps))}"
        job = partial(chain.power_iteration, p, caps, 10 * TOLS[p])
    measure(f"The mean at {p} to {TOLS[p]}", name, job, truth(p), warm_up=int)


@pytest.mark.parametrize(
    ("p", "tol"), [(FOUR, 1e-3), (FOUR, 1e-6), (FOUR, 1e-12), *list(TOLS.items())[2:]], ids=str
)
def test_growth_with_agents(measure, p, tol):
    job, warm_up = partial(ours, p, tol), partial(ours, THREE, 1e-3)
    measure("Growth with agents and tolerance", f"{p} to {tol:g}", job, warm_up=warm_up)
