"""Arrays of probabilities from a float64 measure: marginals, windows and lists of states."""

import math
from collections.abc import Iterator

import numpy as np

from aoi_fast._base.jit import Array, Number, compiled
from aoi_fast._base.progress import report
from aoi_fast._model.slot import links_of
from aoi_fast._numerics.arithmetic import FASTEST_RATE, SMALLEST_NORMAL, natural_log

from .attenuation import POWER, X, Y
from .fill import fill_diagonals
from .marginal import Marginal
from .measure import Measure
from .segments import AGENT, LENGTH

_CELLS_PER_CALL = 1 << 24
_STATES_PER_BATCH = 1 << 18


def marginal_parts(measure: Measure, agent: int, size: int, scale: Number) -> list[Array]:
    """Return an agent's masses times `scale`, where X is served and where Y is."""
    plan = measure.plan
    reach = min(size, plan.rows + plan.columns)
    parts = [Marginal(measure.setup, served, plan.axis(agent), reach) for served in (X, Y)]
    for chunk in measure.chunks():
        for part in parts:
            part.add(chunk)
    return [part.result(scale) for part in parts]


def marginal(measure: Measure, agent: int, size: int) -> Array:
    """Return one agent's distribution on the ages 1 … size."""
    out = np.zeros(size)
    for part in marginal_parts(measure, agent, size, 1 / measure.mass):
        out[: len(part)] += part
    out[out < SMALLEST_NORMAL] = 0
    return out


def log_marginal(measure: Measure, agent: int, size: int) -> Array:
    """Return the logarithms of `marginal`, from floats or from wide numbers."""
    out = np.full(size, -math.inf)
    for part in marginal_parts(measure, agent, size, measure.setup.arithmetic.one):
        with np.errstate(divide="ignore"):
            logs = np.log(part.real) + math.log(2) * part.imag
        out[: len(part)] = np.logaddexp(out[: len(part)], logs)
    return out - natural_log(measure.mass)


def roots(measure: Measure, agent: int, size: int) -> Array:
    """Return the probabilities that `agent` has the ages 1 … size while the other has age 1."""
    axis = measure.plan.axis(agent)
    out = np.zeros(size)
    for spans, masses in measure.chunks():
        chosen = (spans[:, 1 - axis] == 1) & (spans[:, axis] <= size)
        out[spans[chosen, axis] - 1] = masses[chosen] / measure.mass
    out[out < SMALLEST_NORMAL] = 0
    return out


def fill(measure: Measure, first_roots: Array, second_roots: Array) -> Array:
    """Return the joint distribution, from each agent's roots."""
    job = measure.setup.job
    lines, width = len(first_roots), len(second_roots)
    y_thresholds = job.rule.thresholds(1, lines - 1, width)
    failures = links_of(job.network).failure
    grid = np.empty((lines, width))
    grid[0] = second_roots
    step = _CELLS_PER_CALL // width + 1
    for start in range(1, lines, step):
        compiled(fill_diagonals)(
            grid, first_roots, y_thresholds, failures, start, min(start + step, lines)
        )
        report("diagonal fill", start / lines)
    return grid


def cut_to_plan(grid: Array, measure: Measure) -> None:
    """Clear the states that the truncated distribution does not have."""
    plan = measure.plan
    by_row = grid.T if plan.slow == 1 else grid
    by_row[plan.rows :] = 0
    for row in range(plan.lump_rows + 1, min(plan.rows, len(by_row)) + 1):
        by_row[row - 1, row + plan.crossing :] = 0


def states(measure: Measure, depth: float) -> Iterator[tuple[list[Array], Array]]:
    """Yield the ages and probabilities of all states with a probability of exp(-depth) or more."""
    (table, split), plan = measure.setup.tables, measure.plan
    rates = np.minimum(plan.rates, FASTEST_RATE)
    firsts, lasts = np.array([0, split]), np.array([split, len(table)]) - 1
    total = measure.mass
    for spans, masses in measure.chunks():
        served = spans[:, AGENT]
        with np.errstate(divide="ignore"):
            room = (np.log(masses / total) + depth) / rates[served]
        lengths = np.clip(np.floor(room) + 1, 0, spans[:, LENGTH]).astype(np.int64)
        ends = np.cumsum(lengths)
        cuts = np.searchsorted(ends, np.arange(_STATES_PER_BATCH, ends[-1], _STATES_PER_BATCH))
        for batch in np.split(np.arange(len(lengths)), cuts):
            owner = np.repeat(batch, lengths[batch])
            if len(owner) == 0:
                continue
            starts = (ends - lengths)[owner]
            steps = np.arange(len(owner)) - (starts - starts[0])
            rows = np.minimum(firsts[served[owner]] + steps, lasts[served[owner]])
            ages = [spans[owner, plan.axis(agent)] + steps for agent in (0, 1)]
            yield ages, masses[owner] / total * table[rows, POWER]
