"""Stale machine code never runs, and a faulty cache costs only a recompilation."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import close

import aoi_fast as aoi

# A kernel with a helper in another file, which is quick to compile.
PROGRAM = """
import numpy as np, aoi_fast as aoi
from aoi_fast._base.jit import compiled, stop_deferring
from aoi_fast._numerics.elimination import total_of
stop_deferring()
with aoi.show_progress():
    print(compiled(total_of)(np.array([2.0, 3.0]), 1.0))
"""


def start(cache, program=PROGRAM, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", program], env=environment, **pipes)


def finish(process):
    """Return what it printed, and whether it compiled."""
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out.strip(), "compiling" in err


@pytest.mark.slow
def test_an_edit_to_a_helper_alone_takes_effect(tmp_path):
    package = tmp_path / "aoi_fast"
    shutil.copytree(
        Path(aoi.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    options = {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    assert finish(start(tmp_path / "cache", **options)) == ("6.0", True)
    helper = package / "_numerics" / "operations.py"
    before = helper.stat()
    helper.write_text(helper.read_text("utf-8").replace("a + b", "a - b"), "utf-8")
    os.utime(helper, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert finish(start(tmp_path / "cache", **options)) == ("-4.0", True)


@pytest.mark.slow
def test_contention_and_damage_cost_a_recompilation(tmp_path):
    assert [finish(job)[0] for job in [start(tmp_path), start(tmp_path)]] == ["6.0"] * 2
    (entry,) = (file for file in tmp_path.rglob("*") if file.is_file())
    whole = entry.read_bytes()
    for damaged in (b"", whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]):
        entry.write_bytes(damaged)
        assert finish(start(tmp_path)) == ("6.0", True)
    assert finish(start(tmp_path)) == ("6.0", False)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX limits")
def test_a_full_disk_costs_a_recompilation(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert finish(start(tmp_path, full + PROGRAM, PYTHONDONTWRITEBYTECODE="1")) == ("6.0", True)
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == []


ANSWERS = """[
    (s := aoi.solve([0.6, 0.2])).mean(), s.log10_tail(1, 5000), s.moment((0, 20)), s.tail(0, 9),
    *s.marginal(1, 3).tolist(), *s.grid((2, 3)).ravel().tolist(),
    aoi.solve([0.8, 0.5], aoi.SwitchingCurve([3, 4, 4, 5])).log10_tail(0, 400),
    aoi.optimal_policy([0.9, 0.8]).cost_lower,
    *(aoi.simulate(p, steps=2000, seed=1).mean() for p in ([0.9, 0.8], [0.9, 0.8, 0.7])),
    aoi.solve([0.99, 0.999, 0.9999], tol=1e-13).mean(), aoi.solve([1] * 8).mean(),
]"""


@pytest.mark.slow
def test_results_are_the_same_without_the_compiler(tmp_path):
    program = "import warnings, aoi_fast as aoi; warnings.simplefilter('error')"
    program += f"; print(list(map(float, {ANSWERS})))"
    printed, _ = finish(start(tmp_path, program, NUMBA_DISABLE_JIT="1"))
    assert eval(printed) == close(eval(ANSWERS), 1e-12)
