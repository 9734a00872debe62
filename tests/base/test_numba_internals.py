"""If one of Numba's private names is gone, the kernels still run. So do proofs without gmpy2."""

import os
import subprocess
import sys

import pytest
from support import close

MEAN = 10.408828421698824
# Each runs once Numba has loaded, which takes some of these names itself.
REMOVALS = {
    "options": """
from numba.core import cpu
for name in ("_nrt", "forceinline"):
    for owner in cpu.CPUTargetOptions.__mro__:
        if name in vars(owner):
            delattr(owner, name)
""",
    "saving and loading": """
from numba.core import codegen, compiler
del compiler.CompileResult._reduce, compiler.CompileResult._rebuild
del codegen.CPUCodegen.magic_tuple
""",
    "modules": """
import sys
for name in ("serialize", "event"):
    setattr(numba.core, name, type(sys)(name))
    sys.modules[f"numba.core.{name}"] = getattr(numba.core, name)
""",
    "the hook": """
import inspect, textwrap
from numba.core import dispatcher
for name in ("__init__", "compile"):
    source = textwrap.dedent(inspect.getsource(getattr(dispatcher.Dispatcher, name)))
    names = {}
    source = source.replace("self._cache.", "self._c.").replace("self._cache =", "self._c =")
    exec(source, vars(dispatcher), names)
    setattr(dispatcher.Dispatcher, name, names[name])
""",
}
KERNEL = """
import numpy as np
from aoi_fast._base.jit import compiled, stop_deferring
from aoi_fast._numerics.elimination import total_of
stop_deferring()
print(compiled(total_of)(np.array([2.0, 3.0]), 1.0))
"""


def run(program, **environment):
    return subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("removal", REMOVALS.values(), ids=REMOVALS)
def test_a_kernel_runs_without(removal, tmp_path):
    prelude = "import numba; numba.njit(lambda: 1)()"
    found = run(prelude + removal + KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    assert found.stdout == "6.0\n", found.stderr


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["ImportError", "OSError"])
def test_a_broken_gmpy2(fault, tmp_path):
    (tmp_path / "gmpy2.py").write_text(f"raise {fault}('libmpfr is missing')")
    program = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import aoi_fast as aoi
print(float(aoi.certify(aoi.solve([0.6, 0.2]), 50).mean().mid))
"""
    found = run(program)
    if fault == "OSError":  # which mpmath does not get over
        assert "AoIError: gmpy2 is installed, but" in found.stderr
        found = run(program, MPMATH_NOGMPY="1")
    assert float(found.stdout) == close(MEAN, 1e-15)
