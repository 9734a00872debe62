"""List the variables of .npy, .npz and binary .mat files. Nothing is ever unpickled."""

import inspect
import io
import zipfile
from functools import partial
from typing import BinaryIO, cast

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

from .limits import parsing, require_cells
from .matrix import Matrix
from .variables import Variable

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


def _npy_variable(file: BinaryIO) -> Variable:
    with parsing(".npy"):
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)

    def load() -> Array:
        with parsing(".npy"):
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variable(f"{dtype} array", shape if dtype.kind in "biuf" else None, load)


def read_npy(data: bytes) -> Matrix:
    """Parse NumPy's format for one array."""
    found = _npy_variable(io.BytesIO(data))
    if found.shape is None:
        raise InputError(f"it holds a {found.kind}, not numbers; objects are never unpickled")
    require_cells(found.shape)
    return Matrix(found.load(), [])


def npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    """List the arrays in NumPy's archive."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    with parsing(".npz"):
        return {name[:-4]: _npy_variable(cast(BinaryIO, archive.open(name))) for name in names}


def mat_variables(data: bytes) -> dict[str, Variable]:
    """List the variables in MATLAB's format, up to version 7."""
    from scipy import io as matlab

    if data.startswith((b"MATLAB 7.3", b"Octave-1-", b"\x89HDF")):
        raise InputError(
            "it is in an HDF5 or Octave binary format; save it again with save(..., '-v7')"
        )
    sparse = (
        {"spmatrix": False} if "spmatrix" in inspect.signature(matlab.loadmat).parameters else {}
    )

    def load(name: str) -> Array:
        with parsing(".mat"):
            values = matlab.loadmat(io.BytesIO(data), variable_names=[name], **sparse)[name]
            return values.toarray() if hasattr(values, "toarray") else values

    with parsing(".mat"):
        contents = matlab.whosmat(io.BytesIO(data))
    return {
        name: Variable(
            kind, shape if kind.startswith(_MATLAB_NUMBERS) else None, partial(load, name)
        )
        for name, shape, kind in contents
        if name and not name.startswith("__")  # such as SciPy's own __function_workspace__
    }
