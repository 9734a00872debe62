"""Load the libraries of arbitrary precision on first use. A broken gmpy2 must not hide as ours."""

import importlib
from typing import Any

from aoi_fast._base.errors import AoIError


def gmpy2_fault() -> Exception | None:
    """Return what keeps gmpy2 from being imported, or None if it works."""
    try:
        importlib.import_module("gmpy2")
    except Exception as fault:  # a binary that was built for another system can raise anything
        return fault
    return None


def load_mpmath() -> Any:
    """Return mpmath, which imports gmpy2 itself and gets over nothing but an `ImportError`."""
    try:
        import mpmath
    except Exception as error:
        fault = gmpy2_fault()
        if fault is None or isinstance(fault, ImportError):
            raise
        raise AoIError(
            f"gmpy2 is installed, but importing it fails with {fault!r}; reinstall or uninstall "
            "it, or set MPMATH_NOGMPY=1"
        ) from error
    return mpmath
