"""Nothing is read as what the user did not mean, and no fault ends in a traceback."""

import json
import os
import shutil
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close, reference_mean

import aoi_fast as aoi
from aoi_fast._studies.sweep import work

P = [0.6, 0.2]
PROGRAM = [sys.executable, "-m", "aoi_fast"]
posix_only = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals and pipes")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("p", [P, [0.5], [0.9, 0.8, 0.7]], ids=len)
@pytest.mark.parametrize(
    "f",
    [
        lambda *ages: np.max(ages),
        lambda *ages: np.linalg.norm(ages),
        lambda a, *_: a - a.mean(),
        lambda a, *_: np.cumsum(a),
        lambda a, *_: a[::-1],
        lambda a, *_: max(a, 3),
    ],
)
def test_a_function_must_be_elementwise(p, f):
    with pytest.raises(aoi.InputError, match=r"np\.maximum"):
        aoi.solve(p, tol=1e-6).expect(f)


def test_elementwise_functions_pass():
    def in_place(x, y):
        x += y
        return x

    solution = aoi.solve(P)
    assert solution.expect(np.maximum) == close(8.128129456784, 1e-12)  # by brute force
    assert solution.expect(in_place) == close(reference_mean(P), 1e-13)
    with pytest.raises(aoi.InputError, match="not elementwise"):
        aoi.optimal_policy(P, costs=[np.cumsum, np.square])


def test_only_a_sum_that_diverges_is_said_to():
    for p, f in [
        ([0.5], lambda a: 1.999**a),
        ([0.5, 0.5], lambda x, y: 1.999**y),
        ([0.5], lambda a: a**900),
    ]:
        with pytest.raises(aoi.LimitError) as refusal:
            aoi.solve(p).expect(f)
        assert "diverges" not in str(refusal.value)
    for p, f in [([0.5], lambda a: 2**a), ([0.5, 0.5], lambda x, y: 1.6 ** (x + y))]:
        with pytest.raises(aoi.UnstableError, match="diverges"):
            aoi.solve(p).expect(f)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("0.1:0.1:0.9", "0.1:0.9:0.1"),
        ("0.1:0.2:0.9", "0.1:0.9:0.2"),
        ("0.9:-0.1:0.1", "0.9:0.1:-0.1"),
    ],
)
def test_a_range_in_matlabs_order_is_refused(typed, meant):
    with pytest.raises(aoi.InputError, match=f"write {meant}"):
        aoi.sweep_points(typed)
    assert len(aoi.sweep_points(meant)) > 4
    assert len(aoi.sweep_points("0.5:0.5:0.1")) == 1


def test_a_range_with_a_number_of_points_is_refused():
    with pytest.raises(aoi.InputError, match=r"for 9 points 0\.1:0\.9:1/10"):
        aoi.sweep_points("0.1:0.9:9")
    assert len(aoi.sweep_points("0.1:0.9:1/10")) == 9


def test_a_changed_index_function_does_not_resume():
    def sweep(late):
        policy = aoi.IndexPolicy(
            lambda i, age: age * (late if i and age > 700 else 1) * (250 - 249 * i)
        )
        return aoi.sweep([(0.5, 0.002)], [policy], out="a.csv")

    rows, stored = sweep(1), Path("a.csv").read_bytes()
    assert sweep(1) == rows
    with pytest.raises(aoi.InputError, match="another index function"):
        sweep(3)
    assert Path("a.csv").read_bytes() == stored
    assert os.listdir() == ["a.csv"]


def test_every_policy_gets_its_own_label():
    rule = aoi.solve(P).policy
    for policies in ([rule, "maxweight"], ["MaxWeight", rule]):
        rows = aoi.sweep([P[::-1]], policies)
        assert len({row["policy"] for row in rows}) == len({row["mean"] for row in rows}) == 2
    alike = {"a b": "greedy", "a  b": "whittle", "a\nb": "quadratic"}
    assert aoi.sweep([P], alike, out="a.csv") == aoi.sweep([P], alike, out="a.csv")


@pytest.mark.parametrize(
    "fault", [OSError(28, "No space left on device"), MemoryError(), EOFError()]
)
def test_a_fault_of_the_machine_is_no_result(monkeypatch, fault):
    def fail(*_):
        raise fault

    with monkeypatch.context() as patch, pytest.raises(aoi.LimitError, match="workers failed"):
        patch.setattr(work, "means_at_once", lambda *_: ())
        patch.setattr(work, "engine_for", fail)
        aoi.sweep([P], out="a.csv")
    (row,) = aoi.sweep([P], out="a.csv")
    header, line = Path("a.csv").read_text().splitlines()
    Path("a.csv").write_text(
        f"{header}\n0.6,0.2,maxweight,,,,,,,1.0,1.0,EOFError(),,0,{line[-15:]}\n"
    )
    assert aoi.sweep([P], out="a.csv") == [row]


@pytest.mark.slow
def test_a_truncation_in_mpmath_is_one_distribution():
    precise, plain = aoi.solve(P, truncation=250, tol=2e-16), aoi.solve(P, truncation=250)
    assert precise.arithmetic == "mpmath"
    assert precise.tail(1, 248) == close(10 ** precise.log10_tail(1, 248), 1e-12)
    assert precise.tail(1, 248) == close(precise.marginal(1)[248:].sum(), 1e-12)
    assert precise.pmf((2, 251)) == 0 < precise.pmf((2, 250))
    assert precise.moment((0, 30)) == close(plain.moment((0, 30)), 1e-12)


@pytest.mark.parametrize(
    "p", [np.array([P]).T, np.array([P]), [[0.6], [0.2]], pd.DataFrame({1: P}), ["60%", "20 %"]]
)
def test_columns_and_percentages_are_read(p):
    assert aoi.solve(p, "MaxWeight", weights=[[1], [1]]).mean() == close(reference_mean(P), 1e-14)


def test_the_total_is_named_and_has_the_average_beside_it(cli):
    network, total = aoi.Network([0.8, 0.4], weights=[1, 5]), reference_mean([0.8, 0.4])
    solution, run = aoi.solve(network), aoi.simulate(network, steps=10**5)
    assert (solution.average(), run.average()) == close((total / 6, run.mean() / 6), 1e-14)
    assert Fraction(65, 12) in aoi.certify(aoi.solve(P, "greedy")).average()
    for command in ("solve", "compare", "sweep", "optimal", "simulate"):
        out = cli(command, *P)[1]
        assert "total" in out
        assert "average" in out
    assert json.loads(cli("solve", *P, "--json")[1])["average"] == close(
        reference_mean(P) / 2, 1e-14
    )


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--tail 10 --tail 20", 0, "--tail is given twice, and only 20 is used"),
        ("--policy greedy --policy=whittle", 0, "--policy is given twice"),
        ("--transpose", 0, "no effect"),
        ("--tail 10 1", 0, "1 is read as another agent's probability"),
        ("--weights 1 5", 2, "--weights 1,5"),
        ("--weights 1, 5", 2, "--weights 1,5"),
    ],
)
def test_no_option_is_dropped_in_silence(cli, arguments, status, message):
    ending, _, err = cli("solve", 0.9, 0.8, *arguments.split())
    assert (ending, message in err) == (status, True)


def test_a_policy_under_another_formats_name_warns_and_reads_back(cli):
    for name in ("best.png", "best.xlsx", "best.json"):
        assert "own text format" in cli("optimal", 0.9, 0.8, "--out", name)[2]
        assert aoi.read_policy(name) == aoi.optimal_policy([0.9, 0.8])


@pytest.mark.slow
def test_odd_names_stay_text(cli):
    aoi.write_policy(aoi.SwitchingCurve([1, 2, 3]), "a$_^$b.txt")
    assert (
        cli("solve", *P, "--policy", "a$_^$b.txt", "--plot", "m.png", "--out", "~res.csv")[0] == 0
    )
    assert {"m.png", "~res.csv"} < set(os.listdir())
    shutil.copy("a$_^$b.txt", "größe_θ.txt")
    command = [*PROGRAM, "solve", "0.6", "0.2", "--policy", "größe_θ.txt"]
    run = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert (run.returncode, "größe_\\u03b8" in run.stdout.decode("cp1252")) == (0, True)


def test_help_shows_no_python(cli):
    for command in ("solve", "sweep", "compare"):
        out = cli(command, "--help")[1]
        assert [part for part in ("list[", "...}") if part in out] == []


def test_limits_give_advice_that_can_be_taken():
    with pytest.raises(aoi.LimitError, match="entries"):
        aoi.DecisionTable(np.broadcast_to(0, (10**5, 10**5)))
    with pytest.raises(aoi.LimitError, match=r"smaller window$"):
        aoi.simulate(P, steps=10**5).grid((10**5, 10**5))


def test_a_nearly_starved_agent_is_named():
    policy = aoi.IndexPolicy(lambda agent, age: min(age, 25))
    with pytest.warns(UserWarning, match=r"agent \d+ \(index \d+\) nearly starves"):
        aoi.simulate([0.5] * 20, policy, steps=10**5, seed=0)


@pytest.mark.parametrize("p", [(0.5, 0.1), (0.9, 1e-4)])
def test_the_default_table_for_pgfplots_fits_tex(p):
    solution = aoi.solve(p)
    aoi.write_distribution(solution, "a.dat")
    table = pd.read_csv("a.dat", sep=" ", comment="#")
    x, y, probability = table.iloc[len(table) // 7]
    assert 1000 < len(table) <= 4000
    assert probability == close(solution.pmf((x, y)), 1e-10)


@pytest.mark.slow
@posix_only
def test_a_closed_pipe_does_not_lose_the_plot():
    command = [*PROGRAM, "sweep", "0.1:0.9:0.1", "0.2", "--plot", "x.png"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        job.stdout.close()
        assert b"Error" not in job.stderr.read()
    assert (job.returncode, os.listdir()) == (0, ["x.png"])


@posix_only
def test_ctrl_c_while_loading_shows_no_traceback():
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], "solve", "0.6", "0.2"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as job:
        assert any("numpy" in line for line in job.stderr)
        job.send_signal(signal.SIGINT)
        assert "Traceback" not in job.stderr.read()
    assert job.returncode == 130
