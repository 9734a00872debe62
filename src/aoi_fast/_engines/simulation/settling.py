"""Look for signs that the runs are not in one long run, under a policy that promises none.

A function or a table may have several closed classes, or a trap that the chain enters late. Runs in
different classes differ by more than the batches within a run do. A chain that is still on its way
has other ages in the second halves of the runs than in the first.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array

from .run import BATCHES

_SURE = 8  # standard deviations, by which a sign must stand out; chance hardly ever gets there
# The ends of a run cut an agent's cycles, which moves its mean age a by about a²/slots. A periodic
# chain has no other noise, so only a difference of many times that is a sign.
_CUT_CYCLES = 8
_SURE_SUCCESSES = 30  # so many are not all missed by chance


class Signs(NamedTuple):
    """Each array marks agents."""

    differs: Array  # between the runs
    drifts: Array  # within them


def signs_in(age_sums: Array, slots: Array) -> Signs:
    """Judge the sums of the ages at [run, batch, agent], from the slots at [run, batch]."""
    runs, _, agents = age_sums.shape
    if slots.min() == 0:
        return Signs(*np.zeros((2, agents), bool))
    means = age_sums / slots[..., None]
    by_run = means.mean(1)
    least_sign = _CUT_CYCLES * by_run.min(0) ** 2 / slots.sum(1).min()

    # Fisher's ratio of these two variances is about 1 if all runs have one law.
    between = BATCHES * by_run.var(0, ddof=1)
    within = means.var(1, ddof=1).mean(0)
    scatter_of_ratio = math.sqrt(2 / (runs - 1) + 2 / (runs * (BATCHES - 1)))
    differs = between > (1 + _SURE * scatter_of_ratio) * within

    rises = means[:, BATCHES // 2 :].mean(1) - means[:, : BATCHES // 2].mean(1)
    rise = np.abs(rises.mean(0))
    drifts = rise > _SURE * rises.std(0, ddof=1) / math.sqrt(runs)
    return Signs(differs & (np.ptp(by_run, axis=0) > least_sign), drifts & (rise > least_sign))


def trapped_late(successes: Array, starves: Array, *, can_always_fail: bool) -> Array:
    """Mark the agents that starve in some runs, and are likely to do so in more of them later.

    Both arrays are [run, agent], and the watch is as long as a run. That is so for an agent that is
    often served in some run, and came to starve while its slots counted.

    If every try can fail, a long streak of failures leads from any state to all ages at `max_age`.
    So there is just one closed class, and it does not matter when the agent came to starve.
    """
    is_often_served = successes.max(0) > _SURE_SUCCESSES
    return is_often_served & (starves & (can_always_fail | (successes > 0))).any(0)
