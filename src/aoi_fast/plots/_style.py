"""What all plots share: axes, colours and legends."""

from typing import Any, TypeAlias

from matplotlib.ticker import MaxNLocator

from aoi_fast import InputError

Axes: TypeAlias = Any  # two- or three-dimensional

# Okabe and Ito's palette and viridis both stay distinct with colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
COLOUR_MAP = "viridis"
_MARKERS = "os^vDPX"


def axes_or_new(ax: Axes | None, *, solid: bool = False) -> Axes:
    """Return the given axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection="3d" if solid else None)
    if solid and ax.name != "3d":
        raise InputError("a surface needs axes made with projection='3d'")
    return ax


def line_style(index: int) -> dict[str, Any]:
    """Return a look that differs from its neighbours in more than colour."""
    marker = _MARKERS[(index + index // len(COLOURS)) % len(_MARKERS)]
    return {"color": COLOURS[index % len(COLOURS)], "marker": marker, "markersize": 4}


def label_ages(ax: Axes) -> None:
    """Label the axes of the two-agent state space."""
    ax.set(xlabel="age of agent 1 (slots)", ylabel="age of agent 2 (slots)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def finish_surface(ax: Axes, height: str) -> None:
    """Label the height, and look at the surface from where both other axes are large."""
    ax.zaxis.set_major_locator(MaxNLocator(4))
    ax.zaxis.set_major_formatter("{x:g}")
    ax.zaxis.set_tick_params(pad=6)
    ax.zaxis.set_rotate_label(False)
    ax.set_zlabel(height, rotation=90, labelpad=16, parse_math=False)
    ax.view_init(28, 35)
    ax.set_box_aspect(None, zoom=0.84)


def add_legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> None:
    """Add a legend in which users' labels stay plain text."""
    legend = ax.legend(handles, [" "] * len(labels), **options)
    for entry, label in zip(legend.get_texts(), labels, strict=True):
        entry.set(text=label, parse_math=False, usetex=False)
