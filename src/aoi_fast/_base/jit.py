"""Compile kernels on first use, so that importing the package never loads Numba.

A kernel stays a plain function. Calling it runs the source in Python, on any number type,
and `compiled(function)` is its cached machine code.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Number: TypeAlias = Any  # a float, a wide number or an mpmath interval
F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: the rounding bounds count the operations as they are written. Kernels never
# allocate, so they go without Numba's reference counting, which would dominate their inner loops.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

compile_listeners: list[Callable[[], None]] = []
_unregistered: list[tuple[Callable[..., Any], Callable[..., Any] | None]] = []
_lock = threading.Lock()


def kernel(function: F) -> F:
    """Mark a function that other kernels may call."""
    _unregistered.append((function, None))
    return function


def with_wide(variant: Callable[..., Any]) -> Callable[[F], F]:
    """Mark an operation that compiles to `variant` when its first operand is a wide number."""

    def mark(function: F) -> F:
        _unregistered.append((function, variant))
        return function

    return mark


def _compile(function: F) -> F:
    import numba

    with _lock:
        _watch_compiler()
        while _unregistered:
            _register(*_unregistered.pop())
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder for the cache is writable
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))


compiled: Callable[[Callable[..., Any]], Callable[..., Any]] = functools.cache(_compile)


def _register(function: Callable[..., Any], wide: Callable[..., Any] | None) -> None:
    from numba import extending, types

    def choose(*operands: Any) -> Callable[..., Any]:
        return wide if wide and isinstance(operands[0], types.Complex) else function

    options = {**_OPTIONS, "forceinline": True}
    extending.overload(function, jit_options=options, strict=False)(choose)


@functools.cache
def _watch_compiler() -> None:
    from numba.core import event

    class Watcher(event.Listener):
        def on_start(self, _: object) -> None:
            for listener in compile_listeners:
                listener()

        def on_end(self, _: object) -> None:
            """Only the start of a compilation is of interest."""

    event.register("numba:compile", Watcher())
