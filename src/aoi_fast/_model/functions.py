"""Call users' functions of the ages."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array


def evaluate(f: Callable[..., Any], ages: Iterable[Array], what: str = "f") -> Array:
    """Call a user's function on age arrays, as floats so that powers cannot wrap around."""
    arrays = [np.asarray(age, np.float64) for age in ages]
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(f(*arrays))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"it returned {values.dtype} values")
        return np.broadcast_to(values.astype(np.float64, copy=False), arrays[0].shape)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{what} must take {len(arrays)} float array(s) of ages and return real numbers of "
            f"the same shape: {error}"
        ) from error
