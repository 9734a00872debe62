"""The exceptions of the package."""


class AoIError(Exception):
    """Base class of every error that this package raises on purpose."""


class InputError(AoIError, ValueError):
    """A value, policy or file is not allowed; the message says what is."""


class UnstableError(AoIError):
    """An agent starves or a sum diverges, so no finite answer exists."""


class LimitError(AoIError):
    """A job is past a limit; the message says what it needs and what to try instead."""


class OutOfReachError(LimitError):
    """One method cannot do a job that another still might."""


class ToleranceError(InputError, LimitError):
    """A tolerance is finer than a float can hold: both a bad value and a limit."""


class UnsummedError(UnstableError, LimitError):
    """A sum has no value within reach, and may diverge: programs catch it as either."""


class LeftOutError(InputError, UnstableError):
    """A policy never serves an agent: both a bad value and a cause of infinite ages."""


class LotteryError(InputError):
    """A policy draws lots in a state, so it has no one decision there."""


class UndefinedError(InputError):
    """A policy's name has no meaning in this model; a comparison goes on without it."""
