"""Tables that are not causal, `max_age` and functions, beside SciPy on the same chain."""

from functools import partial

import numpy as np
import pytest

import aoi_fast as aoi

from .peers import tables

# The links, the table's size along each axis, and whether the ages stop there
JOBS = {
    "A 50 × 50 table that is not causal": ((0.6, 0.2), 50, False),
    "Three agents with max_age=30": ((0.9, 0.5, 0.2), 30, True),
}
METHODS = "power iteration", "sparse LU", "Arnoldi"


def noisy_maxweight(p, ages):
    """Serve the next agent in about a fifth of the states, as a table that was learned might."""
    best = (ages * p).argmax(axis=-1)
    is_noisy = (ages**2 @ (3, 5, 7)[: len(p)] + ages.prod(axis=-1)) % 5 == 1
    return np.where(is_noisy & (ages.max(axis=-1) < 25), (best + 1) % len(p), best)


@pytest.mark.parametrize("name", ["aoi_fast", *METHODS, "vectorized", "one state at a time"])
@pytest.mark.parametrize("group", JOBS)
def test_any_policy(measure, group, name):
    p, size, ages_stop = JOBS[group]
    function = partial(noisy_maxweight, p)
    table = function(np.moveaxis(np.indices([size] * len(p)), 0, -1) + 1)

    def solved(policy):
        return aoi.solve(aoi.Network(p, max_age=size if ages_stop else None), policy()).mean()

    job = partial(solved, lambda: aoi.DecisionTable(table))
    truth = job()
    if name in METHODS:
        job = partial(tables.mean, p, table, name, ages_stop=ages_stop)
        name = f"SciPy, {name}"
    elif name != "aoi_fast":
        if not ages_stop:
            pytest.skip("a function does not stop at the table's edge")
        job = partial(solved, lambda: aoi.FunctionPolicy(function, vectorized=name == "vectorized"))
        measure(group, f"aoi_fast with a function, {name}", job, truth)
        return
    measure(group, name, job, truth)
