"""Read what a user's function returns as each agent's chance to be served, and draw lots by it."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

from .decider import NOBODY, Actions

# Chances that miss a whole sum by less than this are scaled to it. A network's float32 needs that.
ROUNDED_SUM = 1e-5
_HALF_ROUNDED_SUM = 2e-3  # the same for float16, of which it is four roundings
_KINDS = "an agent from 0 on, -1 or None to idle, several agents, or a chance for each agent"


class Reader:
    """Reads the answers for a network with so many agents and channels."""

    def __init__(self, name: str, agents: int, channels: int) -> None:
        self._name = name
        self._agents = agents
        self._channels = channels

    def fault(self, observation: Array, result: Any, reason: str) -> InputError:
        shown = result.tolist() if isinstance(result, np.ndarray | np.generic) else result
        return InputError(
            f"{self._name} returned {reprlib.repr(shown)} for the observation "
            f"{observation.tolist()}: {reason}"
        )

    def raised(self, observation: Array, error: Exception) -> InputError:
        return InputError(
            f"{self._name} raised {type(error).__name__} for the observation "
            f"{observation.tolist()}: {error}"
        )

    def each(self, observations: Array, results: list[Any]) -> Array:
        """Return the chances at [observation, agent], from a `snapshot` for each observation."""
        if len(set(map(_kind_of, results))) == 1 and (given := _as_array(results)) is not None:
            return self._chances(observations, given, results.__getitem__)
        if len(results) == 1:
            raise self.fault(observations[0], results[0], f"it must be {_KINDS}")
        rows = (self.each(observations[k : k + 1], [own]) for k, own in enumerate(results))
        return np.concatenate(list(rows))

    def all(self, observations: Array, result: Any) -> Array:
        """Return the same from a vectorized function's one result."""
        result = snapshot(result)
        is_array = isinstance(result, np.ndarray) and result.ndim > 0
        given = _as_array(result) if is_array else None
        count = len(result) if is_array or isinstance(result, list) else None
        if count != len(observations):
            reason = f"that was the first of {len(observations)} observations, and a vectorized "
            raise self.fault(
                observations[0],
                result,
                reason + "function returns a row for each, and no pair as `predict` does",
            )
        if given is None:
            return self.each(observations, list(map(snapshot, result)))
        return self._chances(observations, given, given.__getitem__)

    def _chances(self, observations: Array, given: Array, shown: Callable[[int], Any]) -> Array:
        def require(is_right: Array, reason: str) -> None:
            if not is_right.all():
                row = int(is_right.reshape(len(given), -1).all(axis=1).argmin())
                raise self.fault(observations[row], shown(row), reason)

        count, channels = self._agents, self._channels
        room = f"{channels} channel{'s' * (channels > 1)}"
        is_empty = given.size == 0 and given.ndim == 2
        if (given.dtype.kind in "iu" and given.ndim <= 2) or is_empty:
            agents = given.reshape(len(given), given.size // len(given))
            require((agents >= NOBODY) & (agents < count), f"the agents are 0 to {count - 1}")
            chances = (agents[:, :, None] == np.arange(count)).sum(axis=1, dtype=float)
            hint = "; integers are agents, so use floats or booleans for chances"
            require(chances <= 1, f"it names an agent twice{hint}")
            require(chances.sum(axis=1) <= channels, f"that is too many agents for {room}{hint}")
            return chances

        if given.dtype.kind == "f":
            require(~np.isnan(given), "that is not a number")
        require(np.array(given.shape[1:] == (count,)).repeat(len(given)), f"it must be {_KINDS}")
        chances = given.astype(float)
        rounding = _HALF_ROUNDED_SUM if given.dtype == np.float16 else ROUNDED_SUM
        require((chances >= 0) & (chances <= 1 + rounding), "a chance is from 0 to 1")
        totals = chances.sum(axis=1)
        require(totals <= channels * (1 + rounding), f"these add up to more than {room}")
        wholes = np.maximum(np.rint(totals), 1)
        is_rounded = np.abs(totals - wholes) <= rounding * wholes
        chances[is_rounded] *= (wholes[is_rounded] / totals[is_rounded])[:, None]
        return np.minimum(chances, 1)


def snapshot(result: Any) -> Any:
    """Copy a result as numbers, lists and arrays, since a function may fill the same one again.

    None and masked entries stand for nobody, or for no chance.
    """
    if result is None:
        return NOBODY
    if isinstance(result, np.unsignedinteger):  # beside a signed one, NumPy may make it a float
        return int(result)
    if isinstance(result, int | float | np.generic):
        return result
    if isinstance(result, list | tuple):
        return list(map(snapshot, result))
    if type(result) is not np.ndarray and np.ma.isMaskedArray(result):
        if result.dtype.kind in "iu":
            return np.ma.filled(result.astype(np.int64), NOBODY)
        return np.array(np.ma.filled(result, 0))
    try:
        array = np.asarray(result).copy()
    except (ValueError, TypeError, RuntimeError):  # a strange tensor, which the reader refuses
        return result
    if array.ndim == 0:
        return snapshot(array[()]) if array.dtype.kind in "biuf" else result
    return snapshot(array.tolist()) if array.dtype == object else array


def _kind_of(result: Any) -> Any:
    """Tell apart results that NumPy would silently convert into each other."""
    if isinstance(result, list):
        return frozenset(map(type, result)), len(result)
    return type(result), getattr(result, "dtype", None), getattr(result, "shape", None)


def _as_array(values: Any) -> Array | None:
    """Return an array of numbers or booleans, or None."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):  # rows of different lengths, or a strange tensor
        return None
    return array if array.dtype.kind in "biuf" else None


def lotteries(chances: Array, channels: int) -> Actions:
    """Return an action for each row of chances, which is drawn as in `Randomized`.

    The chances lie end to end, and a slot serves the agents that hold u, u + 1, …, for a uniform u.
    """
    rows, count = chances.shape
    totals = chances.sum(axis=1, keepdims=True)
    if channels == 1:  # each chance stays as it is, however small
        idle = np.where(totals < 1 - ROUNDED_SUM / 2, 1 - totals, 0)
        widths = np.hstack([chances, idle])
        served = np.broadcast_to(np.append(np.arange(count), NOBODY)[:, None], (rows, count + 1, 1))
    else:
        ends = chances.cumsum(axis=1)
        wholes = np.rint(ends)
        ends = np.where(np.abs(ends - wholes) < count * np.finfo(float).eps * wholes, wholes, ends)
        cuts = np.sort(np.hstack([np.zeros((rows, 1)), ends % 1, np.ones((rows, 1))]), axis=1)
        widths = np.diff(cuts, axis=1)
        widths[widths < count * channels * np.finfo(float).eps] = 0  # two cuts that are one
        points = (cuts[:, :-1] + widths / 2)[:, :, None] + np.arange(channels)  # [row, option, k]
        served = (ends[:, None, None, :] <= points[..., None]).sum(axis=-1)
        served[served == count] = NOBODY
    is_used = widths > 0
    reached = widths.cumsum(axis=1)
    reached /= reached[:, -1:]
    firsts = np.append(0, is_used.sum(axis=1).cumsum())
    return Actions(firsts, widths[is_used], reached[is_used], served[is_used])
