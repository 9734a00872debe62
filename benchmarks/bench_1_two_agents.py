"""The two-agent mean against its peers. Each call builds its model and reuses nothing."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import pytest

import aoi_fast as aoi

from .peers import bare, chain, loops, optional
from .truths import maxweight_mean

# The smallest caps, and the loosest stopping rule, that reach an error of 1e-12.
CAPS = {(0.9, 0.1): (32, 286), (0.9, 0.01): (34, 3037)}
DENSE_CAPS = {(0.9, 0.1): (36, 322), (0.9, 0.01): (38, 3380)}  # it drops what others cap
STOP = 1e-10
HAS_GMPY = find_spec("gmpy2") is not None
FULL_ACCURACY_CAPS = {(0.9, 0.1): (45, 350), (0.9, 0.01): (50, 3600)}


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
    solver, truth = SOLVERS[name], bare.in_mpmath(20, round(p[0] / p[1]))
    measure(
        f"The mean at {p}", name, partial(solver, p), truth, warm_up=partial(solver, (0.9, 0.1))
    )


@pytest.mark.parametrize("q", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-9, 1e-12])
def test_growth_with_rows(measure, q):
    name = f"(0.9, {q:g}), {aoi.solve([0.9, q]).truncation:.1e} rows"
    truth = maxweight_mean((0.9, q))
    measure(
        "Growth with the rows", name, partial(SOLVERS["aoi_fast"], (0.9, q)), truth and float(truth)
    )


@pytest.mark.parametrize("name", ["certify", "a bare loop in mpmath", "a bare loop in Arb"])
@pytest.mark.parametrize("digits", [100, 1000, 10_000] if HAS_GMPY else [100, 1000])
def test_digits(measure, digits, name):
    def job(digits=digits):
        if name == "certify":
            return float(aoi.certify(aoi.solve([0.9, 0.1]), digits).mean().mid)
        return (bare.in_arb if "Arb" in name else bare.in_mpmath)(digits)

    group = f"{digits:,} digits at (0.9, 0.1){', with gmpy2' if HAS_GMPY else ''}"
    measure(group, name, job, warm_up=partial(job, 3))
