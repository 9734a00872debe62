"""Sum a user's function over states, and tell convergence from divergence.

States are grouped into shells by their log-probability: down to a depth D, shell k of n holds those
with −log P between k·D/n and (k + 1)·D/n. The sum converges if the shells' contributions die out.
That is a test on finitely many shells, so the result is an estimate.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError, LimitError, UnstableError, UnsummedError
from aoi_fast._base.jit import Array
from aoi_fast._model.costs.summable import has_known_tails
from aoi_fast._model.functions import evaluate, log_sizes, overflows
from aoi_fast._model.network import Network, agents_of

DEEPEST = 680.0  # probabilities down to exp(-680) are normal floats
_SHELLS = 16  # enough to show a trend, and few enough that each holds many states
_EXACT = 1 - 1e-9  # a rate that reaches this share of another equals it but for rounding
_PROBED_AGES = 4  # at which the growth of f is measured, spread over the ages within reach
_NEARLY_STEADY = 0.99  # as the growth of a·2^a is; that of a power falls by 40 % between probes
_CLEAR_FALL = 0.9  # over three shells; less could come from how the states fall into shells
_KEPT_GROWTH = 0.8  # from the inner shells to the outer ones; a power keeps less than half
_DIVERGES = "the sum for E[f] diverges: f grows at least as fast as the probabilities fall"
_UNDECIDED = (
    "the sum for E[f] has not converged on the states within reach, and may be finite or not; use "
    "a function that grows more slowly, or fix the truncation"
)


class ShellSum:
    """Σ f(state)·P(state), over states with probabilities from exp(-depth) up.

    `states` yields batches, each with an array of ages for each agent and one of probabilities.
    f may overflow far out although its sum converges, so only the shells before that count.

    Attributes
    ----------
    value, size
        The sums of f·P and of |f|·P.
    mass
        The probability of all the states given.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        states: Iterable[tuple[list[Array], Array]],
        depth: float,
        network: Network,
    ) -> None:
        self._f = f
        self._network = network
        self._infinite_at: tuple[int, ...] | None = None  # a state in the first shell with one
        self.mass = 0.0
        finite_shells = _SHELLS
        sums, sizes, masses = np.zeros((3, _SHELLS))
        for ages, probabilities in states:
            if len(probabilities) == 0:
                continue
            values = evaluate(f, ages)
            if (is_nan := np.isnan(values)).any():
                raise InputError(f"f is not a number at the ages {_state(ages, is_nan.argmax())}")
            shells = np.clip(np.log(probabilities) * (-_SHELLS / depth), 0, _SHELLS - 1)
            shells = shells.astype(np.intp)
            is_infinite = np.isinf(values)
            if is_infinite.any():
                first = np.where(is_infinite, shells, _SHELLS).argmin()
                if shells[first] < finite_shells:
                    finite_shells = shells[first]
                    self._infinite_at = _state(ages, first)
            terms = np.where(is_infinite, 0, values) * probabilities
            sums += np.bincount(shells, terms, _SHELLS)
            sizes += np.bincount(shells, np.abs(terms), _SHELLS)
            masses += np.bincount(shells, probabilities, _SHELLS)
            self.mass += float(probabilities.sum())
        self.value = float(sums[:finite_shells].sum())
        self.size = float(sizes[:finite_shells].sum())
        self._sizes = sizes[:finite_shells][masses[:finite_shells] > 0]  # of shells with states

    def whole(self) -> float:
        """Return the sum over all the states given."""
        if self._infinite_at:
            raise self.failure()
        return self.value

    def has_converged(self, tol: float) -> bool:
        """Say whether the shells beyond the last, continued geometrically, are negligible."""
        if len(self._sizes) < 2 or self._sizes[-1] == 0:
            return self._infinite_at is None
        inner, outer = self._sizes[-2:]
        return bool(outer < inner and outer / (inner - outer) * outer <= tol * self.size)

    def failure(self, *, may_diverge: bool = True) -> Exception:
        """Return the error for a sum that has not converged at the greatest depth.

        It is an `UnstableError` unless the terms are falling, and a `LimitError` unless the sum
        diverges in plain sight; an `UnsummedError` is both. Only the message tells an overflow from
        a divergence. Growth is only called divergence in a model whose tails are known.
        """
        may_diverge = may_diverge and has_known_tails(self._network)
        if ages := self._infinite_at:
            if not overflows(self._f, ages):
                return UnsummedError(f"the sum for E[f] diverges: f is infinite at the ages {ages}")
            if may_diverge and self._outgrows_a_link():
                return UnsummedError(_DIVERGES)
            return UnsummedError(f"f overflows at the ages {ages}, before its sum has converged")
        is_falling = self._is_falling()
        if may_diverge and (self._outgrows_a_link() or self._keeps_growing()):
            return UnsummedError(_DIVERGES) if is_falling else UnstableError(_DIVERGES)
        return LimitError(_UNDECIDED) if is_falling else UnsummedError(_UNDECIDED)

    def _is_falling(self) -> bool:
        """Say whether the last shell adds clearly less than the third one before it."""
        last = self._sizes[-4:]
        return len(last) > 1 and 0 < last[-1] < _CLEAR_FALL * last[0]

    def _keeps_growing(self) -> bool:
        """Say whether the shells grow geometrically, by more than a factor of e each."""
        with np.errstate(all="ignore"):
            steps = np.diff(np.log(self._sizes[1:-1]))
        half = len(steps) // 2
        return half > 1 and bool(1 < _KEPT_GROWTH * steps[:half].mean() < steps[half:].mean())

    def _outgrows_a_link(self) -> bool:
        """Say whether f grows as fast as failures get rarer: one agent's, or those of all."""
        agents = agents_of(self._network)
        rates = np.array([agent.decay_rate for agent in agents])
        failing = rates
        if not any(agent.buffer or agent.to_bad for agent in agents):
            # Without memory, only the agents that are served in a slot have to fail in it.
            failing = np.sort(rates)[-self._network.channels :]
        everyone = list(range(len(agents)))
        return any(
            self._outgrows([agent], rates[agent], rates[agent]) for agent in everyone
        ) or self._outgrows(everyone, failing.sum(), rates.min())

    def _outgrows(self, growing: list[int], rate: float, slowest: float) -> bool:
        """Say whether log |f| keeps a slope of `rate` as some ages grow, with the others at 1.

        The probes reach as far as the ages of a link with the rate `slowest`.
        """
        if rate == math.inf:
            return False
        stride = max(round(DEEPEST / slowest / _PROBED_AGES), 1)
        ages = np.ones((self._network.size, _PROBED_AGES))
        ages[growing] += float(stride) * np.arange(_PROBED_AGES)
        with np.errstate(all="ignore"):
            slopes = np.diff(log_sizes(self._f, ages)) / stride
        slopes = slopes[np.isfinite(slopes)]
        if len(slopes) == 0 or slopes[-1] < rate * _EXACT:
            return False
        if len(slopes) == 1:
            return stride == 1
        # A power grows ever more slowly, however fast it starts.
        kept = _NEARLY_STEADY if slopes[-1] >= 2 * rate else _EXACT
        return bool(slopes[-1] >= kept * slopes[-2])


def _state(ages: list[Array], index: Any) -> tuple[int, ...]:
    return tuple(int(own[index]) for own in ages)
