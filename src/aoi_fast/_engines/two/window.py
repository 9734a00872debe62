"""Arrays of probabilities from a float64 run: marginals, windows and lists of states."""

from collections.abc import Iterator

import numpy as np

from ..._kernels.fill import SMALLEST_NORMAL, fill_diagonals
from ..._kernels.geometric import POWER, X, Y
from ..._kernels.jit import Array, compiled
from ..._kernels.recursion import AGENT, LENGTH
from ..._progress import report
from .run import Run
from .sweep import Marginal

_CELLS_PER_CALL = 1 << 24
_STATES_PER_BATCH = 1 << 18


def marginal(run: Run, agent: int, size: int) -> Array:
    """Return one agent's distribution on the ages 1 … size."""
    plan = run.plan
    reach = min(size, plan.rows + len(plan.turns))
    parts = [Marginal(run.links, served, plan.axis(agent), reach) for served in (X, Y)]
    for chunk in run.chunks():
        for part in parts:
            part.add(chunk)
    out = np.zeros(size)
    for part in parts:
        out[:reach] += part.result(1 / run.mass)
    out[out < SMALLEST_NORMAL] = 0
    return out


def roots(run: Run, agent: int, size: int) -> Array:
    """Return the probabilities that `agent` has the ages 1 … size while the other has age 1."""
    axis = run.plan.axis(agent)
    out = np.zeros(size)
    for segments, masses in run.chunks():
        chosen = (segments[:, 1 - axis] == 1) & (segments[:, axis] <= size)
        out[segments[chosen, axis] - 1] = masses[chosen] / run.mass
    out[out < SMALLEST_NORMAL] = 0
    return out


def fill(run: Run, first_roots: Array, second_roots: Array) -> Array:
    """Return the joint distribution, from each agent's roots."""
    job = run.links.job
    lines, width = len(first_roots), len(second_roots)
    turns = job.policy._thresholds(1, lines - 1, width)
    failures = np.array([float(1 - p) for p in job.network.p])
    grid = np.empty((lines, width))
    grid[0] = second_roots
    step = _CELLS_PER_CALL // width + 1
    for start in range(1, lines, step):
        compiled(fill_diagonals)(
            grid, first_roots, turns, failures, start, min(start + step, lines)
        )
        report("diagonal fill", start / lines)
    return grid


def cut_to_plan(grid: Array, run: Run) -> None:
    """Clear the states that the truncated distribution does not have."""
    plan = run.plan
    by_row = grid.T if plan.slow == 1 else grid
    by_row[plan.rows :] = 0
    for row in range(plan.lump_rows + 1, min(plan.rows, len(by_row)) + 1):
        by_row[row - 1, row + plan.crossing :] = 0


def states(run: Run, depth: float) -> Iterator[tuple[list[Array], Array]]:
    """Yield the ages and probabilities of all states with a probability of exp(-depth) or more."""
    links, plan = run.links, run.plan
    rates = np.minimum(plan.rates, 1e9)
    firsts, lasts = np.array([0, links.split]), np.array([links.split, len(links.table)]) - 1
    total = run.mass
    for segments, masses in run.chunks():
        served = segments[:, AGENT]
        with np.errstate(divide="ignore"):
            room = (np.log(masses / total) + depth) / rates[served]
        lengths = np.clip(np.floor(room) + 1, 0, segments[:, LENGTH]).astype(np.int64)
        ends = np.cumsum(lengths)
        cuts = np.searchsorted(ends, np.arange(_STATES_PER_BATCH, ends[-1], _STATES_PER_BATCH))
        for batch in np.split(np.arange(len(lengths)), cuts):
            owner = np.repeat(batch, lengths[batch])
            if len(owner) == 0:
                continue
            starts = (ends - lengths)[owner]
            steps = np.arange(len(owner)) - (starts - starts[0])
            rows = np.minimum(firsts[served[owner]] + steps, lasts[served[owner]])
            ages = [segments[owner, plan.axis(agent)] + steps for agent in (0, 1)]
            yield ages, masses[owner] / total * links.table[rows, POWER]
