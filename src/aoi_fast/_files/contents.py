"""Tell a file's format from its contents, since names such as .mat cover several."""

import gzip
import io
import warnings
import zipfile
from typing import TypeAlias

from aoi_fast._base.atomic import PathLike, as_path, file_errors
from aoi_fast._base.errors import InputError

from . import limits
from .arrays import mat_variables, npz_variables, read_npy
from .limits import parsing, require_bytes
from .matrix import Matrix
from .native import MAGIC
from .octave import is_octave, octave_variables
from .sheets import Sheet, read_sheets
from .text import decode
from .variables import Variable

# One array, named variables, the sheets of a workbook, or text.
Contents: TypeAlias = Matrix | dict[str, Variable] | list[Sheet] | str


def read_bytes(path: PathLike) -> bytes:
    """Read a file that is within the limit."""
    file = as_path(path)
    with file_errors("read", path):
        if file.exists() and not file.is_file():
            raise InputError(f"cannot read {path}: it is not a file")
        require_bytes(file.stat().st_size, str(path))
        return file.read_bytes()


def contents_of(data: bytes, extension: str, sheet: str | None) -> Contents:
    """Return what a file holds. Of a workbook, only `sheet` is read if it is given."""
    if data.startswith(b"\x1f\x8b"):
        with parsing(".gz"):
            data = gzip.open(io.BytesIO(data)).read(limits.MAX_BYTES + 1)  # noqa: SIM115
        require_bytes(len(data), "its unpacked size")
    if data.startswith(b"PK\x03\x04"):
        with parsing(".xlsx or .npz", "from a spreadsheet, save it as CSV"):
            archive = zipfile.ZipFile(io.BytesIO(data))
        require_bytes(sum(entry.file_size for entry in archive.infolist()), "its unpacked size")
        has_arrays = any(name.endswith(".npy") for name in archive.namelist())
        return npz_variables(archive) if has_arrays else read_sheets(data, sheet)
    is_native = data.startswith(MAGIC.encode())
    if data.startswith(b"\x93NUMPY") or (extension == ".npy" and not is_native):
        return read_npy(data)
    if data[:1] == b"\x80" and data[1:2] < b"\x06":
        raise InputError("it is a pickle, which is never read; save it as CSV or .npy")
    if _is_binary_mat(data, extension):
        return mat_variables(data)
    text = decode(data)
    return octave_variables(text) if is_octave(text) else text


def _is_binary_mat(data: bytes, extension: str) -> bool:
    is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    is_binary = b"\0" in data[:256] and not is_utf16
    if extension == ".mat":  # version 4 has no mark of its own
        return is_binary or not data
    return is_binary and data.startswith(b"MATLAB")


def warn_of_unused_variable(contents: Contents, variable: str | None) -> None:
    """Warn the caller of a reader who names a variable in a file without variables or sheets."""
    if variable and isinstance(contents, Matrix | str):
        warnings.warn("the option variable has no effect, as the file has none", stacklevel=3)
