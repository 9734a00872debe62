"""Regenerate the computed figures of Schöffauer and Wunder (arXiv 2206.05510), with their data.

    python scripts/paper_figures.py [FOLDER]

Each figure goes to FOLDER (by default "figures") as PNG and PDF, beside CSV files of its numbers.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import aoi_fast as aoi
from aoi_fast import plots


def new_figure(count, projection=None):
    figure = Figure((0.6 + 4.8 * count, 4.4), layout="constrained")
    return figure, [
        figure.add_subplot(1, count, k + 1, projection=projection) for k in range(count)
    ]


def save(figure, rows, stem):
    for extension in (".png", ".pdf"):
        figure.savefig(stem.with_suffix(extension), dpi=130)
    with stem.with_suffix(".csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    print(f"wrote {stem}.png, .pdf and .csv")


def state_rows(grids):
    shape = next(iter(grids.values())).shape
    return [
        {"age1": x + 1, "age2": y + 1} | {name: grid[x, y] for name, grid in grids.items()}
        for x, y in np.ndindex(shape)
    ]


def surfaces(grids, stem):
    figure, axes = new_figure(len(grids), "3d")
    for ax, (title, grid) in zip(axes, grids.items(), strict=True):
        plots.surface(grid, ax=ax).set_title(title)
    top = max(grid.max() for grid in grids.values())
    for ax in axes[:2]:  # the two that are compared share a scale
        ax.set_zlim(0, top)
    save(figure, state_rows(grids), stem)


def exact_against_sampled(folder):
    p, shape = [0.6, 0.2], (12, 32)
    exact = aoi.solve(p).grid(shape)
    sampled = aoi.simulate(p, steps=10**6, seed=1).grid(shape)
    grids = {"exact": exact, "sampled": sampled, "difference": np.abs(exact - sampled)}
    surfaces(grids, folder / "exact_against_sampled")


def maxweight_against_optimal(folder):
    shape = (16, 56)
    solutions = {name: aoi.solve([0.9, 0.1], name) for name in ("maxweight", "optimal")}
    figure, (ax,) = new_figure(1)
    plots.decisions(*solutions.values(), shape, ax=ax).set_title("p = 0.9, q = 0.1")
    served = {
        name: np.reshape(
            [s.policy.decide(np.add(cell, 1)) + 1 for cell in np.ndindex(shape)], shape
        )
        for name, s in solutions.items()
    }
    save(figure, state_rows(served), folder / "decision_maps")
    surfaces({name: s.grid(shape) for name, s in solutions.items()}, folder / "distributions")


def gain_over_the_grid(folder):
    rows = aoi.sweep(aoi.sweep_points("0.1:0.9:0.1", "0.1:0.9:0.1"), ["maxweight", "optimal"])
    gains = [
        {key: rule[key] for key in ("p1", "p2", "policy", "mean")}
        | {"optimum": best["mean"], "gain": 1 - best["mean"] / rule["mean"]}
        for rule, best in zip(rows[::2], rows[1::2], strict=True)
    ]
    figure, (ax,) = new_figure(1, "3d")
    plots.sweep_surface(gains, "gain", ax=ax).set_title("gain = 1 − optimum / MaxWeight")
    save(figure, gains, folder / "gain")


def means_against_p(folder):
    policies = ["maxweight", "optimal"]
    rows = aoi.sweep(aoi.sweep_points("0.90:0.99:0.01", 0.1), policies)
    for seed, row in enumerate(rows):
        run = aoi.simulate(
            [row["p1"], row["p2"]], row["policy"], steps=10**7, seed=seed, control_variates=False
        )
        row["sampled"] = run.mean()
        row["sampled_half_width"] = run.confidence()[1] - run.mean()
    figure, axes = new_figure(2)
    for ax, policy in zip(axes, policies, strict=True):
        own = [row for row in rows if row["policy"] == policy]
        plots.sweep_curves(own, ax=ax).set_title("The link of agent 2 is at 0.1")
        columns = ([row[key] for row in own] for key in ("p1", "sampled", "sampled_half_width"))
        bars = ax.errorbar(*columns, fmt="s", markersize=3, color="#777777", capsize=2, zorder=1)
        labels = [f"{policy}, exact", "plain Monte Carlo, $10^7$ slots, 99 %"]
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "frameon": False}
        ax.legend([ax.lines[0], bars], labels, **below)
    save(figure, rows, folder / "means_against_p")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("figures"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    with aoi.show_progress():
        exact_against_sampled(folder)
        maxweight_against_optimal(folder)
        gain_over_the_grid(folder)
        means_against_p(folder)


if __name__ == "__main__":
    main()
