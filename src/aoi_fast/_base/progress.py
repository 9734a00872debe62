"""How long jobs report progress: to a listener of the calling thread, if there is one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float], None]

LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(task: str, done: float) -> None:
    """Say that the fraction `done` of `task` is finished."""
    listener = LISTENER.get()
    if listener is not None:
        listener(task, done)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the reports of a block to `listener`, which may raise to stop the job."""
    token = LISTENER.set(listener)
    try:
        yield
    finally:
        LISTENER.reset(token)
