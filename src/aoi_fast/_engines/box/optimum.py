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
from aoi_fast._model.costs import Costs
from aoi_fast._model.network import Network
from aoi_fast._numerics.anderson import Anderson
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK

from . import bellman

MAX_STATES = 2 * 10**9
_STATES_PER_CALL = 1 << 26
_MAX_PASSES = 20_000
_PATIENCE = 5 * 10**8  # states to visit without progress before giving up


class Optimum(NamedTuple):
    """The decisions on a box, one axis for each agent, and what they prove."""

    decisions: Array
    lower: float  # -inf if the box is too small to prove anything


class CappedProblem:
    """The decision problem in which ages above the caps cost no more than the caps."""

    def __init__(
        self, network: Network, costs: Costs, caps: list[int], slow: int, memory: int
    ) -> None:
        states = math.prod(caps)
        advice = "the whittle rule is usually close to optimal, so use that"
        if states > MAX_STATES:
            raise LimitError(
                f"the optimal policy would need about {float(min(states, 10**300)):.1g} states, "
                f"and the limit is {MAX_STATES:.0g}; {advice}"
            )
        require_memory(
            4 * states + 400 * states // caps[slow], memory, "the optimal policy", advice
        )
        self._order = sorted(range(len(caps)), key=lambda agent: (agent != slow, caps[agent]))
        self._sizes = [caps[agent] for agent in self._order]
        self._success = np.array([float(network.p[agent]) for agent in self._order])
        rows, *sizes = self._sizes
        padded = [size + 1 for size in sizes]
        strides = np.array([math.prod(padded[axis + 1 :]) for axis in range(len(sizes))])
        lines = np.indices([*sizes[:-1], 1]).reshape(len(sizes), -1).T  # ages less 1
        starts, older = lines @ strides, int(strides.sum())
        resets = np.ascontiguousarray((starts + older)[:, None] - (lines + 1) * strides)
        # For each cell of a padded slice, the cell whose value it has.
        cells = np.indices(padded).reshape(len(sizes), -1)
        source = np.asarray(np.ravel_multi_index(tuple(cells), sizes, mode="clip"))
        self._inside = np.flatnonzero((np.array(sizes) > cells.T).all(axis=1))
        self._source = source
        pads = np.flatnonzero(self._inside[source] != np.arange(len(source)))
        padding = np.array([pads, self._inside[source[pads]]])
        agents = np.array(self._order, np.int8)
        self._layout = bellman.Layout(agents, self._success, starts, resets, older, padding)

        by_axis = [costs.values(agent, caps[agent]) for agent in self._order]
        parts = np.array(
            [
                np.zeros(len(lines)),
                *(c[ages] for c, ages in zip(by_axis[1:-1], lines.T, strict=False)),
            ]
        )
        self._costs = bellman.CostParts(
            by_axis[0], parts.sum(axis=0), by_axis[-1], np.abs(parts).sum(axis=0)
        )
        self._least = math.fsum(values[0] for values in by_axis)
        self._least_beyond = math.fsum([by_axis[0][-1], *(values[0] for values in by_axis[1:])])
        self._beyond_size = abs(by_axis[0][-1]) + sum(abs(values[0]) for values in by_axis)
        self._served = np.empty((rows, len(lines), sizes[-1]), np.int8)
        self._slices = np.zeros((2, 2, len(source)))

    def _backward(self, values: Array, mean: float) -> tuple[Array, Array, bool]:
        """Return the first slice's values and times after a cycle, and whether the cap held."""
        rows, slow_p = len(self._served), self._success[0]
        safety = (len(self._order) + 10) * ROUNDING
        # Past the last slice, all that counts is the wait for the slow agent's success.
        excess = self._least_beyond - mean - safety * (self._beyond_size + abs(mean))
        lowest, wait = values.min(), max(excess, 0) / slow_p
        self._slices[rows & 1, bellman.VALUE] = lowest + wait - safety * (abs(lowest) + wait)
        self._slices[rows & 1, bellman.TIME] = 1 / slow_p
        first = values[self._source]
        step = _STATES_PER_CALL // len(first) + 1
        for stop in range(rows, 0, -step):
            compiled(bellman.improve)(
                *(self._layout, self._costs, mean, safety, first, self._slices),
                *(self._served, (max(stop - step, 0), stop)),
            )
            if step < rows:
                report("a pass of policy iteration", 1 - stop / rows)
        image, times = self._slices[0][:, self._inside]
        return image, times, excess >= 0

    def solve(self, accuracy: float, mean: float | None) -> Optimum:
        """Iterate until the lower bound is within a relative `accuracy` of the capped optimum."""
        values = np.zeros(len(self._inside))
        mean = self._least if mean is None else mean
        anderson = Anderson(len(values) + 1, 8)
        lower, best, improved, weights = -math.inf, math.inf, 0, None
        for passes in range(_MAX_PASSES):
            image, times, valid = self._backward(values, mean)
            shortfall = min(float((image - values).min()), 0.0) * self._success[0]
            if valid:
                lower = max(lower, math.nextafter(mean + SLACK * shortfall, -math.inf))
            # The slack lets large values settle below their own rounding noise.
            step = image - 64 * ROUNDING * np.abs(image) - values
            change = step[0] / times[0]
            excess = float((step - 1e-13 * np.abs(values)).max()) * self._success[0]
            unsettled = max(-shortfall, abs(change), excess)
            if unsettled <= accuracy * (abs(mean) + abs(self._least) + abs(mean - self._least)):
                break
            if unsettled < 0.9 * best:
                best, improved = unsettled, passes
            elif passes > improved + min(max(_PATIENCE // self._served.size, 60), 2000):
                break
            step = np.append(step - change * times, change)
            state = np.append(values, mean)
            # Plain steps converge within a few passes, unless the cycles are nearly periodic.
            if passes < 6:
                state += step
            else:
                if weights is None:
                    weights = 1 / (np.abs(state) + abs(mean) * times[0] + 1e-300) ** 2
                    weights /= weights.max()
                state += 0.8 * step
                if unsettled > 4 * best:  # the decisions changed under the extrapolation
                    anderson.restart()
                anderson.step(state, step * weights)
            values, mean = state[:-1], float(state[-1])
            report("policy iteration", min(passes / 30, 0.99))
        decisions = self._served.reshape(self._sizes).transpose(np.argsort(self._order))
        return Optimum(decisions, lower)
