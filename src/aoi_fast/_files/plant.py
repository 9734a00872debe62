"""`read_matrix`: a plant's square matrix, from the formats of a policy file."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from aoi_fast._base.atomic import PathLike, as_path
from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

from .cells import Row, number_in, text_rows
from .contents import Sheet, contents_of, read_bytes
from .matrix import Matrix, counts_up, is_title, numbers_in
from .variables import Variable, choose_variable

_OPENING = re.compile(r"^\s*(\w+\s*=\s*)?((np\.)?array\()?\[(?!\s*[A-Za-z])")


def read_matrix(path: PathLike, *, variable: str | None = None) -> NDArray[np.float64]:
    """Read a square matrix for `Estimation`.

    Parameters
    ----------
    path : str or Path
        Text, .xlsx, .npy, .npz or .mat. Titles, a header row and an index column are skipped.
    variable : str, optional
        The variable or sheet. By default the only square one, or else the one named A.
    """
    data = read_bytes(path)
    try:
        contents = contents_of(data, as_path(path).suffix.lower(), variable)
        if isinstance(contents, dict):
            contents = choose_variable(contents, variable or _plant_among(contents))
        if isinstance(contents, Matrix):
            return _square(np.atleast_2d(contents.values))
        if isinstance(contents, Sheet):
            return _from_rows(contents.rows)
        return _from_rows(matrix_rows([(at, line.replace("−", "-")) for at, line in contents]))
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from error


def matrix_rows(lines: list[tuple[int, str]]) -> list[Row]:
    """Split lines into cells, also if they are in the brackets of MATLAB or of Python."""
    if not (lines and _OPENING.match(lines[0][1])):
        return text_rows(lines)
    parts = (
        (at, part) for at, line in lines for part in re.split(r"[;\]]", _OPENING.sub("", line))
    )
    return [Row(at, cells) for at, part in parts if (cells := re.findall(r"[^\s,\[()]+", part))]


def _plant_among(variables: dict[str, Variable]) -> str | None:
    shapes = {
        name: (*found.shape, 1, 1) for name, found in variables.items() if found.shape is not None
    }
    squares = [name for name, shape in shapes.items() if shape[0] == shape[1] and shape[2] == 1]
    names = ["A"] if "A" in shapes else [name for name in squares if shapes[name][0] > 1] or squares
    if len(names) > 1:
        raise InputError(
            f"it has the square matrices {', '.join(names)}; name one (variable=, FILE#NAME)"
        )
    return names[0] if names else next(iter(shapes), None)


def _square(values: Array) -> NDArray[np.float64]:
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise InputError(f"its matrix is {' x '.join(map(str, values.shape))}, which is not square")
    # Through text, so that a float32 is read as typed.
    return np.array([[float(str(entry + 0)) for entry in row] for row in values])


def _from_rows(rows: list[Row]) -> NDArray[np.float64]:
    """Any numbers can be a plant's, so only words or the shape tell a header from a row."""
    width = len(rows[-1].cells) if rows else 0
    while len(rows) > 1 and (is_title(rows[0], width) or not rows[0].cells[0]):
        rows = rows[1:]
    if not rows:
        raise InputError("it has no rows of numbers")
    if width > 1 and all(math.isnan(number_in(row.cells[0])) for row in rows):
        rows, width = [Row(row.line, row.cells[1:]) for row in rows], width - 1
    if len(rows) > 1 and counts_up(rows[0].cells) and len(rows) == len(rows[0].cells) + 1:
        rows = rows[1:]
    has_index = width == len(rows) + 1 and counts_up([row.cells[0] for row in rows])
    return _square(numbers_in(rows, range(has_index, width), width))
