"""The means of many two-agent networks under a named rule, in one call that frees the GIL."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._model.policies.named import RULES, is_gentle
from aoi_fast._numerics.pairs import Pair, pair_ratio

from .quick import CARRIED, DONE, advance
from .tuning import BYTES_PER_COLUMN, PAIRED_LINK

_LARGEST_TERM = 1 << 28  # so that `is_gentle` cannot overflow
_RING, _MOST_ROWS = 1 << 14, 50_000
_TOTAL, _ERROR_BOUND, _MEANS = 0, 1, 2


def batch_means(name: str, networks: Sequence[Sequence[Fraction]], memory: int) -> Array:
    """Return the total, its proved bound and both means, from each network's links and weights.

    They are what `solve` gives. A network that is invalid, or needs more than this, gets NaN.
    """
    out = np.full((len(networks), _MEANS + 2), np.nan)
    parts = [part for numbers in networks for x in numbers for part in x.as_integer_ratio()]
    if max(map(abs, parts)) >= _LARGEST_TERM:
        parts = [part if abs(part) < _LARGEST_TERM else 0 for part in parts]
    ratios = np.array(parts, np.int64).reshape(-1, 2, 2, 2)
    (top, bottom), (weight_top, weight_bottom) = ratios.transpose(1, 3, 0, 2).copy()
    scale = 1.0 * weight_top * (bottom * weight_bottom)[:, ::-1]  # to a common denominator
    terms = np.stack([term * scale for term in RULES[name](top, bottom)], axis=-1)
    usable = (ratios > 0).all(axis=(1, 2, 3)) & (terms < _LARGEST_TERM).all(axis=(1, 2))
    usable &= (top <= bottom).all(axis=1) & (memory >= BYTES_PER_COLUMN * _RING)
    terms = np.where(usable[:, None, None], terms, 0).astype(np.int64)
    compiled(_solve_all)(usable, terms, ratios, np.empty(CARRIED), np.empty(_RING), out)
    return out


@kernel
def _solve_all(
    usable: Array, terms: Array, ratios: Array, work: Array, ring: Array, out: Array
) -> None:
    for k in range(len(out)):
        first, second = (terms[k, 0, 0], terms[k, 0, 1]), (terms[k, 1, 0], terms[k, 1, 1])
        slow = int(is_gentle(first, second))
        x_terms, y_terms = (first, second) if slow else (second, first)
        if not usable[k] or not is_gentle(x_terms, y_terms):
            continue
        p, (p_bar, _), x_weight = _floats(ratios[k], 1 - slow)
        q, q_bar, y_weight = _floats(ratios[k], slow)
        if min(p, q) < PAIRED_LINK:
            continue
        work[:] = 0
        rule = x_terms[0], x_terms[1], y_terms[0], y_terms[1], slow
        numbers, steps = (p, p_bar, q, x_weight, y_weight), (p, p_bar, q_bar)
        status, (total, x, y, _, bound, _) = advance(rule, numbers, steps, work, ring, _MOST_ROWS)
        if status == DONE:
            out[k, _TOTAL], out[k, _ERROR_BOUND] = total, bound
            out[k, _MEANS + 1 - slow], out[k, _MEANS + slow] = x, y


@kernel
def _floats(ratios: Array, agent: int) -> tuple[float, Pair, float]:
    """Return an agent's chances of success and of failure, and its weight."""
    top, bottom = ratios[0, agent, 0], ratios[0, agent, 1]
    return (
        top / bottom,
        pair_ratio(float(bottom - top), float(bottom)),
        ratios[1, agent, 0] / ratios[1, agent, 1],
    )
