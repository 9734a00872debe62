"""Hand out points in batches that are long enough to hide the cost of handing them out."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._base.progress import report
from aoi_fast._studies.rows import Row

from .columns import Point, Settings
from .work import solve_batch

_BATCH_SECONDS = 0.1
# Solved one by one, such points are mostly Python, for which threads only get in each other's way.
_TINY_SECONDS = 1e-3


def run_batches(
    executor: Executor,
    settings: Settings,
    points: list[Point],
    todo: list[int],
    in_flight: int,
    *,
    shares_interpreter: bool,
) -> Generator[dict[int, list[Row]], None, None]:
    """Yield rows by point as they are finished, with at most `in_flight` batches under way."""
    waiting, finished = deque(todo), len(points) - len(todo)
    running: dict[Future[Any], list[int]] = {}
    size, window = 1, min(in_flight, 2)
    try:
        while waiting or running:
            while waiting and len(running) < window:
                batch = [waiting.popleft() for _ in range(min(size, len(waiting)))]
                running[executor.submit(solve_batch, settings, [points[i] for i in batch])] = batch
            done = wait(running, 0.2, FIRST_COMPLETED).done
            window = min(2 * window, in_flight)
            for future in done:
                batch = running.pop(future)
                try:
                    rows, seconds, in_bulk = future.result()
                except Exception as error:
                    raise LimitError(
                        f"the workers failed with {error!r}; rows that were written to a file are "
                        "safe, and the same sweep resumes from them"
                    ) from error
                waiting.extendleft(reversed(batch[len(rows) :]))
                each = max(seconds / len(rows), 1e-6)
                size = max(min(int(_BATCH_SECONDS / each), 16 * len(rows)), 1)
                if (
                    shares_interpreter
                    and not in_bulk
                    and each < _TINY_SECONDS * len(settings.policies)
                ):
                    window = 1
                finished += len(rows)
                yield dict(zip(batch, rows, strict=False))
            report("sweep", finished / len(points))
    finally:
        for future in running:
            future.cancel()
