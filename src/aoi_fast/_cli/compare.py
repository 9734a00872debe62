"""`aoi-fast compare`."""

from typing import Annotated, Any

import typer

import aoi_fast as aoi
from aoi_fast._studies.compare import FIRST_RULES, LAST_RULES

from . import options, output
from .network import NetworkOf


def compare(
    p: options.Probabilities,
    network_of: NetworkOf,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Add a policy from a file; may be repeated."),
    ] = None,
    transpose: options.Transpose = False,
    variable: options.Variable = None,
    swap_labels: options.SwapLabels = False,
    as_json: options.AsJson = False,
) -> None:
    """Compare the named policies with the optimum and with a lower bound."""
    names = [*FIRST_RULES, *(policy or []), *LAST_RULES]
    policies = options.read_policies(names, transpose, variable, swap_labels)
    network = network_of(p)
    rows = aoi.compare(network, policies)
    rows.sort(key=lambda row: row["policy"] in LAST_RULES)
    if as_json:
        output.print_json(rows)
        return
    header = ["policy", "total mean age", "above optimum", "relative error", "method", "average"]
    output.print_table(header, [_cells(row) for row in rows])
    for note in dict.fromkeys(row["note"] for row in rows if row["note"]):
        output.show(f"{', '.join(row['policy'] for row in rows if row['note'] == note)}: {note}")


def _cells(row: dict[str, Any]) -> list[str]:
    if row["mean"] is None:
        return [row["policy"], "-", "-", "-", row["method"], "-"]
    mean, average = (
        output.significant(row[key], row["error_bound"], 6, zeros=True)
        for key in ("mean", "average")
    )
    gap = output.percent(row["gap"])
    return [row["policy"], mean, gap, output.rounded_up(row["error_bound"]), row["method"], average]
