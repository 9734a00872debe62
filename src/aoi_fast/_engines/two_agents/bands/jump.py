"""Jump over a flat run, by repeated squaring.

Within a run the recursion is linear with constant coefficients. With c = w + 1, any later t is
thus a fixed combination of c consecutive ones, t(s + n) = Σ_{j<c} a_j·t(s + j). The a_j are the
coefficients of

    z^n   modulo   z^c − p̄·z^(c−1) − p·q̄^w.

In the same way, those of A_k(n) = Σ_{i<n} i^k·z^i give the band's sums. Both follow the bits of n:

    A_k(2n) = A_k(n) + z^n·Σ_{i<n} (i + n)^k·z^i,      A_k(n + 1) = A_k(n) + n^k·z^n.

Reducing by that polynomial only adds nonnegative terms, so nothing cancels.

A polynomial is an array of its coefficients from z^0 up. Throughout, `size` is c, and `factors` is
(p̄, p·q̄^w).
"""

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._numerics.operations import add, like, load, mul, store, unsigned

from .runs import Run


def work_shape(wait: int, orders: int) -> tuple[int, int]:
    """Return the shape of `work`: lines of 2c numbers for z^n, a product, and twice each A_k."""
    return 2 + 2 * orders, 2 * (wait + 1)


@kernel
def by_jump(
    ring: Array,
    run: Run,
    factors: tuple[Number, Number],
    zero: Number,
    one: Number,
    work: Array,
    sums: Array,
) -> None:
    """Compute a run's last c rows, and set `sums[k]` to Σ s^k·t(s). `work` starts as zeros."""
    size = run.wait + 1
    orders = len(sums)
    power = work[0]  # z^n
    product = work[1]
    totals = work[2 : 2 + orders]  # [k]: A_k(n)
    shifted = work[2 + orders :]  # [k]: the same, with an offset added to i

    store(power, 0, one)
    done = 0  # n, the leading bits of the length
    bit = 1
    while 2 * bit <= run.length:
        bit *= 2
    while bit:
        if done:  # from n to 2n
            _shift(totals, shifted, like(zero, done), size)
            for order in range(orders):
                _multiply(power, shifted[order], product, size, factors, zero)
                _add_multiple(totals[order], product, one, size)
            _multiply(power, power, product, size, factors, zero)
            _copy(product, power, size)
            done *= 2
        if run.length & bit:  # from n to n + 1
            weight = one
            for order in range(orders):
                _add_multiple(totals[order], power, weight, size)
                weight = mul(weight, like(zero, done))
            _copy(power, product[1:], size)
            store(product, 0, zero)
            _reduce(product, size + 1, size, factors)
            _copy(product, power, size)
            done += 1
        bit //= 2

    # The coefficients weigh t(s), t(s + 1), …, where s is the first root to join.
    first_root = run.row - run.wait
    mask = len(ring) - 1
    rows = product
    for index in range(size):
        store(rows, index, load(ring, (first_root + index) & mask))
    for index in range(size, 2 * size - 1):
        staying = mul(load(rows, index - 1), factors[0])
        store(rows, index, add(staying, mul(load(rows, index - size), factors[1])))
    _shift(totals, shifted, like(zero, first_root), size)
    for order in range(orders):
        store(sums, order, _dot(shifted[order], rows, size, zero))
    for index in range(size):
        store(ring, (first_root + run.length + index) & mask, _dot(power, rows[index:], size, zero))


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
    first: Array, second: Array, out: Array, size: int, factors: tuple[Number, Number], zero: Number
) -> None:
    """Set `out` to the reduced product of two polynomials."""
    for index in range(2 * size - 1):
        store(out, index, zero)
    for index in range(size):
        _add_multiple(out[index:], second, load(first, index), size)
    _reduce(out, 2 * size - 1, size, factors)


@kernel
def _reduce(coefficients: Array, length: int, size: int, factors: tuple[Number, Number]) -> None:
    """Replace z^c by p̄·z^(c−1) + p·q̄^w, from the highest power down."""
    for index in range(length - 1, size - 1, -1):
        top = load(coefficients, index)
        for lower, factor in ((index - 1, factors[0]), (index - size, factors[1])):
            store(coefficients, lower, add(load(coefficients, lower), mul(top, factor)))
