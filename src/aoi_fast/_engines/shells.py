"""Sum a user's function over states, and tell convergence from divergence.

States are grouped into shells by their log-probability. The sum converges if the shells'
contributions die out. That is a test on finitely many shells, so the result is an estimate.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError, LimitError, UnstableError
from aoi_fast._base.jit import Array
from aoi_fast._model.functions import evaluate, overflows
from aoi_fast._model.network import Network, agents_of

DEEPEST = 680.0  # probabilities down to exp(-680) are normal floats
_SHELLS = 16
_EXACT = 1 - 1e-9  # a rate that reaches this share of another equals it but for rounding


class ShellSum:
    """Σ f(state)·P(state), over states with probabilities from exp(-depth) up."""

    def __init__(
        self,
        f: Callable[..., Any],
        states: Iterable[tuple[list[Array], Array]],
        depth: float,
        network: Network,
    ) -> None:
        self._f, self._rates = f, [agent.decay_rate for agent in agents_of(network)]
        self._sums = np.zeros((3, _SHELLS))  # terms, their absolute values, and probabilities
        self._overflow: tuple[int, tuple[int, ...]] | None = None  # the first shell, and a state
        for ages, probabilities in states:
            if len(probabilities) == 0:
                continue
            values = evaluate(f, ages)
            shells = np.clip(np.log(probabilities) * (-_SHELLS / depth), 0, _SHELLS - 1)
            shells = shells.astype(np.intp)
            for index in np.flatnonzero(np.isnan(values))[:1]:
                state = tuple(int(age[index]) for age in ages)
                raise InputError(f"f is not a number at the ages {state}")
            infinite = np.isinf(values)
            if infinite.any():
                index = np.where(infinite, shells, _SHELLS).argmin()
                found = int(shells[index]), tuple(int(age[index]) for age in ages)
                self._overflow = min(found, self._overflow or found)
            terms = np.where(infinite, 0, values) * probabilities
            for line, weights in enumerate((terms, np.abs(terms), probabilities)):
                self._sums[line] += np.bincount(shells, weights, _SHELLS)
        # f may overflow far out although its sum converges. The shells before that decide.
        usable = self._sums[:, : self._overflow[0] if self._overflow else _SHELLS]
        self.value, self.size = float(usable[0].sum()), float(usable[1].sum())
        self._sizes = usable[1, usable[2] > 0]

    def whole(self) -> float:
        """Return the sum over all the states given."""
        if self._overflow:
            raise self.failure()
        return self.value

    def has_converged(self, tol: float) -> bool:
        """Say whether the shells beyond the last, continued geometrically, are negligible."""
        if len(self._sizes) < 2 or self._sizes[-1] == 0:
            return self._overflow is None
        inner, outer = self._sizes[-2:]
        beyond = outer / (inner - outer) * outer if outer < inner else np.inf
        return bool(beyond <= tol * self.size)

    def failure(self, *, may_diverge: bool = True) -> Exception:
        """Return the error for a sum that has not converged at the greatest depth."""
        if self._overflow and not overflows(self._f, self._overflow[1]):
            return UnstableError(
                f"the sum for E[f] diverges: f is infinite at the ages {self._overflow[1]}"
            )
        if may_diverge and (self._outgrows_a_link() or self._keeps_growing()):
            return UnstableError(
                "the sum for E[f] diverges: f grows at least as fast as the probabilities fall"
            )
        if self._overflow:
            return LimitError(
                f"f overflows at the ages {self._overflow[1]}, before its sum has converged"
            )
        return LimitError(
            "the sum for E[f] has not converged on the states within reach, and may be finite or "
            "not; use a function that grows more slowly, or fix the truncation"
        )

    def _outgrows_a_link(self) -> bool:
        """Say whether f grows with one age as fast as even constant service lets its tail fall."""
        for agent, rate in enumerate(self._rates):
            if rate < math.inf:
                ages = np.ones((len(self._rates), 4))
                ages[agent] += max(round(DEEPEST / rate / 4), 1) * np.arange(4)
                with np.errstate(all="ignore"):
                    growth = np.diff(np.log(np.abs(evaluate(self._f, ages)))) / np.diff(ages[agent])
                known = growth[np.isfinite(growth)]
                # A power grows ever more slowly, however fast it starts.
                is_steady = len(known) == 1 and ages[agent, 1] == 2
                is_steady = is_steady or (
                    len(known) > 1 and known[-1] >= min(known[-2], 2 * rate) * _EXACT
                )
                if is_steady and known[-1] >= rate * _EXACT:
                    return True
        return False

    def _keeps_growing(self) -> bool:
        """Say whether the shells grow geometrically, where a power's would slow down."""
        with np.errstate(all="ignore"):
            steps = np.diff(np.log(self._sizes[1:-1]))
        half = len(steps) // 2
        return half > 1 and bool(1 < 0.8 * steps[:half].mean() < steps[half:].mean())
