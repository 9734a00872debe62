"""The optimal policy as an object, and its construction from the decisions on a box."""

from fractions import Fraction

import numpy as np

from .._kernels.bellman import make_causal
from .._kernels.jit import Array, compiled
from .._network import Network
from .._policies.base import Policy
from .._policies.curve import SwitchingCurve
from .._policies.table import DecisionTable


class OptimalPolicy(Policy):
    """A policy with bounds on the least possible cost, as returned by `optimal_policy`.

    For two agents it is also a `SwitchingCurve`, and otherwise a `DecisionTable`.
    """

    _bracket: tuple[float, float]
    _upper_is_proved: bool

    @property
    def cost_lower(self) -> float:
        """No policy of the infinite problem costs less."""
        return self._bracket[0]

    @property
    def cost_upper(self) -> float:
        """This policy costs at most this much."""
        return self._bracket[1]

    @property
    def lower_is_proved(self) -> bool:
        """Whether `cost_lower` is proved, as it is except for one agent with its own cost."""
        return self._agents != 1 or self._upper_is_proved

    @property
    def upper_is_proved(self) -> bool:
        """Whether `cost_upper` is proved, as for two agents with linear cost, or an estimate."""
        return self._upper_is_proved

    def __repr__(self) -> str:
        cost = f"cost {self.cost_lower!r} to {self.cost_upper!r}"
        return f"OptimalPolicy({super().__repr__()}, {cost})"

    def __str__(self) -> str:
        return "optimal"


class OptimalCurve(OptimalPolicy, SwitchingCurve):
    """The optimal policy for two agents."""


class OptimalTable(OptimalPolicy, DecisionTable):
    """The optimal policy for any other number of agents."""


def curve_from(decisions: Array, slow: int, network: Network, linear: bool) -> OptimalCurve:
    """Read off the curve, and continue it past the trusted decisions."""
    by_row = decisions.T if slow == 1 else decisions
    by_row = by_row[: np.argmin(np.append(by_row[:, -1] != slow, False))]  # rows with a switch
    curve = np.maximum.accumulate((by_row != slow).argmax(axis=1) + 1)
    if linear:  # when both ages are huge, the larger w·p·a goes first
        priorities = [p * weight for p, weight in zip(*network, strict=True)]
        slope = priorities[slow] / priorities[1 - slow]
    else:
        half = len(curve) // 2
        slope = Fraction(max(int(curve[-1] - curve[half]), 1), len(curve) - half)
        if len(curve) < decisions.shape[slow]:  # the next row's switch is past the box
            slope = max(slope, Fraction(by_row.shape[1] + 1 - int(curve[-1])))
    if slow == 1:
        return OptimalCurve(curve.tolist(), slope=slope)
    own = SwitchingCurve(curve.tolist(), slope=slope)
    return OptimalCurve(own._thresholds(1, int(curve[-1]), 1 << 59).tolist(), slope=1 / slope)


def table_from(decisions: Array) -> OptimalTable | None:
    """Settle near-ties so that the table is causal; None if that is not possible."""
    table = np.array(decisions, order="C")
    failures = compiled(make_causal)(table.ravel(), np.array(table.shape), np.array(table.strides))
    return None if failures else OptimalTable(table)
