"""What a worker does: turn a batch of points into rows."""

import functools
import time
from concurrent.futures import CancelledError
from fractions import Fraction
from typing import NamedTuple

from aoi_fast._api.choice import engine_for, means_at_once
from aoi_fast._api.names import bind_policy
from aoi_fast._api.solution import Solution
from aoi_fast._api.solve import edge_warnings
from aoi_fast._base.errors import AoIError
from aoi_fast._engines.protocol import Job
from aoi_fast._model.bursts import spread_bursts
from aoi_fast._model.network import PLAIN, Model, Network
from aoi_fast._model.policies.base import Policy
from aoi_fast._model.policies.index import IndexPolicy
from aoi_fast._studies.compare import Row, add_gaps, optimum_label

_LONGEST_BATCH = 1.0  # seconds; the rest is handed back, so that finished rows reach the disk


class Point(NamedTuple):
    """A network's numbers. They are validated as it is solved, so a bad one costs one row."""

    p: tuple[Fraction, ...]
    weights: tuple[Fraction, ...]
    model: Model = PLAIN


class Settings(NamedTuple):
    """All that determines the rows of a point."""

    policies: dict[str, str | Policy]
    tol: float | None
    memory: int
    has_models: bool  # whether the rows have columns for the networks' options

    def blank_row(self, point: Point, label: str) -> Row:
        """Return a row with its inputs, and no results yet."""
        links, _, weights, blank = _columns(len(point.p))
        row = blank.copy()
        row["policy"] = label
        for name, value in zip(links + weights, point.p + point.weights, strict=True):
            top, bottom = value.as_integer_ratio()
            row[name] = top / bottom
        return row | _model_cells(point) if self.has_models else row


def _model_cells(point: Point) -> Row:
    (channels, arrivals, buffer, bursts, _), count = point.model, len(point.p)
    links = spread_bursts(bursts, count) if bursts else (point.p, (0,) * count, (1,) * count)
    groups = zip(
        ("arrival", "p_bad", "to_bad", "to_good"), (arrivals or (1,) * count, *links), strict=True
    )
    numbers = {f"{name}{k + 1}": float(x) for name, values in groups for k, x in enumerate(values)}
    return {
        "channels": channels,
        "buffer": buffer,
        "observed": bool(bursts and bursts.observed),
    } | numbers


@functools.cache
def _columns(agents: int) -> tuple[list[str], list[str], list[str], Row]:
    """Return the names of the agents' links, means and weights, and a row with every column."""
    links, means, weights = (
        [f"{name}{agent + 1}" for agent in range(agents)] for name in ("p", "mean", "w")
    )
    results = ["policy", "mean", "error_bound", "bound_is_proved", "gap"]
    names = [*links, *results, *means, *weights, "error", "warning"]
    return links, means, weights, dict.fromkeys(names)


def solve_row(settings: Settings, point: Point, label: str) -> Row:
    row = settings.blank_row(point, label)
    try:
        network = Network(point.p, weights=point.weights, **point.model._asdict())
        policy = bind_policy(settings.policies[label], network, settings.memory)
        engine = engine_for(Job(network, policy, settings.tol, None, settings.memory))
        results: Row = {
            "mean": engine.total,
            "error_bound": engine.error_bound,
            "bound_is_proved": engine.bound_is_proved,
            "warning": "; ".join(edge_warnings(Solution(engine))) or None,
        }
        for agent, name in enumerate(_columns(network.size)[1]):
            results[name] = engine.mean(agent)
        return row | results
    except (CancelledError, MemoryError, OSError):
        raise
    except Exception as error:
        # A user's index function can raise anything. Any other fault is not the point's.
        if not isinstance(error, AoIError) and not isinstance(
            settings.policies[label], IndexPolicy
        ):
            raise
        message = str(error) if isinstance(error, AoIError) else repr(error)
        return row | {"error": " ".join(message.split())}


def add_optimum_gaps(settings: Settings, rows: list[Row]) -> None:
    """Fill in the gaps of one point's rows, if the optimum is among them."""
    if (optimum := optimum_label(settings.policies)) is not None:
        add_gaps(rows, rows[list(settings.policies).index(optimum)])


class Batch(NamedTuple):
    """The rows of some points, the seconds that they took, and whether they came in bulk."""

    rows: list[list[Row]]
    seconds: float
    in_bulk: bool


def _rows_at_once(settings: Settings, points: list[Point], label: str) -> list[Row | None]:
    """Return the rows that one compiled call can fill, and None for the others."""
    if settings.has_models:
        return [None] * len(points)
    networks = [p + weights for p, weights, _ in points]
    found = means_at_once(settings.policies[label], networks, settings.tol, settings.memory)
    means, rows = _columns(len(points[0].p))[1], []
    for point, results in zip(points, found, strict=True):
        rows.append(row := settings.blank_row(point, label) if results else None)
        if row and results:
            row["mean"], row["error_bound"], row[means[0]], row[means[1]] = results
            row["bound_is_proved"] = True
    return rows


def solve_batch(settings: Settings, points: list[Point]) -> Batch:
    """Return the rows of the first few points, or of all."""
    start, labels = time.perf_counter(), list(settings.policies)
    done: list[list[Row]] = []
    known = [_rows_at_once(settings, points, label) for label in labels]
    has_gaps = optimum_label(settings.policies) is not None
    for point, *rows in zip(points, *known, strict=True):
        if not all(rows):
            if done and time.perf_counter() - start > _LONGEST_BATCH:
                break
            rows = [
                row or solve_row(settings, point, k) for row, k in zip(rows, labels, strict=True)
            ]
        if has_gaps:
            add_optimum_gaps(settings, rows)
        done.append(rows)
    return Batch(done, time.perf_counter() - start, all(map(any, known)))
