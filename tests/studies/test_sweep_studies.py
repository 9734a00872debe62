"""Sweeps over any number of a network: their columns, extending their files, and their tables."""

import json
import math
import shutil
from fractions import Fraction
from pathlib import Path

import pandas as pd
import pytest
from support import STORED, close

import aoi_fast as aoi
from aoi_fast._studies.sweep import work

POINTS = aoi.sweep_points("0.6,0.9", "0.1:0.2:0.1")
COLUMNS = ["tail:20", "quantile:0.99", "variance", "peak age", "share", "cost"]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def computed(monkeypatch):
    """Collect the points and policies that are computed."""
    seen, solve = [], work.solve_row
    monkeypatch.setattr(work, "means_at_once", lambda *_: ())
    monkeypatch.setattr(
        work, "solve_row", lambda *job: seen.append((job[1].p, job[2])) or solve(*job)
    )
    return seen


def test_columns_on_request_have_the_geometric_values():
    (row,) = aoi.sweep([[0.25]], columns=COLUMNS, out="a.csv")
    names = "tail1_20", "quantile1_0.99", "variance1", "peak_age1", "share1", "cost"
    assert [row[name] for name in names] == close([0.75**20, 17, 12, 4, 1, 4], 1e-14)
    assert aoi.sweep([[0.25]], columns=COLUMNS, out="a.csv") == aoi.read_sweep("a.csv") == [row]
    with pytest.raises(aoi.InputError, match="tail:AGE"):
        aoi.sweep([[0.25]], columns="tail")


def test_costs_are_swept_and_an_infinite_one_is_a_value():
    points = aoi.sweep_points(0.5, costs=map(aoi.costs.Exponential, [1.5, 2]))
    finite, infinite = aoi.sweep(points, out="a.csv")
    assert (finite["cost"], finite["cost_of1"], infinite["cost"]) == (
        close(3, 1e-14),
        "Exponential(1.5)",
        math.inf,
    )
    assert "p above" in infinite["warning"]
    assert aoi.sweep(points, out="a.csv") == [finite, infinite]
    network = aoi.Network([0.65, 0.8], costs=[aoi.costs.Power(2), lambda a: 1.5**a])
    rule, best = aoi.sweep([network], ["whittle", "optimal"])
    assert rule["gap"] == close(8.467975758096497 / 8.285842259891979 - 1, 1e-6)
    assert best["gap"] == 0


def test_any_number_is_an_axis():
    assert [p for (p,) in aoi.sweep_points("1e-4:1:log5")] == [
        Fraction(1, 10**k) for k in (4, 3, 2, 1, 0)
    ]
    assert set(aoi.sweep_points("0.01:0.7:log4")) < set(aoi.sweep_points("0.01:0.7:log7"))
    points = aoi.sweep_points(0.9, 0.5, agents="2:3:1", weights=[1, [2, 4]], arrivals="0.5,1")
    assert len(points) == 8
    assert points[-2] == aoi.Network([0.9, 0.5, 0.9], weights=[1, 4, 1], arrivals=0.5)
    bursty = aoi.sweep_points(0.9, p_bad=0, to_bad="0.1:0.2:0.1", to_good=0.5, channels=range(1, 3))
    assert bursty[1] == aoi.Network([0.9], bursts=aoi.Bursts(0, 0.2, 0.5))
    for options, words in [
        ({"p_bad": 0}, "also need"),
        ({"agents": 2.5}, "whole"),
        ({"weights": "0:1:log3"}, "above 0"),
    ]:
        with pytest.raises(aoi.InputError, match=words):
            aoi.sweep_points(0.5, **options)
    with pytest.raises(aoi.LimitError):
        aoi.sweep_points(0.5, agents=10**9)


@pytest.mark.slow
def test_the_number_of_agents_with_simulation_where_needed():
    points = aoi.sweep_points(0.9, 0.5, agents=[2, 30])
    assert aoi.sweep(points)[1]["error"]
    options = {
        "simulate": True,
        "steps": 10**6,
        "columns": ["tail:45", "tail:1000"],
        "out": "a.csv",
    }
    small, large = rows = aoi.sweep(points, **options)
    assert [(row["agents"], row["method"]) for row in rows] == [(2, "proved"), (30, "simulated")]
    assert small["mean3"] is large["tail1_1000"] is None
    assert "never seen" in large["warning"]
    other = aoi.simulate(points[1], steps=10**7, seed=5)
    assert large["mean"] == close(other.mean(), 1.5 * large["error_bound"])
    assert large["tail2_45"] == close(other.tail(1, 45), large["tail_45_error"])
    assert aoi.sweep(points, **options) == aoi.read_sweep("a.csv") == rows


def test_a_finished_sweep_is_extended_without_computing_its_rows(computed):
    aoi.sweep(POINTS[:0:-1], ["greedy", "maxweight"], out="a.csv")
    computed.clear()
    policies = ["maxweight", "optimal", "greedy"]
    rows = aoi.sweep(POINTS, policies, out="a.csv")
    assert sorted(computed) == sorted(
        [(p, "optimal") for p in POINTS] + [(POINTS[0], k) for k in policies[::2]]
    )
    assert rows == aoi.sweep(POINTS, policies, out="b.csv")
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


def test_an_extension_that_is_stopped_loses_nothing(monkeypatch, computed):
    first = aoi.sweep(aoi.sweep_points(0.8, agents=[1, 2]), out="a.csv")
    points, policies = aoi.sweep_points(0.8, agents=[1, 2, 3]), ["optimal", "maxweight"]
    with monkeypatch.context() as patch, pytest.raises(aoi.LimitError):
        patch.setattr(work, "engine_for", lambda _: 1 / 0)
        aoi.sweep(points, policies, out="a.csv")
    assert [row["mean"] for row in aoi.read_sweep("a.csv")] == [row["mean"] for row in first]
    computed.clear()
    rows = aoi.sweep(points, policies, out="a.csv")
    assert len(computed) == 4
    assert aoi.read_sweep("a.csv") == rows


def test_only_the_same_policies_are_kept_in_an_extension():
    aoi.sweep(POINTS[:2], {"own": aoi.SwitchingCurve([1, 2])}, out="a.csv")
    before = Path("a.csv").read_bytes()
    for options in ({"policies": {"own": aoi.SwitchingCurve([1, 3])}}, {"tol": 1e-6}):
        with pytest.raises(aoi.InputError, match="left as it is"):
            aoi.sweep(
                POINTS, **{"policies": {"own": aoi.SwitchingCurve([1, 2])}} | options, out="a.csv"
            )
    assert Path("a.csv").read_bytes() == before


def test_a_file_of_format_1_is_read_and_extended():
    file = shutil.copy(STORED / "sweep-1.csv", ".")
    old = aoi.read_sweep(file)
    policies = {
        "maxweight": "maxweight",
        "curve": aoi.SwitchingCurve([1, 2]),
        "table": aoi.DecisionTable([[0, 1], [0, 0]]),
        "index": aoi.IndexPolicy(lambda agent, age: age),
    }
    rows = aoi.sweep(
        [(0.6, 0.2), (0, 0.2), (0.7, 0.2)], policies, weights=[1, 2], tol=1e-9, out=file
    )
    assert (len(rows), rows[:3], rows[4:7]) == (12, old[:3], old[4:7])


def test_a_file_of_format_2_keeps_opening(computed):
    file = shutil.copy(STORED / "sweep-2.csv", ".")
    points = aoi.sweep_points(
        0.5, agents=[1, 2], arrivals=0.5, buffer=False, costs=aoi.costs.Power(2)
    )
    rows = aoi.sweep(
        points, "round-robin", columns=["tail:3", "quantile:0.9"], simulate=True, out=file
    )
    assert (computed, rows[0]["cost"], rows[0]["quantile1_0.9"]) == ([], close(28, 1e-14), 9)


def test_a_file_that_was_saved_again_is_read():
    rows = aoi.sweep(POINTS, {"=a": "greedy"}, out="a.csv")
    pd.read_csv("a.csv", float_precision="round_trip").to_csv(
        "b.csv", sep=";", decimal=",", encoding="utf-16"
    )
    assert aoi.read_sweep("b.csv") == rows
    pd.read_csv("a.csv").assign(remark="fine").to_csv("b.csv")
    assert aoi.read_sweep("b.csv")[0]["remark"] == "fine"
    Path("b.csv").write_text("a,b\n1,2\n")
    with pytest.raises(aoi.InputError, match="no header"):
        aoi.read_sweep("b.csv")


@pytest.mark.parametrize(
    ("mean", "error", "shown"),
    [
        (10.40882842, 1e-14, "$10.4088$"),
        (10.40882842, 1e-4, "$10.41$"),
        (10.4499, 1e-4, "$10.45$"),
        (10.449, 1e-3, "$10$"),
        (12345.6, 1e-3, r"$1.2 \times 10^{4}$"),
        (15.0, 0.2, "$11$ to $19$"),
    ],
)
def test_a_table_shows_only_right_digits(mean, error, shown):
    table = aoi.latex_table([{"policy": "a", "mean": mean, "error_bound": error}])
    assert rf"a & {shown} \\" in table


def test_a_table_keeps_text_as_text():
    table = aoi.latex_table(aoi.compare([0.9, 0.1], {r"[\input{x}] 5% & $a_1^2$": "maxweight"}))
    escaped = r"{[}\textbackslash{}input\{x\}] 5\% \& \$a\_1\textasciicircum{}2\$"
    assert rf"{escaped} & $18.1617$ & $20.96$ & proved \\" in table


def test_the_command(cli):
    words = "sweep", 0.9, 0.5, "--weights", "1,1:100:log3", "--cost", "deadline:2:3:1", "--tail", 5
    rows = json.loads(cli(*words, "--json", "--latex", "a.tex")[1])
    assert [(row["w2"], row["cost_of1"]) for row in rows[1:3]] == [
        (1, "Deadline(3)"),
        (10, "Deadline(2)"),
    ]
    assert rows[2]["tail2_5"] == aoi.solve([0.9, 0.5], weights=[1, 10]).tail(1, 5)
    assert Path("a.tex").read_text() == aoi.latex_table(rows)
    assert "tail2_5" in cli(*words)[1]
    assert "12.5" in cli("sweep", 0.8, "--agents", "2:4:1")[1]


def step_at(age):
    return lambda ages: 1.0 * (ages > age)


def test_cost_functions_are_told_apart():
    points = [aoi.Network([0.001], costs=step_at(age)) for age in (200, 250, 5001)]
    aoi.sweep(points[::2], out="a.csv")
    rows = aoi.sweep(points, out="a.csv")
    assert [row["cost"] for row in rows] == close([0.999**age for age in (200, 250, 5001)], 1e-12)
    assert len({row["cost_of1"] for row in rows}) == 3
    with pytest.raises(aoi.InputError, match="another cost"):
        aoi.sweep([*points[:2], aoi.Network([0.001], costs=step_at(5002))], out="a.csv")


def test_points_in_a_frame_go_by_their_names():
    (row,) = aoi.sweep(pd.DataFrame({"w2": [3], "p2": [0.2], "p1": [0.9], "w1": [1]}))
    assert [row[name] for name in ("p1", "p2", "w1", "w2")] == [0.9, 0.2, 1, 3]
    with pytest.raises(aoi.InputError, match="columns"):
        aoi.sweep(pd.DataFrame({"p1": [0.9], "arrival1": [0.5]}))


def test_a_gap_is_shown_only_with_the_error_of_its_optimum():
    rows = aoi.sweep([(0.9, 0.5, 0.3)], {"α ≥ 1": "greedy", "best": "optimal"}, tol=0.1)
    assert " to " in aoi.latex_table(rows, ["gap"])
    assert r"$\alpha$ $\ge$ 1" in (alone := aoi.latex_table(rows[:1]))
    assert "optimum" not in alone
    with pytest.raises(aoi.InputError, match="keep its rows"):
        aoi.latex_table(rows[:1], ["gap"])
