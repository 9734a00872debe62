"""Sweeps, and what it costs to start."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pytest

import aoi_fast as aoi

from .peers import loops

HEAVY = aoi.sweep_points("0.5:0.85:0.05", 2e-6)
SOLVE = ["-m", "aoi_fast", "solve", "0.6", "0.2"]
STARTS = {
    "Numba, running one cached function": ["-c", "from benchmarks.peers.cached import one; one()"],
    "`import numba`": ["-c", "import numba"],
    "`import aoi_fast`": ["-c", "import aoi_fast"],
    "`aoi-fast --help`": ["-m", "aoi_fast", "--help"],
    "`aoi-fast solve 0.6 0.2`, warm": SOLVE,
    "the same, with no kernels on disk": SOLVE,
    "`aoi-fast solve 0.9 1e-6`, warm": [*SOLVE[:3], "0.9", "1e-6"],
}


@pytest.mark.parametrize(
    ("name", "axis", "policies"),
    [
        ("99 × 99, MaxWeight", "0.01:0.99:0.01", ["maxweight"]),
        ("9 × 9, MaxWeight and optimal", "0.1:0.9:0.1", ["maxweight", "optimal"]),
    ],
)
def test_grids(measure, name, axis, policies):
    measure("Sweeps", name, lambda: aoi.sweep(aoi.sweep_points(axis, axis), policies))


@pytest.mark.parametrize("name", ["a bare compiled loop", "sweep", "sweep to a file"])
def test_a_million_points(measure, name, tmp_path):
    """The loop has one thread, and gives an array of totals with no bounds."""
    file = tmp_path / "rows.csv"

    def job(step):
        if "loop" in name:
            return loops.maxweight_grid(np.arange(1, 1000, step), np.empty(10**6))
        axis = f"0.001:0.999:{step}e-3"
        file.unlink(missing_ok=True)
        return aoi.sweep(aoi.sweep_points(axis, axis), out=file if "file" in name else None)

    group = "A sweep of 999 × 999 points under MaxWeight"
    measure(group, name, partial(job, 1), warm_up=partial(job, 499))


@pytest.mark.parametrize("name", ["rounded to three decimals", "with 17 digits"])
def test_an_axis_of_floats(measure, name):
    axis = np.linspace(0.01, 0.99, 300)
    axis = axis.round(3) if "rounded" in name else axis
    group = "A sweep of 300 × 300 points from `np.linspace`"
    measure(group, name, lambda: aoi.sweep(aoi.sweep_points(axis, axis)))


@pytest.mark.parametrize("name", ["sweep", "a loop over simulate"])
def test_the_number_of_agents(measure, name):
    points = aoi.sweep_points(0.9, 0.4, weights=[1, 2], agents="2:30")
    policies = ["maxweight", "greedy", "quadratic", "whittle"]

    def job(points):
        if name == "sweep":
            return aoi.sweep(points, policies, simulate=True, steps=10**6)
        return [aoi.simulate(point, rule, steps=10**6) for point in points for rule in policies]

    group = "2 to 30 agents under four rules, with 1e6 steps"
    measure(group, name, partial(job, points), warm_up=partial(job, points[:6]))


@pytest.mark.parametrize(("jobs", "count"), [(2, 8), (1, 8), (2, 2)])
def test_heavy_points(measure, jobs, count):
    job = partial(aoi.sweep, HEAVY[:count], ["whittle"], jobs=jobs)
    name = f"{count} points, {jobs} thread{'s' * (jobs > 1)}"
    measure(
        "A sweep of heavy points: Whittle, q = 2e-6",
        name,
        job,
        warm_up=partial(aoi.solve, [0.5, 0.5]),
    )


@pytest.mark.parametrize("name", STARTS)
def test_start(measure, name):
    def job():
        with tempfile.TemporaryDirectory() as empty:
            cache = {"NUMBA_CACHE_DIR": empty} if "no kernels" in name else {}
            command = [sys.executable, *STARTS[name]]
            # An installer leaves bytecode, so the warm-up may write it too.
            cache["PYTHONDONTWRITEBYTECODE"] = ""
            subprocess.run(command, env=os.environ | cache, check=True, capture_output=True)

    measure("Starting a new process", name, job, in_process=False)
