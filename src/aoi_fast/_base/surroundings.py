"""Keep the caller's settings from our results, and ours from the caller.

`decimal`, NumPy and gmpy2 hold their settings in context variables. So each public call runs in a
`contextvars.Context` of our own, in which nothing that the caller has set is seen, and which is
dropped afterwards. Two things go back to the caller's context: users' functions, and warnings.

mpmath's precision is a global instead, so `_numerics` computes in private mpmath contexts.
"""

import contextvars
import decimal
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar
from typing import Any, TypeVar, cast

import numpy as np

from .progress import LISTENER

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_DEFAULT_DIGITS = 28  # as in a fresh interpreter
_USUAL_TRAPS = decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow
_SPECIAL_METHODS = "__call__", "__contains__", "__repr__", "__str__", "_repr_html_"

_callers: ContextVar[Context | None] = ContextVar("callers", default=None)
_for_callbacks: ContextVar[Context | None] = ContextVar("for_callbacks", default=None)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def decimal_context(
    digits: int, rounding: str = decimal.ROUND_HALF_EVEN, *, traps: bool = True
) -> decimal.Context:
    """Return a context with every field given, as one left out would follow `DefaultContext`."""
    return decimal.Context(
        prec=digits,
        rounding=rounding,
        Emin=decimal.MIN_EMIN,
        Emax=decimal.MAX_EMAX,
        capitals=1,
        clamp=0,
        flags=[],
        traps=list(_USUAL_TRAPS) if traps else [],
    )


# NumPy is silent, as its warnings would be errors under some filters. Results are checked instead.
OWN_CONTEXT = Context()
OWN_CONTEXT.run(np.seterr, all="ignore")
OWN_CONTEXT.run(decimal.setcontext, decimal_context(_DEFAULT_DIGITS))


def isolated(function: F) -> F:
    """Mark a way into the package: the function runs with our settings, and not its caller's."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _callers.get() is not None:  # one public function has called another
            return function(*arguments, **keywords)
        own = OWN_CONTEXT.copy()
        own.run(_callers.set, contextvars.copy_context())
        if (listener := LISTENER.get()) is not None:
            own.run(LISTENER.set, listener)
        return own.run(function, *arguments, **keywords)

    return cast(F, call)


def isolated_methods(cls: C) -> C:
    """Make `isolated` the public methods and properties that a class defines, but not __init__."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in _SPECIAL_METHODS:
            continue
        if inspect.isfunction(member):
            setattr(cls, name, isolated(member))
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(isolated(member.fget)))
    return cls


def call_back(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function with the user's settings, but for NumPy's floating-point errors.

    Those are ignored, since we choose the ages, and try some at which the function overflows.
    """
    context = _for_callbacks.get()
    if context is None:
        callers = _callers.get()
        context = contextvars.copy_context() if callers is None else callers.copy()
        context.run(np.seterr, all="ignore")
        if callers is not None:
            _for_callbacks.set(context)
    return context.copy().run(function, *arguments)  # a copy, as threads cannot share a context


def warn(message: str) -> None:
    """Give a warning that points to the line from which the package was called."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    # From Python 3.14 on, the filters may be in the caller's context too.
    callers = _callers.get()
    context = contextvars.copy_context() if callers is None else callers.copy()
    context.run(warnings.warn, message, UserWarning, level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """List the messages of `warn` within a block, where no filter can drop or raise them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
