"""A thread pool whose jobs stop when the caller does, as after Ctrl-C."""

import contextvars
import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

from .progress import listening


def core_count() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class StoppablePool(ThreadPoolExecutor):
    """Once the block is left, each running job ends at its next report of progress."""

    def __init__(self, threads: int | None) -> None:
        super().__init__(threads or core_count())
        self._stopping = threading.Event()

    def _check(self, task: str, done: float) -> None:
        if self._stopping.is_set():
            raise CancelledError

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        def job() -> Any:
            with listening(self._check):
                return fn(*args, **kwargs)

        return super().submit(contextvars.copy_context().run, job)  # with this thread's settings

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self.shutdown(cancel_futures=True)


def side_by_side(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """Run the first job on this thread, which hears its progress, and the second on another."""
    with StoppablePool(1) as pool:
        other = pool.submit(second)
        return first(), other.result()
