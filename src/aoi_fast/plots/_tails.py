"""Each agent's tail, from a solution or a simulation."""

import contextlib
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from aoi_fast import InputError, LimitError, Simulation, Solution

from ._style import COLOUR_MAP, COLOURS, Axes, add_legend, axes_or_new, line_style

_LONGEST_MEAN = 50_000  # with a larger one, a marginal is too long to list, and smooth
_SMOOTH_POINTS, _SIMULATED_POINTS = 12, 60


def _exact_tail(solution: Solution, agent: int, down_to: float) -> tuple[Any, Any]:
    if solution.mean(agent) > _LONGEST_MEAN or (solution.truncation or 0) > 50 * _LONGEST_MEAN:
        last = solution.quantile(agent, 1 - down_to)
        ages = np.unique(np.linspace(0, last, _SMOOTH_POINTS).astype(int))
        return ages, [solution.tail(agent, age) for age in ages.tolist()]
    values = solution.marginal(agent)[::-1].cumsum()[::-1]
    if solution.bound_is_proved:
        values += solution.tail(agent, len(values))
    ages = np.arange(np.count_nonzero(values >= down_to / 10))
    return ages, values[: len(ages)]


def _draw_simulated(run: Simulation, agent: int, ax: Axes, style: dict[str, Any]) -> Any:
    """Draw the ages that were seen, in a band of confidence intervals if the run allows it."""
    ages = np.unique(np.linspace(0, run.oldest(agent) - 1, _SIMULATED_POINTS).astype(int)).tolist()
    with contextlib.suppress(LimitError):
        intervals = run.intervals()
        low, high = np.transpose([intervals.tail(agent, age) for age in ages])
        ax.fill_between(ages, low, high, color=style["color"], alpha=0.2, linewidth=0)
    return ages, [run.tail(agent, age) for age in ages]


def tails(
    solution: Solution | Simulation, *, down_to: float = 1e-9, ax: Axes | None = None
) -> Axes:
    """Draw each agent's P(age > d) on a logarithmic scale.

    Parameters
    ----------
    solution : Solution or Simulation
        A simulation gets bands for its 99 % confidence intervals.
    down_to : float
        The smallest probability shown. It is at least ten times an estimated error, and one
        slot of a simulation.
    ax : matplotlib.axes.Axes, optional
    """
    if not isinstance(solution, Solution | Simulation):
        raise InputError(f"tails are drawn from the result of solve or simulate, not {solution!r}")
    if not 1e-15 <= down_to < 1:
        raise InputError(f"down_to must be from 1e-15 to below 1, not {down_to}")
    if isinstance(solution, Simulation):
        down_to = max(down_to, 1 / solution.steps)
    elif not solution.bound_is_proved:
        down_to = max(down_to, min(10 * solution.error_bound, 0.01))
    ax, count, lines = axes_or_new(ax), len(solution.p), []
    shades: Any = ScalarMappable(Normalize(1, count), colormaps[COLOUR_MAP])
    is_crowded = count > len(COLOURS)
    for agent in range(count):
        style = (
            {"color": shades.to_rgba(agent + 1), "linewidth": 1}
            if is_crowded
            else line_style(agent)
        )
        if isinstance(solution, Simulation):
            ages, values = _draw_simulated(solution, agent, ax, style)
        else:
            ages, values = _exact_tail(solution, agent, down_to)
        lines += ax.semilogy(ages, values, markevery=max(len(ages) // 10, 1), **style)
    ax.set(xlabel="age d (slots)", ylabel="P(age > d)", ylim=(down_to, 1.5))
    ax.set_xlim(left=0)
    ax.grid(alpha=0.3)
    if is_crowded:
        ax.figure.colorbar(shades, ax=ax, label="agent", ticks=MaxNLocator(integer=True))
    else:
        add_legend(
            ax, lines, [f"agent {a + 1}, p = {float(p):g}" for a, p in enumerate(solution.p)]
        )
    return ax
