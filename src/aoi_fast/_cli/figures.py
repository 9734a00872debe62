"""The figures behind `--plot`. Matplotlib is loaded only when one is drawn."""

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import aoi_fast as aoi
from aoi_fast._base.atomic import as_path, replacing, writable_path
from aoi_fast._base.exact import text

_LISTED_AGENTS = 12
_TITLE_LETTERS = 60  # for each panel


def _checked(path: str | None) -> str | None:
    """Refuse a bad file name before the work starts."""
    if path is not None:
        if as_path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise aoi.InputError(f"a plot's file must end in .png, .pdf or .svg, not {path}")
        writable_path(path)
    return path


Plot = Annotated[
    str | None, typer.Option(metavar="FILE", callback=_checked, help="Draw a .png, .pdf or .svg.")
]


@contextmanager
def _figure(path: str, title: str, *projections: str | None) -> Iterator[list[Any]]:
    """Yield one axes for each projection, on a figure that needs no display, and save it."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    count = len(projections)
    # The padding makes room for the labels of a surface, which the layout does not see.
    figure = Figure((1 + 5.2 * count, 4.6), layout=ConstrainedLayoutEngine(w_pad=0.2))
    # Matplotlib's own wrapping would parse a user's text as mathematics.
    figure.suptitle(textwrap.fill(title, _TITLE_LETTERS * count), parse_math=False)
    yield [figure.add_subplot(1, count, k, projection=p) for k, p in enumerate(projections, 1)]
    with replacing(path) as file:
        figure.savefig(file, format=as_path(path).suffix.lower()[1:], dpi=150)


def title_of(policy: str, network: aoi.Network) -> str:
    """Name a policy and a network in words."""
    links = f"p = {', '.join(map(text, network.p))}"
    parts = [links if network.size <= _LISTED_AGENTS else f"{network.size} agents"]
    parts += [f"{network.channels} channels"] * (network.channels > 1)
    parts += [f"random arrivals {'with a' if network.buffer else 'with no'} buffer"] * bool(
        network.arrivals
    )
    parts += (
        [f"{'observed' if network.bursts.observed else 'hidden'} bursts"] if network.bursts else []
    )
    return f"{policy}: {'; '.join(parts)}"


def draw_solution(path: str, title: str, solution: aoi.Solution | aoi.Simulation) -> None:
    """Draw the tails, and for two agents also the joint distribution."""
    from aoi_fast import plots

    projections = ("3d", None, None) if len(solution.p) == 2 else (None,)
    with _figure(path, title, *projections) as axes:
        plots.tails(solution, ax=axes[-1])
        if len(solution.p) == 2:
            plots.heatmap(solution, ax=axes[1])
            plots.surface(solution, ax=axes[0])


def draw_forecast(path: str, title: str, ahead: aoi.Forecast) -> None:
    """Draw the mean ages in their quantile bands."""
    from aoi_fast import plots

    with _figure(path, title, None) as (ax,):
        plots.forecast(ahead, ax=ax)


def draw_optimum(path: str, title: str, best: aoi.Solution) -> None:
    """Draw the optimal decisions over those of MaxWeight."""
    from aoi_fast import plots

    rule = aoi.solve(best.network, tol=1e-3)
    others = [round(best.mean(agent)) for agent in range(2, len(best.p))]
    held = "".join(f", agent {agent} at age {age}" for agent, age in enumerate(others, start=3))
    held += ", with fresh packets" * bool(best.network.arrivals) + ", with good links" * bool(
        best.network.bursts
    )
    with _figure(path, title + held, None) as (ax,):
        plots.decisions(rule, best, others=others, ax=ax)


def draw_precision(path: str, title: str, rows: list[dict[str, Any]]) -> None:
    """Draw the error against the truncation and against the precision."""
    from aoi_fast import plots

    panels = dict.fromkeys(row["varied"] for row in rows)
    with _figure(path, title, *[None] * len(panels)) as axes:
        for ax, against in zip(axes, panels, strict=True):
            plots.errors(rows, against, ax=ax)


def draw_sweep(path: str, title: str, rows: list[Mapping[str, Any]]) -> None:
    """Draw the means, and the gaps if there are any: as surfaces over a grid, else as curves."""
    from aoi_fast import plots
    from aoi_fast.plots._studies import varying

    rivals = [row for row in rows if row["policy"] != "optimal" and row["gap"] is not None]
    panels = {"mean": rows} | ({"gap": rivals} if rivals else {})
    axes_in_use = varying(rows)
    solid = len(axes_in_use) == 2 and len({row[axes_in_use[1]] for row in rows}) > 3
    with _figure(path, title, *["3d" if solid else None] * len(panels)) as axes:
        for ax, (column, shown) in zip(axes, panels.items(), strict=True):
            (plots.sweep_surface if solid else plots.sweep_curves)(shown, column, ax=ax)
