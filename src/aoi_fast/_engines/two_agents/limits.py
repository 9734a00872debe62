"""Refuse a pass, before it begins, that would take too many rows, too much memory or too long."""

from aoi_fast._base.errors import LimitError
from aoi_fast._base.memory import claim_memory, require_memory
from aoi_fast._engines.protocol import Job

MAX_ROWS = 2 * 10**9  # Theorem 4 relies on this, for SLACK to cover the higher orders in u
BYTES_PER_COLUMN = 100  # for a diagonal that can still meet the curve: its threshold and its masses
MAX_PROOF_SECONDS = 1200  # for one pass of a certificate

# An event that has not shown up at this depth, and so many times as far as it should, may be 0.
_ZERO_DEPTH = 2000
_ZERO_REACH = 8
_ADVICE = "ask for less: a looser tol, or a smaller truncation, age or order"


def require_rows(rows: int) -> None:
    """Refuse a pass with too many rows."""
    if rows > MAX_ROWS:
        raise LimitError(
            f"this would need about {min(rows, 10**300):.2g} rows of the recursion, and the limit "
            f"is {MAX_ROWS:.0e}; {_ADVICE}"
        )


def require_space(job: Job, rows: int, needed: float) -> None:
    """Refuse a pass that needs more bytes than the job's budget."""
    if needed > job.memory:
        require_memory(needed, job.memory, f"reaching row {rows:,}", _ADVICE)
    claim_memory(needed)


def require_time(seconds: float, limit: float, work: str) -> None:
    """Refuse a pass that is estimated to take more than `limit` seconds."""
    if seconds > limit:
        hours = min(seconds, 1e99) / 3600
        taken = f"{seconds / 60:.0f} minutes" if hours < 2 else f"{hours:.2g} hours"
        raise LimitError(
            f"this would need about {taken} for {work}, and the limit is {limit / 60:.0f} minutes; "
            "ask for fewer digits or a smaller age, or rely on the float64 error_bound"
        )


def give_up_on_zero(depth: float, rows: int, expected_row: float) -> None:
    """Raise if a pass that found nothing went far past the row where an event should show up."""
    if depth > _ZERO_DEPTH and rows > _ZERO_REACH * expected_row:
        raise LimitError(
            f"this probability did not show up in {rows:,} rows and may be exactly 0, which "
            "no finite truncation can prove"
        )
