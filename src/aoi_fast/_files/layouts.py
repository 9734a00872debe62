"""Make a policy of numbers: a curve, a table with an axis for each agent, or rows of states."""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.table import DecisionTable

from .limits import require_cells
from .matrix import Matrix
from .names import age_number, means_first_agent

Stored: TypeAlias = SwitchingCurve | DecisionTable
_TRANSPOSE, _SWAP = "transpose=True or --transpose", "swap_labels=True or --swap-labels"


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
    if values.ndim != 2 or not 2 < values.shape[1] < len(values) or values.shape[1] > 9:
        return False
    ages = values[:, :-1]
    is_varied = (ages.max(axis=0) > 2).sum() >= min(2, ages.shape[1]) or len(
        values
    ) == 2 ** ages.shape[1]
    return bool(
        is_varied
        and ages.min() >= 1
        and 2 * len(np.unique(ages, axis=0)) > len(ages) + 3 * (ages.max() < 3)
    )


def interpret(matrix: Matrix, options: Options) -> tuple[Stored, list[str]]:
    """Return the policy, and facts about how it was read."""
    values = matrix.values
    if values.size < 2:
        raise InputError("it has fewer than two numbers")
    require_cells(values.shape)
    if matrix.names is not None or is_long(values):
        return _from_states(matrix, options)
    if is_vector(values.shape):
        return _curve(matrix, options), matrix.notes
    down = matrix.row_agent or 0
    if options.transpose and matrix.row_agent == 0:
        warnings.warn(
            "the file puts agent 1's age down the rows, but is transposed as asked", stacklevel=3
        )
    if options.transpose:
        down = values.ndim - 1
    policy, labels = _table(matrix, values.T if down else values, options, transposed=bool(down))
    return policy, [f"the age of agent {down + 1} runs down the rows", labels, *matrix.notes]


def _curve(matrix: Matrix, options: Options) -> Stored:
    if not matrix.values.max() > 2 and matrix.row_agent is None:
        raise InputError(
            "a single row or column of values up to 2 could be a curve or a table; repeat the "
            "row or column to make it a table, or save the curve with write_policy"
        )
    options.ignore("the file holds a curve")
    gaps = np.diff(matrix.lines or [0])
    if len(set(gaps)) > 1 and "skipped the index column" not in matrix.notes and not matrix.names:
        line = (matrix.lines or [0])[int(gaps.argmax())] + 1
        warnings.warn(
            f"line {line} has no value; if one is missing, the curve shifts", stacklevel=4
        )
    curve = SwitchingCurve(matrix.values.ravel().tolist())
    if matrix.row_agent != 0:
        return curve
    # By agent 1's age, these are the ages from which agent 2 is served.
    require_cells((len(curve.values), curve.values[-1]))
    matrix.notes.append("it lists the thresholds of agent 2")
    return DecisionTable(np.arange(1, curve.values[-1] + 1) >= np.array(curve.values)[:, None])


def _where(matrix: Matrix, row: int) -> str:
    return f"line {matrix.lines[row]}" if matrix.lines else f"row {row + 1}"


def _from_states(matrix: Matrix, options: Options) -> tuple[Stored, list[str]]:
    """Read rows of ages, each followed by its decision."""
    ages, decisions, names = matrix.values[:, :-1], matrix.values[:, -1], matrix.names
    numbers = [age_number(name) or 0 for name in names[:-1]] if names else range(ages.shape[1])
    if len(numbers) > 1 and sorted(numbers) not in [
        list(range(k, k + len(numbers))) for k in (0, 1)
    ]:
        raise InputError(f"its columns {', '.join(names or [])} do not name each agent's age once")
    ages = ages[:, np.argsort(numbers)]
    for row in np.flatnonzero(((ages < 0) | (ages % 1 != 0)).any(axis=1))[:1]:
        raise InputError(f"{_where(matrix, row)} has an age that is not a whole number")
    first = int(ages.min() > 0)
    shape = tuple(int(min(oldest, 2**40)) + 1 - first for oldest in ages.max(axis=0))
    require_cells(shape)
    cells = np.ravel_multi_index(tuple(ages.T.astype(np.int64) - first), shape)
    rows = np.full(math.prod(shape), -1)
    rows[cells] = np.arange(len(cells))
    for row in np.flatnonzero(decisions[rows[cells]] != decisions)[:1]:
        raise InputError(
            f"{_where(matrix, row)} and {_where(matrix, rows[cells[row]])} decide one state "
            "differently"
        )
    for cell in np.flatnonzero(rows < 0)[:1]:
        missing = tuple(int(age) + first for age in np.unravel_index(cell, shape))
        raise InputError(
            f"it has no row for the ages {missing}, and needs every state up to the oldest"
        )
    notes = ["its ages count from 0"] * (first == 0) + matrix.notes
    lines = np.take(matrix.lines, rows).tolist() if matrix.lines else None
    by_state = Matrix(decisions[rows].reshape(shape), notes, lines, names)
    if len(shape) == 1:
        return _curve(by_state._replace(row_agent=int(numbers[0] == 2)), options), notes
    if names:
        options.ignore("the file names its columns", "transpose")
    swap = options.swap_labels or bool(names and len(shape) == 2 and means_first_agent(names[-1]))
    transposed = options.transpose and not names
    values = by_state.values.T if transposed else by_state.values
    policy, labels = _table(by_state, values, Options(transposed, swap), transposed=transposed)
    return policy, ["each row is a state", labels, *notes]


def _table(
    matrix: Matrix, values: Array, options: Options, *, transposed: bool
) -> tuple[DecisionTable, str]:
    agents = values.ndim
    # Where both 0 and the highest label occur, the rarer one is the mistake.
    base = int(np.count_nonzero(values == agents) > np.count_nonzero(values == 0))
    labels = f"the agents are labelled {base} to {agents - 1 + base}"
    wrong = ~np.isin(matrix.values, np.arange(agents) + base)
    if wrong.any():
        raise InputError(f"{_place(matrix, wrong)} has {matrix.values[wrong][0]:g}, but {labels}")
    table = values.astype(np.int8) - base
    if options.swap_labels:
        table, labels = (
            agents - 1 - table,
            f"the agents are labelled {agents - 1 + base} down to {base}",
        )
    try:
        return DecisionTable(table), labels
    except InputError as error:
        advice = _advice(matrix, table, options)
        if not advice and agents == 2:
            broken = np.zeros(table.shape, bool)
            broken[:-1] |= (table[:-1] == 0) & (table[1:] != 0)
            broken[:, :-1] |= (table[:, :-1] == 1) & (table[:, 1:] != 1)
            advice = f" ({_place(matrix, broken.T if transposed else broken)})"
        raise InputError(f"{error}{advice}") from error


def _place(matrix: Matrix, marked: Array) -> str:
    """Say where the first marked entry stands in the file."""
    cell = int(marked.argmax())
    if matrix.lines:
        return _where(matrix, cell * len(matrix.lines) // marked.size)
    return f"the entry {tuple(int(k) + 1 for k in np.unravel_index(cell, marked.shape))}"


def _advice(matrix: Matrix, table: Array, options: Options) -> str:
    """Name the options that make a table causal. Their policies differ, so none is guessed."""

    def is_causal(other: Array) -> bool:
        with suppress(InputError):
            return bool(DecisionTable(other))
        return False

    ways = []
    if is_causal(table.ndim - 1 - table):
        case = (
            "the lowest label means agent 1"
            if options.swap_labels
            else "the highest label, or True, means agent 1"
        )
        ways.append(f"if {case}, {'leave out' if options.swap_labels else 'use'} {_SWAP}")
    has_axes = matrix.names is not None or (matrix.row_agent is not None and ways)
    if not has_axes and is_causal(table.T) and matrix.row_agent != 1:
        agent = 1 if options.transpose else table.ndim
        action = "leave out" if options.transpose else "use"
        ways.append(f"if the age of agent {agent} runs down the rows, {action} {_TRANSPOSE}")
    differ = ". The two give different policies" if len(ways) > 1 else ""
    return f". It can be read otherwise: {'; '.join(ways)}{differ}" if ways else ""
