"""How long jobs report progress: to a listener of the calling thread, if there is one.

An engine reports on its own *pass*, which may be one of many, or lie within another. It cannot know
how many will follow. A listener hears one fraction for the whole job instead. Between two reports
that fraction covers the same share of what is left of it as the job does of its expected time:

    left ← left · rest / (rest + the time since the last report)

The *rest* is the time that the slowest of the passes still needs at its own pace, so short inner
passes do not drive it, plus a reserve for passes to come. The reserve is positive, so the fraction
never falls, never stands still, and never reaches 1.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import NamedTuple

Listener = Callable[[str, float], None]

LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)

# The reserve is the sum of these. A job that has had many passes is likely to have many more.
_RESERVE_SECONDS = 4.0
_RESERVE_OF_PASS = 0.05  # times the time of the slowest pass so far
_RESERVE_OF_OTHER = 2.0  # times the time before that pass, and since it last moved

_LEAST_GAIN = 1e-9  # from which a pace is read
_LARGEST_FRACTION = 0.99  # so that no display rounds it up to 100 %


class _Report(NamedTuple):
    time: float
    done: float


class _Pass(NamedTuple):
    """The first and the last of some reports of a task, between which its fraction did not fall."""

    first: _Report
    last: _Report
    moved: float  # the time at which its fraction last rose

    @property
    def end(self) -> float:
        """When it should be finished. One that has not moved is taken to be half way."""
        elapsed = self.last.time - self.first.time
        gained = self.last.done - self.first.done
        has_moved = gained > _LEAST_GAIN
        return self.last.time + elapsed * ((1 - self.last.done) / gained if has_moved else 1)


class _WholeJob:
    """Turns the reports of all passes into one rising fraction."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._passes: dict[str, _Pass] = {}  # the latest of each task
        self._start = self._before = 0.0  # the times of the first report and of the last
        self._left = 1.0

    def __call__(self, task: str, done: float) -> None:
        now = monotonic()
        if not self._passes:
            self._start = self._before = now
        new = _Report(now, min(done, 1.0) if done > 0 else 0.0)
        known = self._passes.get(task)
        if known is None or new.done < known.last.done:
            self._passes[task] = _Pass(new, new, now)
        else:
            moved = now if new.done > known.last.done else known.moved
            self._passes[task] = _Pass(known.first, new, moved)

        def is_under_way(own: _Pass) -> bool:
            """Take a pass for given up once it has been silent for as long as it ran."""
            return now - own.last.time <= own.last.time - own.first.time

        under_way = (name for name, own in self._passes.items() if is_under_way(own))
        leading = max(under_way, key=lambda name: self._passes[name].end)
        slowest = self._passes[leading]
        rest = slowest.end - now + _RESERVE_SECONDS
        rest += _RESERVE_OF_PASS * (now - slowest.first.time)
        rest += _RESERVE_OF_OTHER * (slowest.first.time - self._start + now - slowest.moved)
        self._left *= rest / (rest + (now - self._before))
        self._before = now
        self._listener(leading, _LARGEST_FRACTION * (1 - self._left))


def report(task: str, done: float) -> None:
    """Say that the fraction `done` of the present pass of `task` is finished."""
    listener = LISTENER.get()
    if listener is not None:
        listener(task, done)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Tell `listener` the task at hand and how far a whole block is. It may raise to stop it."""
    token = LISTENER.set(None if listener is None else _WholeJob(listener))
    try:
        yield
    finally:
        LISTENER.reset(token)
