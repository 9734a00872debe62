"""Arguments that several commands share."""

import os
import re
import sys
from typing import Annotated

import typer

import aoi_fast as aoi
from aoi_fast._api.names import POLICY_NAMES
from aoi_fast._base.exact import whole


def no_options(values: list[str]) -> list[str]:
    """Refuse an unknown option, which arrives among the arguments."""
    for value in values:
        if re.match(r"-(-|[a-z]$)", value):
            raise aoi.InputError(f"there is no option {value}; --help lists the options")
    return values


Probabilities = Annotated[
    list[str],
    typer.Argument(
        metavar="P...",
        callback=no_options,
        help="Each agent's success probability, such as 0.6 or 1/3.",
    ),
]
POLICY_HELP = "maxweight, greedy, quadratic, whittle, optimal, or a file with a curve or a table."
PolicyName = Annotated[str, typer.Option(metavar="NAME|FILE", help=POLICY_HELP)]
Transpose = Annotated[
    bool, typer.Option("--transpose", help="The file's matrix has agent 2's age down its rows.")
]
Variable = Annotated[
    str | None, typer.Option(metavar="NAME", help="The variable to read from a .mat file.")
]
Jobs = Annotated[str | None, typer.Option(metavar="N", help="Threads.  [default: all cores]")]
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


def integer(value: str | None, option: str, least: int = 1) -> int | None:
    """Read a whole number, which may be written as 1e7."""
    return None if value is None else whole(value, option, least)


def policy_from(name: str, transpose: bool, variable: str | None) -> str | aoi.Policy:
    """Pass on a name, or read a file and say what was in it."""
    looks_like_file = os.path.exists(name) or re.search(r"[./\\]", name)
    if name in POLICY_NAMES or not looks_like_file:
        return name
    policy = aoi.read_policy(name, transpose=transpose, variable=variable)
    print(f"Read {policy.source}.", file=sys.stderr)
    return policy
