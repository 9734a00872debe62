"""Compile kernels on first use, so that importing the package never loads Numba.

A kernel stays a plain function. Calling it runs the source in Python, on any number type,
and `compiled(function)` is its cached machine code.

Loading Numba and that code takes about a second, and compiling it several. A small job is done
sooner in Python. So a kernel that is marked `@deferred` runs as its source, with the same bits,
until the time that all such kernels have taken, or that its next call would take, is enough to pay
for loading. No job thus loses more than that time.
"""

import functools
import math
import threading
import time
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from . import numba_internals as internals

Array: TypeAlias = NDArray[Any]
Number: TypeAlias = Any  # a float, a wide number, a pair of floats, or one of mpmath's numbers
Function: TypeAlias = Callable[..., Any]
F = TypeVar("F", bound=Function)

# No fastmath: the rounding bounds count the operations as they are written.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}

PLAIN_SECONDS = 0.4  # that deferred kernels may take in Python, in one process


class _Variants(NamedTuple):
    """What an operation does, by the kind of its first operand."""

    plain: Function
    wide: Function
    paired: Function


compile_listeners: list[Callable[[], None]] = []
_unregistered: list[tuple[Function, _Variants]] = []
_reordered: set[Function] = set()
_deferred: dict[Function, Callable[..., float]] = {}
_lock = threading.Lock()


def kernel(function: F) -> F:
    """Mark a function that other kernels may call."""
    _unregistered.append((function, _Variants(function, function, function)))
    return function


def compiles_to(variant: Function) -> Callable[[F], F]:
    """Mark a function for which compiled kernels call `variant`."""

    def mark(function: F) -> F:
        _unregistered.append((function, _Variants(variant, variant, variant)))
        return function

    return mark


def reordering(function: F) -> F:
    """Let the compiler reorder a kernel's sums, which vectorises them. No proof may rest on it."""
    _reordered.add(function)
    return function


def deferred(microseconds: Callable[..., float]) -> Callable[[F], F]:
    """Let a kernel run as Python while that is quicker, given about the time of a call there.

    `microseconds` takes the kernel's arguments. The kernel must not be `@reordering`.
    """

    def mark(function: F) -> F:
        _deferred[function] = microseconds
        return function

    return mark


def operation(*, wide: Function | None = None, paired: Function | None = None) -> Callable[[F], F]:
    """Mark a kernel that has variants for a first operand of wide numbers, or of pairs."""

    def mark(function: F) -> F:
        variants = _Variants(function, wide or function, paired or function)

        @functools.wraps(function)
        def interpreted(first: Any, *others: Any) -> Any:
            if isinstance(first, complex):
                return variants.wide(first, *others)
            if type(first) is tuple or (type(first) is np.ndarray and first.dtype.names):
                return variants.paired(first, *others)
            return function(first, *others)

        _unregistered.append((interpreted, variants))
        return cast(F, interpreted)

    return mark


def fused_multiply_add(a: float, b: float, c: float) -> float:
    """Return a·b + c with one rounding. In machine code that is one instruction."""
    return float(Fraction(a) * Fraction(b) + Fraction(c))


@functools.cache
def _register_fusing() -> None:
    from numba import extending, types

    extending.type_callable(fused_multiply_add)(lambda _: lambda a, b, c: types.float64)
    lower = extending.lower_builtin(fused_multiply_add, *[types.float64] * 3)
    lower(lambda context, builder, signature, operands: builder.fma(*operands))


def _compile(function: F) -> F:
    import numba

    with _lock:
        _watch_compiler()
        _register_fusing()
        while _unregistered:
            _register(*_unregistered.pop())
    fastmath = {"reassoc", "contract"} if function in _reordered else False
    options = _OPTIONS | internals.known_options(internals.NO_REFERENCE_COUNTS)
    dispatcher = numba.njit(nogil=True, fastmath=fastmath, **options)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set
        return np.errstate(all="ignore")(function)  # as in machine code, numbers overflow silently
    internals.keep_on_disk(dispatcher, function)
    return cast(F, dispatcher)


class _Kernels(dict[Function, Function]):
    """What to call for each kernel. It is a dict, as a short solve would notice a slower lookup."""

    plain_seconds = PLAIN_SECONDS  # that are left

    def __missing__(self, function: Function) -> Function:
        is_deferred = function in _deferred and self.plain_seconds > 0
        found = functools.partial(self._try_plain, function) if is_deferred else _loaded(function)
        self[function] = found
        return found

    def _try_plain(self, function: Function, *arguments: Any) -> Any:
        if self.plain_seconds <= 0 or 1e-6 * _deferred[function](*arguments) > self.plain_seconds:
            stop_deferring()
            return self[function](*arguments)
        start = time.thread_time()
        with np.errstate(all="ignore"):  # as in machine code, numbers overflow silently
            result = function(*arguments)
        self.plain_seconds -= time.thread_time() - start
        return result


_loaded: Callable[[Function], Function] = functools.cache(_compile)
_kernels = _Kernels()
compiled: Callable[[Function], Function] = _kernels.__getitem__


def stop_deferring() -> None:
    """Use machine code for all kernels from now on, as a long job is under way."""
    _kernels.plain_seconds = -math.inf
    _kernels.clear()


def _register(function: Function, variants: _Variants) -> None:
    from numba import extending, types

    def choose(*operands: Any) -> Function:
        first = operands[0]
        if isinstance(first, types.Complex):
            return variants.wide
        is_pair = isinstance(getattr(first, "dtype", None), types.Record)
        return variants.paired if is_pair or isinstance(first, types.UniTuple) else variants.plain

    options = _OPTIONS | internals.known_options(
        internals.NO_REFERENCE_COUNTS, internals.ALWAYS_INLINE
    )
    extending.overload(function, jit_options=options, strict=False)(choose)


@functools.cache
def _watch_compiler() -> None:
    def announce() -> None:
        for listener in compile_listeners:
            listener()

    internals.on_compilation(announce)
