"""The ages over the next slots."""

from aoi_fast import Forecast

from ._style import COLOURS, Axes, axes_or_new


def forecast(source: Forecast, *, ax: Axes | None = None) -> Axes:
    """Draw each agent's mean age over the next slots, in a band of its quantiles."""
    ax = axes_or_new(ax)
    for agent, colour in zip(range(len(source.p)), COLOURS, strict=False):
        ends = (source.quantile(agent, level) for level in (0.05, 0.95))
        ax.fill_between(range(source.steps + 1), *ends, color=colour, alpha=0.2)
        ax.plot(source.mean(agent), color=colour)
    return ax
