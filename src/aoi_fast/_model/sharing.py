"""How to share the channels, by a price on their use: for random draws, and as a lower bound."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from aoi_fast._base.jit import Array

from .agent import mean_age_from
from .network import Network, agents_of, channels_of

_HALVINGS = 48
_LOG_RANGE = 500.0  # of a share, and half that of a price
_STEP = 1e-20  # imaginary, which gives a derivative without cancelling
_DIGITS = 9


def _crossing(is_low: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Bisect between logarithms, and return the upper ends."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = is_low(np.exp(middle))
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.exp(high)


def best_with_bursts(network: Network) -> tuple[Fraction, ...]:
    """Return a randomized policy's best chances to nine digits. Each mean is convex in its own."""
    agents, weights = agents_of(network), np.array(network.weights, float)
    numbers = np.array([agent.mean_age_terms for agent in agents], float).T

    def shares_at(price: Array) -> Array:
        def is_low(shares: Array) -> Array:
            moved = mean_age_from(shares * (1 + _STEP * 1j), *numbers)
            return -weights * moved.imag / _STEP > price * shares

        return _crossing(is_low, np.full(len(agents), -_LOG_RANGE / 4), np.zeros(len(agents)))

    with np.errstate(all="ignore"):
        ends = np.array([-_LOG_RANGE]), np.array([_LOG_RANGE])
        price = _crossing(lambda price: shares_at(price).sum() > channels_of(network), *ends)
        found = [Fraction(f"{share:.{_DIGITS}g}") for share in shares_at(price)]
    excess = max(sum(found, Fraction(0)) / channels_of(network), Fraction(1))
    return tuple(share / excess for share in found)


def lower_bound(network: Network) -> float:
    """Bound every policy's total from below; docs/models.md has the argument."""
    agents, weights = agents_of(network), np.array(network.weights, float)
    links = np.array([max(agent.p, agent.p_bad) for agent in agents], float)
    alone = np.array([mean_age_from(1, *agent.mean_age_terms) for agent in agents], float)

    def rates_at(price: Array) -> Array:
        return np.minimum(np.sqrt(weights * links / (2 * price)), 1 / (2 * alone - 1))

    def slack(price: Array) -> Array:
        return (rates_at(price) / links).sum() - channels_of(network)

    with np.errstate(all="ignore"):
        price = _crossing(
            lambda price: slack(price) > 0, np.array([-_LOG_RANGE]), np.array([_LOG_RANGE])
        )
    return math.fsum([*(weights * (1 / rates_at(price) + 1) / 2), float(price[0] * slack(price))])
