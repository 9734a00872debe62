"""A linear plant's estimation error, whose steps are Δ(r) = tr(A^r·W·(A^r)ᵀ).

Modes that no noise reaches add nothing, however unstable they are. So the plant is first cut,
exactly, to the others: Δ(r) = tr(G·A^r·W·(A^r)ᵀ), with a positive definite G. Its factor β is then
the square of A's spectral radius.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.jit import Array
from aoi_fast._numerics.decimals import Numbers, decimals
from aoi_fast._numerics.rational import characteristic, has_roots_inside, reachable_basis

from .growth import DIGITS, Growth

_LISTED_AGES = 1 << 16  # a few later ones are found one by one
_FEW = 200
_MAX_DOUBLINGS = 400
_FIRST_MARGIN = Fraction(1, 2**45)
_LOG_HALF = -math.log(2)


class PlantGrowth(Growth):
    """Takes exact matrices A and W."""

    def __init__(self, matrix: Array, noise: Array) -> None:
        self._given, self._floats = (matrix, noise), np.empty(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return PlantGrowth, self._given

    @functools.cached_property
    def _exact(self) -> tuple[Array, Array, Array]:
        """A, W and G on the modes that noise reaches."""
        matrix, noise = self._given
        basis, rows = reachable_basis(matrix, noise)
        if not rows:
            return (np.full((1, 1), Fraction(0)),) * 3
        return (matrix @ basis)[rows], noise[np.ix_(rows, rows)], basis.T @ basis

    @functools.cached_property
    def _squares(self) -> list[Fraction]:
        """The polynomial whose roots are the squares of A's eigenvalues, by Graeffe's step."""
        own = np.array(characteristic(self._exact[0]))
        return list(np.convolve(own, own * (-1) ** np.arange(len(own)))[::2])

    @functools.cached_property
    def is_unbounded(self) -> bool:  # type: ignore[override]
        return not has_roots_inside(self._squares, Fraction(1))

    @functools.cached_property
    def factor(self) -> tuple[Fraction, Fraction]:
        """Guess in floats, and widen until the exact test agrees."""
        guess = Fraction(float(np.abs(np.linalg.eigvals(self._exact[0].astype(float))).max()) ** 2)
        if not self.is_unbounded:
            return Fraction(1), Fraction(1)
        margin = _FIRST_MARGIN
        while True:
            low, high = (
                max(guess / (1 + margin), Fraction(1)),
                max(guess, Fraction(1)) * (1 + margin),
            )
            if has_roots_inside(self._squares, high) and not has_roots_inside(self._squares, low):
                return low, high
            margin *= 64

    def outgrows(self, decay: Fraction) -> bool:
        return self.factor[1] * decay >= 1 and not has_roots_inside(self._squares, 1 / decay)

    def _matrices(self, numbers: Numbers) -> list[Array]:
        return list(map(np.frompyfunc(numbers.exactly, 1, 1), self._exact))

    def _power(self, exponent: int, numbers: Numbers) -> Array:
        """Square, as a product of many intervals in a row would grow too wide."""
        return np.linalg.matrix_power(self._matrices(numbers)[0], exponent)

    def steps(self, count: int, numbers: Numbers) -> list[Any]:
        """Split r into a long and a short part, each of which has only √count values."""
        (_, noise, gram), block = self._matrices(numbers), math.isqrt(count) + 1
        shorts = [self._power(r, numbers) for r in range(block)]
        longs = [self._power(r, numbers) for r in range(0, count, block)]
        left = np.array([(own.T @ gram @ own).ravel() for own in longs])
        right = np.array([(own @ noise @ own.T).ravel() for own in shorts])
        return (left @ right.T).ravel()[:count].tolist()

    def discounted(self, decay: Any, start: int, numbers: Numbers, stride: int = 1) -> Any:
        """Double the terms of X = Σ decay^j·B^j·W·(B^j)ᵀ. The rest is x/(1 − x) of tr X at most.

        Here x is the factor of the next doubling times the squared Frobenius norm of its power of
        B.
        """
        _, total, gram = self._matrices(numbers)
        step, first = self._power(stride, numbers), self._power(start, numbers)
        weights = first.T @ gram @ first
        for _ in range(_MAX_DOUBLINGS):
            shrinks = decay * (step * step).sum()
            if numbers.log(shrinks) < numbers.bits * _LOG_HALF:
                rest = shrinks / (1 - shrinks) * np.trace(total) * np.trace(weights)
                return (weights * total).sum() + numbers.between(numbers.zero, rest)
            total, step, decay = total + step @ total @ step.T * decay, step @ step, decay * decay
        raise LimitError("the sum of this plant's cost is too close to diverging for its precision")

    def _value_at(self, age: int, numbers: Numbers) -> Any:
        matrix, noise, gram = self._matrices(numbers)
        total, reached = noise, matrix
        for bit in bin(age)[3:]:
            total, reached = total + reached @ total @ reached.T, reached @ reached
            if bit == "1":
                total, reached = noise + matrix @ total @ matrix.T, reached @ matrix
        return (gram * total).sum()

    def values(self, ages: Array) -> Array:
        if not ((ages >= 1) & (ages % 1 == 0)).all():
            raise InputError("a plant's estimation error is defined for whole ages from 1 on")
        late = np.unique(ages[ages > max(_LISTED_AGES, len(self._floats))])
        late = late[: len(late) * (len(late) <= _FEW)]
        is_listed, out = ~np.isin(ages, late), np.empty(ages.shape)
        with (numbers := decimals(DIGITS)).in_use():
            if (count := int(ages[is_listed].max(initial=0))) > len(floats := self._floats):
                found = np.array(
                    self.listed(max(count, min(2 * len(floats), _LISTED_AGES)), numbers), float
                )
                self._floats = floats = np.maximum.accumulate(found)
            singly = np.array([self._value_at(int(age), numbers) for age in late], float)
        out[is_listed] = floats[ages[is_listed].astype(np.int64) - 1]
        out[~is_listed] = np.nan_to_num(singly, nan=math.inf, posinf=math.inf)[
            late.searchsorted(ages[~is_listed])
        ]
        return out
