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
_QUICK_PRODUCTS = 500  # so few take less time than loading the kernel
_MAX_STEPS = 2 * 10**10  # of floats, which is about a minute
_STEPS_PER_CALL = 1 << 24  # after which Ctrl-C is heard


class Overshoot:
    """The tail of a sum of geometric turns with the given links."""

    def __init__(self, links: list[Fraction]) -> None:
        self._links = links
        self._counts = Counter(links)
        self._weights = functools.lru_cache(4)(self._residue_weights)
        self._stored = functools.cache(self._stored_in)
        # The products of intervals that the residues take, as measured: a repeated link has a
        # series with a factor for every other link, and a distinct one has a power.
        distinct = len(self._counts)
        series = sum((count - 1) * (len(links) + 6 - count) for count in self._counts.values())
        self._products = series + distinct * (50 + distinct // 20)

    def _residue_weights(self, numbers: IntervalArithmetic) -> dict[Fraction, list[Any]]:
        """For each p, expand Π p_i/((x − 1)²·Π (x − p̄_i)) around x = p̄, without its own poles.

        The series has as many terms as there are links of this p. Another pole lies at the distance
        d = p_i − p, and dividing by d + ε divides by d and takes 1/d of each term from the next.
        """
        require_products(self._products, numbers.bits)
        poles = {link.as_integer_ratio(): count for link, count in self._counts.items()}
        poles[0, 1] = 2  # (x − 1)² is as two links of 0
        scale = math.prod(power(numbers.exactly(p), count) for p, count in self._counts.items())
        weights: dict[Fraction, list[Any]] = {}
        for link, count in self._counts.items():
            top, bottom = link.as_integer_ratio()
            inverses = [  # 1/d as two integers, since fractions would be slow, and its repeats
                (bottom * other_bottom, other_top * bottom - top * other_bottom, repeats)
                for (other_top, other_bottom), repeats in poles.items()
                if (other_top, other_bottom) != (top, bottom)
            ]
            first = numbers.ratio(
                math.prod(above**repeats for above, _, repeats in inverses),
                math.prod(below**repeats for _, below, repeats in inverses),
            )
            series = [scale * first] + [numbers.zero] * (count - 1)
            for above, below, repeats in inverses if count > 1 else ():
                inverse = numbers.ratio(above, below)
                for _, k in itertools.product(range(repeats), range(1, count)):
                    series[k] -= inverse * series[k - 1]
            weights[link] = series
            report("residues", len(weights) / len(self._counts))
        return weights

    def by_residues(self, slots: int, numbers: IntervalArithmetic) -> Any:
        """Enclose the overshoot. Each residue is one term of its series times that of x^slots."""
        if set(self._counts) == {1} and slots >= len(self._links):
            return numbers.zero
        total = numbers.zero
        for link, series in self._weights(numbers).items():
            failure = numbers.exactly(1 - link)
            highest = min(len(series) - 1, slots)
            decay = power(failure, slots - highest)
            ways = math.comb(slots, highest)
            for k in range(highest, -1, -1):  # x^slots has the term C(slots, k)·p̄^(slots − k)·ε^k
                total += decay * ways * series[-1 - k]
                decay *= failure
                ways = ways * k // (slots - k + 1)
        return total

    def _stored_in(self, arithmetic: Arithmetic) -> tuple[Array, Array]:
        return arithmetic.array(self._links), arithmetic.array(1 - link for link in self._links)

    def _turns_after(self, slots: int, arithmetic: Arithmetic, survivors: Array) -> Array:
        """Return the chance of each place's turn after some slots; note P(T > k) on the way."""
        turns, spare = arithmetic.zeros((2, len(self._links)))
        turns[0] = arithmetic.one
        chunk = _STEPS_PER_CALL // len(turns) + 1
        for start in range(0, slots, chunk):
            noted = survivors[start : start + chunk]
            steps = min(chunk, slots - start)
            arithmetic.code(_advance)(self._stored(arithmetic), turns, spare, steps, noted)
            report("turns", start / slots)
        return turns

    def by_slots(self, slots: int) -> Any:
        """Return the overshoot without a proof, or None if residues are the quicker."""
        steps = slots * len(self._links)
        if steps > _MAX_STEPS or self._products < max(_QUICK_PRODUCTS, steps / _STEPS_PER_PRODUCT):
            return None
        # From any slot of a turn, the mean of what is left of T is Σ 1/p from that place on.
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
    """In each slot, a turn goes on after a failure, and else passes to the next place.

    `links` has each place's success and failure, `turns` its chance, and `spare` is work space of
    that shape. Unless `out` is empty, it gets Σ turns = P(T > k) before each slot.
    """
    success, failure = links
    later = turns[1:]
    for slot in range(slots):
        if len(out):
            for place in range(len(turns)):
                out[slot] += as_float(load(turns, place))
        for place in range(len(turns)):
            store(spare, place, mul(load(turns, place), load(success, place)))
            store(turns, place, flushed(mul(load(turns, place), load(failure, place))))
        for place in range(len(later)):
            store(later, place, add(load(later, place), load(spare, place)))
