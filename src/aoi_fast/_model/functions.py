"""Call users' functions of the ages."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array
from aoi_fast._base.surroundings import call_back

_PROBES = 24
_AGREEMENT = 1e-9  # vectorised and scalar routines may round differently


def evaluate(f: Callable[..., Any], ages: Iterable[Array], what: str = "f") -> Array:
    """Call a user's function on age arrays, and check on some states that it is elementwise."""
    arrays = [np.asarray(age) for age in ages]
    values = _call(f, arrays, what)
    count = len(values)
    probes = [
        np.zeros(1, int),
        np.full(1, count - 1),
        np.arange(count - 2, 0, -(count // _PROBES) - 1),
    ]
    for states in probes if count > 1 else ():
        again = _call(f, [array[states] for array in arrays], what) if len(states) else np.empty(0)
        noise = _AGREEMENT**2 * np.abs(again[np.isfinite(again)]).max(initial=0)
        same = np.isclose(values[states], again, _AGREEMENT, noise, equal_nan=True)
        if not same.all():
            state = tuple(int(array[states][same.argmin()]) for array in arrays)
            raise InputError(
                f"{what} is not elementwise: its value at the ages {state} depends on the other "
                "entries of its arrays; use np.maximum(x, y) for np.max([x, y]), x + y for "
                "np.sum([x, y]), or np.vectorize"
            )
    return values


def _call(f: Callable[..., Any], ages: list[Array], what: str) -> Array:
    # Floats, so that powers cannot wrap around; and copies, as f may change them.
    arrays = [age.astype(np.float64) for age in ages]
    try:
        values = np.asarray(call_back(f, *arrays))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"it returned {values.dtype} values")
        return np.broadcast_to(values.astype(np.float64, copy=False), arrays[0].shape)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{what} must take {len(arrays)} float array(s) of ages and work elementwise, as "
            f"np.maximum and np.where do, with real results: {error}"
        ) from error


def overflows(f: Callable[..., Any], ages: Sequence[float]) -> bool:
    """Say whether a function's value at some ages is infinite only for the range of a float."""
    try:
        call_back(np.errstate(over="raise")(f), *(np.array([float(age)]) for age in ages))
    except (FloatingPointError, OverflowError):
        return True
    return False


def log_sizes(f: Callable[..., Any], ages: Array) -> Array:
    """Return log |f| at the ages [agent, state], beyond the range of a float where that can be.

    On most machines a long double reaches 1e4932. Not every function takes one.
    """
    values = evaluate(f, ages)
    with np.errstate(all="ignore"):
        if np.isinf(values).any():
            with contextlib.suppress(Exception):
                values = np.broadcast_to(f(*ages.astype(np.longdouble)), values.shape)
        return np.log(np.abs(values)).astype(float)
