"""What a worker does: turn a batch of points into rows."""

import time
from concurrent.futures import CancelledError
from functools import partial
from typing import NamedTuple

from aoi_fast._api.choice import engine_for, means_at_once
from aoi_fast._api.names import bind_policy
from aoi_fast._base.errors import AoIError
from aoi_fast._base.memory import sharing_memory
from aoi_fast._base.surroundings import collected_warnings, isolated
from aoi_fast._engines.protocol import Job
from aoi_fast._model.network import Network
from aoi_fast._model.policies.index import IndexPolicy
from aoi_fast._studies.method import more_accurate_row
from aoi_fast._studies.rows import Row

from .answers import simulated_cells, solved_cells
from .columns import Point, Settings

_LONGEST_BATCH = 1.0  # seconds; the rest is handed back, so that finished rows reach the disk


def _results(settings: Settings, point: Point, label: str) -> Row:
    network = Network(point.p, weights=point.weights, **point.model._asdict())
    policy = bind_policy(settings.policies[label], network, settings.memory)
    job = Job(network, policy, settings.tol, None, settings.memory)
    layout = settings.layout

    def solved(own: Job) -> Row:
        return solved_cells(engine_for(own), layout)

    def is_complete(cells: Row) -> bool:
        return all(c.name(k) in cells for c in layout.columns for k in range(network.size))

    if layout.steps is None:
        return solved(job)
    simulated = partial(simulated_cells, job, layout, layout.steps)
    return more_accurate_row(
        job, layout.steps, solved, simulated, needs_distribution=True, is_complete=is_complete
    )


def solve_row(settings: Settings, point: Point, label: str) -> Row:
    row = settings.blank_row(point, label)
    try:
        with collected_warnings() as messages:
            row |= sharing_memory(partial(_results, settings, point, label), settings.memory)
    except (CancelledError, MemoryError, OSError):
        raise
    except Exception as error:
        # A user's function can raise anything. Any other fault is not the point's.
        has_functions = isinstance(settings.policies[label], IndexPolicy) or point.model.costs
        if not (isinstance(error, AoIError) or has_functions):
            raise
        message = str(error) if isinstance(error, AoIError) else repr(error)
        return row | {"error": " ".join(message.split())}
    notes = dict.fromkeys(filter(None, [row["warning"], *messages]))
    return row | {"warning": "; ".join(notes) or None}


class Batch(NamedTuple):
    """The rows of some points, the seconds that they took, and whether they came in bulk."""

    rows: list[list[Row]]
    seconds: float
    in_bulk: bool


def _rows_at_once(settings: Settings, points: list[Point], label: str) -> list[Row | None]:
    """Return the rows that one compiled call can fill, and None for the others."""
    if not settings.layout.is_basic:
        return [None] * len(points)
    networks = [p + weights for p, weights, _ in points]
    found = means_at_once(settings.policies[label], networks, settings.tol, settings.memory)
    rows = []
    for point, results in zip(points, found, strict=True):
        rows.append(row := settings.blank_row(point, label) if results else None)
        if row and results:
            row["mean"], row["error_bound"], row["mean1"], row["mean2"] = results
            row["bound_is_proved"] = True
    return rows


@isolated
def solve_batch(settings: Settings, points: list[Point]) -> Batch:
    """Return the rows of the first few points, or of all."""
    start, labels = time.perf_counter(), list(settings.policies)
    done: list[list[Row]] = []
    known = [_rows_at_once(settings, points, label) for label in labels]
    for point, *rows in zip(points, *known, strict=True):
        if not all(rows):
            if done and time.perf_counter() - start > _LONGEST_BATCH:
                break
            rows = [
                row or solve_row(settings, point, k) for row, k in zip(rows, labels, strict=True)
            ]
        done.append(rows)
    return Batch(done, time.perf_counter() - start, all(map(any, known)))
