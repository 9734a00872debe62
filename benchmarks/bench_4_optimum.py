"""The optimal cost against general solvers of decision problems."""

from functools import partial

import pytest

import aoi_fast as aoi

from .peers import chain

P = (0.9, 0.01)
CAPS = (72, 2200)  # the smallest that reach an error of 1e-9


def ours(p, tol=1e-9):
    return aoi.optimal_policy(p, tol=tol).cost_upper


def storm():
    settings = pytest.importorskip("stormpy.environments", reason="stormpy 2 is not installed")
    from .peers.storm import long_run_average

    return long_run_average(P, CAPS, optimal=True, environment=settings.Environment())


def mdpsolver():
    pytest.importorskip("mdpsolver", reason="mdpsolver is not installed")
    from .peers.mdp import optimum

    return optimum(P, CAPS, "mpi", 1e-7)


SOLVERS = {
    "aoi_fast": partial(ours, P),
    "NumPy relative value iteration": partial(chain.value_iteration, P, CAPS, 1e-9),
    "the same, caps 80 × 2500": partial(chain.value_iteration, P, (80, 2500), 1e-9),
    "Storm": storm,
    "mdpsolver, modified policy iteration": mdpsolver,
}


@pytest.mark.parametrize("name", SOLVERS)
def test_optimum(measure, name):
    truth = aoi.optimal_policy(P).cost_lower
    measure(f"The optimum at {P}", name, SOLVERS[name], truth, warm_up=int)


@pytest.mark.parametrize(
    ("p", "tol"),
    [
        ((0.9, 0.1), 1e-9),
        ((0.9, 0.001), 1e-9),
        ((0.9, 0.5, 0.3), 1e-9),
        ((0.9, 0.7, 0.5, 0.3), 1e-6),
    ],
    ids=str,
)
def test_other_optima(measure, p, tol):
    measure("Other optima", f"{p} to {tol:g}", partial(ours, p, tol))
