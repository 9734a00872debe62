"""A decider for all local states within caps, for engines that follow the chain wherever it goes.

A state has the place `rows[agent, mode] + age`. When the chain reaches a state that is not covered,
the kernel stops, and its caller asks for a wider coverage.
"""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, kernel
from aoi_fast._base.memory import require_memory
from aoi_fast._model.chain import FAR_AGE, LocalChain, States
from aoi_fast._model.network import chains_of
from aoi_fast._model.policies.base import decider_of, local_rule_of
from aoi_fast._model.policies.decider import Decider
from aoi_fast._numerics.operations import unsigned

from .protocol import Job

UNCOVERED = -1  # in place of a place
_FIRST_AGES, _FIRST_MODES = 64, 32
_BYTES_PER_PLACE = 100  # while the ranks are found, which may be Python's numbers


class Coverage(NamedTuple):
    """A decider, and the places of the states that it covers."""

    decider: Decider
    rows: Array  # [agent, mode]: the place that the age 0 would have
    ages: Array  # [agent]: the oldest that is covered
    modes: Array  # [agent]: the largest that is covered


@kernel
def place_of(coverage: Coverage, agent: int, age: int, mode: int) -> int:
    """Return the place of a local state, or UNCOVERED. A policy with a clock needs none."""
    if coverage.decider.period:
        return 0
    if age > coverage.ages[agent] or mode > coverage.modes[agent]:
        return UNCOVERED
    return int(coverage.rows[agent, unsigned(mode)] + age)


def covering(job: Job, known: Coverage | None, ages: Array, modes: Array) -> Coverage:
    """Return a coverage that holds this age and mode of each agent: `known`, or a wider one."""
    if known is None:
        return _coverage(job, np.maximum(ages, _FIRST_AGES), np.maximum(modes, _FIRST_MODES))
    if job.open_loop or ((ages <= known.ages) & (modes <= known.modes)).all():
        return known
    # Ages rise together, so widening all of them spares many rounds.
    wider_modes = np.where(modes > known.modes, 2 * modes, known.modes)
    return _coverage(job, np.maximum(known.ages, 2 * ages), wider_modes)


def _coverage(job: Job, ages: Array, modes: Array) -> Coverage:
    if job.open_loop:
        decider = decider_of(job.policy, job.network, [])
        return Coverage(decider, np.empty((0, 0), np.int64), ages, modes)
    chains = chains_of(job.network)
    own_modes = [chain.modes(cap) for chain, cap in zip(chains, modes.tolist(), strict=True)]
    reads_reduction = local_rule_of(job.policy).reads_reduction
    shared = [_shared_rows(*pair, reads_reduction) for pair in zip(chains, own_modes, strict=True)]
    require_memory(
        _BYTES_PER_PLACE * float(ages @ [len(listed) for listed, _, _ in shared]),
        job.memory,
        f"ranking ages up to {ages.max():,}",
        "an agent may be starving",
        fixed=True,
    )
    rows = np.zeros((len(chains), max(int(own[-1]) for own in own_modes) + 1), np.int64)
    states = []
    for agent, (listed, row, lag) in enumerate(shared):
        states.append(_states_in_rows(chains[agent], listed, int(ages[agent])))
        rows[agent, own_modes[agent]] = row * ages[agent] - lag - 1
    decider = decider_of(job.policy, job.network, states)
    return Coverage(decider, rows + decider.firsts[:-1, None], ages, modes)


def _shared_rows(
    chain: LocalChain, modes: Array, reads_reduction: bool
) -> tuple[Array, Array, Array]:
    """Return the modes that get a row of places, and by mode its row and its lag behind that.

    To an index rule, the age a with a packet of the age z is as good as a − z with a fresh one.
    """
    if chain.reads_age or not reads_reduction or len(modes) == 1:
        return modes, np.arange(len(modes)), np.zeros(len(modes), np.int64)
    far = States(np.full(len(modes), FAR_AGE), modes)
    can_send = chain.can_send(far)
    kinds = np.where(can_send, chain.known_link(far), -1)
    lags = np.where(can_send, FAR_AGE - chain.age_reduction(far), 0)
    by_lag = np.argsort(lags, kind="stable")
    distinct, firsts = np.unique(kinds[by_lag], return_index=True)
    leaders = by_lag[firsts]
    row = distinct.searchsorted(kinds)
    return modes[leaders], row, lags - lags[leaders][row]


def _states_in_rows(chain: LocalChain, modes: Array, oldest: int) -> States:
    """List all ages in each mode. Where that is no state, the first state stands in."""
    grid = States(np.tile(np.arange(1, oldest + 1), len(modes)), np.repeat(modes, oldest))
    is_state = chain.can_be(grid)
    return grid.at(np.where(is_state, np.arange(len(is_state)), is_state.argmax()))
