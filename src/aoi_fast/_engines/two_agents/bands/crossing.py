"""Where Y's index α·a² + β·a reaches X's: found in floats, yet exact or else declared open.

Links with 17 digits give indices far beyond int64, and a grid of them has many near-ties, in which
two indices agree to 16 digits. So there are up to three steps.

1. The root of the quadratic, in floats, settles the age unless it is very near a whole number.
2. There the two indices are subtracted in pairs of floats. That settles the age if the difference
   exceeds its error. If both are less than the indices' *grain*, this is an exact tie.
3. Any other case is `OPEN`, and left to the caller's integers.
"""

import math
from typing import TypeAlias

from aoi_fast._base.jit import kernel
from aoi_fast._model.policies.named import NamedRule
from aoi_fast._numerics.operations import add, mul
from aoi_fast._numerics.pairs import Pair

OPEN = -1
FAR = 1 << 40  # stands for any later age, as no pass by rows gets there
LARGEST_TERM = 1 << 400  # within this and its inverse, no square leaves the range of floats

# The root has only positive terms, and fewer than 16 roundings with those of α and β. This is 32u,
# and FAR times it is far below 1/2, so only the nearest whole number is in doubt.
_ROOT_ERROR = 2.0**-48
# An index has the error u² from α and β, and 16u² from each of its three operations in pairs. The
# difference adds 16u² of the indices' sum. That makes 65u² of the sum, and this is 128u².
_DIFFERENCE_ERROR = 2.0**-99
_WHOLE_FLOATS = 1 << 53  # each smaller whole number is a float
_NO_LOWS = 0.0, 0.0, 0.0, 0.0

# X's α and β, and then Y's.
_Terms: TypeAlias = tuple[float, float, float, float]
# The terms' high parts and low parts; the grain, of which all differences of indices are multiples;
# and the agent that is Y, as the first wins ties.
# These are plain tuples, since Numba takes microseconds to read a named one.
Curve: TypeAlias = tuple[_Terms, _Terms, float, int]


def curve_of(rule: NamedRule, slow: int) -> Curve | None:
    """Return a gentle rule's curve, or None if its terms are too large."""
    terms = (alpha, beta, y_alpha, y_beta) = rule.terms[1 - slow] + rule.terms[slow]
    largest = alpha + beta  # X's first index, which is at least Y's
    if largest >= LARGEST_TERM:
        return None
    highs = float(alpha), float(beta), float(y_alpha), float(y_beta)
    if largest < _WHOLE_FLOATS:
        return highs, _NO_LOWS, 1.0, slow
    lows = [float(term - int(high)) for term, high in zip(terms, highs, strict=True)]
    return highs, (lows[0], lows[1], lows[2], lows[3]), 1.0, slow


@kernel
def crossing(curve: Curve, x: int, least: int) -> int:
    """Return y'(x), the first age at which Y is served, kept within `least` and FAR; or OPEN."""
    (alpha, beta, y_alpha, y_beta), lows, grain, slow = curve
    level = (alpha * x + beta) * x
    if y_alpha == 0:
        root = level * (1 / y_beta)  # a loop then divides only once
    else:
        root = 2 * level / (y_beta + math.sqrt(y_beta * y_beta + 4 * y_alpha * level))
    if root >= FAR:
        return FAR
    y = int(root + 0.5)
    if y < least:
        return least
    if abs(root - y) > _ROOT_ERROR * root:
        return y if root < y else min(y + 1, FAR)

    x_index = _index((alpha, lows[0]), (beta, lows[1]), x)
    y_index = _index((y_alpha, lows[2]), (y_beta, lows[3]), y)
    lead = add(y_index, (-x_index[0], -x_index[1]))[0]
    error = _DIFFERENCE_ERROR * (x_index[0] + y_index[0])
    if abs(lead) > error:
        return y if lead > 0 else min(y + 1, FAR)
    if 2 * error < grain:
        return min(y + slow, FAR)
    return OPEN


@kernel
def _index(alpha: Pair, beta: Pair, age: int) -> Pair:
    factor = float(age), 0.0
    index: Pair = mul(add(mul(alpha, factor), beta), factor)
    return index
