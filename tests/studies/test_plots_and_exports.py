import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.io import loadmat
from support import close

import aoi_fast as aoi
from aoi_fast import plots

STARTS = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<?xml"}


@pytest.fixture
def solution():
    return aoi.solve([0.6, 0.2])


def axes(projection=None):
    return Figure().add_subplot(projection=projection)


def test_the_heat_map_shows_where_the_mass_is(solution):
    ax = axes()
    assert plots.heatmap(solution, ax=ax) is ax
    shown = ax.collections[0].get_array().T
    np.testing.assert_array_equal(shown, solution.grid(shown.shape))
    assert 0.98 < shown.sum() < 0.9999
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        "age of agent 1 (slots)",
        "age of agent 2 (slots)",
    )
    assert plots.heatmap(aoi.simulate([0.6, 0.2], steps=1000), log=True, ax=axes()).collections


@pytest.mark.slow
@pytest.mark.parametrize("p", [(0.6, 0.2), (0.9, 1e-5), (0.9, 0.5, 0.2), (0.3,)])
def test_tails_are_the_solutions(p):
    solution = aoi.solve(p)
    ax = plots.tails(solution, ax=axes())
    assert ax.get_yscale() == "log"
    ages, values = ax.lines[-1].get_data()
    assert values[7] == close(solution.tail(len(p) - 1, ages[7]), 1e-9)


def test_decision_maps_follow_the_policies_and_keep_labels_as_text(solution):
    labels = [r"$\nonsense$", "_hidden"]
    ax = plots.decisions(solution, aoi.SwitchingCurve([2, 9]), (5, 7), labels=labels, ax=axes())
    curves = [(patch.get_data().values + 0.5).tolist() for patch in ax.patches]
    assert curves == [[1, 1, 1, 2, 2, 2, 3], [2, 6, 6, 6, 6, 6, 6]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    ax.figure.draw_without_rendering()


@pytest.mark.slow
def test_sweep_plots_take_rows_or_frames():
    rows = aoi.sweep(aoi.sweep_points("0.5:0.9:0.2", "0.2,0.4"))
    ax = plots.sweep_curves(pd.DataFrame(rows), ax=axes())
    assert ax.lines[1].get_ydata().tolist() == [row["mean"] for row in rows[1::2]]
    assert plots.sweep_surface(rows, ax=axes("3d")).get_zlabel() == "total mean age (slots)"
    with pytest.raises(aoi.InputError, match="'gap'"):
        plots.sweep_curves(rows, "gap", ax=axes())
    with pytest.raises(aoi.InputError, match="3d"):
        plots.sweep_surface(rows, ax=axes())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "extension"),
    [
        ("solve 0.6 0.2", "png"),
        ("solve 1 1", "png"),
        ("solve 0.9 0.5 0.3", "svg"),
        ("optimal 0.9 0.1", "pdf"),
        ("optimal 0.9 0.5 0.3", "png"),
        ("precision 0.6 0.2", "svg"),
        ("sweep 0.6 0.2", "png"),
        ("sweep 0.8 --agents 1:4:1 --tail 9 --panel tail1_9", "png"),
        ("compare 0.9 0.5", "png"),
        ("forecast 0.9 0.5 --ages 3,9", "png"),
        ("simulate 0.9 0.5 0.3 --steps 1e5", "png"),
        ("sweep 0.2:0.8:0.2 0.2:0.8:0.2 --policy greedy --policy optimal", "png"),
    ],
)
def test_commands_draw(cli, tmp_path, command, extension):
    file = tmp_path / f"plot.{extension}"
    assert cli(*command.split(), "--plot", file)[0] == 0
    assert file.read_bytes().startswith(STARTS[extension])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "name"), [("--plot", "a.bmp"), ("--out", "a.xls"), ("--out", "missing/a.csv")]
)
def test_bad_names_are_refused_before_the_work(cli, tmp_path, option, name):
    assert cli("solve", 0.6, 0.2, option, tmp_path / name)[:2] == (2, "")
    assert not list(tmp_path.iterdir())


def test_exports_hold_the_distribution_and_the_inputs(cli, tmp_path, solution):
    for extension in ("csv", "npz", "mat", "dat"):
        assert cli("solve", 0.6, 0.2, "--out", tmp_path / f"a.{extension}")[0] == 0
    with np.load(tmp_path / "a.npz", allow_pickle=False) as saved:
        grid = saved["pmf"]
        assert (saved["p"].tolist(), saved["policy"]) == ([0.6, 0.2], "maxweight")
    assert grid.sum() == close(1, 1e-11)
    assert grid[2, 4] == close(solution.pmf((3, 5)), 1e-14)
    np.testing.assert_array_equal(loadmat(tmp_path / "a.mat")["pmf"], grid)
    for name, separator in (("a.csv", ","), ("a.dat", " ")):
        frame = pd.read_csv(
            tmp_path / name, sep=separator, comment="#", converters={"probability": float}
        )
        np.testing.assert_array_equal(frame.pivot(index="age1", columns="age2"), grid)
    assert "# p_exact: 0.6 0.2" in (tmp_path / "a.dat").read_text()


@pytest.mark.slow
def test_exports_of_more_agents_and_their_limit(tmp_path):
    solution = aoi.solve([0.9, 0.8, 0.7])
    aoi.write_distribution(solution, tmp_path / "a.csv")
    frame = pd.read_csv(tmp_path / "a.csv")
    assert (frame["age3"] * frame["probability"]).sum() == close(solution.mean(2), 1e-8)
    with pytest.raises(aoi.LimitError, match="smaller"):
        aoi.write_distribution(solution, tmp_path / "a.csv", (1000, 1000, 1000))


@pytest.mark.slow
def test_the_papers_figures(tmp_path):
    script = Path(__file__).parents[2] / "scripts" / "paper_figures.py"
    subprocess.run([sys.executable, script, tmp_path], check=True, capture_output=True)
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.csv"))) == 5
    gains = pd.read_csv(tmp_path / "gain.csv").set_index(["p1", "p2"])["gain"].round(3)
    assert (gains[0.9, 0.1], gains[0.1, 0.9], gains[0.5, 0.5]) == (0.173, 0.158, 0)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_several_solutions_share_a_plot_in_one_call_or_in_several(solution):
    other = aoi.solve([0.6, 0.2], "whittle")
    together = plots.tails([solution, other], ax=axes(), lw=3)
    in_turn = plots.tails(other, ax=plots.tails(solution, ax=axes()))
    assert (
        legend_of(together) == legend_of(in_turn) == ["maxweight", "whittle", "agent 1", "agent 2"]
    )
    assert len({(line.get_color(), line.get_linestyle()) for line in in_turn.lines}) == 4
    assert together.lines[0].get_linewidth() == 3
    ax = plots.distribution({"$x": solution, "_y": other}, 1, ax=axes(), color="red")
    assert (legend_of(ax), ax.lines[1].get_color()) == (["$x", "_y"], "red")
    assert ax.lines[1].get_ydata()[:5].tolist() == close(other.marginal(1)[:5].tolist(), 1e-12)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y1 < ax.xaxis.label.get_window_extent().y0
    assert ax.get_legend().get_window_extent().y0 > 0


def test_a_policy_keeps_its_look_in_all_panels():
    policies = {"mine": aoi.SwitchingCurve([2]), "optimal": "optimal", "whittle": "whittle"}
    rows = aoi.sweep(aoi.sweep_points("0.5:0.9:0.2", 0.4), policies)
    left, right = Figure().subplots(1, 2)
    plots.sweep_curves(rows, ax=left)
    plots.sweep_curves([row for row in rows[::-1] if row["policy"] != "optimal"], "gap", ax=right)
    looks = [
        {own.get_label(): (own.get_color(), own.get_marker()) for own in ax.lines}
        for ax in (left, right)
    ]
    assert looks[1].items() < looks[0].items()
    assert len(set(looks[0].values())) == 3


def test_no_row_is_dropped_or_merged(tmp_path):
    points = aoi.sweep_points("0.5:0.9:0.1", 0.4, weights=[1, "1,1000"])
    aoi.sweep(points, ["greedy", "whittle"], out=(file := tmp_path / "a.csv"))
    ax = plots.sweep_curves(file, ax=axes())
    assert [len(line.get_xdata()) for line in ax.lines] == [5] * 4
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert legend_of(ax)[-1] == "weight of agent 2: 1000"
    assert len(plots.sweep_surface(file, ax=axes("3d")).collections) == 2
    failing = plots.sweep_curves(aoi.sweep(aoi.sweep_points("0,0.001,0.5", 0.5)), ax=axes())
    assert "1 with no value" in failing.get_legend().get_title().get_text()


def test_a_decision_map_tells_all_agents_apart():
    solution = aoi.solve([0.9, 0.7, 0.5])
    ax = plots.decisions(solution, shape=(6, 8), others=[5], ax=axes())
    served = [[solution.policy.decide((x, y, 5)) for x in range(1, 7)] for y in range(1, 9)]
    assert ax.collections[0].get_array().tolist() == served
    assert legend_of(ax) == ["agent 1", "agent 2", "agent 3"]


def test_forecasts_and_comparisons_show_their_numbers():
    ahead = aoi.forecast([0.6, 0.2], [7, 2], 9)
    ax = plots.forecast(ahead, agents=0, ax=axes())
    assert ax.lines[0].get_ydata().tolist() == ahead.mean(0).tolist()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == ahead.quantile(0, 0.95).max()
    rows = aoi.compare([0.9, 0.1])
    assert [bar.get_width() for bar in plots.comparison(rows, ax=axes()).patches] == sorted(
        row["mean"] for row in rows
    )


@pytest.mark.slow
def test_a_pdf_has_no_type_3_fonts(cli, tmp_path, solution):
    assert cli("solve", 0.6, 0.2, "--plot", tmp_path / "a.pdf", "--panel", "tails")[0] == 0
    plots.tails(solution, ax=axes()).figure.savefig(tmp_path / "b.pdf")
    assert [b"/Type3" in (tmp_path / name).read_bytes() for name in ("a.pdf", "b.pdf")] == [
        False
    ] * 2
    assert b"/MediaBox [ 0 0 252 " in (tmp_path / "a.pdf").read_bytes()  # 3.5 inches
    assert "heatmap" in cli("solve", 0.6, 0.2, "--plot", tmp_path / "a.pdf", "--panel", "pie")[2]


def test_costs_on_an_axis_and_two_sweeps_on_one():
    rows = aoi.sweep(aoi.sweep_points(0.5, costs=map(aoi.costs.Deadline, [9, 2])))
    ax = plots.sweep_curves(rows, "cost", ax=axes())
    assert (ax.get_xlabel(), ax.lines[0].get_xydata().tolist()) == (
        "deadline (slots)",
        [[2, 0.25], [9, 0.5**9]],
    )
    assert legend_of(plots.sweep_curves(rows, "cost", ax=ax)) == ["maxweight", "maxweight, sweep 2"]
    mixed = aoi.sweep(
        aoi.sweep_points(0.5, costs=iter([aoi.costs.Power(2), aoi.costs.Deadline(2)]))
    )
    ticks = plots.sweep_curves(mixed, "cost", ax=axes()).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["Power(2)", "Deadline(2)"]
