"""Policy iteration on a box of states, with a proved lower bound (Theorem 7).

Each pass picks the best decision in every state and evaluates those decisions exactly over one
cycle of the slowest agent. A Newton step on the mean cost closes the cycle.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.memory import require_memory
from aoi_fast._base.progress import report
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import Network
from aoi_fast._model.slot import links_of
from aoi_fast._numerics.anderson import Anderson
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK

from . import bellman
from .geometry import SLOW, Box
from .tuning import (
    HISTORIES,
    OPTIMUM_NOISE,
    OPTIMUM_PASSES,
    OPTIMUM_PATIENCE,
    OPTIMUM_STATES,
    PLAIN_PASSES,
    RESIDUAL_BAND,
    SCHEDULE_DAMPING,
)

ROUNDINGS_PER_STEP = 10  # and one for each agent's cost
_CELL_BYTES = 400


class Optimum(NamedTuple):
    """The decisions on a box, one axis for each agent, and what they prove."""

    decisions: Array
    lower: float


class CappedProblem:
    """The decision problem in which ages above the caps cost no more than the caps."""

    def __init__(
        self, network: Network, costs: Costs, caps: list[int], slow: int, memory: int
    ) -> None:
        states = math.prod(caps)
        advice = "the whittle rule is usually close to optimal, so use that"
        if states > OPTIMUM_STATES:
            raise LimitError(
                f"the optimal policy would need about {float(min(states, 10**300)):.1g} states, "
                f"and the limit is {OPTIMUM_STATES:.0g}; {advice}"
            )
        require_memory(
            4 * states + _CELL_BYTES * states // caps[slow], memory, "the optimal policy", advice
        )
        self._box = box = Box(caps, slow)
        self._success = links_of(network).success[box.agents]
        moves = box.capped_moves() * box.shape[1]
        self._layout = bellman.Layout(np.array(box.agents, np.int8), self._success, moves)
        by_axis = [costs.lower_values(agent, caps[agent]) for agent in box.agents]
        parts = np.array([np.zeros(box.shape[0]), *box.per_line(by_axis)])
        self._costs = bellman.CostParts(
            by_axis[SLOW], parts.sum(axis=0), by_axis[-1], np.abs(parts).sum(axis=0)
        )
        self._least = math.fsum(values[0] for values in by_axis)
        # The first slice follows a success of the slow agent, or its free reset.
        self._first_share = min(float(self._success[0]) + 1 / caps[slow], 1.0)
        self._served = np.empty((caps[slow], box.shape[0], box.caps[-1]), np.int8)
        self._slices = np.zeros((2, 2, math.prod(box.shape)))

    def _backward(self, values: Array, mean: float) -> tuple[Array, Array]:
        """Return the first slice's values and times after a cycle."""
        rows = len(self._served)
        safety = (len(self._success) + ROUNDINGS_PER_STEP) * ROUNDING
        first = values.reshape(self._box.shape)
        first[:, -1] = first[:, -2]
        # Past the last slice, the slow agent is reset for free.
        self._slices[rows & 1, bellman.VALUE] = values
        self._slices[rows & 1, bellman.TIME] = 0
        for part in self._box.slice_ranges("a pass of policy iteration", backward=True):
            compiled(bellman.improve)(
                self._layout, self._costs, mean, safety, values, self._slices, self._served, part
            )
        image, times = self._slices[0]
        return image, times

    def solve(self, accuracy: float, mean: float | None) -> Optimum:
        """Iterate until the lower bound is within a relative `accuracy` of the capped optimum."""
        values = np.zeros(math.prod(self._box.shape))
        mean = self._least if mean is None else mean
        anderson = Anderson(len(values) + 1, HISTORIES[0])
        lower, best, improved, weights = -math.inf, math.inf, 0, None
        for passes in range(OPTIMUM_PASSES):
            image, times = self._backward(values, mean)
            shortfall = min(float((image - values).min()), 0.0) * self._first_share
            lower = max(lower, math.nextafter(mean + SLACK * shortfall, -math.inf))
            # The slack lets large values settle below their own rounding noise.
            step = image - 2 * RESIDUAL_BAND * ROUNDING * np.abs(image) - values
            change = step[0] / times[0]
            excess = float((step - OPTIMUM_NOISE * np.abs(values)).max()) * self._success[0]
            unsettled = max(-shortfall, abs(change), excess)
            if unsettled <= accuracy * (abs(mean) + abs(self._least) + abs(mean - self._least)):
                break
            if unsettled < 0.9 * best:
                best, improved = unsettled, passes
            elif passes > improved + min(max(OPTIMUM_PATIENCE // self._served.size, 60), 2000):
                break
            step = np.append(step - change * times, change)
            state = np.append(values, mean)
            # Plain steps converge within a few passes, unless the cycles are nearly periodic.
            if passes < PLAIN_PASSES:
                state += step
            else:
                if weights is None:
                    sizes = np.abs(state) + abs(mean) * times[0] + 1e-300
                    weights = (sizes.min() / sizes) ** 2
                state += SCHEDULE_DAMPING * step
                if unsettled > 4 * best:  # the decisions changed under the extrapolation
                    anderson.restart()
                anderson.step(state, step * weights)
            values, mean = state[:-1], float(state[-1])
            report("policy iteration", min(passes / 30, 0.99))
        decisions = self._served.reshape(self._box.caps).transpose(np.argsort(self._box.agents))
        return Optimum(decisions, lower)
