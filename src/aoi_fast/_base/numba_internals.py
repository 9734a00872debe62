"""The one place that uses what Numba does not promise to keep.

All of it only saves time. Where a name is missing or has changed, kernels are compiled through the
public API alone: with reference counting, without forced inlining, or anew in each process.
Numba's public `cache=True` is no substitute, as it would run stale code after a helper is edited.
"""

import functools
import pickle
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

from . import cache

# Kernels never allocate, so they go without reference counting, which would dominate their loops.
NO_REFERENCE_COUNTS = "_nrt", False
ALWAYS_INLINE = "forceinline", True


def _if_possible() -> AbstractContextManager[None]:
    """Give up on a block, whatever has changed in Numba."""
    return suppress(Exception)


def known_options(*wanted: tuple[str, bool]) -> dict[str, bool]:
    """Return those of some options that this Numba takes."""
    return {name: value for name, value in wanted if _takes_option(name, value)}


@functools.cache
def _takes_option(name: str, value: bool) -> bool:
    import numba

    # An unknown option would only be refused at the first call, when the kernel is compiled.
    with _if_possible():
        dispatcher = numba.njit(**{name: value})(lambda: None)
        return hasattr(dispatcher.targetdescr.options, name)
    return False


def on_compilation(callback: Callable[[], None]) -> None:
    """Have `callback` called whenever Numba starts to compile."""
    with _if_possible():
        from numba.core import event

        class Watcher(event.Listener):
            def on_start(self, _: object) -> None:
                callback()

            def on_end(self, _: object) -> None:
                """Only the start of a compilation is of interest."""

        event.register("numba:compile", Watcher())


def keep_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Have a dispatcher load and save its machine code through `cache`."""
    with _if_possible():
        dispatcher._cache = _DiskCache(function, dispatcher.targetoptions, dispatcher._cache)


class _DiskCache:
    """What a dispatcher asks of its cache. Any other request goes to Numba's `idle` one."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], idle: Any) -> None:
        self._kernel = f"{function.__module__}.{function.__qualname__}"
        self._options = sorted(options)
        self._idle = idle

    def __getattr__(self, name: str) -> Any:
        return getattr(self._idle, name)

    def _entry(self, signature: Any, codegen: Any) -> str:
        import numba

        build = signature, self._options, numba.__version__, codegen.magic_tuple()
        return cache.entry_name(self._kernel, build)

    def load_overload(self, *request: Any, **_: Any) -> Any:
        """Return a compiled kernel, or None to have it compiled."""
        with _if_possible():
            from numba.core.compiler import CompileResult

            signature, context = request
            context.refresh()
            payload = cache.load(self._entry(signature, context.codegen()))
            if payload is not None:
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, *request: Any, **_: Any) -> None:
        with _if_possible():
            from numba.core.serialize import dumps

            signature, result = request
            cache.save(self._entry(signature, result.codegen), dumps(result._reduce()))
