"""The kernels against the hardware's limits."""

import numpy as np
import pytest

import aoi_fast as aoi

from .peers import loops

WEAK = (0.9, 1e-4)  # not so weak that the solver jumps
WEAKER = (0.9, 1e-6)
WINDOW = (4000, 8000)


@pytest.mark.parametrize(
    "name", ["dependent multiply-adds", "the whole solve", "by segments", "Whittle's, by segments"]
)
def test_recursion(measure, name):
    rows = aoi.solve(WEAK).truncation
    jobs = {
        "dependent multiply-adds": lambda: loops.dependent_multiply_adds(rows, 0.5, 1.0),
        "the whole solve": lambda: aoi.solve(WEAK).mean(),
        "by segments": lambda: aoi.solve(WEAK, truncation=rows).mean(),
        "Whittle's, by segments": lambda: aoi.solve(WEAK, "whittle", truncation=rows).mean(),
    }
    measure(f"{rows:,} rows at {WEAK}", name, jobs[name])


@pytest.mark.parametrize(
    "name", ["dependent multiply-adds", "the mean", "a tail of 1e-240", "a tail of 1e-500"]
)
def test_weakest_whittle(measure, name):
    solution = aoi.solve(WEAKER, "whittle")
    rows = solution.truncation
    jobs = {
        "dependent multiply-adds": lambda: loops.dependent_multiply_adds(rows, 0.5, 1.0),
        "the mean": lambda: aoi.solve(WEAKER, "whittle").mean(),
        "a tail of 1e-240": lambda: solution.tail(1, 553_000_000),
        "a tail of 1e-500": lambda: solution.log10_tail(1, 1_151_000_000),
    }
    measure(f"Whittle at {WEAKER}, whose mean has {rows:.1e} rows", name, jobs[name])


@pytest.mark.parametrize("p", [None, (0.002, 0.001), (0.3, 0.15)], ids=str)
def test_fill(measure, p):
    group = "A 4000 × 8000 window"
    if p is None:
        measure(group, "np.full", lambda: np.full(WINDOW, 0.5))
    else:
        name = f"solve and grid at {p}" + (", through the subnormal range" if p[0] > 0.1 else "")
        measure(group, name, lambda: aoi.solve(p).grid(WINDOW))
