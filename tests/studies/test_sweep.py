import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from fractions import Fraction

import pandas as pd
import pytest
from support import STORED, close, reference_mean

import aoi_fast as aoi

POINTS = aoi.sweep_points("0.6,0.9", "0.1:0.2:0.1")
BOTH = ["maxweight", "optimal"]
# Points of some tens of milliseconds, so that there is a "midway".
SLOW = [sys.executable, "-m", "aoi_fast", "sweep", "--policy", "whittle", "0.5:0.9:0.005", "3e-6"]
posix_only = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def line_count(file):
    return file.read_bytes().count(b"\n") if file.exists() else 0


@pytest.fixture(scope="module")
def slow_result(tmp_path_factory):
    file = tmp_path_factory.mktemp("sweep") / "whole.csv"
    aoi.sweep(aoi.sweep_points(*SLOW[-2:]), "whittle", out=file)
    return file.read_bytes()


def test_ranges_are_exact_and_include_both_ends():
    points = aoi.sweep_points("0.9:0.99:0.01", [0.1])
    assert points == [(Fraction(k, 100), Fraction(1, 10)) for k in range(90, 100)]
    for bad in ("0.1:0.9", "0.1:0.9:0", "0.9:0.1:0.1", "0.1:0.01:0.9", "0.1:0.95:0.1"):
        with pytest.raises(aoi.InputError, match="first:last:step"):
            aoi.sweep_points(bad)
    with pytest.raises(aoi.LimitError):
        aoi.sweep_points("0.1:0.9:1e-12")


def test_rows_come_in_order_with_bounds_and_gaps(tmp_path):
    rows = aoi.sweep(POINTS, BOTH, out=tmp_path / "a.csv")
    frame = pd.read_csv(tmp_path / "a.csv", converters={"mean": float})
    assert frame[["p1", "p2"]].values.tolist()[::2] == [
        [0.6, 0.1],
        [0.6, 0.2],
        [0.9, 0.1],
        [0.9, 0.2],
    ]
    assert frame["mean"].tolist() == pd.DataFrame(rows)["mean"].tolist()
    assert frame["policy"].tolist() == BOTH * 4
    assert rows[4]["gap"] == close(
        reference_mean([0.9, 0.1]) / reference_mean([0.9, 0.1], "optimal") - 1, 1e-7
    )
    assert rows[2]["mean"] == close(reference_mean([0.6, 0.2]), rows[2]["error_bound"])


@pytest.mark.slow
def test_any_executor_gives_the_same_rows():
    policies = ["whittle", aoi.IndexPolicy(lambda agent, age: age * (agent + 1))]
    expected = aoi.sweep(POINTS, policies)
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, spawn)):
        with executor:
            assert aoi.sweep(POINTS, policies, executor=executor) == expected


def test_a_failed_point_becomes_a_row_and_text_stays_text(tmp_path):
    policies = {"=1+1": "greedy", 'a "b",\nc': aoi.SwitchingCurve([1])}
    points, file = [(0, 0.5), (0.9, 1e-12), (0.5, 0.5)], tmp_path / "a.csv"
    rows = aoi.sweep(points, policies, out=file)
    assert [row["mean"] for row in rows] == [
        None,
        None,
        close(2e12, 1e-11),
        None,
        close(6, 1e-14),
        None,
    ]
    assert "above 0" in rows[0]["error"]
    assert "starves" in rows[5]["error"]
    assert pd.read_csv(file)["policy"].tolist()[:2] == ["'=1+1", 'a "b", c']
    assert aoi.sweep(points, policies, out=file) == rows


@pytest.mark.slow
def test_a_file_cut_at_any_byte_resumes_to_the_same_file(tmp_path):
    file = tmp_path / "a.csv"
    rows = aoi.sweep(POINTS[:2], ["maxweight", "greedy"], out=file)
    whole = file.read_bytes()
    for size in [0, *range(whole.index(b"\n"), len(whole))]:
        file.write_bytes(whole[:size])
        assert aoi.sweep(POINTS[:2], ["maxweight", "greedy"], out=file) == rows
        assert file.read_bytes() == whole


def test_an_editors_byte_order_mark_and_blank_lines_do_not_matter(tmp_path):
    file = tmp_path / "a.csv"
    rows = aoi.sweep(POINTS, out=file)
    file.write_bytes(b"\xef\xbb\xbf" + file.read_bytes().replace(b"\n", b"\r\n  \r\n"))
    assert aoi.sweep(POINTS, out=file) == rows


def test_other_files_are_left_alone(tmp_path):
    file = tmp_path / "a.csv"
    aoi.sweep(POINTS, out=file)
    whole = file.read_bytes()
    for options in (
        {"points": POINTS[1:]},
        {"policies": "greedy"},
        {"weights": [1, 2]},
        {"tol": 1e-3},
        {"columns": "variance"},
    ):
        with pytest.raises(aoi.InputError, match="left as it is"):
            aoi.sweep(**{"points": POINTS} | options, out=file)
    assert file.read_bytes() == whole
    for other in (b"my,own\n1,2\n", b"notes", b"\0\1\2\3", whole.replace(b"True", b"what", 1)):
        file.write_bytes(other)
        with pytest.raises(aoi.InputError, match="left as it is"):
            aoi.sweep(POINTS, out=file)
        assert file.read_bytes() == other


def test_files_of_format_1_keep_opening(tmp_path):
    class Unused:
        def submit(self, *_):
            raise AssertionError("every row is in the file")

    file = shutil.copy(STORED / "sweep-1.csv", tmp_path)
    policies = {
        "maxweight": "maxweight",
        "curve": aoi.SwitchingCurve([1, 2]),
        "table": aoi.DecisionTable([[0, 1], [0, 0]]),
        "index": aoi.IndexPolicy(lambda agent, age: age),
    }
    options = {"weights": [1, 2], "tol": 1e-9, "out": file, "executor": Unused()}
    rows = aoi.sweep([(0.6, 0.2), (0, 0.2)], policies, **options)
    assert rows[3]["mean"] == close(65 / 4, 1e-9)
    assert "above 0" in rows[7]["error"]


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
def test_the_same_command_resumes_after_a_kill(tmp_path, slow_result, ending):
    file = tmp_path / "a.csv"
    with subprocess.Popen([*SLOW, "--out", file], stderr=subprocess.PIPE) as job:
        wait_for(lambda: line_count(file) > 4)
        with pytest.raises(aoi.InputError, match="another sweep"):
            aoi.sweep(POINTS, out=file)
        job.send_signal(getattr(signal, ending))
        assert b"Traceback" not in job.stderr.read()
    assert 4 < line_count(file) < 82
    subprocess.run([*SLOW, "--out", file], check=True, capture_output=True)
    assert file.read_bytes() == slow_result


@pytest.mark.slow
@posix_only
def test_a_dask_cluster_survives_a_killed_worker(tmp_path, slow_result):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    file = tmp_path / "a.csv"
    with ExitStack() as stack:
        cluster = stack.enter_context(
            LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **local)
        )

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        flags = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard --no-nanny"
        workers = [start(*worker, *flags.split(), "--nthreads", "1") for _ in range(2)]
        wait_for(lambda: len(cluster.scheduler.workers) == 2)
        job = start(*SLOW, "--out", file, "--scheduler", cluster.scheduler_address)
        wait_for(lambda: line_count(file) > 4)
        workers[0].kill()
        assert line_count(file) < 82
        assert job.wait(120) == 0
    assert file.read_bytes() == slow_result


def test_the_command(cli):
    status, out, err = cli("sweep", "0:0.6:0.3", 0.2, "--json")
    assert (status, [row["p1"] for row in json.loads(out)]) == (0, [0, 0.3, 0.6])
    assert "1 of 3 rows have errors" in err
    assert "10.40882842" in cli("sweep", 0.6, "0.1,0.2")[1]
    assert cli("sweep", "0.1:0.9:0.1", 20)[0] == 2
