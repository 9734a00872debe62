import json
import os
import signal
import subprocess
import sys

import pytest
from support import close, reference_case, reference_mean

# Printed digits at (0.6, 0.2) and (0.9, 0.1) are those of reference.json.
PROGRAM = [sys.executable, "-m", "aoi_fast"]


def test_solve_prints_a_table(cli):
    status, out, _ = cli("solve", 0.6, 0.2, "--tail", 60)
    assert status == 0
    assert "10.4088284216988\n" in out
    assert out.splitlines()[-1].split() == [
        *("2", "7.821113308", "6.131265193", "40", "11.06964274", "0.4516857606", "1.45748e-05")
    ]


def test_solve_prints_json(cli):
    result = json.loads(cli("solve", 0.8, 0.4, "--weights", "1,5", "--json")[1])
    assert (result["p"], result["policy"]) == ([0.8, 0.4], "maxweight")
    assert result["mean"] == close(reference_mean([0.8, 0.4]), 1e-14)
    assert 0 < result["error_bound"] < 1e-12
    assert result["agents"][0]["share"] == close(
        float(reference_case([0.8, 0.4])["shares"][0]), 1e-14
    )
    assert {"mean", "variance", "peak_age"} <= result["agents"][1].keys()


def test_a_tail_below_the_float_range_is_not_printed_as_zero(cli):
    assert "1.2615e-4572" in cli("solve", 0.9, 0.1, "--tail", "1e5")[1]  # as in release 0.1.0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve 60 0.2", "write 0.6"),
        ("solve -0.5 0.2", "above 0"),
        ("solve nan 0.2", "finite number"),
        ("solve 0.6 0.2 --weights 1", "1 weights"),
        ("solve 0.6 0.2 --policy witle", "whittle"),
        ("solve 0.6 0.2 --truncation 1e15", "would need"),
        ("solve 0.6 0.2 --jsno", "no option --jsno"),
        ("solve", "Missing argument"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, message):
    status, out, err = cli(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.slow
def test_only_the_first_run_announces_compiling(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [*PROGRAM, "simulate", "0.6", "0.2", "--steps", "1000", "--seed", "1"]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True) for _ in range(2)
    )
    assert b"compiling" in first.stderr
    assert b"compiling" not in second.stderr
    assert b"estimated mean age" in first.stdout == second.stdout


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_a_long_job_shows_progress_and_answers_ctrl_c():
    command = [*PROGRAM, "solve", "0.9", "3e-8", "--policy", "whittle"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as job:
        assert any("recursion" in line for line in job.stderr)
        job.send_signal(signal.SIGINT)
        assert "Traceback" not in job.stderr.read()
    assert job.returncode == 130


@pytest.mark.slow
def test_import_and_help_load_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "aoi_fast", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "aoi_fast" in loaded
    assert not loaded & {"numba", "matplotlib", "scipy", "mpmath"}


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX terminal")
def test_results_reach_a_pipe_while_a_bar_is_on_the_terminal():
    impatient = "from aoi_fast._base import display as d; d._QUIET_SECONDS = d._LOG_SECONDS = 0"
    program = [sys.executable, "-c", f"{impatient}; from aoi_fast._cli.app import main; main()"]
    screen, terminal = os.openpty()
    run = subprocess.run(
        [*program, "solve", "0.6", "0.2", "--json"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(terminal)
    assert b"\x1b[" in os.read(screen, 4096)
    os.close(screen)
    assert json.loads(run.stdout)["mean"] == close(reference_mean([0.6, 0.2]), 1e-14)


def test_an_unresolved_tail_leaves_the_other_results(cli):
    status, out, err = cli("solve", 0.9, 0.8, 0.7, "--tail", "1e6")
    assert (status, out.count("unresolved")) == (0, 3)
    assert "agent 3" in err
