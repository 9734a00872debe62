"""The cyclic order of service, where it never or hardly ever changes.

Agents with the same index are served oldest first for ever. With nearly the same index they swap
so seldom that the kept states may not show how the long run divides between the orders.
"""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.jit import Array
from ..._policies.base import Policy
from ..protocol import Job
from .kept import Kept
from .stages import Stage, converge, first_stage
from .stationary import ORDERED_AGENTS

_RARE = 1e-3


def is_possible(policy: Policy, ages: Sequence[Any]) -> Any:
    """Say, for ints or arrays, whether the ages differ and twins are in their starting order."""
    possible: Any = True
    for first, second in combinations(ages, 2):
        possible = possible & (first != second)
    for twins in policy._twins():
        if len(twins) > 2:
            rises = sum(1 * (ages[a] < ages[b]) for a, b in pairwise([*twins, twins[0]]))
            possible = possible & (rises == 1)
    return possible


class Split(NamedTuple):
    """The distribution under each order of three agents, and how unsure their shares are."""

    sides: tuple[Kept, Kept]
    doubt: float


def _clockwise(ages: Array, trio: tuple[int, ...]) -> Array:
    a, b, c = (ages[:, agent] for agent in trio)
    return 1 * (a < b) + (b < c) + (c < a) == 2


def slowest_split(job: Job, stage: Stage, tol: float) -> Split | None:
    """Find the three agents that swap least, if they do so rarely."""
    kept, ages = stage.kept, stage.kept.walks.ages
    if kept.lost == 0 or job.truncation is not None:
        return None
    # One root of each cyclic order stands for it.
    examples = np.zeros(len(stage.flows), np.intp)
    recurrent = np.flatnonzero(kept.masses)
    examples[stage.groups[recurrent]] = recurrent
    twins = [set(group) for group in job.policy._twins()]
    swaps = {}
    for trio in combinations(range(min(job.network.size, ORDERED_AGENTS)), 3):
        if not job.policy._keeps_order(trio):
            side = _clockwise(ages[examples], trio)
            swaps[trio] = float(stage.flows[np.ix_(side, ~side)].sum())
    trio = min(swaps, key=swaps.__getitem__, default=(0, 0, 0))
    if swaps.get(trio, 1) > _RARE:
        return None
    unsure = kept.probability_error(swaps[trio])
    side = _clockwise(ages, trio)
    rarer = min(kept.masses[side].sum(), kept.masses[~side].sum())
    if rarer > 1000 * stage.trapped:  # otherwise its way out may be a false one
        # Flow that was missed would stay in the rarer order for as long as the known flow does.
        doubt = unsure * rarer / max(swaps[trio], unsure * rarer, 1e-300)
        sides = Kept(kept.walks, kept.masses * side), Kept(kept.walks, kept.masses * ~side)
        return Split(sides, doubt)
    start = ages[kept.masses.argmax()].tolist()
    pair = next(
        (pair for pair in combinations(trio, 2) if any(group >= set(pair) for group in twins)),
        trio[:2],
    )
    start[pair[0]], start[pair[1]] = start[pair[1]], start[pair[0]]
    mirrored = converge(job, first_stage(job, tuple(start)), max(1.5 * stage.error, 0.2 * tol))
    return Split((kept, mirrored.kept), 1.0)
