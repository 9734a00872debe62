"""Keep compiled kernels on disk, so that any fault there costs only a recompilation.

Numba's own cache watches only the file of the kernel, and not those of its helpers. It also keeps
an index that two processes can garble, and loads whatever it finds. Here the folder is named after
all sources that kernels can read. Each entry is one file, written atomically, with a checksum.
"""

import hashlib
import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import replacing
from .errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent
_KERNEL_LAYERS = ("_base", "_numerics", "_model", "_engines")
_PREFIX = "aoi_fast-kernels-"
_UNUSED_SECONDS = 30 * 86400  # a folder of other sources is removed after this
_SETTINGS = ("NUMBA_BOUNDSCHECK", "NUMBA_OPT", "NUMBA_LOOP_VECTORIZE", "NUMBA_SLP_VECTORIZE")


def _source_digest() -> str | None:
    """Identify the kernels' sources; None if they cannot be read, as in a frozen program."""
    try:
        files = sorted(
            file for layer in _KERNEL_LAYERS for file in (_PACKAGE / layer).rglob("*.py")
        )
        sources = b"\0".join(file.read_bytes() for file in files)
    except OSError:
        return None
    return hashlib.sha256(sources).hexdigest()[:16] if files else None


# Taken as the sources are imported: after an upgrade, a running process still has the old ones.
_DIGEST = _source_digest()


def _folders() -> list[Path]:
    """Return where entries may be, in the order of preference."""
    if _DIGEST is None:
        return []
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    users = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    places = [chosen or _PACKAGE / "__pycache__", users or os.path.expanduser("~/.cache")]
    return [Path(place, _PREFIX + _DIGEST) for place in places[: 1 if chosen else 2]]


def entry_name(kernel: str, build: Any) -> str:
    """Name a kernel's entry. The `repr` of `build` tells its signatures and compilers apart."""
    settings = [os.environ.get(name) for name in _SETTINGS]
    key = repr((build, sys.version, np.__version__, settings))
    return f"{kernel}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"


def load(name: str) -> bytes | None:
    """Return what was saved under a name, or None if it is missing or damaged."""
    for folder in _folders():
        with suppress(OSError):
            checksum, _, payload = (folder / name).read_bytes().partition(b"\n")
            if checksum == _checksum(name, payload):
                return payload
    return None


def save(name: str, payload: bytes) -> None:
    """Write an entry to the first folder that takes it, if any does."""
    for folder in _folders():
        with suppress(OSError, InputError):
            if not folder.is_dir():
                folder.mkdir(parents=True, exist_ok=True)
                _remove_unused(folder.parent)
            with replacing(folder / name) as file:
                file.write(_checksum(name, payload) + b"\n" + payload)
            return


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(f"{_DIGEST}{name}".encode() + payload).hexdigest().encode()


def _remove_unused(place: Path) -> None:
    for folder in place.glob(_PREFIX + "*"):
        with suppress(OSError):
            if folder.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                shutil.rmtree(folder)
