"""`sweep`: solve many points under several policies."""

from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from fractions import Fraction
from itertools import islice
from typing import Any

from aoi_fast._api.solve import read_tol
from aoi_fast._base.atomic import PathLike
from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import Real, exact, listed, whole
from aoi_fast._base.memory import read_memory
from aoi_fast._base.threads import StoppablePool, core_count
from aoi_fast._model.network import (
    PLAIN,
    Network,
    NetworkLike,
    model_of,
    read_network,
    read_weights,
)
from aoi_fast._model.values import PerAgent
from aoi_fast._studies.compare import Policies, Row, labelled

from .journal import Journal
from .points import MAX_ROWS, require_rows
from .schedule import run_batches
from .work import Point, Settings

_CLUSTER_BATCHES = 512
_FLOAT_BITS = 1000  # a larger number could not even be shown in its row


def _probability(value: Real) -> Fraction:
    p = exact(value, "a success probability")
    if abs(p.numerator) > p.denominator << _FLOAT_BITS:
        raise InputError("a success probability must be above 0 and at most 1")
    return p


def _read_points(points: Iterable[NetworkLike], weights: PerAgent | None) -> list[Point]:
    if hasattr(points, "to_numpy"):  # a DataFrame would yield its column names
        points = points.to_numpy()
    if isinstance(points, str) or not isinstance(points, Iterable):
        raise InputError(f"points must be a list of networks or probability lists, not {points!r}")
    given = [
        point if isinstance(point, Network) else listed(point, "each point")
        for point in islice(points, MAX_ROWS + 1)
    ]
    sizes = {point.size if isinstance(point, Network) else len(point) for point in given}
    if len(sizes) != 1 or 0 in sizes:
        raise InputError("a sweep needs one or more points, all with the same number of agents")
    shared = read_weights(weights, sizes.pop())
    # A grid has each value many times over.
    values = {id(value): value for point in given if isinstance(point, list) for value in point}
    read = {key: _probability(value) for key, value in values.items()}
    return [
        Point(
            point.p,
            read_network(point, None if weights is None else shared).weights,
            model_of(point),
        )
        if isinstance(point, Network)
        else Point(tuple([read[id(value)] for value in point]), shared)
        for point in given
    ]


def sweep(
    points: Iterable[NetworkLike],
    policies: Policies = ("maxweight",),
    *,
    weights: PerAgent | None = None,
    tol: Real | None = None,
    executor: Executor | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    memory: float | str | None = None,
) -> list[dict[str, Any]]:
    """Solve every point under every policy.

    Parameters
    ----------
    points : iterable of Network or of sequences
        The network, or the agents' success probabilities, at each point.
        `sweep_points` makes grids.
    policies : sequence or mapping
        Names or policy objects, or a mapping from labels to them.
    weights, tol, memory
        As for `solve`. The memory budget is for each point.
    executor : concurrent.futures.Executor, optional
        Where to compute, such as Dask's ``client.get_executor()``. By default, local threads.
    out : str or Path, optional
        A CSV file that gets rows as they are finished. The same call resumes from it.
    jobs : int, optional
        The number of local threads, by default one for each core; with an executor, the most
        batches that are under way at once.

    Returns
    -------
    list of dict
        Rows in the order of the points, then of the policies. A point that fails has None for
        its results and the reason in ``error``.

    Examples
    --------
    >>> [round(row["mean"], 4) for row in sweep([(0.94, 0.1), (0.95, 0.1)])]
    [17.9746, 18.1109]
    """
    read = _read_points(points, weights)
    settings = Settings(
        labelled(policies),
        read_tol(tol),
        read_memory(memory),
        any(point.model != PLAIN for point in read),
    )
    require_rows(len(read) * len(settings.policies))
    in_flight = None if jobs is None else whole(jobs, "jobs")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    with ExitStack() as stack:
        journal = (
            None if out is None else stack.enter_context(closing(Journal(out, settings, read)))
        )
        done: dict[int, list[Row]] = dict(journal.done) if journal else {}
        if executor is None:
            in_flight = in_flight or core_count()
            executor = stack.enter_context(StoppablePool(in_flight))
        batches = run_batches(
            executor,
            settings,
            read,
            [index for index in range(len(read)) if index not in done],
            in_flight or _CLUSTER_BATCHES,
            shares_interpreter=isinstance(executor, ThreadPoolExecutor),
        )
        for finished in stack.enter_context(closing(batches)):
            done |= finished
            if journal:
                journal.append(finished)
        if journal:
            journal.finish()
    return [row for index in range(len(read)) for row in done[index]]
