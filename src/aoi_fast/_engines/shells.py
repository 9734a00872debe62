"""Sum a user's function over states, and tell convergence from divergence.

States are grouped into shells by their log-probability. The sum converges if the shells'
contributions die out. That is a test on finitely many shells, so the result is an estimate.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._errors import InputError, LimitError, UnstableError
from .._kernels.jit import Array

DEEPEST = 680.0  # probabilities down to exp(-680) are normal floats
_SHELLS = 8
_DIVERGES = "the sum for E[f] diverges: f grows at least as fast as the probabilities fall"


def evaluate(f: Callable[..., Any], ages: Iterable[Array], what: str = "f") -> Array:
    """Call a user's function on age arrays, as floats so that powers cannot wrap around."""
    arrays = [np.asarray(age, np.float64) for age in ages]
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(f(*arrays))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"it returned {values.dtype} values")
        return np.broadcast_to(values.astype(np.float64, copy=False), arrays[0].shape)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{what} must take {len(arrays)} float array(s) of ages and return real numbers of "
            f"the same shape: {error}"
        ) from error


class ShellSum:
    """Σ f(state)·P(state), over states with probabilities from exp(-depth) up."""

    def __init__(
        self, f: Callable[..., Any], states: Iterable[tuple[list[Array], Array]], depth: float
    ) -> None:
        self.value = 0.0
        self._sizes = np.zeros(_SHELLS)
        for ages, probabilities in states:
            if len(probabilities) == 0:
                continue
            values = evaluate(f, ages)
            if not np.isfinite(values).all():
                index = int(np.isfinite(values).argmin())
                state = tuple(int(age[index]) for age in ages)
                if np.isnan(values[index]):
                    raise InputError(f"f is not a number at the ages {state}")
                raise UnstableError(f"the sum for E[f] diverges: f is infinite at the ages {state}")
            terms = values * probabilities
            shells = np.clip(np.log(probabilities) * (-_SHELLS / depth), 0, _SHELLS - 1)
            self._sizes += np.bincount(shells.astype(np.intp), np.abs(terms), _SHELLS)
            self.value += float(terms.sum())

    @property
    def is_empty(self) -> bool:
        """Whether f was zero on every state."""
        return not self._sizes.any()

    def has_converged(self, tol: float) -> bool:
        """Say whether the shells beyond the last, continued geometrically, are negligible."""
        inner, outer = self._sizes[-2:]
        if outer == 0:
            return True
        return bool(outer < inner and outer / (inner - outer) * outer <= tol * self._sizes.sum())

    def failure(self) -> Exception:
        """Return the error for a sum that has not converged at the greatest depth."""
        inner, outer = self._sizes[-2:]
        if outer >= 0.9 * inner > 0:
            return UnstableError(_DIVERGES)
        return LimitError(
            "the sum for E[f] has not converged on the states within reach; use a function that "
            "grows more slowly, or fix the truncation"
        )
