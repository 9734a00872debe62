"""The recursion against a literal transcription of Schöffauer and Wunder, in exact fractions."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import links

import aoi_fast as aoi


def algorithm_1(p, q, curve, y_hat, x_hat):
    """Return f_A as a dict, for a curve x'(y) ≤ y. The numbers are the paper's equations."""
    f = {}

    def diagonal(x, y, root):  # (5) and (6)
        while y <= y_hat and x <= x_hat:
            f[x, y] = root
            root *= 1 - (p if x >= curve(y) else q)
            x, y = x + 1, y + 1

    diagonal(1, 2, Fraction(1))  # (12)
    for y in range(2, y_hat):
        delta = curve(y) - curve(y - 1) - 1  # (15)
        if delta < 0:  # (16)
            change = sum(f.get((curve(y) + i, y), 0) for i in range(-delta))
        elif delta == 0:
            change = 0
        else:
            change = -sum(f.get((curve(y) - i, y), 0) for i in range(1, delta + 1))
        diagonal(1, y + 1, (1 - p) * f[1, y] + p * change)
    for x in range(1, curve(y_hat)):  # (13)
        tried = sum(f.get((x, y), 0) for y in range(1, y_hat + 1) if x < curve(y))
        diagonal(x + 1, 1, q * tried)
    return f


# The paper keeps the curve on one side of the main diagonal. Steps of 0, 1 and more give Δ < 0,
# Δ = 0 and Δ > 0.
paper_curves = (
    st.lists(st.sampled_from([0, 0, 0, 1, 1, 2, 5]), min_size=6, max_size=30)
    .map(lambda steps: [min(1 + h, y) for y, h in enumerate(accumulate(steps), start=1)])
    .filter(lambda values: values[-1] > 1)
)


@pytest.mark.slow
@settings(max_examples=100)
@given(links, paper_curves)
@example([Fraction(3, 5), Fraction(1, 5)], [-(-y // 3) for y in range(1, 31)])  # the paper's
@example([Fraction(9, 10), Fraction(1, 2)], [1] * 20 + [21, 22, 22, 22])  # (16) cancels 19 digits
def test_every_state_matches_the_paper(p, values):
    rows, columns = len(values), 2 * len(values)
    f = algorithm_1(*p, lambda y: values[y - 1], rows, columns)
    total = sum(f.values())
    expected = np.zeros((columns, rows))
    for (x, y), mass in f.items():
        expected[x - 1, y - 1] = mass / total
    solution = aoi.solve(p, aoi.SwitchingCurve(values), truncation=rows)
    np.testing.assert_allclose(solution.grid((columns, rows)), expected, rtol=1e-13)
    by_state = [[solution.pmf((x, y)) for y in range(1, rows + 1)] for x in (1, 2, 5)]
    np.testing.assert_allclose(by_state, expected[[0, 1, 4]], rtol=1e-13)
