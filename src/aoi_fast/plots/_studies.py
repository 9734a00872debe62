"""Plots of the rows that sweeps and precision studies return."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from aoi_fast import InputError

from ._style import COLOUR_MAP, Axes, add_legend, axes_or_new, finish_surface, line_style

Rows = Iterable[Mapping[str, Any]]
_LABELS = {"mean": "total mean age (slots)", "gap": "mean / optimum − 1"}
_LEGEND_ENTRIES = 14


def _listed(rows: Rows, *columns: str) -> list[Mapping[str, Any]]:
    found = rows.to_dict("records") if hasattr(rows, "to_dict") else list(rows)
    for column in columns:
        if not any(row.get(column) is not None for row in found):
            raise InputError(f"no row has a value for {column!r}")
    return found


def varying(rows: list[Mapping[str, Any]]) -> list[str]:
    """Return the probability columns that take several values, those with the most first."""
    counts = {c: len({row[c] for row in rows}) for c in rows[0] if re.fullmatch(r"p\d+", c)}
    return sorted((c for c in counts if counts[c] > 1), key=lambda column: -counts[column])


def sweep_curves(
    rows: Rows, y: str = "mean", *, x: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a sweep, with one curve for each policy and each setting of the other agents.

    Parameters
    ----------
    rows : list of dict or pandas.DataFrame
        From `sweep`, or read from its file.
    y : str
        The column to draw, such as ``"mean"`` or ``"gap"``.
    x : str, optional
        The probability along the axis. By default, the one with the most values.
    ax : matplotlib.axes.Axes, optional
    """
    found = _listed(rows, y, x or "p1")
    x = x or [*varying(found), "p1"][0]
    others = [column for column in varying(found) if column != x]
    curves: dict[str, list[Mapping[str, Any]]] = {}
    for row in sorted(found, key=lambda row: row[x]):
        label = ", ".join([str(row["policy"]), *(f"{c} = {row[c]:.12g}" for c in others)])
        curves.setdefault(label, []).append(row)
    ax = axes_or_new(ax)
    lines = []
    for index, curve in enumerate(curves.values()):
        values = np.array([[row[x], row[y]] for row in curve], float)  # a failed row leaves a gap
        lines += ax.plot(*values.T, markevery=len(curve) // 40 + 1, **line_style(index))
    ax.set_xlabel(f"success probability {x}", parse_math=False)
    ax.set_ylabel(_LABELS.get(y, y), parse_math=False)
    ax.grid(alpha=0.3)
    title = f"first {_LEGEND_ENTRIES} of {len(lines)}" if len(lines) > _LEGEND_ENTRIES else None
    add_legend(ax, lines[:_LEGEND_ENTRIES], list(curves)[:_LEGEND_ENTRIES], title=title)
    return ax


def sweep_surface(
    rows: Rows, z: str = "mean", *, policy: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one policy of a sweep over two probabilities as a surface.

    Parameters
    ----------
    rows : list of dict or pandas.DataFrame
    z : str
        The column to draw.
    policy : str, optional
        By default, the first in the rows.
    ax : mpl_toolkits.mplot3d.Axes3D, optional
    """
    found = _listed(rows, z, "policy")
    policy = found[0]["policy"] if policy is None else policy
    found = [row for row in found if row["policy"] == policy]
    columns = sorted(varying(found)) if found else []
    if len(columns) != 2:
        raise InputError(f"a surface needs rows for {policy!r} in which two probabilities vary")
    (x, x_index), (y, y_index) = (
        np.unique([row[c] for row in found], return_inverse=True) for c in columns
    )
    heights = np.full((len(x), len(y)), np.nan)
    heights[x_index, y_index] = np.array([row[z] for row in found], float)
    ax = axes_or_new(ax, solid=True)
    mesh = np.meshgrid(x, y, indexing="ij")
    ax.plot_surface(*mesh, heights, cmap=COLOUR_MAP, edgecolor=(1, 1, 1, 0.4), linewidth=0.3)
    ax.set(xlabel=f"success probability {columns[0]}", ylabel=f"success probability {columns[1]}")
    ax.locator_params(nbins=5)
    ax.set_title(policy, parse_math=False)
    finish_surface(ax, _LABELS.get(z, z))
    return ax


def errors(rows: Rows, against: str = "truncation", *, ax: Axes | None = None) -> Axes:
    """Draw the proved bound and the actual error from a precision study.

    Parameters
    ----------
    rows : list of dict or pandas.DataFrame
        From `precision_study`.
    against : {"truncation", "precision"}
    ax : matplotlib.axes.Axes, optional
    """
    found = [row for row in _listed(rows, "varied") if row["varied"] == against]
    if not found:
        raise InputError(f"no rows vary {against!r}; use 'truncation' or 'precision'")
    by_rows = against == "truncation"
    ax = axes_or_new(ax)
    x = [row["truncation" if by_rows else "bits"] for row in found]
    lines = []
    for index, column in enumerate(("bound", "error")):
        values = [row[column] or np.nan for row in found]
        lines += ax.semilogy(x, values, linestyle="--" if index else "-", **line_style(index))
    label = "truncation (rows)" if by_rows else "working precision (bits)"
    ax.set(xlabel=label, ylabel="relative error of the total mean age")
    ax.grid(alpha=0.3)
    add_legend(ax, lines, ["proved bound", "actual error"])
    return ax
