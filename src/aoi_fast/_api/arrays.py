"""Answer for a whole array of ages or levels at about the cost of its hardest entry.

The marginal up to the oldest age has relative accuracy, and so have its sums from that age down.
Where no marginal is within reach, each entry is asked for alone.
"""

import contextlib
import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.exact import whole
from aoi_fast._base.jit import Array
from aoi_fast._base.labels import axis_labels, labels_of, shared_labels
from aoi_fast._engines.protocol import Engine
from aoi_fast._engines.questions import State, Tail
from aoi_fast._engines.refining import RefiningEngine
from aoi_fast._model.network import Network, agent_labels

_MOST_AGES = 2 * 10**7  # in a marginal or a grid
_AGES_PER_ANSWER = 10_000  # take about as long as one answer does
_SMALLEST = 1e-270  # a smaller entry of an array has no relative accuracy
_NEAR_ONE = 0.99  # the logarithm of a larger tail comes from the mass up to its age
_CLEAR = 1e-8  # a listed tail this far from a level is on the right side of it
_EXACT_FLOATS = 2**53
_LARGEST_INT64 = 2**63 - 1


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def whole_array(values: Any, what: str, least: int) -> Array:
    """Validate an array of whole numbers."""
    try:
        given = np.asarray(values)
    except ValueError:
        raise InputError(f"{what} must be an array, with rows of one length") from None
    is_real = given.dtype.kind in "iuf"
    if is_real and ((given >= least) & (given < _EXACT_FLOATS) & (given == np.floor(given))).all():
        return given.astype(np.int64)
    if isinstance(values, list | tuple):  # NumPy turns a mix with huge integers into floats
        given = np.asarray(values, object)
    return one_by_one(lambda value: whole(value, f"each {what}", least), given, object)


def one_by_one(ask: Callable[[Any], Any], values: Array, dtype: Any = float) -> Array:
    """Ask once for each value that occurs."""
    flat = values.ravel().tolist()
    answers = {value: ask(value) for value in dict.fromkeys(flat)}
    return np.array([answers[value] for value in flat], dtype).reshape(values.shape)


def _is_worth_listing(size: float, entries: int) -> bool:
    return 0 < size <= min(_AGES_PER_ANSWER * entries, _MOST_AGES)


def listed_masses(engine: Engine, agent: int, oldest: int, entries: int) -> Array | None:
    """Return P(a = 0), …, P(a = oldest), unless so many single answers are quicker or surer."""
    if _is_worth_listing(oldest, entries):
        with contextlib.suppress(LimitError):
            return np.append(0, engine.marginal(agent, int(oldest)))
    return None


def tail(engine: Engine, agent: int, age: int) -> float:
    return min(float(engine.answer(Tail(agent, age))), 1.0) if age else 1.0


def log_tail(engine: Engine, agent: int, age: int) -> float:
    return min(engine.log_tail(Tail(agent, age)), 0.0) if age else 0.0


def _summed(masses: Array, beyond: float) -> Array:
    """Return the tails of the ages 0, 1, …."""
    tails = np.minimum(np.append(masses[1:], beyond)[::-1].cumsum()[::-1], 1)
    tails[0] = 1
    return tails


def tails(engine: Engine, agent: int, ages: Array) -> Array:
    """Return P(a > age)."""
    oldest = int(ages.max(initial=0))
    beyond = tail(engine, agent, oldest)
    masses = listed_masses(engine, agent, oldest, ages.size)
    if masses is None:
        return one_by_one(partial(tail, engine, agent), ages)
    found = _summed(masses, beyond)[ages.astype(np.int64)]
    is_tiny = (found < _SMALLEST) & (found > 0)
    found[is_tiny] = one_by_one(partial(tail, engine, agent), ages[is_tiny])
    return found


def log_tails(engine: Engine, agent: int, ages: Array) -> Array:
    """Return the natural logarithm of P(a > age), also where that underflows."""
    alone = partial(log_tail, engine, agent)
    found, logs = tails(engine, agent, ages), np.zeros(ages.shape)
    is_open = (found < _SMALLEST) | (found > _NEAR_ONE)
    logs[~is_open] = np.log(found[~is_open])
    young, old = found > _NEAR_ONE, found < _SMALLEST
    if (
        masses := listed_masses(engine, agent, ages[young].max(initial=0), int(young.sum()))
    ) is not None:
        logs[young], is_open[young] = (
            np.log1p(-masses.cumsum()[ages[young].astype(np.int64)]),
            False,
        )
    oldest = int(ages[old].max(initial=0))
    if (
        _is_worth_listing(oldest, int(old.sum()) - 1)
        and (far := engine.log_marginal(agent, oldest)) is not None
    ):
        sums = np.logaddexp.accumulate(np.append(far, alone(oldest))[::-1])[::-1]
        logs[old], is_open[old] = sums[ages[old].astype(np.int64)], False
    logs[is_open] = one_by_one(alone, ages[is_open])
    return logs


def quantiles(
    engine: Engine, agent: int, targets: Array, level_of: Callable[[int], Fraction]
) -> Array:
    """Return the least ages whose tails are at most flat `targets`, which are 1 − level.

    `level_of` gives an entry's exact level, for those that are close to a tie.
    """
    ages, is_open = np.zeros(len(targets), object), np.ones(len(targets), bool)
    oldest = engine.quantile(agent, level_of(int(targets.argmin()))) if len(targets) else 0
    if (masses := listed_masses(engine, agent, oldest, len(targets) - 1)) is not None:
        rising = -_summed(masses, engine.tail_against(Tail(agent, oldest), float(targets.min())))
        low, high = (rising.searchsorted(-targets * (1 + s * _CLEAR)) for s in (1, -1))
        ages, is_open = low, (low != high) | (low > oldest)
    known: dict[Fraction, int] = {}
    for entry in np.flatnonzero(is_open).tolist():
        level = level_of(entry)
        ages[entry] = known[level] = known.get(level) or engine.quantile(agent, level)
    return as_integers(ages)


def as_integers(ages: Array) -> Array:
    """Return whole ages as int64, or as they are if one would wrap round."""
    return ages.astype(np.int64) if int(ages.max(initial=0)) <= _LARGEST_INT64 else ages


def read_states(states: Any, network: Network) -> Array:
    """Validate an array whose last axis has one age for each agent."""
    agents = network.size
    if isinstance(states, list | tuple):
        labels = {f"state {k}": labels_of(state) for k, state in enumerate(states)}
    else:
        labels = {"the states": (axis_labels(states) or [None])[-1]}
    shared_labels({"the network": agent_labels(network)} | labels)
    ages = whole_array(states, "age", 1)
    if ages.shape[-1] != agents:
        raise InputError(f"states need one age for each of the {agents} agents on their last axis")
    return ages


def is_array_of_states(states: Any, agents: int) -> bool:
    """Tell several states from one, which may also be a row or a column of a NumPy array."""
    if hasattr(states, "shape"):
        return len(states.shape) > 1 and states.shape not in [(agents, 1), (1, agents)]
    return is_array(states) and len(states) > 0 and is_array(states[0])


def probabilities(engine: Engine, states: Array) -> Array:
    """Return the probabilities of states."""
    flat = states.reshape(-1, states.shape[-1])
    shape = tuple(map(int, flat.max(0, initial=1)))
    # A grid of an engine that refines is only as accurate as its largest entries.
    if _is_worth_listing(math.prod(shape), len(flat)) and not isinstance(engine, RefiningEngine):
        with contextlib.suppress(LimitError):
            return engine.grid(shape)[tuple(flat.T.astype(np.int64) - 1)].reshape(states.shape[:-1])
    found = [float(engine.answer(State(tuple(state)))) for state in flat.tolist()]
    return np.reshape(found, states.shape[:-1])
