"""Sum a user's function over states, and tell convergence from divergence.

States are grouped into shells by their log-probability. The sum converges if the shells'
contributions die out. That is a test on finitely many shells, so the result is an estimate.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError, LimitError, UnstableError, UnsummedError
from aoi_fast._base.jit import Array
from aoi_fast._model.functions import evaluate, log_sizes, overflows
from aoi_fast._model.network import Network, agents_of

DEEPEST = 680.0  # probabilities down to exp(-680) are normal floats
_SHELLS = 16
_EXACT = 1 - 1e-9  # a rate that reaches this share of another equals it but for rounding
_PROBED_AGES = 4  # at which the growth of f is measured, spread over the ages within reach
_NEARLY_STEADY = 0.99  # as the growth of a·2^a is; that of a power falls by 40 % between probes
_CLEAR_FALL = 0.9
_DIVERGES = "the sum for E[f] diverges: f grows at least as fast as the probabilities fall"
_UNDECIDED = (
    "the sum for E[f] has not converged on the states within reach, and may be finite or not; use "
    "a function that grows more slowly, or fix the truncation"
)


class ShellSum:
    """Σ f(state)·P(state), over states with probabilities from exp(-depth) up."""

    def __init__(
        self,
        f: Callable[..., Any],
        states: Iterable[tuple[list[Array], Array]],
        depth: float,
        network: Network,
    ) -> None:
        self._f, self._network = f, network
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
        """Return the error for a sum that has not converged at the greatest depth.

        It is an `UnstableError` unless the terms are falling, and a `LimitError` unless the sum
        diverges in plain sight. Only the message tells an overflow from a divergence.
        """
        is_falling = self._is_falling()
        if self._overflow:
            ages = self._overflow[1]
            if not overflows(self._f, ages):
                return UnsummedError(f"the sum for E[f] diverges: f is infinite at the ages {ages}")
            if may_diverge and self._outgrows_a_link():
                return UnsummedError(_DIVERGES)
            return UnsummedError(f"f overflows at the ages {ages}, before its sum has converged")
        if may_diverge and (self._outgrows_a_link() or self._keeps_growing()):
            return UnsummedError(_DIVERGES) if is_falling else UnstableError(_DIVERGES)
        return LimitError(_UNDECIDED) if is_falling else UnsummedError(_UNDECIDED)

    def _is_falling(self) -> bool:
        """Say whether the last shell adds clearly less than the third one before it."""
        sizes = self._sizes
        return len(sizes) > 1 and 0 < sizes[-1] < _CLEAR_FALL * sizes[max(len(sizes) - 4, 0)]

    def _outgrows_a_link(self) -> bool:
        """Say whether f grows with some ages as fast as even constant service lets them fall."""
        rates = [agent.decay_rate for agent in agents_of(self._network)]
        for growing, rate in self._runs_of_failures(rates):
            if rate == math.inf:
                continue
            stride = max(round(DEEPEST / min(rates[k] for k in growing) / _PROBED_AGES), 1)
            growth = self._growth_rates(growing, stride)
            if len(growth) == 0 or growth[-1] < rate * _EXACT:
                continue
            if len(growth) == 1:
                is_steady = stride == 1
            else:
                # A power grows ever more slowly, however fast it starts.
                kept = _NEARLY_STEADY if growth[-1] >= 2 * rate else _EXACT
                is_steady = growth[-1] >= kept * growth[-2]
            if is_steady:
                return True
        return False

    def _runs_of_failures(self, rates: list[float]) -> list[tuple[list[int], float]]:
        """List each agent, and then all together, with the rate at which their failures go on."""
        has_memory = any(agent.buffer or agent.to_bad for agent in agents_of(self._network))
        # Without memory, only the agents that are served in a slot have to fail in it.
        failing = rates if has_memory else sorted(rates)[-self._network.channels :]
        alone = [([agent], rate) for agent, rate in enumerate(rates)]
        return [*alone, (list(range(len(rates))), sum(failing))]

    def _growth_rates(self, growing: list[int], stride: int) -> Array:
        """Return the finite slopes of log |f| as some ages grow, with the others at 1."""
        ages = np.ones((self._network.size, _PROBED_AGES))
        ages[growing] += float(stride) * np.arange(_PROBED_AGES)
        with np.errstate(all="ignore"):
            slopes = np.diff(log_sizes(self._f, ages)) / stride
        return slopes[np.isfinite(slopes)]

    def _keeps_growing(self) -> bool:
        """Say whether the shells grow geometrically, where a power's would slow down."""
        with np.errstate(all="ignore"):
            steps = np.diff(np.log(self._sizes[1:-1]))
        half = len(steps) // 2
        return half > 1 and bool(1 < 0.8 * steps[:half].mean() < steps[half:].mean())
