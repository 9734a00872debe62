"""How results look in a notebook."""

import math
from collections.abc import Callable

from aoi_fast._base.errors import LimitError
from aoi_fast._base.exact import text
from aoi_fast._base.html import html_summary
from aoi_fast._engines.protocol import Job

_SHOWN_AGENTS, _MOST_DIGITS = 12, 12


def rounded(value: float, error: float) -> str:
    """Write a value with the digits that its relative error leaves."""
    return f"{value:.{min(max(int(-math.log10(error or 1e-99)), 2), _MOST_DIGITS)}g}"


def result(
    title: str, job: Job, fields: dict[str, str], columns: dict[str, Callable[[int], str]]
) -> str:
    """Show a result's inputs, its `fields`, and a row for each of the first agents."""

    def cell(ask: Callable[[int], str], agent: int) -> str:
        try:
            return ask(agent)
        except LimitError:
            return "unresolved"

    network, table = job.network, [["index", "p", "weight", *columns]]
    for agent in range(min(network.size, _SHOWN_AGENTS)):
        inputs = str(agent), text(network.p[agent]), text(network.weights[agent])
        table.append([*inputs, *(cell(ask, agent) for ask in columns.values())])
    table += [[f"{network.size - _SHOWN_AGENTS} more"]] * (network.size > _SHOWN_AGENTS)
    return html_summary(title, {"network": network, "policy": job.policy} | fields, table)
