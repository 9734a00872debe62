"""Decision maps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.patches import Patch

from aoi_fast import InputError, Policy, Solution

from ._style import COLOURS, Axes, add_legend, axes_or_new, label_ages

_MOST_ROWS = 400
_HATCHES = [None, "///"]


def _first_served(source: Solution | Policy, y: int, width: int, others: Sequence[int]) -> int:
    """Return the first age up to `width` + 1 at which agent 1 is served, by bisection."""
    low, high = 0, width + 1
    while high - low > 1:
        middle = (low + high) // 2
        ages = middle, y, *others
        is_served = (
            0 in source.served(ages) if isinstance(source, Solution) else source.decide(ages) == 0
        )
        low, high = (low, middle) if is_served else (middle, high)
    return high


def decisions(
    first: Solution | Policy,
    second: Solution | Policy | None = None,
    shape: Sequence[int] | None = None,
    *,
    labels: Sequence[str] | None = None,
    others: Sequence[int] = (),
    ax: Axes | None = None,
) -> Axes:
    """Shade the states in which one or two policies do not serve agent 1.

    Parameters
    ----------
    first, second : Solution or Policy
        A solution stands for its policy. In a wider model, packets are fresh and links are good.
    shape : pair of int, optional
        The largest ages shown. By default, the solutions' 99 % quantiles, or 30.
    labels : sequence of str, optional
        The policies' names in the legend.
    others : sequence of int
        With more than two agents, the ages at which the others are held.
    ax : matplotlib.axes.Axes, optional
    """
    given = [first] if second is None else [first, second]
    if not all(isinstance(item, Solution | Policy) for item in given):
        raise InputError(
            "a decision map needs solutions or policy objects; solve a named rule first"
        )
    policies = [item.policy if isinstance(item, Solution) else item for item in given]
    names = [str(policy) for policy in policies] if labels is None else list(labels)
    if len(names) != len(policies):
        raise InputError(f"labels needs one entry for each of the {len(policies)} policies")
    if shape is None:
        solutions = [item for item in given if isinstance(item, Solution)]
        shape = [max((s.quantile(a, 0.99) + 2 for s in solutions), default=30) for a in (0, 1)]
    width, height = shape
    rows = np.unique(np.linspace(1, height, _MOST_ROWS).round().astype(int))
    ax = axes_or_new(ax)
    patches = []
    for source, colour, hatch in zip(given, COLOURS, _HATCHES, strict=False):
        curve = [_first_served(source, y, width, others) - 0.5 for y in rows]
        look = {"facecolor": (colour, 0.1 if hatch else 0.45), "edgecolor": colour, "hatch": hatch}
        edges = np.append(rows, height + 1) - 0.5
        ax.stairs(curve, edges, baseline=0.5, orientation="horizontal", fill=True, lw=1.5, **look)
        patches.append(Patch(**look))  # type: ignore[arg-type]
    ax.set(xlim=(0.5, width + 0.5), ylim=(0.5, height + 0.5))
    label_ages(ax)
    title = "does not serve agent 1" if others else "serves agent 2"
    add_legend(ax, patches, names, title=title, loc="lower right")
    return ax
