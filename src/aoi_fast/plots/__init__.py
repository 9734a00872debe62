"""Plots of distributions, policies and studies. Each takes ``ax=None`` and returns the axes."""

from ._distributions import heatmap, surface
from ._forecast import forecast
from ._policies import decisions
from ._studies import errors, sweep_curves, sweep_surface
from ._tails import tails

__all__ = [
    "decisions",
    "errors",
    "forecast",
    "heatmap",
    "surface",
    "sweep_curves",
    "sweep_surface",
    "tails",
]
