"""Moments from the bands of a pass, by way of a few power sums that all moments share.

A root (1, s + 1) with the wait L and the mass 1 leads to three kinds of states:

    the slots t < L of its wait     (t + 1, s + t + 1)            with the mass q̄^t
    X is served, for u = 0, 1, …    (L + 1 + u, s + L + 1 + u)    q̄^L·p̄^u
    Y has succeeded in the slot t   (t + 2 + u, 1 + u)            q̄^t·q·p̄^u
"""

import itertools
import math
import operator
from typing import Any

from .band_pass import Band

WAITING, SERVED = 0, 1


def _binomial(order: int, first: Any, second: Any) -> Any:
    """Return the sum of (a + b)^order, from functions that give the sums of a^k and of b^k."""
    return sum(first(k) * second(order - k) * math.comb(order, k) for k in range(order + 1))


class BandMoments:
    """Σ f·x^a·y^b over some bands. `links` holds p, q, p̄ and 1/p, and `decays` the q̄^t."""

    def __init__(self, bands: list[Band], links: tuple[Any, ...], decays: list[Any]) -> None:
        self._bands, self._decays = bands, decays
        self._p, self._q, self._p_bar, slots = links
        self._geometric = [slots]
        self._masses: dict[tuple[int, int], list[tuple[int, Any]]] = {}
        self._sums: dict[tuple[int, int, int], Any] = {}

    def _while_served(self, order: int) -> Any:
        """Return Σ u^order·p̄^u."""
        sums = self._geometric
        for k in range(len(sums), order + 1):
            sums.append(sum(sums[j] * math.comb(k, j) for j in range(k)) * self._p_bar * sums[0])
        return sums[order]

    def _by_age(self, kind: int, root_order: int) -> list[tuple[int, Any]]:
        """Return each x with its Σ mass·s^root_order, the oldest and so the smallest first."""
        bands = self._bands[::-1]
        if kind == SERVED:
            joining = (band for band in bands if band.joins)
            return [(b.wait + 1, b.sums[root_order] * self._decays[b.wait]) for b in joining]
        roots = itertools.accumulate((band.sums[root_order] for band in bands), operator.add)
        shorter = [*(band.wait for band in bands[1:]), 0]
        return [
            (slot + 1, waiting * self._decays[slot])
            for band, waiting, end in zip(bands, roots, shorter, strict=True)
            for slot in reversed(range(end, band.wait))
        ]

    def _sum(self, kind: int, root_order: int, age_order: int) -> Any:
        """Return Σ mass·s^root_order·x^age_order, over the waits or where X takes over."""
        if (key := (kind, root_order, age_order)) not in self._sums:
            if key[:2] not in self._masses:
                self._masses[key[:2]] = self._by_age(kind, root_order)
            masses = self._masses[key[:2]]
            self._sums[key] = sum(mass * x**age_order if age_order else mass for x, mass in masses)
        return self._sums[key]

    def moment(self, x_order: int, y_order: int) -> Any:
        """Sum the three kinds of states, with y = s + x on the first two."""
        geometric = self._while_served

        def along(power: int) -> Any:
            root, order = y_order - power, x_order + power
            served = _binomial(order, lambda k: self._sum(SERVED, root, k), geometric)
            return self._sum(WAITING, root, order) + served

        def after_success(order: int) -> Any:
            return _binomial(order + y_order, geometric, lambda _: 1)

        lump = _binomial(x_order, lambda k: self._sum(WAITING, 0, k), after_success)
        return (_binomial(y_order, along, lambda _: 1) + lump * self._q) * self._p
