"""`aoi-fast sweep`."""

import os
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import aoi_fast as aoi
from aoi_fast._model.network import options_of

from . import figures, options, output
from .network import NetworkOf


@contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise aoi.InputError(
            '--scheduler needs Dask: run pip install ".[dask]" in the project'
        ) from None
    try:
        client = Client(address, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise aoi.InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            warnings.warn(f"the scheduler at {address} has no workers yet; waiting", stacklevel=1)
        yield client.get_executor(pure=False)


def sweep(
    axes: Annotated[
        list[str],
        typer.Argument(
            metavar="RANGE...",
            callback=options.no_options,
            help="For each agent: a probability, a list such as 0.1,0.5, or first:last:step.",
        ),
    ],
    network_of: NetworkOf,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME|FILE", help=f"{options.POLICY_HELP} May be repeated."),
    ] = None,
    tol: options.Tol = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="Save the rows; a rerun resumes.")
    ] = None,
    plot: figures.Plot = None,
    jobs: options.Jobs = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler.")
    ] = None,
    memory: options.Memory = None,
    transpose: options.Transpose = False,
    variable: options.Variable = None,
    swap_labels: options.SwapLabels = False,
    as_json: options.AsJson = False,
) -> None:
    """Solve a grid of networks under one or more policies."""
    points = aoi.sweep_points(*axes)
    for axis in axes:  # a single bad value would fail every row
        if not set(axis) & set(",:"):
            aoi.Network([axis])
    is_plain = not options_of(network_of([1] * len(axes)))  # then a bad point costs only its row
    policies = options.read_policies(policy or ["maxweight"], transpose, variable, swap_labels)
    if out is not None and os.path.splitext(out)[1].lower() not in (".csv", ".txt", ""):
        raise aoi.InputError(f"a sweep is saved as CSV, so {out} would mislead; use .csv")
    with _cluster(scheduler) as executor:
        rows = aoi.sweep(
            points if is_plain else map(network_of, points),
            policies,
            weights=network_of.keywords["weights"] if is_plain else None,
            tol=tol,
            executor=executor,
            out=out,
            jobs=options.integer(jobs, "--jobs"),
            memory=memory,
        )
    if all(row["error"] for row in rows):
        raise aoi.InputError(f"every point failed, the first with: {rows[0]['error']}")
    for column in ("error", "warning"):
        if found := [row[column] for row in rows if row[column]]:
            warnings.warn(
                f"{len(found)} of {len(rows)} rows have {column}s, the first: {found[0]}",
                stacklevel=1,
            )
    if as_json:
        output.print_json(rows)
    elif out is not None:
        output.show(f"{len(rows)} rows are in {out}")
    else:
        columns = [f"p{agent + 1}" for agent in range(len(axes))]
        header = [
            *columns,
            "policy",
            "total mean age",
            "relative error",
            "above optimum",
            "average",
        ]
        output.print_table(header, [_cells(row, columns) for row in rows])
    if plot is not None:
        figures.draw_sweep(plot, f"p = {' × '.join(axes)}", list(rows))


def _cells(row: dict[str, Any], columns: list[str]) -> list[str]:
    start = [*(f"{row[column]:.12g}" for column in columns), row["policy"]]
    if row["error"]:
        return [*start, "failed", "-", "-", "-"]
    mean = output.significant(row["mean"], row["error_bound"], 10, zeros=True)
    weight = sum(row[f"w{agent + 1}"] for agent in range(len(columns)))
    average = output.significant(row["mean"] / weight, row["error_bound"], 10, zeros=True)
    return [
        *start,
        mean,
        output.rounded_up(row["error_bound"]),
        output.percent(row["gap"]),
        average,
    ]
