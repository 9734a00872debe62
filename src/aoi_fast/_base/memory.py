"""The memory budget, checked before a job allocates."""

import re

from .errors import InputError, LimitError
from .exact import whole

DEFAULT_MEMORY = 4 << 30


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
