"""A linear plant's estimation error, whose steps are Δ(r) = tr(A^r·W·(A^r)ᵀ).

Modes that no noise reaches add nothing, however unstable they are. So the plant is first cut,
exactly, to the others: Δ(r) = tr(G·A^r·W·(A^r)ᵀ), with a positive definite G. Its factor β is then
the square of A's spectral radius.
"""

import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.jit import Array
from aoi_fast._numerics.decimals import Numbers, decimals
from aoi_fast._numerics.rational import characteristic, has_roots_inside, reachable_basis

from .growth import DIGITS, Growth

_LISTED_AGES = 1 << 16  # up to here the values are listed, and kept
_FEW = 200  # so many later ages are found one by one, which is quicker than listing up to them
_MAX_DOUBLINGS = 400  # 2^400 terms; a sum that needs more has lost its digits
_FIRST_MARGIN = Fraction(1, 2**45)  # around β: about the error of a simple eigenvalue in floats


class Plant(NamedTuple):
    """Three square matrices, on the modes that noise reaches."""

    matrix: Array  # A
    noise: Array  # W
    gram: Array  # G, which gives lengths in the basis of those modes


class PlantGrowth(Growth):
    """Takes exact matrices A and W."""

    def __init__(self, matrix: Array, noise: Array) -> None:
        self._given = matrix, noise
        self._floats = np.empty(0)  # c(1), c(2), …, as far as they were asked for

    def __reduce__(self) -> tuple[Any, ...]:
        return PlantGrowth, self._given

    @functools.cached_property
    def _exact(self) -> Plant:
        matrix, noise = self._given
        basis, rows = reachable_basis(matrix, noise)
        if not rows:
            nothing = np.full((1, 1), Fraction(0))
            return Plant(nothing, nothing, nothing)
        return Plant((matrix @ basis)[rows], noise[np.ix_(rows, rows)], basis.T @ basis)

    @functools.cached_property
    def _squares(self) -> list[Fraction]:
        """The polynomial whose roots are the squares of A's eigenvalues, by Graeffe's step."""
        own = np.array(characteristic(self._exact.matrix))
        return list(np.convolve(own, own * (-1) ** np.arange(len(own)))[::2])

    @functools.cached_property
    def is_unbounded(self) -> bool:  # type: ignore[override]
        return not has_roots_inside(self._squares, Fraction(1))

    @functools.cached_property
    def factor(self) -> tuple[Fraction, Fraction]:
        """Guess in floats, and widen until the exact test agrees.

        Floats give an eigenvalue that is repeated k times to only 1/k of their digits.
        """
        one = Fraction(1)
        if not self.is_unbounded:
            return one, one
        radius = np.abs(np.linalg.eigvals(self._exact.matrix.astype(float))).max()
        guess = max(Fraction(float(radius) ** 2), one)
        margin = _FIRST_MARGIN
        while True:
            low = max(guess / (1 + margin), one)
            high = guess * (1 + margin)
            if has_roots_inside(self._squares, high) and not has_roots_inside(self._squares, low):
                return low, high
            margin *= 64

    def outgrows(self, decay: Fraction) -> bool:
        return self.factor[1] * decay >= 1 and not has_roots_inside(self._squares, 1 / decay)

    def _plant(self, numbers: Numbers) -> Plant:
        return Plant(*map(np.frompyfunc(numbers.exactly, 1, 1), self._exact))

    def steps(self, count: int, numbers: Numbers) -> list[Any]:
        """Split r into a long part l and a short part s, each of which has only √count values.

        Δ(l + s) is the inner product of (A^l)ᵀ·G·A^l and A^s·W·(A^s)ᵀ. Each power is found by
        squaring, as a product of many intervals in a row would grow too wide.
        """
        matrix, noise, gram = self._plant(numbers)
        block = math.isqrt(count) + 1
        shorts = [np.linalg.matrix_power(matrix, r) for r in range(block)]
        longs = [np.linalg.matrix_power(matrix, r) for r in range(0, count, block)]
        left = np.array([(long.T @ gram @ long).ravel() for long in longs])
        right = np.array([(short @ noise @ short.T).ravel() for short in shorts])
        return (left @ right.T).ravel()[:count].tolist()

    def discounted(self, decay: Any, start: int, numbers: Numbers, stride: int = 1) -> Any:
        """Return tr(M·X), for M = (A^start)ᵀ·G·A^start and X = Σ θ^j·B^j·W·(B^j)ᵀ, B = A^stride.

        Each round doubles the terms of X, as in Smith's method for a Lyapunov equation. After n
        terms X_n, with x = θ^n·‖B^n‖² in Frobenius's norm, the rest has a trace of at most
        x/(1 − x)·tr X_n.
        """
        matrix, total, gram = self._plant(numbers)
        first = np.linalg.matrix_power(matrix, start)
        weights = first.T @ gram @ first
        step = np.linalg.matrix_power(matrix, stride)
        for _ in range(_MAX_DOUBLINGS):
            shrinks = decay * (step * step).sum()
            if numbers.log(shrinks) < -numbers.bits * math.log(2):
                rest = shrinks / (1 - shrinks) * np.trace(total) * np.trace(weights)
                return (weights * total).sum() + numbers.between(numbers.zero, rest)
            total = total + step @ total @ step.T * decay
            step = step @ step
            decay = decay * decay
        raise LimitError("the sum of this plant's cost is too close to diverging for its precision")

    def _value_at(self, age: int, numbers: Numbers) -> Any:
        """Return c(age) by the age's binary digits: each doubles the terms, and a 1 adds one."""
        matrix, noise, gram = self._plant(numbers)
        total = noise  # Σ A^r·W·(A^r)ᵀ over r < n
        reached = matrix  # A^n
        for bit in bin(age)[3:]:
            total = total + reached @ total @ reached.T
            reached = reached @ reached
            if bit == "1":
                total = noise + matrix @ total @ matrix.T
                reached = reached @ matrix
        return (gram * total).sum()

    def values(self, ages: Array) -> Array:
        if not ((ages >= 1) & (ages % 1 == 0)).all():
            raise InputError("a plant's estimation error is defined for whole ages from 1 on")
        floats = self._floats  # another thread may replace it
        is_late = ages > max(_LISTED_AGES, len(floats))
        late, places = np.unique(ages[is_late], return_inverse=True)
        out = np.empty(ages.shape)
        with (numbers := decimals(DIGITS)).in_use():
            if len(late) > _FEW:
                is_late[:] = False
            else:
                singly = np.array([self._value_at(int(age), numbers) for age in late], float)
                out[is_late] = np.where(np.isnan(singly), math.inf, singly)[places]
            count = int(ages[~is_late].max(initial=0))
            if count > len(floats):
                listed = self.listed(max(count, min(2 * len(floats), _LISTED_AGES)), numbers)
                self._floats = floats = np.maximum.accumulate(np.array(listed, float))
        out[~is_late] = floats[ages[~is_late].astype(np.int64) - 1]
        return out
