"""The means of many networks under a named rule, in one call of `quick` that frees the GIL.

A grid has each agent many times over. So exact arithmetic is done once for each *kind* of agent,
which is a link with a weight, and the kernel looks its results up.
"""

from collections.abc import Sequence
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._engines.two_agents.limits import BYTES_PER_COLUMN
from aoi_fast._model.policies.named import RULES
from aoi_fast._numerics.arithmetic import PAIR

from .quick import (
    CARRIED,
    DONE,
    FIRST_RING,
    FIRST_ROWS,
    PAIRED_LINK,
    advance,
    advance_in_pairs,
    has_short_runs,
)

_LARGEST_PART = 1 << 90  # of a fraction, so that a rule's terms stay below `crossing.LARGEST_TERM`
_RING = 1 << 14  # a network with a longer wait is left to `solve`
_WEAKEST_LINK = 1e-3  # with weaker ones a call could take seconds, and `solve` might rather jump
_MOST_WEAK_ROWS = 10**5
_RESULTS = 4  # the first fields of `Means`
_SLOPE_MARGIN = 1 + 2.0**-48  # 32u, and two squared slopes have fewer than 16 roundings in all
_NEITHER = -1  # in place of the slow agent

# The floats of a kind. Its index α·a² + β·a has multiples of 1/denominator as α and β.
_WEIGHT, _DENOMINATOR = range(2)
_LINK, _FAILURE, _ALPHA, _BETA = 2, 4, 6, 8  # pairs, which take two places each


class _Kinds(NamedTuple):
    """Each array is by kind. α, β and their denominator are Python's integers."""

    is_usable: Array
    alpha: Array
    beta: Array
    denominator: Array
    floats: Array  # [kind, place]


class BatchMeans(NamedTuple):
    """The networks that were solved, in columns. Equal inputs share a float, which saves memory."""

    places: Sequence[int] = ()  # among those that were given
    first_link: Sequence[float] = ()
    second_link: Sequence[float] = ()
    first_weight: Sequence[float] = ()
    second_weight: Sequence[float] = ()
    total: Sequence[float] = ()
    error_bound: Sequence[float] = ()
    first_mean: Sequence[float] = ()
    second_mean: Sequence[float] = ()


def batch_means(
    name: str,
    links: Sequence[Sequence[Fraction]],
    weights: Sequence[Sequence[Fraction]],
    tol: float | None,
    memory: int,
) -> BatchMeans:
    """Solve networks that are each given by two links and two weights, exactly as `solve` does.

    One that is invalid, needs more than one short call, or misses `tol` is left out.
    """
    if memory < BYTES_PER_COLUMN * _RING:
        return BatchMeans()
    link_parts, link_of = _distinct(links)
    is_shared = weights.count(weights[0]) == len(weights)
    weight_parts, weight_of = _distinct(weights[:1] if is_shared else weights)
    codes, kind_of = np.unique(link_of * len(weight_parts) + weight_of, return_inverse=True)
    own_link, own_weight = np.divmod(codes, len(weight_parts))
    kinds = _kinds(name, np.hstack([link_parts[own_link], weight_parts[own_weight]]))
    agents = kind_of.reshape(-1, 2)  # [network, agent]: the kind
    slow_agents = _slow_agents(kinds, agents)
    if (slow_agents == _NEITHER).all():
        return BatchMeans()

    out = np.full((len(links), _RESULTS), np.nan)
    is_weak = (kinds.floats[agents, _LINK] < PAIRED_LINK).any(axis=1)
    slow_agents[is_weak & _may_take_turns(kinds, agents)] = _NEITHER  # those have a closed form
    work = np.empty(CARRIED), np.empty(_RING)
    for pairs, is_chosen in ((None, ~is_weak), (PAIR.zeros(FIRST_RING), is_weak)):
        chosen = np.where(is_chosen, slow_agents, _NEITHER)
        if (chosen != _NEITHER).any():  # so that the kernel for pairs is compiled only if needed
            compiled(_solve_all)(kinds.floats, agents, chosen, *work, pairs, out)
    _, error_bounds, _, _ = out.T
    places = np.flatnonzero(error_bounds <= (tol or 1))
    return BatchMeans(
        places.tolist(),
        *kinds.floats[:, _LINK].astype(object)[agents[places].T].tolist(),
        *kinds.floats[:, _WEIGHT].astype(object)[agents[places].T].tolist(),
        *out[places].T.tolist(),
    )


def _distinct(networks: Sequence[Sequence[Fraction]]) -> tuple[Array, Array]:
    """Return [distinct object, numerator or denominator], and [network, agent]: its object."""
    numbers = list(chain.from_iterable(networks))
    addresses = np.fromiter(map(id, numbers), np.uintp, len(numbers))
    _, firsts, which = np.unique(addresses, return_index=True, return_inverse=True)
    parts = [numbers[first].as_integer_ratio() for first in firsts.tolist()]
    return np.array(parts, object), which.reshape(-1, 2)


def _kinds(name: str, parts: Array) -> _Kinds:
    """`parts` has each kind's link and weight, as two numerators and denominators."""
    is_usable = ((parts > 0) & (parts < _LARGEST_PART)).all(axis=1) & (parts[:, 0] <= parts[:, 1])
    top, bottom, weight_top, weight_bottom = np.where(is_usable[:, None], parts, 1).T
    alpha, beta = (term * weight_top for term in RULES[name](top, bottom))
    denominator = bottom * weight_bottom
    as_pair = np.frompyfunc(PAIR.ratio, 2, 2)
    columns = [weight_top / weight_bottom, denominator]
    columns += as_pair(top, bottom)
    columns += as_pair(bottom - top, bottom)
    columns += as_pair(alpha, denominator)
    columns += as_pair(beta, denominator)
    floats = np.stack(columns, axis=1).astype(float)
    is_usable &= floats[:, _LINK] >= _WEAKEST_LINK
    return _Kinds(is_usable, alpha, beta, denominator, floats)


def _slow_agents(kinds: _Kinds, agents: Array) -> Array:
    """Return each network's `NamedRule.gentle_agent`, or _NEITHER if it has none for certain.

    The conditions are those of `is_gentle`. If they hold both ways round, the indices are equal.
    """
    alpha_lead = _lead(kinds.alpha, kinds.denominator, agents)
    first_lead = _lead(kinds.alpha + kinds.beta, kinds.denominator, agents)
    slow = np.where((alpha_lead >= 0) & (first_lead >= 0), 1, 0)
    networks = np.arange(len(agents))
    x, y = agents[networks, 1 - slow], agents[networks, slow]
    alpha, beta = kinds.floats[:, _ALPHA], kinds.floats[:, _BETA]
    squared_slope = beta[x] ** 2 + 4 * alpha[x] * (alpha[y] + beta[y])
    is_steeper = squared_slope > _SLOPE_MARGIN * (2 * alpha[y] + beta[y]) ** 2
    is_steeper |= alpha_lead == 0  # with equal α, the larger first index has the larger slope
    is_gentle = is_steeper & (alpha_lead * first_lead >= 0)
    return np.where(is_gentle & kinds.is_usable[x] & kinds.is_usable[y], slow, _NEITHER)


def _may_take_turns(kinds: _Kinds, agents: Array) -> Array:
    """Mark at least the networks for which `NamedRule.turns` finds the rule to be oldest first."""
    first_alpha, second_alpha = kinds.floats[agents.T, _ALPHA]
    betas = kinds.floats[agents.T, _BETA]
    is_close = betas.max(axis=0) <= _SLOPE_MARGIN * (betas.min(axis=0) + 2 * first_alpha)
    return (first_alpha == second_alpha) & is_close


def _lead(top: Array, bottom: Array, agents: Array) -> Array:
    """Return for each network the sign of the first agent's top/bottom less the second's."""
    first, second = agents.T
    rounded = (top / bottom).astype(float)  # rounding never reverses an order
    lead: Array = np.sign(rounded[first] - rounded[second])
    unsure = np.flatnonzero((lead == 0) & (rounded[first] != 0))
    first, second = agents[unsure].T
    lead[unsure] = np.sign(top[first] * bottom[second] - top[second] * bottom[first])
    return lead


@kernel
def _solve_all(
    kinds: Array,
    agents: Array,
    slow_agents: Array,
    carry: Array,
    ring: Array,
    pairs: Array | None,
    out: Array,
) -> None:
    """Do what `quick_means` does in a few short calls, for each network that has a slow agent.

    With `pairs`, all of them have a weak link.
    """
    for k in range(len(out)):
        slow = slow_agents[k]
        if slow == _NEITHER:
            continue
        x, y = kinds[agents[k, 1 - slow]], kinds[agents[k, slow]]
        highs = x[_ALPHA], x[_BETA], y[_ALPHA], y[_BETA]
        lows = x[_ALPHA + 1], x[_BETA + 1], y[_ALPHA + 1], y[_BETA + 1]
        grain = 1 / (x[_DENOMINATOR] * y[_DENOMINATOR])
        carry[:] = 0
        curve = highs, lows, grain, slow
        weights = x[_WEIGHT], y[_WEIGHT]
        y_link = y[_LINK], (y[_FAILURE], y[_FAILURE + 1])
        last_row = FIRST_ROWS
        if pairs is not None:
            in_pairs = (x[_LINK], x[_LINK + 1]), (x[_FAILURE], x[_FAILURE + 1])
            if not advance_in_pairs((curve, weights, y_link), in_pairs, carry, pairs, ring):
                continue
            last_row = _MOST_WEAK_ROWS
        status = advance(curve, weights, y_link, (x[_LINK], x[_FAILURE]), carry, ring, last_row)
        if status == DONE and (pairs is None or has_short_runs(carry)):
            for field in range(_RESULTS):
                out[k, field] = carry[field]
