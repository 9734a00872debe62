"""Read one numeric array from a .npy or .mat file. Nothing is ever unpickled."""

import io
import math

import numpy as np

from aoi_fast._base.errors import AoIError, InputError, LimitError

from .matrix import Matrix

MAX_CELLS = 2**26
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


def require_cells(shape: tuple[int, ...]) -> None:
    """Refuse a table that is too large, before it is allocated."""
    if math.prod(shape) > MAX_CELLS:
        raise LimitError(
            f"a table of shape {shape} would need more than the limit of {MAX_CELLS:,} entries; "
            "cut it to the ages that matter"
        )


def read_npy(data: bytes) -> Matrix:
    """Parse NumPy's format."""
    file = io.BytesIO(data)
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
        if dtype.kind not in "biuf":
            raise InputError(f"it holds {dtype} values, not numbers; objects are never unpickled")
        require_cells(shape)
        return Matrix(np.load(io.BytesIO(data), allow_pickle=False), None, [])
    except AoIError:
        raise
    except Exception as error:  # the parser's failures on a damaged header have no common class
        raise InputError(f"it is not a whole .npy file: {error}") from error


def read_mat(data: bytes, variable: str | None) -> Matrix:
    """Parse MATLAB's format, up to version 7."""
    from scipy import io as matlab

    if data.startswith(b"MATLAB 7.3"):
        raise InputError("it is in MATLAB's 7.3 format; save it again with save(..., '-v7')")
    try:
        contents = matlab.whosmat(io.BytesIO(data))
        shapes = {name: shape for name, shape, kind in contents if kind.startswith(_MATLAB_NUMBERS)}
        # Scalars and vectors beside one matrix are its parameters.
        matrices = [name for name, shape in shapes.items() if sorted(shape)[-2] > 1]
        names = [variable] if variable else matrices or list(shapes)
        if not shapes:
            kinds = ", ".join(f"{name} is a {kind}" for name, _, kind in contents) or "it is empty"
            raise InputError(
                f"it has no matrix ({kinds}); save the matrix as a variable of its own"
            )
        if len(names) != 1 or names[0] not in shapes:
            raise InputError(
                f"its numeric variables are {', '.join(shapes)}; name the one with the "
                "decisions (variable=, --variable)"
            )
        require_cells(shapes[names[0]])
        values = matlab.loadmat(io.BytesIO(data), variable_names=names)[names[0]]
    except AoIError:
        raise
    except Exception as error:  # as above
        raise InputError(f"it is not a whole .mat file: {error}") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"its variable {names[0]} holds {values.dtype} values, not real numbers")
    dense = values.toarray() if hasattr(values, "toarray") else values
    return Matrix(dense, None, [f"variable {names[0]}"])
