"""Policies given by a table of decisions."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.labels import axis_labels, axis_names, numbers_in, require_ages_in_order
from aoi_fast._base.surroundings import isolated
from aoi_fast._model.chain import States
from aoi_fast._model.network import Network

from .base import Policy
from .curve import ThresholdRule
from .decider import Decider, by_table, single_agents
from .rule import NEVER
from .starvation import starving_states

MAX_TABLE_CELLS = 10**9
NOTABLE_MASS = 1e-6  # more than this beyond the edge of a file's table deserves a warning


class TableRule(ThresholdRule):
    """The decisions in an array, in which an age past the edge counts as the edge."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self.agents = array.ndim
        self.is_causal = is_causal(array)
        if array.ndim != 2 or not self.is_causal:  # otherwise its thresholds say it all
            self.table = array

    def decide(self, ages: tuple[int, ...]) -> int:
        sizes = self._array.shape
        return int(self._array[tuple(min(pair) - 1 for pair in zip(ages, sizes, strict=True))])

    @cached_property
    def _borders(self) -> list[Array]:
        """Each of two agents' thresholds, by the other's age."""
        served = [self._array == agent for agent in (0, 1)]
        return [np.where(s.any(axis), s.argmax(axis) + 1, NEVER) for axis, s in enumerate(served)]

    def threshold(self, agent: int, other_age: int, cap: int) -> int:
        border = self._borders[agent]
        return min(int(border[min(other_age, len(border)) - 1]), cap)

    def thresholds(self, agent: int, count: int, cap: int) -> Array:
        return np.minimum(self._borders[agent].take(np.arange(count), mode="clip"), cap)

    def last_threshold(self, agent: int) -> int:
        return int(self._borders[agent][-1])

    def decider(self, network: Network, states: list[States]) -> Decider:
        if self.table is None:
            return super().decider(network, states)
        places = [
            np.minimum(own.age, size) - 1
            for own, size in zip(states, self.table.shape, strict=True)
        ]
        return by_table(self.table, places, single_agents(network.size))

    def starved(self, network: Network) -> int | None:
        if network.size > 2 or not self.is_causal:
            return min(self._starving_states(network), default=None)
        # Of two agents, each gets its turn as long as the table serves it anywhere.
        return next((a for a in range(network.size) if not (self._array == a).any()), None)

    def starving_ages(self, network: Network, agent: int) -> tuple[int, ...] | None:
        return self._starving_states(network).get(agent)

    def _starving_states(self, network: Network) -> dict[int, tuple[int, ...]]:
        return starving_states(self._array, np.array([p < 1 for p in network.p]))

    def identity(self) -> str:
        return f"table{self._array.shape}{hashlib.sha256(self._array.tobytes()).hexdigest()}"


class DecisionTable(Policy):
    """Serve ``array[a1 - 1, a2 - 1, ...]``; an age past the edge counts as the edge.

    Parameters
    ----------
    array : array_like
        One axis for each agent, holding agents counted from 0. It need not be causal, so the
        greedy actions of a learned table will do, such as ``Q.argmax(axis=-1)``.

    Examples
    --------
    >>> DecisionTable([[0, 1], [0, 0]]).decide((1, 7))
    1
    """

    @isolated
    def __init__(self, array: ArrayLike) -> None:
        _require_labels_in_order(array)
        try:
            given = np.asarray(array)
        except ValueError as error:
            raise InputError("a decision table must be a rectangular array") from error
        if given.dtype.kind not in "biuf" or given.ndim == 0 or given.size == 0:
            raise InputError("a decision table must be a non-empty array of agent numbers")
        if given.size > MAX_TABLE_CELLS:
            raise LimitError(
                f"a table of shape {given.shape} would need more than the limit of "
                f"{MAX_TABLE_CELLS:.0e} entries; cut it to the ages that matter"
            )
        wrong = ~np.isin(given, np.arange(given.ndim))
        if wrong.any():
            state = _first_state(wrong)
            raise InputError(
                f"the table holds {given[wrong][0]} at ages {state}; with {given.ndim} axes its "
                f"entries must be the agents 0 to {given.ndim - 1}"
            )
        self._array = given.astype(np.int8, order="C")
        self._rule = TableRule(self._array)

    @property
    def array(self) -> Array:
        """The decisions, as a read-only array."""
        view = self._array.view()
        view.flags.writeable = False
        return view

    @property
    def is_causal(self) -> bool:
        """Whether an agent that is served stays served when only its own age grows."""
        return self._rule.is_causal

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DecisionTable):
            return NotImplemented
        return np.array_equal(self._array, other.array)

    def __hash__(self) -> int:
        return hash(self._rule.identity())

    def __repr__(self) -> str:
        return f"DecisionTable({' x '.join(map(str, self._array.shape))})"


def _require_labels_in_order(table: Any) -> None:
    """Refuse a labelled table whose ages, or whose axes, are not in the order of their reading."""
    for axis, labels in enumerate(axis_labels(table)):
        require_ages_in_order(labels, f"the entries along axis {axis} of a decision table")
    names = axis_names(table)
    agents = numbers_in(names)
    if names == ("y", "x") or (agents is not None and agents != sorted(agents)):
        raise InputError(
            f"a decision table has the first agent's age on its first axis, but its axes are named "
            f"{names}; transpose it, or use .to_numpy() to go by position"
        )


def _first_state(marked: Array) -> tuple[int, ...]:
    return tuple(int(index) + 1 for index in np.unravel_index(marked.argmax(), marked.shape))


def is_causal(table: Array) -> bool:
    """Say whether each agent that is served stays served when only its own age grows."""
    for agent in range(table.ndim):
        served = np.moveaxis(table == agent, agent, 0)
        if (served[:-1] > served[1:]).any():
            return False
    return True
