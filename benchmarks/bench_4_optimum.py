"""The optimal cost against general solvers of decision problems."""

from functools import partial

import pytest

import aoi_fast as aoi

from .peers import chain, optional

P = (0.9, 0.01)
CAPS = (72, 2200)  # the smallest that reach an error of 1e-9


def ours(p, tol=1e-9):
    return aoi.optimal_policy(p, tol=tol).cost_upper


SOLVERS = {
    "aoi_fast": lambda p, _: ours(p),
    "NumPy relative value iteration": lambda p, caps: chain.value_iteration(p, caps, 1e-9),
    "Storm": lambda p, caps: optional.storm(p, caps, "--lra:precision 1e-9", optimal=True),
    "mdpsolver, modified policy iteration": lambda p, caps: optional.mdpsolver(
        p, caps, "mpi", 1e-7
    ),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_optimum(measure, name):
    truth, solver = aoi.optimal_policy(P).cost_lower, SOLVERS[name]
    warm_up = partial(solver, (0.9, 0.5), (9, 9))
    measure(f"The optimum at {P}", name, partial(solver, P, CAPS), truth, warm_up=warm_up)


@pytest.mark.parametrize(
    ("p", "tol"),
    [
        ((0.9, 0.1), 1e-9),
        ((0.9, 0.001), 1e-9),
        ((0.9, 0.5, 0.3), 1e-9),
        ((0.9, 0.7, 0.5, 0.3), 1e-6),
        ((0.9, 0.8, 0.7, 0.6, 0.5), 1e-4),
    ],
    ids=str,
)
def test_other_optima(measure, p, tol):
    measure("Other optima", f"{p} to {tol:g}", partial(ours, p, tol))
