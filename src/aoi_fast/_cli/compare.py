"""`aoi-fast compare`."""

from typing import Annotated, Any

import typer

import aoi_fast as aoi
from aoi_fast._model.policies.named import RULES

from . import options, output


def compare(
    p: options.Probabilities,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Add a policy from a file; may be repeated."),
    ] = None,
    weights: options.Weights = None,
    transpose: options.Transpose = False,
    variable: options.Variable = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare the named policies with the optimum and with closed forms."""
    names = [*RULES, *(policy or [])]
    policies = {name: options.policy_from(name, transpose, variable) for name in names}
    rows = aoi.compare(p, policies, weights=options.split(weights))
    if as_json:
        output.print_json(rows)
        return
    header = ["policy", "mean age", "above optimum", "relative error", "method"]
    output.print_table(header, [_cells(row) for row in rows])
    for note in dict.fromkeys(row["note"] for row in rows if row["note"]):
        output.show(f"{', '.join(row['policy'] for row in rows if row['note'] == note)}: {note}")


def _cells(row: dict[str, Any]) -> list[str]:
    if row["mean"] is None:
        return [row["policy"], "-", "-", "-", row["method"]]
    mean = output.significant(row["mean"], row["error_bound"], 6, zeros=True)
    gap = output.percent(row["gap"])
    return [row["policy"], mean, gap, output.rounded_up(row["error_bound"]), row["method"]]
