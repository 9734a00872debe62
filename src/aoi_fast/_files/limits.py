"""The limits on a policy file, and the errors of the libraries that parse one."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from aoi_fast._base.errors import AoIError, InputError, LimitError

MAX_BYTES = 2**28
MAX_CELLS = 2**26


def require_cells(shape: tuple[int, ...]) -> None:
    """Refuse a table that is too large, before it is allocated."""
    if math.prod(shape) > MAX_CELLS:
        raise LimitError(
            f"a table of shape {shape} would need more than the limit of {MAX_CELLS:,} entries; "
            "cut it to the ages that matter"
        )


def require_bytes(size: int, what: str) -> None:
    """Refuse a file that is too large, also once it is unpacked."""
    if size > MAX_BYTES:
        raise LimitError(
            f"{what} is above the limit of {MAX_BYTES >> 20} MiB for a policy; cut it to the ages "
            "that matter"
        )


@contextmanager
def parsing(extension: str, advice: str = "") -> Iterator[None]:
    """Report a parser's failures on a damaged file, which have no common class, as bad input."""
    try:
        yield
    except (AoIError, MemoryError):
        raise
    except Exception as error:
        reason = "; ".join(filter(None, [str(error), advice]))
        raise InputError(f"it is not a whole {extension} file: {reason}") from error
