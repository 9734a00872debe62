"""The slots D up to an agent's next success, if the agents take turns on bursty links.

While t successes are still to come, D depends on the states of those t links. An array over all
such cases has them at the indices 2^t … 2^(t+1) − 1. The lowest bit is the agent's own link, and
the highest of the t is the one that is served. The index 1 stands for the end, and 0 is not used.

A slot Q switches each link, and then tries the served one. It only adds and multiplies chances:

    P(D > k) = masses·Q^k·1,        P(D = k) = masses·Q^k·1{the end}.
"""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._base.progress import report
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, WIDE, Arithmetic
from aoi_fast._numerics.decimals import Numbers, decimals
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends
from aoi_fast._numerics.operations import add, as_float, flushed, load, mul, store

from .law import DECIMAL_AGES, require_products, unbounded
from .phases import BurstyLink, array_in

_END = 1  # its index
_FIRST = 2  # the first index that is no end
_DIGITS = 38  # of decimals, of which the power for the oldest age leaves more than a float's
_FLOAT_SLOTS = 2000  # each slot adds roundings, so more of them run in pairs of floats
_SMALLEST = 1e-250  # below this, underflow could have cost digits
_MAX_STEPS = 2 * 10**9  # products of pairs or wide numbers, which is about 20 s
_STEPS_PER_DECIMAL = 50  # of those, in the time of a product of decimals
_STEPS_PER_CALL = 1 << 24  # after which Ctrl-C is heard


class Countdown:
    """The distribution of D, given the links from the agent's own backward, and the masses."""

    def __init__(self, links: list[BurstyLink], masses: Callable[..., Array]) -> None:
        """`masses` gives intervals. It takes their bits, if those for floats will not do."""
        self._masses = functools.lru_cache(2)(masses)
        self._size = 2 << len(links)
        self._slot_products = 2 * len(links) * self._size
        # [link, state, then: the next slot is good, it is bad, a success, a failure]
        self._chances = np.array(
            [np.column_stack([link.switches, link.success, link.failure]) for link in links]
        ).ravel()
        self._stored = functools.cache(self._stored_in)

    @functools.cached_property
    def _rough_masses(self) -> Array:
        """Their lower ends, so that a case that cannot occur has exactly 0."""
        return np.array([max(ends(mass)[0], Fraction(0)) for mass in self._masses()])

    def _stored_in(self, arithmetic: Arithmetic) -> tuple[Array, Array]:
        return arithmetic.array(self._chances), arithmetic.array(self._rough_masses)

    def _squaring_products(self, slots: int) -> int:
        return 2 * slots.bit_length() * self._size**3

    def _by_squaring(self, slots: int, numbers: Numbers) -> Array:
        """Return Q^slots·1 from a power of the whole matrix, which suits few links."""
        chances = array_in(numbers, self._chances)
        columns = np.full((self._size, self._size), numbers.zero)
        for index in range(_FIRST, self._size):
            columns[index, index] = numbers.one
            _slot(chances, columns[index], numbers.zero)
        return np.linalg.matrix_power(columns, slots).sum(axis=0)

    def enclosed_tail(self, slots: int, numbers: IntervalArithmetic) -> Any:
        """Enclose P(D > slots)."""
        by_slots, by_squaring = slots * self._slot_products, self._squaring_products(slots)
        require_products(min(by_slots, by_squaring), numbers.bits)
        masses = np.array([numbers.between(mass, mass) for mass in self._masses(numbers.bits)])
        if by_squaring < by_slots:
            return masses @ self._by_squaring(slots, numbers)
        chances = array_in(numbers, self._chances)
        values = np.array([numbers.zero] * _FIRST + [numbers.one] * (self._size - _FIRST))
        for _ in range(slots):
            _slot(chances, values, numbers.zero)
        return masses @ values

    def _after(self, slots: int, arithmetic: Arithmetic, ones: slice, out: Array) -> Array:
        """Apply some slots to the vector that has 1 at these indices, and else 0."""
        if (steps := slots * self._slot_products) > _MAX_STEPS:
            raise LimitError(
                f"an age of {slots:,} would need {min(steps, 1e300):.1e} products with these "
                f"links, and the limit is {_MAX_STEPS:.0e}; ask about younger ages"
            )
        values = arithmetic.zeros(self._size)
        values[ones] = arithmetic.one
        chunk = _STEPS_PER_CALL // self._slot_products + 1
        for start in range(0, slots, chunk):
            noted = out[start : start + chunk]
            count = min(chunk, slots - start)
            arithmetic.code(_advance)(
                self._stored(arithmetic), values, arithmetic.zero, count, noted
            )
            report("turns", start / slots)
        return values

    def quick_tail(self, slots: int) -> Any:
        """Return P(D > slots) without a proof, or None if only intervals have the range."""
        if slots > DECIMAL_AGES:
            return None
        squaring_steps = _STEPS_PER_DECIMAL * self._squaring_products(slots)
        if 0 < squaring_steps < min(slots * self._slot_products, _MAX_STEPS):
            with (numbers := decimals(_DIGITS)).in_use():
                masses = array_in(numbers, self._rough_masses)
                return unbounded(masses @ self._by_squaring(slots, numbers))
        for arithmetic in (FLOAT if slots <= _FLOAT_SLOTS else PAIR, WIDE):
            values = self._after(slots, arithmetic, slice(_FIRST, None), np.empty(0))
            pairs = zip(self._stored(arithmetic)[1], values, strict=True)
            found = sum(arithmetic.scalar(mass) * arithmetic.scalar(value) for mass, value in pairs)
            if found > _SMALLEST:
                return min(float(found), 1.0)
        return found

    def marginal(self, size: int) -> Array:
        """Return P(D = k) for k = 1 … size."""
        out = np.zeros(size)
        self._after(size, FLOAT if size <= _FLOAT_SLOTS else PAIR, slice(_END, _FIRST), out)
        return out


@kernel
def _slot(chances: Array, values: Array, zero: Number) -> None:
    """Turn a function of the next slot's case into its mean, given this slot's."""
    links = len(chances) // 8
    for link in range(links):
        bit, row = 1 << link, 8 * link
        stays_good, turns_bad = load(chances, row), load(chances, row + 1)
        turns_good, stays_bad = load(chances, row + 4), load(chances, row + 5)
        for block in range(2 * bit, len(values), 2 * bit):
            for index in range(block, block + bit):
                good, bad = load(values, index), load(values, index + bit)
                store(values, index, add(mul(stays_good, good), mul(turns_bad, bad)))
                store(values, index + bit, add(mul(turns_good, good), mul(stays_bad, bad)))
    for link in range(links - 1, -1, -1):  # a success leads to a lower index, which is still old
        bit = 1 << link
        for state in range(2):
            row = 8 * link + 4 * state
            success, failure = load(chances, row + 2), load(chances, row + 3)
            for rest in range(bit):
                index = (2 + state) * bit + rest
                after_success = mul(success, load(values, bit + rest))
                store(values, index, add(after_success, mul(failure, load(values, index))))
    store(values, _END, zero)


@kernel
def _advance(
    stored: tuple[Array, Array], values: Array, zero: Number, slots: int, out: Array
) -> None:
    """Apply some slots. Unless `out` is empty, it gets masses·values after each."""
    chances, masses = stored
    for slot in range(slots):
        _slot(chances, values, zero)
        for index in range(len(values)):
            store(values, index, flushed(load(values, index)))
        if len(out):
            for index in range(len(values)):
                out[slot] += as_float(mul(load(masses, index), load(values, index)))
