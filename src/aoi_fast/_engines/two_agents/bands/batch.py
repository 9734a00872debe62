"""The means of many networks under a named rule, in one call of `quick` that frees the GIL."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._engines.two_agents.limits import BYTES_PER_COLUMN
from aoi_fast._model.policies.named import RULES, is_gentle
from aoi_fast._numerics.pairs import pair_ratio

from .quick import CARRIED, DONE, FIRST_ROWS, PAIRED_LINK, advance

_LARGEST_TERM = 1 << 28  # so that `is_gentle` cannot overflow
_RING = 1 << 14  # a network with a longer wait is left to `solve`
_RESULTS = 4  # the first fields of `Means`


def batch_means(name: str, networks: Sequence[Sequence[Fraction]], memory: int) -> Array:
    """Solve networks that are each given as (p₀, p₁, w₀, w₁).

    Returns
    -------
    array
        [network, field]: the total, its proved bound and both agents' means, exactly as `solve`
        gives them. A network that is invalid, or needs more than one short call, gets NaN.
    """
    parts = [part for numbers in networks for x in numbers for part in x.as_integer_ratio()]
    if max(map(abs, parts)) >= _LARGEST_TERM:  # a 0 marks its network as unusable
        parts = [part if abs(part) < _LARGEST_TERM else 0 for part in parts]
    # [network, link or weight, agent, numerator or denominator]
    ratios = np.array(parts, np.int64).reshape(-1, 2, 2, 2)
    (top, bottom), (weight_top, weight_bottom) = ratios.transpose(1, 3, 0, 2).copy()
    # [network, agent, α or β], on a common denominator. Floats cannot wrap round.
    scale = weight_top.astype(float) * (bottom * weight_bottom)[:, ::-1]
    terms = np.stack([term * scale for term in RULES[name](top, bottom)], axis=-1)

    usable = (ratios > 0).all(axis=(1, 2, 3)) & (terms < _LARGEST_TERM).all(axis=(1, 2))
    usable &= (top <= bottom).all(axis=1) & (memory >= BYTES_PER_COLUMN * _RING)
    terms = np.where(usable[:, None, None], terms, 0).astype(np.int64)
    out = np.full((len(networks), _RESULTS), np.nan)
    compiled(_solve_all)(usable, terms, ratios, np.empty(CARRIED), np.empty(_RING), out)
    return out


@kernel
def _solve_all(
    usable: Array, terms: Array, ratios: Array, carry: Array, ring: Array, out: Array
) -> None:
    """Do what `quick_means` does in its first call, for each usable network."""
    for k in range(len(out)):
        by_agent = (terms[k, 0, 0], terms[k, 0, 1]), (terms[k, 1, 0], terms[k, 1, 1])
        slow = 1 if is_gentle(by_agent[0], by_agent[1]) else 0
        fast = 1 - slow
        if not (usable[k] and is_gentle(by_agent[fast], by_agent[slow])):
            continue
        links, weights = ratios[k, 0], ratios[k, 1]
        p_top, p_bottom = links[fast]
        q_top, q_bottom = links[slow]
        p, q = p_top / p_bottom, q_top / q_bottom
        if min(p, q) < PAIRED_LINK:
            continue
        carry[:] = 0
        status = advance(
            (by_agent[fast], by_agent[slow], slow),
            (weights[fast, 0] / weights[fast, 1], weights[slow, 0] / weights[slow, 1]),
            (q, pair_ratio(float(q_bottom - q_top), float(q_bottom))),
            (p, (p_bottom - p_top) / p_bottom),
            carry,
            ring,
            FIRST_ROWS,
        )
        if status == DONE:
            for field in range(_RESULTS):
                out[k, field] = carry[field]
