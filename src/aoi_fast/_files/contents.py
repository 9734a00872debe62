"""Tell a file's format from its contents, since names such as .mat cover several."""

import gzip
import io
import zipfile
from typing import NamedTuple, TypeAlias

from aoi_fast._base.atomic import PathLike, as_path, file_errors
from aoi_fast._base.errors import InputError

from . import limits
from .arrays import mat_variables, npz_variables, read_npy
from .cells import Row, sheet_rows
from .limits import parsing, require_bytes
from .matrix import Matrix
from .native import MAGIC
from .octave import is_octave, octave_variables
from .text import decode, numbered_lines
from .variables import Variable


class Sheet(NamedTuple):
    """A workbook's sheet."""

    rows: list[Row]
    name: str


Contents: TypeAlias = Matrix | dict[str, Variable] | Sheet | list[tuple[int, str]]


def read_bytes(path: PathLike) -> bytes:
    """Read a file that is within the limit."""
    file = as_path(path)
    with file_errors("read", path):
        if file.exists() and not file.is_file():
            raise InputError(f"cannot read {path}: it is not a file")
        require_bytes(file.stat().st_size, str(path))
        return file.read_bytes()


def contents_of(data: bytes, extension: str, sheet: str | None) -> Contents:
    """Return an array, variables, a sheet, or numbered lines of text."""
    if data.startswith(b"\x1f\x8b"):
        with parsing(".gz"):
            data = gzip.open(io.BytesIO(data)).read(limits.MAX_BYTES + 1)  # noqa: SIM115
        require_bytes(len(data), "its unpacked size")
    if data.startswith(b"PK\x03\x04"):
        with parsing(".xlsx or .npz", "from a spreadsheet, save it as CSV"):
            archive = zipfile.ZipFile(io.BytesIO(data))
        require_bytes(sum(entry.file_size for entry in archive.infolist()), "its unpacked size")
        has_arrays = any(name.endswith(".npy") for name in archive.namelist())
        return npz_variables(archive) if has_arrays else Sheet(*sheet_rows(data, sheet))
    if data.startswith(b"\x93NUMPY") or (
        extension == ".npy" and not data.startswith(MAGIC.encode())
    ):
        return read_npy(data)
    if data[:1] == b"\x80" and data[1:2] < b"\x06":
        raise InputError("it is a pickle, which is never read; save it as CSV or .npy")
    is_binary = b"\0" in data[:256] and not data.startswith((b"\xff\xfe", b"\xfe\xff"))
    if (extension == ".mat" and (is_binary or not data)) or (
        is_binary and data.startswith(b"MATLAB")
    ):
        return mat_variables(data)
    text = decode(data)
    return octave_variables(text) if is_octave(text) else numbered_lines(text)
