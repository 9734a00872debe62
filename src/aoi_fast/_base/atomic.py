"""Write a file whole or not at all."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from aoi_fast._base.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_OPEN_STREAM = re.compile(r"/dev/std(in|out|err)|/(dev|proc/\w+)/fd/\d+")


def as_path(path: PathLike) -> Path:
    """Validate a file name."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"a file name must be text or a Path, not {path!r}")
    return Path(os.path.expanduser(path))  # which leaves a name such as ~old.csv as it is


def _is_stream(path: Path) -> bool:
    """Say whether a name stands for a pipe, a device, or wherever an open stream leads."""
    if _OPEN_STREAM.fullmatch(os.path.abspath(path)):
        return True
    return path.is_fifo() or path.is_char_device()


def writable_path(path: PathLike) -> Path:
    """Return where a file will go, and raise now if it plainly cannot."""
    target = Path(os.path.realpath(as_path(path)))
    with file_errors("write", path):
        if _is_stream(as_path(path)):
            raise InputError(
                f"cannot write {path}: it is a device or a stream, not a file that can be replaced "
                "whole; give the name of a file"
            )
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist")
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")
    return target


@contextmanager
def file_errors(action: str, path: PathLike) -> Iterator[None]:
    """Report the system's complaints about a file as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {action} {path}: {error.strerror or error}") from error


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a temporary file that takes the place of `path` once it is complete."""
    target = writable_path(path)
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with file_errors("write", path):
            with temporary.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()
