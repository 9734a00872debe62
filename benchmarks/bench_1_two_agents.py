"""The two-agent mean against its peers. Each call builds its model and reuses nothing."""

from functools import cache, partial

import numpy as np
import pytest

import aoi_fast as aoi

from .peers import chain, loops, optional

# The smallest caps, and the loosest stopping rule, that reach an error of 1e-12.
CAPS = {(0.9, 0.1): (32, 286), (0.9, 0.01): (34, 3037)}
DENSE_CAPS = {(0.9, 0.1): (36, 322), (0.9, 0.01): (38, 3380)}  # it drops what others cap
STOP = 1e-10
FULL_ACCURACY_CAPS = {(0.9, 0.1): (45, 350), (0.9, 0.01): (50, 3600)}


@cache
def truth(p):
    return float(aoi.certify(aoi.solve(p), 17).mean().mid)


SOLVERS = {
    "aoi_fast": lambda p: aoi.solve(p).mean(),
    "Algorithm 1, dense, Numba": lambda p: loops.compiled_dense_recursion(*p, *DENSE_CAPS[p]),
    "Algorithm 1, dense, NumPy": lambda p: loops.dense_recursion(*p, *DENSE_CAPS[p]),
    "SciPy power iteration": lambda p: chain.power_iteration(p, CAPS[p], STOP),
    "SciPy sparse LU, best ordering": lambda p: chain.sparse_lu(p, CAPS[p], tuned=True),
    "SciPy sparse LU, defaults, wide caps": lambda p: chain.sparse_lu(
        p, FULL_ACCURACY_CAPS[p], tuned=False
    ),
    "Storm": lambda p: optional.storm(p, CAPS[p], "--precision 1e-14"),
    "Monte Carlo, Numba, 1e7 steps": lambda p: loops.monte_carlo(
        *p, 10**7, np.random.default_rng(0)
    ),
}


@pytest.mark.parametrize(("p", "name"), [(p, name) for p in CAPS for name in SOLVERS], ids=str)
def test_mean(measure, p, name):
    solver = SOLVERS[name]
    measure(
        f"The mean at {p}", name, partial(solver, p), truth(p), warm_up=partial(solver, (0.9, 0.1))
    )


@pytest.mark.parametrize("q", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7])
def test_growth_with_rows(measure, q):
    name = f"(0.9, {q:g}), {aoi.solve([0.9, q]).truncation:.1e} rows"
    measure("Growth with the rows", name, lambda: aoi.solve([0.9, q]).mean(), warm_up=int)


@pytest.mark.parametrize("digits", [10, 30, 100, 300, 1000])
def test_growth_with_digits(measure, digits):
    def certified(digits=digits):
        return aoi.certify(aoi.solve([0.9, 0.1]), digits).mean()

    measure(
        "Certifying the mean at (0.9, 0.1)",
        f"{digits} digits",
        certified,
        warm_up=lambda: certified(3),
    )
