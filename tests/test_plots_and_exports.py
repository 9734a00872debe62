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


def test_sweep_plots_take_rows_or_frames():
    rows = aoi.sweep(aoi.sweep_points("0.5:0.9:0.2", "0.2,0.4"))
    ax = plots.sweep_curves(pd.DataFrame(rows), ax=axes())
    assert ax.lines[1].get_ydata().tolist() == [row["mean"] for row in rows[1::2]]
    assert plots.sweep_surface(rows, ax=axes("3d")).get_zlabel() == "total mean age (slots)"
    with pytest.raises(aoi.InputError, match="'gap'"):
        plots.sweep_curves(rows, "gap", ax=axes())
    with pytest.raises(aoi.InputError, match="3d"):
        plots.sweep_surface(rows, ax=axes())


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
        ("sweep 0.2:0.8:0.2 0.2:0.8:0.2 --policy greedy --policy optimal", "png"),
    ],
)
def test_commands_draw(cli, tmp_path, command, extension):
    file = tmp_path / f"plot.{extension}"
    assert cli(*command.split(), "--plot", file)[0] == 0
    assert file.read_bytes().startswith(STARTS[extension])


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


def test_exports_of_more_agents_and_their_limit(tmp_path):
    solution = aoi.solve([0.9, 0.8, 0.7])
    aoi.write_distribution(solution, tmp_path / "a.csv")
    frame = pd.read_csv(tmp_path / "a.csv")
    assert (frame["age3"] * frame["probability"]).sum() == close(solution.mean(2), 1e-8)
    with pytest.raises(aoi.LimitError, match="smaller"):
        aoi.write_distribution(solution, tmp_path / "a.csv", (1000, 1000, 1000))


def test_the_papers_figures(tmp_path):
    script = Path(__file__).parent.parent / "scripts" / "paper_figures.py"
    subprocess.run([sys.executable, script, tmp_path], check=True, capture_output=True)
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.csv"))) == 5
    gains = pd.read_csv(tmp_path / "gain.csv").set_index(["p1", "p2"])["gain"].round(3)
    assert (gains[0.9, 0.1], gains[0.1, 0.9], gains[0.5, 0.5]) == (0.173, 0.158, 0)
