"""Moments from the bands of a pass, by way of a few power sums that all moments share.

A root (1, s + 1) with the wait w and the mass 1 leads to three kinds of states:

    the slots t < w of its wait     (t + 1, s + t + 1)            with the mass q̄^t
    X is served, for u = 0, 1, …    (w + 1 + u, s + w + 1 + u)    q̄^w·p̄^u
    Y has succeeded in the slot t   (t + 2 + u, 1 + u)            q̄^t·q·p̄^u

Each age is a sum of s, of an age x in the wait or at its end, and of u. So the binomial theorem
turns any moment into products of Σ u^k·p̄^u with sums of mass·s^j·x^k.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .band_pass import Band

_WAITING, _SERVED = 0, 1  # the first two kinds of states


class Links(NamedTuple):
    """The links as scalars of the master, or as exact fractions.

    Attributes
    ----------
    slots
        1/p, the mean number of slots until X succeeds.
    decays
        [t]: q̄^t, up to the longest wait.
    """

    p: Any
    q: Any
    p_bar: Any
    q_bar: Any
    slots: Any
    decays: list[Any]


def _binomial(order: int, first: Callable[[int], Any], second: Callable[[int], Any]) -> Any:
    """Return the sum of (a + b)^order, from functions that give the sums of a^k and of b^k."""
    return sum(first(k) * second(order - k) * math.comb(order, k) for k in range(order + 1))


class BandMoments:
    """Σ f·x^a·y^b over some bands. `convert` turns a sum over them into an operand for links."""

    def __init__(
        self, bands: list[Band], links: Links, convert: Callable[[Any], Any] = lambda total: total
    ) -> None:
        self._convert = convert
        self._bands = bands[::-1]  # the smallest terms are added first
        self._links = links
        self._geometric_sums = [links.slots]
        self._masses: dict[tuple[int, int], list[tuple[int, Any]]] = {}
        self._sums: dict[tuple[int, int, int], Any] = {}

    def _geometric(self, order: int) -> Any:
        """Return G_k = Σ u^k·p̄^u for k = `order`, by G_k = p̄/p·Σ_{j<k} C(k, j)·G_j."""
        sums = self._geometric_sums
        for k in range(len(sums), order + 1):
            lower = sum(sums[j] * math.comb(k, j) for j in range(k))
            sums.append(lower * self._links.p_bar * self._links.slots)
        return sums[order]

    def _by_age(self, kind: int, root_order: int) -> list[tuple[int, Any]]:
        """Return each age x in the waits, or at their ends, with its Σ mass·s^root_order / p."""
        bands, decays = self._bands, self._links.decays
        if kind == _SERVED:
            return [(b.wait + 1, b.sums[root_order] * decays[b.wait]) for b in bands if b.joins]
        # In the slot t, the roots of all bands with a longer wait are waiting.
        roots = itertools.accumulate(band.sums[root_order] for band in bands)
        next_waits = [*(band.wait for band in bands[1:]), 0]
        return [
            (slot + 1, waiting * decays[slot])
            for band, waiting, next_wait in zip(bands, roots, next_waits, strict=True)
            for slot in reversed(range(next_wait, band.wait))
        ]

    def _sum(self, kind: int, root_order: int, age_order: int) -> Any:
        """Return the sum of `_by_age`, with each age weighted by x^age_order."""
        key = kind, root_order, age_order
        if key not in self._sums:
            if (kind, root_order) not in self._masses:
                self._masses[kind, root_order] = self._by_age(kind, root_order)
            masses = self._masses[kind, root_order]
            terms = (mass * x**age_order if age_order else mass for x, mass in masses)
            self._sums[key] = self._convert(sum(terms))
        return self._sums[key]

    def moment(self, x_order: int, y_order: int) -> Any:
        """Sum x^x_order·y^y_order over the three kinds of states."""

        def on_diagonal(power: int) -> Any:
            """There y = s + x. Return the sum of s^(y_order − power)·x^(x_order + power)."""
            root_order = y_order - power
            age_order = x_order + power
            served = _binomial(
                age_order, lambda k: self._sum(_SERVED, root_order, k), self._geometric
            )
            return self._sum(_WAITING, root_order, age_order) + served

        def in_lump(power: int) -> Any:
            """There y = 1 + u and x = (t + 1) + y. Return Σ y^(power + y_order)·p̄^u."""
            return _binomial(power + y_order, self._geometric, lambda _: 1)

        diagonals = _binomial(y_order, on_diagonal, lambda _: 1)
        lump = _binomial(x_order, lambda k: self._sum(_WAITING, 0, k), in_lump)
        return (diagonals + lump * self._links.q) * self._links.p
