"""Arguments that several commands share."""

import re
from typing import Annotated

import typer

import aoi_fast as aoi


def _no_options(values: list[str]) -> list[str]:
    for value in values:
        if re.match(r"-(-|[a-z]$)", value):
            raise aoi.InputError(f"there is no option {value}; --help lists the options")
    return values


Probabilities = Annotated[
    list[str],
    typer.Argument(
        metavar="P...",
        callback=_no_options,
        help="Each agent's success probability, such as 0.6 or 1/3.",
    ),
]
PolicyName = Annotated[
    str, typer.Option(metavar="NAME", help="maxweight, greedy, quadratic or whittle.")
]
Weights = Annotated[
    str | None, typer.Option(metavar="W1,W2,...", help="One positive weight for each agent.")
]
Tol = Annotated[
    str | None, typer.Option(metavar="T", help="The relative error allowed in the mean.")
]
Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="The memory budget.  [default: 4GiB]")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]


def split(values: str | None) -> list[str] | None:
    """Split a comma-separated option."""
    return None if values is None else values.split(",")
