"""Make a policy of numbers: a curve, a table with an axis for each agent, or rows of states."""

import math
import warnings
from typing import NamedTuple, TypeAlias

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array
from aoi_fast._base.surroundings import warn
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.table import DecisionTable, is_causal

from .limits import require_cells
from .matrix import Matrix
from .names import age_number, means_first_agent

Stored: TypeAlias = SwitchingCurve | DecisionTable
_TRANSPOSE = "transpose=True or --transpose"
_SWAP = "swap_labels=True or --swap-labels"
_MOST_AGENTS = 8  # in rows of states that have no header


class Options(NamedTuple):
    """What the user says about a file."""

    transpose: bool
    swap_labels: bool

    def ignore(self, reason: str, *names: str) -> None:
        """Warn of options that were given, but do not apply."""
        for name in names or self._fields:
            if getattr(self, name):
                warnings.warn(f"the option {name} has no effect, as {reason}", stacklevel=4)


def is_vector(shape: tuple[int, ...]) -> bool:
    return len(shape) <= 2 and math.prod(shape) == max(shape, default=1)


def is_long(values: Array) -> bool:
    """Say whether rows are states: ages that differ from row to row, and then an agent."""
    if values.ndim != 2:
        return False
    rows, columns = values.shape
    agents = columns - 1
    if not 2 <= agents <= _MOST_AGENTS or rows <= columns:
        return False
    ages = values[:, :-1]
    # Decisions between two agents are at most 2, and a table of them repeats its rows.
    two_pass_2 = np.count_nonzero(ages.max(axis=0) > 2) >= 2
    if not (ages.min() >= 1 and (two_pass_2 or rows == 2**agents)):
        return False
    states = len(np.unique(ages, axis=0))
    if values.max() < 3:  # all of it could be decisions, so it has to list each state once
        return states == rows
    if ages.max() < 3:  # the ages could still be decisions, so more of the rows have to differ
        return 2 * states > rows + 3
    return 2 * states > rows


def interpret(matrix: Matrix, options: Options) -> tuple[Stored, list[str]]:
    """Return the policy, and facts about how it was read."""
    values = matrix.values
    if values.size < 2:
        raise InputError("it has fewer than two numbers")
    require_cells(values.shape)
    if matrix.names is not None or is_long(values):
        return _from_states(matrix, options)
    for message in matrix.warnings:
        warnings.warn(message, stacklevel=3)
    if is_vector(values.shape):
        return _curve(matrix, options), matrix.notes
    down = matrix.row_agent or 0  # the agent whose age runs down the rows
    if options.transpose and matrix.row_agent == 0:
        warnings.warn(
            "the file puts agent 1's age down the rows, but is transposed as asked", stacklevel=3
        )
    if options.transpose:
        down = values.ndim - 1
    policy, facts = _table(matrix, values.T if down else values, options, transposed=bool(down))
    return policy, [f"the age of agent {down + 1} runs down the rows", *facts, *matrix.notes]


def _curve(matrix: Matrix, options: Options) -> Stored:
    if not matrix.values.max() > 2 and matrix.row_agent is None:
        raise InputError(
            "a single row or column of values up to 2 could be a curve or a table; repeat the "
            "row or column to make it a table, or save the curve with write_policy"
        )
    options.ignore("the file holds a curve")
    curve = SwitchingCurve(matrix.values.ravel().tolist())
    if matrix.row_agent != 0:
        return curve
    # By agent 1's age, these are the ages from which agent 2 is served.
    require_cells((len(curve.values), curve.values[-1]))
    matrix.notes.append("it lists the thresholds of agent 2")
    return DecisionTable(np.arange(1, curve.values[-1] + 1) >= np.array(curve.values)[:, None])


def _where(matrix: Matrix, row: int) -> str:
    return f"line {matrix.lines[row]}" if matrix.lines else f"row {row + 1}"


def _ages(matrix: Matrix) -> Array:
    """Return the ages in rows of states, with the shape (rows, agents), in the agents' order."""
    ages = matrix.values[:, :-1]
    if matrix.names and ages.shape[1] > 1:
        agents = [age_number(name) or 0 for name in matrix.names[:-1]]
        first = min(agents)
        if first > 1 or sorted(agents) != list(range(first, first + len(agents))):
            raise InputError(
                f"its columns {', '.join(matrix.names)} do not name each agent's age once"
            )
        ages = ages[:, np.argsort(agents)]
    is_wrong = (~np.isfinite(ages) | (ages < 0) | (ages != np.floor(ages))).any(axis=1)
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise InputError(f"{_where(matrix, row)} has an age that is not a whole number")
    return ages


def _by_state(matrix: Matrix) -> Matrix:
    """Arrange the decisions in rows of states as an array with an axis for each agent."""
    ages = _ages(matrix)
    decisions = matrix.values[:, -1]
    youngest = 0 if ages.min() == 0 else 1
    shape = tuple(int(oldest) + 1 - youngest for oldest in ages.max(axis=0))
    require_cells(shape)
    state_of_row = np.ravel_multi_index(tuple(ages.T.astype(np.int64) - youngest), shape)
    row_of_state = np.full(math.prod(shape), -1)
    row_of_state[state_of_row] = np.arange(len(ages))  # of several, the last

    disagrees = decisions[row_of_state[state_of_row]] != decisions
    if disagrees.any():
        row = int(disagrees.argmax())
        other = row_of_state[state_of_row[row]]
        raise InputError(
            f"{_where(matrix, row)} and {_where(matrix, other)} decide one state differently"
        )
    if row_of_state.min() < 0:
        state = np.unravel_index(row_of_state.argmin(), shape)
        missing = tuple(int(index) + youngest for index in state)
        raise InputError(
            f"it has no row for the ages {missing}, and needs every state up to the oldest"
        )
    notes = ["its ages count from 0", *matrix.notes] if youngest == 0 else matrix.notes
    lines = np.take(matrix.lines, row_of_state).tolist() if matrix.lines else None
    return Matrix(decisions[row_of_state].reshape(shape), notes, lines, matrix.names)


def _from_states(matrix: Matrix, options: Options) -> tuple[Stored, list[str]]:
    """Read rows of ages, each followed by its decision."""
    by_state = _by_state(matrix)
    agents = by_state.values.ndim
    names = matrix.names
    notes = by_state.notes
    if agents == 1:  # thresholds, by the age of the agent that the first column names
        agent = 1 if names and age_number(names[0]) == 2 else 0
        return _curve(by_state._replace(row_agent=agent), options), notes
    if names:
        options.ignore("the file names its columns", "transpose")
    elif matrix.values.min() >= 1 and matrix.values.max() < 3:
        warnings.warn(
            "each row is read as a state's ages and its decision, but the file could also be a "
            "table; to make it one, label the agents 0 and 1, and else name the columns",
            stacklevel=4,
        )
    swap = options.swap_labels or bool(names and agents == 2 and means_first_agent(names[-1]))
    transposed = options.transpose and not names
    values = by_state.values.T if transposed else by_state.values
    policy, facts = _table(by_state, values, Options(transposed, swap), transposed=transposed)
    return policy, ["each row is a state", *facts, *notes]


def _table(
    matrix: Matrix, values: Array, options: Options, *, transposed: bool
) -> tuple[DecisionTable, list[str]]:
    """Return the table of `values`, and facts about it. Messages point into `matrix`."""
    agents = values.ndim
    # Where both 0 and the highest label occur, the rarer one is the mistake.
    base = 1 if np.count_nonzero(values == agents) > np.count_nonzero(values == 0) else 0
    labels = f"the agents are labelled {base} to {agents - 1 + base}"
    wrong = ~np.isin(matrix.values, np.arange(agents) + base)
    if wrong.any():
        raise InputError(f"{_place(matrix, wrong)} has {matrix.values[wrong][0]:g}, but {labels}")
    table = values.astype(np.int8) - base
    if options.swap_labels:
        table = agents - 1 - table
        labels = f"the agents are labelled {agents - 1 + base} down to {base}"
    if not (base or (values == 0).any()):
        warn(
            f"the table has neither the label 0 nor {agents}, so it never serves one agent; it is "
            f"read as if {labels}, but they may be labelled from 1"
        )
    policy = DecisionTable(table)
    if policy.is_causal:
        return policy, [labels]
    if readings := _causal_readings(matrix, table, options):
        differ = ". These give different policies" if len(readings) > 1 else ""
        warn(
            "the table is not causal as it was read, but would be if read otherwise: "
            f"{'; '.join(readings)}{differ}"
        )
    if agents > 2:
        return policy, [labels, "it is not causal"]
    # Here an agent is served, but no longer once only its own age is higher.
    broken = np.zeros(table.shape, bool)
    broken[:-1] |= (table[:-1] == 0) & (table[1:] != 0)
    broken[:, :-1] |= (table[:, :-1] == 1) & (table[:, 1:] != 1)
    place = _place(matrix, broken.T if transposed else broken)
    return policy, [labels, f"it is not causal ({place})"]


def _place(matrix: Matrix, marked: Array) -> str:
    """Say where the first marked entry stands in the file."""
    cell = int(marked.argmax())
    if matrix.lines:
        return _where(matrix, cell * len(matrix.lines) // marked.size)
    return f"the entry {tuple(int(k) + 1 for k in np.unravel_index(cell, marked.shape))}"


def _causal_readings(matrix: Matrix, table: Array, options: Options) -> list[str]:
    """Name the ways to make a table causal. It may be meant as it is, so none is guessed."""
    ways = []
    if is_causal(table.ndim - 1 - table):
        if options.swap_labels:
            ways.append(f"if the lowest label means agent 1, leave out {_SWAP}")
        else:
            ways.append(f"if the highest label, or True, means agent 1, use {_SWAP}")
    if matrix.names is not None or matrix.row_agent is not None:  # the file explains its axes
        return ways
    if is_causal(table.T):
        agent = 1 if options.transpose else table.ndim
        action = "leave out" if options.transpose else "use"
        ways.append(f"if the age of agent {agent} runs down the rows, {action} {_TRANSPOSE}")
    # A picture has its origin at the bottom, and mostly the first agent's age along its rows.
    upturned = np.flip(table, -1 if options.transpose else 0)
    if not ways and (is_causal(upturned) or is_causal(upturned.T)):
        ways.append("if its first row has the oldest age, reverse the rows, or label them by age")
    return ways
