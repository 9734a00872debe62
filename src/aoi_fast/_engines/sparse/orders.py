"""The cyclic order of service, where it never or hardly ever changes.

Agents with the same index are served oldest first for ever. With nearly the same index they swap
so seldom that the kept states may not show how the long run divides between the orders.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job

from .kept import Kept
from .stages import Stage, converge, first_stage
from .stationary import ORDERED_AGENTS

_RARE = 1e-3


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
    twins = [set(group) for group in job.rule.twins()]
    swaps = {}
    for trio in combinations(range(min(job.network.size, ORDERED_AGENTS)), 3):
        if not job.rule.keeps_order(trio):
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
