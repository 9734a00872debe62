"""`read_policy` and `write_policy`."""

import numpy as np

from aoi_fast._base.atomic import PathLike, as_path, file_errors, replacing
from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._model.policies.base import Policy, record_source
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.table import DecisionTable

from .arrays import read_mat, read_npy, require_cells
from .matrix import Matrix, read_matrix
from .native import MAGIC, native_lines, read_native
from .text import numbered_lines

MAX_BYTES = 2**28


def read_policy(
    path: PathLike, *, transpose: bool = False, variable: str | None = None
) -> SwitchingCurve | DecisionTable:
    """Read a curve or a table from a file of at most 256 MiB.

    Parameters
    ----------
    path : str or Path
        A file from `write_policy`, or a decision matrix as text, .npy or .mat, with the agents
        labelled from 0 or from 1. A single row or column is a switching curve.
    transpose : bool
        The matrix has the second agent's age down its rows, not the first's.
    variable : str, optional
        Which variable of a .mat file to read, if it has several matrices.

    Returns
    -------
    SwitchingCurve or DecisionTable
        Its ``source`` says what was read: the shape, the orientation and the labels.
    """
    file = as_path(path)
    with file_errors("read", path):
        if file.exists() and not file.is_file():
            raise InputError(f"cannot read {path}: it is not a file")
        if file.stat().st_size > MAX_BYTES:
            raise LimitError(
                f"{path} is above the limit of {MAX_BYTES >> 20} MiB for a policy; cut it to the "
                "ages that matter"
            )
        data = file.read_bytes()
    try:
        if data.startswith(b"\x93NUMPY") or file.suffix.lower() == ".npy":
            policy, facts = _interpret(read_npy(data), transpose)
        elif data[:1] == b"\x80" and data[1:2] < b"\x06":
            raise InputError("it is a pickle, which is never read; save it as CSV or .npy")
        elif file.suffix.lower() == ".mat" and (b"\0" in data[:256] or not data):
            policy, facts = _interpret(read_mat(data, variable), transpose)
        else:  # MATLAB's save -ascii writes text, whatever the name
            lines = numbered_lines(data)
            if lines and lines[0][1].split()[:2] == MAGIC.split():
                policy, facts = read_native(lines), []
            else:
                policy, facts = _interpret(read_matrix(lines), transpose)
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from error
    if isinstance(policy, SwitchingCurve):
        what = f"a switching curve of {len(policy.values)} values"
    else:
        what = f"a {' x '.join(map(str, policy.array.shape))} table"
    record_source(policy, "; ".join([f"{file.name}: {what}", *facts]))
    return policy


def _interpret(matrix: Matrix, transpose: bool) -> tuple[SwitchingCurve | DecisionTable, list[str]]:
    values = matrix.values
    if values.size < 2:
        raise InputError("it has fewer than two numbers")
    require_cells(values.shape)
    if values.ndim <= 2 and values.size == max(values.shape):
        if not values.max() > 2:
            raise InputError(
                "a single row or column of values up to 2 could be a curve or a table; repeat the "
                "row or column to make it a table, or save the curve with write_policy"
            )
        return SwitchingCurve(values.ravel().tolist()), matrix.notes
    agents = values.ndim
    # Where both 0 and the highest label occur, the rarer one is the mistake.
    base = int(np.count_nonzero(values == agents) > np.count_nonzero(values == 0))
    labels = f"the agents are labelled {base} to {agents - 1 + base}"
    wrong = ~np.isin(values, np.arange(agents) + base)
    if wrong.any():
        place = tuple(int(index) + 1 for index in np.argwhere(wrong)[0])
        where = f"line {matrix.lines[place[0] - 1]}" if matrix.lines else f"the entry {place}"
        raise InputError(f"{where} has {values[wrong][0]:g}, but {labels}")
    table = (values.T if transpose else values).astype(np.int8) - base
    try:
        policy = DecisionTable(table)
    except InputError as error:
        raise InputError(f"{error}{_causal_hint(table, matrix, transpose)}") from error
    down = agents if transpose else 1
    orientation = f"the age of agent {down} runs down the rows"
    return policy, [
        orientation,
        labels,
        *matrix.notes,
    ]


def _causal_hint(table: np.ndarray, matrix: Matrix, transpose: bool) -> str:
    try:
        DecisionTable(table.T)
    except InputError:
        if matrix.lines is None:
            return ""
        broken = np.zeros(table.shape, bool)
        broken[:-1] |= (table[:-1] == 0) & (table[1:] != 0)
        broken[:, :-1] |= (table[:, :-1] == 1) & (table[:, 1:] != 1)
        return f" (line {matrix.lines[np.argwhere(broken)[0][int(transpose)]]})"
    # Swapped labels would look the same, and would mean another policy, so this is not guessed.
    action = "leave out" if transpose else "use"
    return (
        f". Transposed it is causal: if that is meant, {action} transpose=True or --transpose; "
        "otherwise the labels may be swapped"
    )


def write_policy(policy: Policy, path: PathLike) -> None:
    """Write a curve or a table to a file, from which `read_policy` returns an equal one.

    Parameters
    ----------
    policy : SwitchingCurve or DecisionTable
        An optimal policy is one of the two.
    path : str or Path
        The file is versioned text, and is replaced only once the new one is whole.
    """
    if not isinstance(policy, SwitchingCurve | DecisionTable):
        raise InputError(f"only a SwitchingCurve or a DecisionTable can be written, not {policy!r}")
    require_text_name(path)
    if isinstance(policy, DecisionTable):
        require_cells(policy.array.shape)
    with replacing(path) as file:
        file.writelines(f"{line}\n".encode() for line in native_lines(policy))


def require_text_name(path: PathLike) -> None:
    """Refuse a name that would make other programs expect a binary format."""
    if as_path(path).suffix.lower() in (".npy", ".npz", ".mat"):
        raise InputError(f"a policy is written as text, so {path} would mislead; use .txt")
