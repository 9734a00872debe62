"""Choose the policy among the variables of a .mat or .npz file."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

from .layouts import is_long, is_vector
from .limits import MAX_CELLS, require_cells
from .matrix import Matrix
from .names import age_number, is_decision


class Variable(NamedTuple):
    """A variable's kind for messages; if it is numeric, its shape and how to load it."""

    kind: str
    shape: tuple[int, ...] | None = None
    load: Callable[[], Array] = lambda: np.empty(0)


def _values(name: str, variable: Variable) -> Array:
    require_cells(variable.shape or ())
    values = variable.load()
    if values.dtype.kind not in "biuf":
        raise InputError(f"its variable {name} holds {values.dtype} values, not real numbers")
    return values


def _could_be_policy(values: Array) -> bool:
    if is_vector(values.shape):
        steps = np.diff(values.ravel().astype(float), prepend=1)
        return bool(((steps >= 0) & (steps % 1 == 0)).all() and values.max() > 2)
    return bool(np.isin(values, np.arange(values.ndim + 1)).all()) or is_long(values)


def choose_variable(variables: dict[str, Variable], wanted: str | None) -> Matrix:
    """Return the named variable, or else the only one that can be a policy."""
    shapes = {name: found.shape for name, found in variables.items() if found.shape is not None}
    if not shapes:
        kinds = ", ".join(f"{name} is a {found.kind}" for name, found in variables.items())
        raise InputError(
            f"it has no matrix ({kinds or 'it is empty'}); save the matrix as a variable of its own"
        )
    vectors = [name for name, shape in shapes.items() if is_vector(shape) and math.prod(shape) > 1]
    # Rows of states may be saved as one vector for each age, and one for the decision.
    ages = [name for name in vectors if age_number(name) is not None]
    decisions = [name for name in vectors if name not in ages and is_decision(name)]
    columns = ages + decisions
    are_alike = len({shapes[name] for name in columns}) == 1
    if not wanted and len(ages) > 1 and len(decisions) == 1 and are_alike:
        require_cells((math.prod(shapes[ages[0]]), len(columns)))
        values = np.column_stack([_values(name, variables[name]).ravel() for name in columns])
        return Matrix(values, [f"variables {', '.join(columns)}"], names=columns)
    if wanted and wanted not in shapes:
        raise InputError(f"its numeric variables are {', '.join(shapes)}, and not {wanted}")
    # Scalars and vectors beside a matrix are its parameters.
    matrices = [name for name, shape in shapes.items() if not is_vector(shape) and all(shape)]
    names = [wanted] if wanted else matrices or vectors or list(shapes)
    if len(names) > 1 and sum(math.prod(shapes[name]) for name in names) <= MAX_CELLS:
        names = [name for name in names if _could_be_policy(_values(name, variables[name]))]
    if len(names) != 1:
        raise InputError(
            f"its numeric variables are {', '.join(shapes)}; name the one with the decisions "
            "(variable=, --variable)"
        )
    return Matrix(_values(names[0], variables[names[0]]), [f"variable {names[0]}"])
