"""Turn the best decisions on the ages within caps into a policy for all ages."""

from fractions import Fraction

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._model.network import Network
from aoi_fast._model.policies.base import rule_of
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.rule import NEVER


def curve_from(decisions: Array, slow: int, network: Network, linear: bool) -> SwitchingCurve:
    """Read off the switching curve of two agents, and continue it past the trusted decisions."""
    serves_fast = (decisions.T if slow == 1 else decisions) != slow  # [slow's age, fast's age]
    rows = np.argmin(np.append(serves_fast[:, -1], False))  # up to the first with no switch
    curve = np.maximum.accumulate(serves_fast[:rows].argmax(axis=1) + 1)
    if linear:  # when both ages are huge, the larger w·p·a goes first
        priorities = [p * weight for p, weight in zip(network.p, network.weights, strict=True)]
        slope = priorities[slow] / priorities[1 - slow]
    else:  # go on as its second half does
        half = len(curve) // 2
        slope = Fraction(max(int(curve[-1] - curve[half]), 1), len(curve) - half)
        if rows < len(serves_fast):  # the next row's switch is past the box
            slope = max(slope, Fraction(serves_fast.shape[1] + 1 - int(curve[-1])))
    found = SwitchingCurve(curve.tolist(), slope=slope)
    if slow == 1:
        return found
    mirrored = rule_of(found).thresholds(1, int(curve[-1]), NEVER - 1)
    return SwitchingCurve(mirrored.tolist(), slope=1 / slope)


def causal_decisions(decisions: Array) -> Array | None:
    """Settle near-ties so that the table is causal; None if that is not possible."""
    table = np.array(decisions, order="C")
    failures = compiled(_make_causal)(table.ravel(), np.array(table.shape), np.array(table.strides))
    return None if failures else table


@kernel
def _make_causal(table: Array, shape: Array, strides: Array) -> int:
    """Change the flat table's decisions that the next older state does not keep.

    Returns the number of cells for which no causal decision was left.
    """
    failures = 0
    for cell in range(len(table) - 1, -1, -1):
        agent = table[cell]
        for _ in range(len(shape)):
            at_edge = cell // strides[agent] % shape[agent] == shape[agent] - 1
            if at_edge or table[cell + strides[agent]] == agent:
                table[cell] = agent
                break
            agent = (agent + 1) % len(shape)
        else:
            failures += 1
    return failures
