"""Small jobs run without Numba and give the same bits, and long ones do not crawl."""

import random
import subprocess
import sys

import pytest
from support import RULES

import aoi_fast as aoi

ANSWERS = """
def answers(p, rule, weights, truncation):
    policy = rule if isinstance(rule, str) else aoi.SwitchingCurve(rule)
    s = aoi.solve(p, policy, weights=weights, truncation=truncation)
    found = [s.mean(), s.error_bound, s.variance(0), s.share(1), s.peak_age(0), s.moment((2, 1))]
    found += [s.tail(0, 9), s.quantile(1, 0.999), s.pmf((2, 5)), s.log10_tail(1, 700)]
    return [*found, *s.marginal(0, 5).tolist(), *s.grid((3, 4)).ravel().tolist()]
"""


def printed(program):
    program = "import sys, warnings, aoi_fast as aoi; warnings.simplefilter('error')\n" + program
    found = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert found.returncode == 0, found.stderr
    return found.stdout.splitlines()


@pytest.mark.slow
def test_both_forms_give_the_same_bits():
    draw = random.Random(1)
    jobs = [
        (
            [round(draw.uniform(0.5, 1), digits) for digits in (1, 5)],
            rule,
            draw.choice([None, [1, 2], [3.5, 1]]),
            draw.choice([None, None, 30]),
        )
        for rule in [*RULES, *RULES, [3, 4, 4, 5], [1, 1, 1, 6, 7]]
    ]
    never_compile = "from aoi_fast._base import jit; jit._kernels.plain_seconds = 1e9"
    ask = f"print([answers(*job) for job in {jobs}]); print('numba' in sys.modules)"
    plain, has_numba = printed(f"{never_compile}{ANSWERS}{ask}")
    names = {"aoi": aoi}
    exec(ANSWERS, names)
    assert (plain, has_numba) == (repr([names["answers"](*job) for job in jobs]), "False")


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["solve", "0.6", "0.2"], ["--help"], ["solve", "0.6", "2"]])
def test_a_small_command_never_loads_numba(arguments):
    watch = "import atexit; atexit.register(lambda: print('numba' in sys.modules))"
    run = f"import contextlib\nwith contextlib.suppress(SystemExit): main({arguments})"
    assert printed(f"{watch}\nfrom aoi_fast._cli.app import main\n{run}")[-1] == "False"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "has_begun_plain"),
    [
        ("aoi.solve([0.9, 1e-4])", False),
        ("[aoi.solve([0.6, 0.2]) for _ in range(2000)]", True),
    ],
)
def test_a_long_job_is_compiled(job, has_begun_plain):
    """Only a kernel that runs as Python shows its helpers to a profiler."""
    watch = "seen = set(); sys.setprofile(lambda frame, *_: seen.add(frame.f_code.co_name))"
    found = printed(f"{watch}; {job}; print('numba' in sys.modules, '_add_band' in seen)")
    assert found == [f"True {has_begun_plain}"]
