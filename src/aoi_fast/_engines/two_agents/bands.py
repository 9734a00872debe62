"""The recursion under a gentle curve, equation (11) of Schöffauer and Wunder, by rows or by jumps.

A curve is gentle if x'(y) ≤ y and Δ(y) ≤ 0 for ever. Let t(y) = f(1, y + 1)/p be the mass of row y
on which X is served. While the curve is flat at x'(y) = L + 1,

    t(y) = p̄·t(y − 1) + p·q̄^L·t(y − 1 − L),

and where it steps up, t(y) = p̄·t(y − 1). The roots that join during one flat run are a band: each
has waited L slots for Y, and is then served by X until X succeeds. So all that the moments need
from a band is Σ s^k·t(s) over its roots (1, s + 1).

With nearly equal links the waits grow long, and hardly any mass lasts through them. So once q̄^L is
negligible the wait is cut there: what is left escapes, and nothing joins.

`ring` holds t(y) at y modulo its length.
"""

from typing import NamedTuple

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._numerics.operations import add, like, load, mul, store, unsigned


class Run(NamedTuple):
    """`length` rows after `row`, in which the curve is flat at `wait` + 1."""

    row: int
    length: int
    wait: int


@kernel
def step_up(ring: Array, row: int, failure: Number) -> None:
    """Δ(y) = 0: compute the row after `row`, in which no diagonal joins."""
    mask = len(ring) - 1
    store(ring, unsigned((row + 1) & mask), mul(load(ring, unsigned(row & mask)), failure))


@kernel
def by_rows(
    ring: Array, run: Run, failure: Number, gain: Number, zero: Number, higher: Array | None
) -> tuple[Number, Number]:
    """Δ(y) = −1: compute a run row by row; return its band's sums for k = 0 and k = 1.

    `gain` is p·q̄^L. The sums for k = 2, 3, … are added to `higher`.
    """
    mask, mass, first = len(ring) - 1, zero, zero
    tried = load(ring, unsigned(run.row & mask))
    for root in range(run.row - run.wait, run.row - run.wait + run.length):
        joining = load(ring, unsigned(root & mask))
        tried = add(mul(tried, failure), mul(joining, gain))
        store(ring, unsigned((root + run.wait + 1) & mask), tried)
        term = mul(joining, like(zero, root))
        mass, first = add(mass, joining), add(first, term)
        if higher is not None:
            for order in range(len(higher)):
                term = mul(term, like(zero, root))
                store(higher, order, add(load(higher, order), term))
    return mass, first


@kernel
def by_jump(
    ring: Array,
    run: Run,
    links: tuple[Number, Number],
    units: tuple[Number, Number],
    work: Array,
    sums: Array,
) -> None:
    """Compute a run in log(length) steps, and write its band's sums for k = 0, 1, ….

    With c = L + 1, moving on a row multiplies by z modulo z^c − p̄·z^(c−1) − p·q̄^L. So squaring
    gives z^n and A_k = Σ_{i<n} i^k·z^i, whose coefficients weigh the last c rows. `work` starts
    as zeros, and has a line of 2c numbers for z^n, for a product, and two for each A_k.
    """
    zero, one = units
    size, orders, mask = run.wait + 1, len(sums), len(ring) - 1
    power, product = work[0], work[1]
    totals, shifted = work[2 : 2 + orders], work[2 + orders :]
    store(power, 0, one)
    done, bit = 0, 1
    while 2 * bit <= run.length:
        bit *= 2
    while bit:
        if done:  # A_k(2n) = A_k(n) + z^n·Σ (i + n)^k·z^i
            _shift(totals, shifted, like(zero, done), size)
            for order in range(orders):
                _multiply(power, shifted[order], product, size, links, zero)
                _add_multiple(totals[order], product, one, size)
            _multiply(power, power, product, size, links, zero)
            _copy(product, power, size)
            done *= 2
        if run.length & bit:  # A_k(n + 1) = A_k(n) + n^k·z^n
            weight = one
            for order in range(orders):
                _add_multiple(totals[order], power, weight, size)
                weight = mul(weight, like(zero, done))
            _copy(power, product[1:], size)
            store(product, 0, zero)
            _reduce(product, size + 1, size, links)
            _copy(product, power, size)
            done += 1
        bit //= 2
    rows = product  # t from the row that joins first, for 2c − 1 rows
    for index in range(2 * size - 1):
        if index < size:
            store(rows, index, load(ring, (run.row - run.wait + index) & mask))
        else:
            before, joining = load(rows, index - 1), load(rows, index - size)
            store(rows, index, add(mul(before, links[0]), mul(joining, links[1])))
    _shift(totals, shifted, like(zero, run.row - run.wait), size)
    for order in range(orders):
        store(sums, order, _dot(shifted[order], rows, size, zero))
    for index in range(size):
        at = (run.row + run.length - run.wait + index) & mask
        store(ring, at, _dot(power, rows[index:], size, zero))


@kernel
def _copy(source: Array, target: Array, size: int) -> None:
    for index in range(size):
        store(target, index, load(source, index))


@kernel
def _add_multiple(target: Array, source: Array, factor: Number, size: int) -> None:
    for index in range(unsigned(size)):
        store(target, index, add(load(target, index), mul(load(source, index), factor)))


@kernel
def _dot(first: Array, second: Array, size: int, total: Number) -> Number:
    for index in range(size):
        total = add(total, mul(load(first, index), load(second, index)))
    return total


@kernel
def _shift(sums: Array, out: Array, offset: Number, size: int) -> None:
    """Turn sums over i^k into sums over (i + offset)^k, by Pascal's triangle."""
    for order in range(len(sums)):
        _copy(sums[order], out[order], size)
    for lowest in range(1, len(sums)):
        for order in range(len(sums) - 1, lowest - 1, -1):
            _add_multiple(out[order], out[order - 1], offset, size)


@kernel
def _multiply(
    first: Array, second: Array, out: Array, size: int, links: tuple[Number, Number], zero: Number
) -> None:
    for index in range(2 * size - 1):
        store(out, index, zero)
    for index in range(size):
        _add_multiple(out[index:], second, load(first, index), size)
    _reduce(out, 2 * size - 1, size, links)


@kernel
def _reduce(coefficients: Array, length: int, size: int, links: tuple[Number, Number]) -> None:
    """Replace z^c by p̄·z^(c−1) + p·q̄^L, from the highest power down."""
    for index in range(length - 1, size - 1, -1):
        top = load(coefficients, index)
        for lower, link in ((index - 1, links[0]), (index - size, links[1])):
            store(coefficients, lower, add(load(coefficients, lower), mul(top, link)))
