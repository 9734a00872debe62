"""`sweep`: solve many points under several policies."""

from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any

from ..._errors import InputError
from ..._exact import Real, exact, listed, whole
from ..._files.atomic import PathLike
from ..._memory import read_memory
from ..._network import read_weights
from ..._solve import read_tol
from ..._threads import StoppablePool, core_count
from ..compare import Policies, Row, labelled
from .journal import Journal
from .points import MAX_ROWS, require_rows
from .schedule import run_batches
from .work import Point, Settings

_CLUSTER_SLOTS = 512


def _read_points(points: Iterable[Iterable[Real]]) -> list[Point]:
    if hasattr(points, "to_numpy"):  # a DataFrame would yield its column names
        points = points.to_numpy()
    if isinstance(points, str) or not isinstance(points, Iterable):
        raise InputError(f"points must be a list of probability lists, not {points!r}")
    read = [
        tuple(exact(p, "a success probability") for p in listed(point, "each point"))
        for point in islice(points, MAX_ROWS + 1)
    ]
    if len(set(map(len, read))) != 1 or not read[0]:
        raise InputError("a sweep needs one or more points, all with the same number of agents")
    if any(abs(p.numerator) > p.denominator << 1000 for point in read for p in point):
        raise InputError("a success probability must be above 0 and at most 1")
    return read


def sweep(
    points: Iterable[Iterable[Real]],
    policies: Policies = ("maxweight",),
    *,
    weights: Iterable[Real] | None = None,
    tol: Real | None = None,
    executor: Executor | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    memory: float | str | None = None,
) -> list[dict[str, Any]]:
    """Solve every point under every policy.

    Parameters
    ----------
    points : iterable of sequences
        The agents' success probabilities at each point; `sweep_points` makes grids.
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
    read = _read_points(points)
    settings = Settings(
        labelled(policies), read_weights(weights, len(read[0])), read_tol(tol), read_memory(memory)
    )
    require_rows(len(read) * len(settings.policies))
    slots = None if jobs is None else whole(jobs, "jobs")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    with ExitStack() as stack:
        journal = (
            None if out is None else stack.enter_context(closing(Journal(out, settings, read)))
        )
        done: dict[int, list[Row]] = dict(journal.done) if journal else {}
        if executor is None:
            slots = slots or core_count()
            executor = stack.enter_context(StoppablePool(slots))
        batches = run_batches(
            executor,
            settings,
            read,
            [index for index in range(len(read)) if index not in done],
            slots or _CLUSTER_SLOTS,
            shares_interpreter=isinstance(executor, ThreadPoolExecutor),
        )
        for finished in stack.enter_context(closing(batches)):
            done |= finished
            if journal:
                journal.append(finished)
        if journal:
            journal.finish()
    return [row for index in range(len(read)) for row in done[index]]
