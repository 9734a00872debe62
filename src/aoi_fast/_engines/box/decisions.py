"""Turn the best decisions on a box into a policy for all ages."""

from fractions import Fraction

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._model.network import Network
from aoi_fast._model.policies.base import rule_of
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.rule import NEVER


def curve_from(decisions: Array, slow: int, network: Network, linear: bool) -> SwitchingCurve:
    """Read off the curve, and continue it past the trusted decisions."""
    by_row = decisions.T if slow == 1 else decisions
    by_row = by_row[: np.argmin(np.append(by_row[:, -1] != slow, False))]  # rows with a switch
    curve = np.maximum.accumulate((by_row != slow).argmax(axis=1) + 1)
    if linear:  # when both ages are huge, the larger w·p·a goes first
        priorities = [p * weight for p, weight in zip(network.p, network.weights, strict=True)]
        slope = priorities[slow] / priorities[1 - slow]
    else:
        half = len(curve) // 2
        slope = Fraction(max(int(curve[-1] - curve[half]), 1), len(curve) - half)
        if len(curve) < decisions.shape[slow]:  # the next row's switch is past the box
            slope = max(slope, Fraction(by_row.shape[1] + 1 - int(curve[-1])))
    if slow == 1:
        return SwitchingCurve(curve.tolist(), slope=slope)
    own = SwitchingCurve(curve.tolist(), slope=slope)
    return SwitchingCurve(
        rule_of(own).thresholds(1, int(curve[-1]), NEVER - 1).tolist(), slope=1 / slope
    )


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
