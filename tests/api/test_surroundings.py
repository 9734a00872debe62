"""The caller's settings change no digit, and we change none of them."""

import decimal
import inspect
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import interface
import numpy as np
import pytest
from hostile import hostile
from support import close

import aoi_fast as aoi
from aoi_fast._base.surroundings import isolated
from aoi_fast.costs import Estimation, Exponential, Power

LONG = Fraction(10**700 + 1, 3 * 10**700)
CURVE = aoi.SwitchingCurve([1, 2, 4])


def costly(cost, policy="maxweight"):
    solution = aoi.solve(aoi.Network([0.9, 0.6], costs=cost), policy)
    return solution.cost(), solution.cost_error_bound


def in_users_threads():
    with ThreadPoolExecutor(2) as pool:
        return aoi.sweep([[0.9, 0.6, 0.3]], ["randomized", "greedy"], executor=pool)


JOBS = {
    "floats": lambda: aoi.Network([0.1234567890123457, np.float32(0.3)], weights=1e-99).p,
    "long numbers": lambda: (repr(aoi.Network([LONG])), aoi.Network([f"1/{'1' * 90}"]).p),
    "long decimals": lambda: repr(aoi.Network(["0." + "3" * 700, f"{'1' * 700}/{'3' * 700}"])),
    "long sweep": lambda: aoi.sweep([[LONG, 0.5]], ["greedy", aoi.Randomized([LONG, 0.5])]),
    "long policy": lambda: aoi.solve([LONG, 0.5]).policy == aoi.solve([LONG, 0.5]).policy,
    "far tails": lambda: aoi.solve([0.6, 0.2]).log10_tail(1, [3, 5000]).tolist(),
    "underflow": lambda: aoi.solve([0.99]).age(0).pmf([1, 200, 500]).tolist(),
    "closed form": lambda: aoi.solve([0.9, 0.5, 0.1], "randomized").covariance().tolist(),
    "chances": lambda: aoi.solve([0.9, 0.5, 0.1], "randomized").policy.probabilities,
    "certificate": lambda: repr(aoi.certify(aoi.solve([0.6, 0.2]), 30).tail(1, 900)),
    "many digits": lambda: repr(aoi.certify(aoi.solve([0.7], "randomized"), 700).tail(0, 9)),
    "plant": lambda: costly(Estimation([[1.1, 0.3], [0, 0.7]]), "whittle"),
    "power": lambda: (costly(Power("1/3")), Exponential(1.5)([1, 2000]).tolist()),
    "own cost": lambda: costly(lambda age: 1 - np.exp(-age), "greedy"),
    "expect": lambda: aoi.solve([0.6, 0.2]).expect(lambda x, y: np.exp(-x * y)),
    "index": lambda: aoi.solve([0.6, 0.2], aoi.IndexPolicy(lambda i, a: a - np.exp(-a))).mean(),
    "axes": lambda: aoi.sweep_points("1e-9:0.9:log7", 0.5),
    "table": lambda: aoi.latex_table(aoi.sweep([(0.9, 1e-5)], columns=["tail:3000"])),
    "simulation": lambda: aoi.simulate([0.6, 0.2], CURVE, steps=10**5, seed=1).confidence(),
    "short runs": lambda: aoi.sweep([[0.1] * 12], weights=range(1, 13), simulate=True, steps=50),
    "users' threads": in_users_threads,
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_no_digit_changes(job):
    with np.printoptions(legacy="1.13", precision=1), hostile():
        found = job()
    assert found == job()


def test_a_table_keeps_its_digits():
    with decimal.localcontext(prec=3):
        table = aoi.latex_table(aoi.compare([0.9, 0.1], ["whittle"]))
    assert "whittle & $15.1610$" in table


@pytest.mark.slow
def test_importing_and_compiling(tmp_path):
    program = """
import numpy as np
from hostile import hostile
with hostile():
    import aoi_fast as aoi
    from aoi_fast._base.surroundings import isolated
    network = aoi.Network([0.5], costs=aoi.costs.Power(2))
    from aoi_fast._base.jit import compiled, stop_deferring
    from aoi_fast._numerics.elimination import total_of
    stop_deferring()
    print(isolated(compiled(total_of))(np.array([2.0, 3.0]), 1.0), aoi.solve(network).cost())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", program]
    out = subprocess.check_output(
        command, cwd=Path(__file__).parents[1], env=environment, text=True
    )
    assert list(map(float, out.split())) == close([6, 6], 1e-13)


def test_a_users_function_has_the_users_precision_in_every_thread():
    seen = set()

    def index(agent, age):
        seen.add(decimal.getcontext().prec)
        return decimal.Decimal(age) / (agent + 3)

    with decimal.localcontext(prec=45):
        aoi.solve([0.6, 0.2], aoi.IndexPolicy(index))
        aoi.sweep([[0.6, 0.2]], aoi.IndexPolicy(index), jobs=2)
    assert seen == {45}


def test_a_users_function_may_call_the_package():
    def cost(age):
        return aoi.solve([0.5], "randomized").variance(0) * age

    with hostile():
        assert aoi.solve(aoi.Network([0.25], costs=cost)).cost() == close(8, 1e-12)


def test_a_warning_points_to_the_caller():
    with pytest.warns(UserWarning, match="never seen") as caught:
        aoi.simulate([0.9, 0.8], steps=10**4, seed=0).tail(0, [500])
    assert [warning.filename for warning in caught] == [__file__]


def test_the_command_shows_a_warning_that_a_filter_would_raise(cli):
    with hostile():
        status, out, err = cli("solve", 0.6, 0.2, "--no-buffer")
    assert (status, "10.40882842" in out, "warning: --no-buffer" in err) == (0, True, True)


def test_every_public_function_is_isolated():
    wrapper = isolated(print).__code__
    functions = [value for _, value in interface.public_objects() if inspect.isfunction(value)]
    assert [f.__name__ for f in functions if f.__code__ is not wrapper] == [
        "read_policy",
        "read_sweep",
        "show_progress",
        "write_policy",
        "read_matrix",
    ]  # they compute nothing
    assert pickle.loads(pickle.dumps(aoi.solve)) is aoi.solve
