"""Settings that a caller may have, and that would spoil any computation which followed them."""

import contextlib
import decimal
import locale
import sys
import warnings

import mpmath
import numpy as np

DECIMAL = {
    "prec": 2,
    "rounding": decimal.ROUND_UP,
    "Emin": -2,
    "Emax": 2,
    "capitals": 0,
    "clamp": 1,
    "traps": dict.fromkeys(decimal.DefaultContext.traps, True),
}
FEWEST_DIGITS = 640  # that Python allows as a limit on an integer's text


def settings():
    """Describe all the settings. The text of a decimal context includes its flags."""
    return (
        repr(decimal.getcontext()),
        repr(decimal.DefaultContext),
        (mpmath.mp.prec, mpmath.iv.prec),
        np.geterr(),
        np.get_printoptions(),
        sys.get_int_max_str_digits(),
        locale.setlocale(locale.LC_ALL),
    )


def _set_default_context(source):
    for name in DECIMAL:
        setattr(decimal.DefaultContext, name, getattr(source, name))


def _use_a_decimal_comma():
    """Few machines have every locale, so take the first that this one has."""
    for name in ("de_DE.UTF-8", "fr_FR.UTF-8", "de_DE", "C"):
        with contextlib.suppress(locale.Error):
            return locale.setlocale(locale.LC_NUMERIC, name)
    return None


@contextlib.contextmanager
def hostile():
    """Run a block under these settings, and check that it leaves them as they were."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(decimal.localcontext(decimal.Context(**DECIMAL)))
        stack.callback(_set_default_context, decimal.DefaultContext.copy())
        _set_default_context(decimal.getcontext())  # which new threads start from
        for context in (mpmath.mp, mpmath.iv):
            stack.callback(setattr, context, "prec", context.prec)
            context.prec = 5
        stack.enter_context(np.errstate(all="raise"))
        stack.enter_context(warnings.catch_warnings(action="error"))
        warnings.simplefilter("ignore", ResourceWarning)  # short examples leave their files open
        stack.callback(sys.set_int_max_str_digits, sys.get_int_max_str_digits())
        sys.set_int_max_str_digits(FEWEST_DIGITS)
        stack.callback(locale.setlocale, locale.LC_NUMERIC, locale.setlocale(locale.LC_NUMERIC))
        _use_a_decimal_comma()
        before = settings()
        yield
        assert settings() == before
