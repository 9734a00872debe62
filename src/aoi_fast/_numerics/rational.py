"""Exact facts about small matrices of fractions."""

import math
from fractions import Fraction

import numpy as np

from aoi_fast._base.jit import Array


def is_semidefinite(matrix: Array) -> bool:
    """Eliminate a symmetric matrix; no pivot may be negative, or 0 beside another entry."""
    while len(matrix):
        pivot, rest = matrix[0, 0], matrix[0, 1:]
        if pivot < 0 or (pivot == 0 and rest.any()):
            return False
        matrix = matrix[1:, 1:] - np.outer(rest, rest) / (pivot or 1)
    return True


def reachable_basis(matrix: Array, columns: Array) -> tuple[Array, list[int]]:
    """Return a basis of all A^r·v in its columns, and the rows in which it is the identity."""
    basis: dict[int, Array] = {}
    waiting = list(columns.T)
    while waiting and len(basis) < len(matrix):
        vector = given = waiting.pop(0)
        for pivot, known in basis.items():
            vector = vector - vector[pivot] * known
        if vector.any():
            pivot = int(np.flatnonzero(vector)[0])
            vector = vector / vector[pivot]
            basis = {k: known - known[pivot] * vector for k, known in basis.items()} | {
                pivot: vector
            }
            waiting.append(matrix @ given)
    return np.array(list(basis.values()), object).reshape(-1, len(matrix)).T, list(basis)


def characteristic(matrix: Array) -> list[Fraction]:
    """Return the coefficients of det(x − A), from x^n down, by Faddeev and LeVerrier."""
    scale = math.lcm(*(entry.denominator for entry in matrix.flat))
    whole = np.frompyfunc(int, 1, 1)(matrix * scale)
    product, identity, found = 0 * whole, np.identity(len(matrix), int).astype(object), [1]
    for k in range(1, len(matrix) + 1):
        product = whole @ (product + found[-1] * identity)
        found.append(-np.trace(product) // k)
    return [Fraction(coefficient, scale**k) for k, coefficient in enumerate(found)]


def has_roots_inside(coefficients: list[Fraction], radius: Fraction) -> bool:
    """Say whether all roots are smaller than `radius`, by the test of Schur and Cohn."""
    scaled = [c / radius**k for k, c in enumerate(coefficients)]
    while len(scaled) > 1:
        if abs(reflection := scaled[-1] / scaled[0]) >= 1:
            return False
        scaled = [a - reflection * b for a, b in zip(scaled[:-1], scaled[:0:-1], strict=True)]
    return True
