"""By how much a sum T of geometric turns outlasts k slots: E[max(T − k, 0)].

Slot by slot, that costs n·k products of floats. By residues it is a divided difference,

    Π p_i · f[p̄_1, …, p̄_n]    with    f(x) = x^k/(1 − x)²,

which costs about n² products whatever k is, but cancels digits and so needs intervals.
"""

import functools
import itertools
import math
import operator
from collections import Counter
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, kernel
from aoi_fast._base.progress import report
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, WIDE, Arithmetic
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, power
from aoi_fast._numerics.operations import add, as_float, flushed, load, mul, store

from .law import require_products

_FLOAT_SLOTS = 20_000  # each slot adds roundings, so more of them run in pairs of floats
_SMALLEST = 1e-250  # below this, underflow could have cost digits
_STEPS_PER_PRODUCT = 5000  # of floats, in the time of one product of intervals
_QUICK_PRODUCTS = 500
_MAX_STEPS, _STEPS_PER_CALL = 2 * 10**10, 1 << 24


class Overshoot:
    """The tail of a sum of geometric turns with the given links."""

    def __init__(self, links: list[Fraction]) -> None:
        self._links, self._counts = links, Counter(links)
        self._weights = functools.lru_cache(4)(self._residue_weights)
        self._stored = functools.cache(self._stored_in)
        repeats, distinct = sum(self._counts.values()) - len(self._counts), len(self._counts)
        others = sum((count - 1) * (len(links) + 2 - count) for count in self._counts.values())
        self._products = others + 4 * repeats + distinct * (50 + distinct // 20)

    def _residue_weights(self, numbers: IntervalArithmetic) -> dict[Fraction, list[Any]]:
        """For each p, expand Π p_i over the product of x − p̄_i and (x − 1)², around x = p̄."""
        require_products(self._products, numbers.bits)
        nodes = {link.as_integer_ratio(): count for link, count in self._counts.items()} | {
            (0, 1): 2
        }
        scale = math.prod(power(numbers.exactly(p), count) for p, count in self._counts.items())
        weights: dict[Fraction, list[Any]] = {}
        for link, count in self._counts.items():
            top, bottom = link.as_integer_ratio()
            distances = [
                (other[0] * bottom - top * other[1], bottom * other[1], repeats)
                for other, repeats in nodes.items()
                if other != (top, bottom)
            ]
            tops, bottoms = (math.prod(d[side] ** d[2] for d in distances) for side in (0, 1))
            series = [scale * numbers.ratio(bottoms, tops)] + [numbers.zero] * (count - 1)
            for distance_top, distance_bottom, repeats in distances if count > 1 else ():
                inverse = numbers.ratio(distance_bottom, distance_top)
                for _, k in itertools.product(range(repeats), range(1, count)):
                    series[k] -= inverse * series[k - 1]
            weights[link] = series
            report("residues", len(weights) / len(self._counts))
        return weights

    def by_residues(self, slots: int, numbers: IntervalArithmetic) -> Any:
        """Enclose the overshoot."""
        if set(self._counts) == {1} and slots >= len(self._links):
            return numbers.zero
        total = numbers.zero
        for link, series in self._weights(numbers).items():
            failure, highest = numbers.exactly(1 - link), min(len(series) - 1, slots)
            decay, ways = power(failure, slots - highest), math.comb(slots, highest)
            for k in range(highest, -1, -1):  # the k-th term of x^slots around p̄
                total += decay * ways * series[-1 - k]
                decay, ways = decay * failure, ways * k // (slots - k + 1)
        return total

    def _stored_in(self, arithmetic: Arithmetic) -> tuple[Array, Array]:
        return arithmetic.array(self._links), arithmetic.array(1 - link for link in self._links)

    def _turns_after(self, slots: int, arithmetic: Arithmetic, survivors: Array) -> Array:
        """Return the chance of each place's turn after some slots; note P(T > k) on the way."""
        turns, spare = arithmetic.zeros((2, len(self._links)))
        turns[0], chunk = arithmetic.one, _STEPS_PER_CALL // len(turns) + 1
        for start in range(0, slots, chunk):
            part, steps = survivors[start : start + chunk], min(chunk, slots - start)
            arithmetic.code(_advance)(self._stored(arithmetic), turns, spare, steps, part)
            report("turns", start / slots)
        return turns

    def by_slots(self, slots: int) -> Any:
        """Return the overshoot without a proof, or None if residues are the quicker."""
        steps = slots * len(self._links)
        if steps > _MAX_STEPS or self._products < max(_QUICK_PRODUCTS, steps / _STEPS_PER_PRODUCT):
            return None
        left = np.cumsum([1 / float(link) for link in self._links[::-1]])[::-1].tolist()
        for arithmetic in (FLOAT if slots <= _FLOAT_SLOTS else PAIR, WIDE):
            turns = map(arithmetic.scalar, self._turns_after(slots, arithmetic, np.empty(0)))
            if (found := sum(map(operator.mul, turns, left))) > _SMALLEST:
                break
        return found

    def survivors(self, size: int) -> Array:
        """Return P(T > k) for k = 0 … size − 1."""
        if (steps := size * len(self._links)) > _MAX_STEPS:
            raise LimitError(
                f"this marginal would need {steps:.1e} products, and the limit is "
                f"{_MAX_STEPS:.0e}; ask for fewer ages, or for single tails"
            )
        out = np.zeros(size)
        self._turns_after(size, FLOAT if size <= _FLOAT_SLOTS else PAIR, out)
        return out


@kernel
def _advance(
    links: tuple[Array, Array], turns: Array, spare: Array, slots: int, out: Array
) -> None:
    """In each slot, a turn goes on after a failure, and else passes to the next place."""
    (success, failure), later = links, turns[1:]
    for slot in range(slots):
        if len(out):
            for place in range(len(turns)):
                out[slot] += as_float(load(turns, place))
        for place in range(len(turns)):
            store(spare, place, mul(load(turns, place), load(success, place)))
            store(turns, place, flushed(mul(load(turns, place), load(failure, place))))
        for place in range(len(later)):
            store(later, place, add(load(later, place), load(spare, place)))
