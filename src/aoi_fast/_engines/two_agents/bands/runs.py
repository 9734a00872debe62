"""The recursion under a gentle curve: equation (11) of Schöffauer and Wunder.

A curve is *gentle* if x'(y) ≤ y and Δ(y) ≤ 0 for ever. Let t(y) = f(1, y + 1)/p be the mass of
row y on which X is served. In a *flat run*, where the curve stays at x'(y) = w + 1,

    t(y) = p̄·t(y − 1) + p·q̄^w·t(y − 1 − w),

and where it steps up, t(y) = p̄·t(y − 1). The second term is a root (1, s + 1) that *joins*: Y has
failed on its diagonal for a *wait* of w slots, and from now on X is served there until it succeeds.

The roots that join during one flat run are a *band*. Their diagonals all have one shape, so all
that the moments need from a band is Σ s^k·t(s) over its roots.

With nearly equal links the waits grow long, and hardly any mass lasts through them. So once q̄^w is
negligible the wait is *cut*: it grows no more, what lasts through it escapes, and nothing joins.

`ring` holds t(y) at y modulo its length, which is a power of two and at least w + 3.
"""

from typing import NamedTuple

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._numerics.operations import add, like, load, mul, store, unsigned


class Run(NamedTuple):
    """The `length` rows after `row`, in which the curve is flat at `wait` + 1."""

    row: int
    length: int
    wait: int


@kernel
def step_up(ring: Array, row: int, failure: Number) -> None:
    """Δ(y) = 0: compute the row after `row`, in which no root joins."""
    mask = len(ring) - 1
    store(ring, unsigned((row + 1) & mask), mul(load(ring, unsigned(row & mask)), failure))


@kernel
def by_rows(
    ring: Array, run: Run, failure: Number, joining: Number, zero: Number, higher: Array | None
) -> tuple[Number, Number]:
    """Δ(y) = −1: compute a run row by row; return its band's Σ t(s) and Σ s·t(s).

    `failure` is p̄, and `joining` is p·q̄^w. The sums for k = 2, 3, … are added to `higher`.
    """
    mask = len(ring) - 1
    mass = first = zero
    tried = load(ring, unsigned(run.row & mask))
    start = run.row - run.wait  # the first root to join
    stop = start + run.length

    # A row has to wait for the one before it, so two rows at a time are twice as quick:
    # t(y + 2) = p̄²·t(y) + (p̄·j(y + 1) + j(y + 2)), where j(y) is what joins in the row y.
    double_rows = run.length // 2 if run.wait and higher is None else 0
    two_failures = mul(failure, failure)
    for root in range(start, start + 2 * double_rows, 2):
        term = load(ring, unsigned(root & mask))
        next_term = load(ring, unsigned((root + 1) & mask))
        joined = mul(term, joining)
        store(ring, unsigned((root + run.wait + 1) & mask), add(mul(tried, failure), joined))
        both_joined = add(mul(joined, failure), mul(next_term, joining))
        tried = add(mul(tried, two_failures), both_joined)
        store(ring, unsigned((root + run.wait + 2) & mask), tried)
        mass = add(mass, add(term, next_term))
        first = add(first, add(mul(term, like(zero, root)), mul(next_term, like(zero, root + 1))))

    for root in range(start + 2 * double_rows, stop):
        term = load(ring, unsigned(root & mask))
        tried = add(mul(tried, failure), mul(term, joining))
        store(ring, unsigned((root + run.wait + 1) & mask), tried)
        mass = add(mass, term)
        term = mul(term, like(zero, root))
        first = add(first, term)
        if higher is not None:
            for order in range(len(higher)):
                term = mul(term, like(zero, root))
                store(higher, order, add(load(higher, order), term))
    return mass, first
