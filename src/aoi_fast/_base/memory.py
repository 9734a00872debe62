"""The memory budget, checked before a job allocates."""

import re
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from .errors import InputError, LimitError
from .exact import whole
from .progress import report

Result = TypeVar("Result")

DEFAULT_MEMORY = 4 << 30
_WAIT_SECONDS = 0.2  # between two chances to stop a job that waits for memory


def read_memory(memory: float | str | None) -> int:
    """Return a budget in bytes, from a number or from text such as "8GiB" or "500 MB"."""
    if memory is None:
        return DEFAULT_MEMORY
    if not isinstance(memory, str):
        return whole(memory, "memory (in bytes)")
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?)b?|b)?\s*", memory.lower())
    if match is None or float(match[1]) == 0:
        raise InputError(f"memory must be a size such as '8GiB' or '500MB', not {memory!r}")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def size_text(size: float) -> str:
    """Write a number of bytes for people."""
    size = min(size, 1e300)
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"


def require_memory(
    needed: float, budget: int, job: str, advice: str, *, fixed: bool = False
) -> None:
    """Refuse a job that needs more bytes than the budget; the user cannot raise a `fixed` one."""
    if needed > budget:
        advice += "" if fixed else ", or raise the budget (memory=, --memory)"
        raise LimitError(
            f"{job} would need about {size_text(needed)} of memory, and the budget is "
            f"{size_text(budget)}; {advice}"
        )
    claim_memory(needed)


# Jobs that run side by side each plan with the whole budget, so that no result depends on the
# threads. They only take turns, where the peaks that they claim do not fit together.


class _Share:
    """One job's part of a budget."""

    def __init__(self, budget: int) -> None:
        self.budget = budget


class _CrowdedOut(BaseException):
    """A job has to give up its memory and begin again. No handler of errors may catch this."""

    def __init__(self, needed: float) -> None:
        self.needed = needed


_share: ContextVar[_Share | None] = ContextVar("share", default=None)
_claims: dict[_Share, float] = {}  # bytes
_claims_changed = threading.Condition()


def claim_memory(needed: float) -> None:
    """Announce a job's peak before it allocates. Under `sharing_memory`, wait until that fits."""
    share = _share.get()
    if share is None:
        return
    with _claims_changed:
        while needed > (held := _claims.get(share, 0)):
            others = sum(size for other, size in _claims.items() if other is not share)
            if others == 0 or others + needed <= share.budget:
                _claims[share] = needed
            elif held:  # two jobs that waited with their memory could wait for each other
                raise _CrowdedOut(needed)
            else:
                _claims_changed.wait(_WAIT_SECONDS)
                report("waiting for memory", 0)


def sharing_memory(job: Callable[[], Result], budget: int) -> Result:
    """Run a job, perhaps more than once, within one budget for all jobs that run in this way."""
    share = _Share(budget)
    token = _share.set(share)
    needed = 0.0
    try:
        while True:
            try:
                claim_memory(needed)
                return job()
            except _CrowdedOut as crowded:
                needed = crowded.needed
            finally:
                _release(share)
    finally:
        _share.reset(token)


def _release(share: _Share) -> None:
    with _claims_changed:
        if _claims.pop(share, None):
            _claims_changed.notify_all()
