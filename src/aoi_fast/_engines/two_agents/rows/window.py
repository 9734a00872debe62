"""Arrays of probabilities from a measure: marginals, the joint distribution, and lists of states.

Index 0 of an array is age 1.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from aoi_fast._base.jit import Array, Number, compiled, deferred, kernel
from aoi_fast._base.progress import report
from aoi_fast._base.threads import core_count, side_by_side
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._numerics.arithmetic import FASTEST_RATE, SMALLEST_NORMAL, natural_log
from aoi_fast._numerics.wide import logs_of

from .attenuation import POWER
from .marginal import Marginal
from .measure import Measure
from .segments import AGENT, LENGTH

_CELLS_PER_CALL = 1 << 24  # a call returns within a fraction of a second, for Ctrl-C
_THREADED_CELLS, _THREADED_LINES = 1 << 22, 16
_FIRST_SHARE = 0.55  # of the lines, as the second thread also has to pass over them
_STATES_PER_BATCH = 1 << 18  # the arrays that a user's function gets take a few megabytes


def marginal_parts(measure: Measure, agent: int, size: int, scale: Number) -> list[Array]:
    """Return an agent's masses times `scale`, where X is served and where Y is.

    They end at the age `size`, or earlier at the oldest age of the plan.
    """
    plan = measure.plan
    reach = min(size, plan.rows + plan.columns)
    parts = [Marginal(measure.setup, served, plan.axes.axis(agent), reach) for served in (X, Y)]
    for chunk in measure.chunks():
        for part in parts:
            part.add(chunk)
    return [part.result(scale) for part in parts]


def marginal(measure: Measure, agent: int, size: int) -> Array:
    """Return one agent's distribution on the ages 1 … size."""
    out = np.zeros(size)
    for part in marginal_parts(measure, agent, size, 1 / measure.mass):
        out[: len(part)] += part
    out[out < SMALLEST_NORMAL] = 0  # a subnormal float has lost digits
    return out


def log_marginal(measure: Measure, agent: int, size: int) -> Array:
    """Return the logarithms of `marginal`, from floats or from wide numbers."""
    out = np.full(size, -math.inf)
    for part in marginal_parts(measure, agent, size, measure.setup.arithmetic.one):
        out[: len(part)] = np.logaddexp(out[: len(part)], logs_of(part))
    return out - natural_log(measure.mass)


def roots(measure: Measure, agent: int, size: int) -> Array:
    """Return the probabilities that `agent` has the ages 1 … size while the other has age 1."""
    axis = measure.plan.axes.axis(agent)
    out = np.zeros(size)
    for spans, masses in measure.chunks():  # each root begins a segment
        chosen = (spans[:, 1 - axis] == 1) & (spans[:, axis] <= size)
        out[spans[chosen, axis] - 1] = masses[chosen] / measure.mass
    out[out < SMALLEST_NORMAL] = 0
    return out


def joint(measure: Measure, lines: int, width: int) -> Array:
    """Return the joint distribution, [first agent's age − 1, second agent's age − 1].

    This is the diagonal fill of equation (6): a state that is no root has the probability of the
    state before it on its diagonal, times the failure probability of the agent served there.
    """
    plan, job = measure.plan, measure.setup.job
    first_roots = roots(measure, 0, lines)
    thresholds = job.rule.thresholds(1, lines - 1, width)
    failures = plan.axes.reordered(measure.setup.failure)
    grid = np.empty((lines, width))
    grid[0] = roots(measure, 1, width)

    def fill(target: Array, first: int, last: int) -> None:
        step = _CELLS_PER_CALL // width + 1
        for start in range(first, last, step):
            stop = min(start + step, last)
            compiled(_fill_diagonals)(target, first_roots, thresholds, failures, start, stop)
            report("diagonal fill", (start - first) / (last - first))

    def fill_from(middle: int) -> None:
        two_lines = grid[[0, 0]]  # they stay in the cache, so getting there is quick
        fill(two_lines, 1, middle + 1)
        grid[middle] = two_lines[middle % 2]
        fill(grid, middle + 1, lines)

    if grid.size < _THREADED_CELLS or lines < _THREADED_LINES or core_count() == 1:
        fill(grid, 1, lines)
    else:  # most of the time goes into mapping fresh memory, which two threads do twice as fast
        middle = int(_FIRST_SHARE * lines)
        side_by_side(partial(fill, grid, 1, middle), partial(fill_from, middle))

    if job.truncation is not None:  # clear the states that the truncated distribution lacks
        by_row = grid.T if plan.axes.slow == 1 else grid
        by_row[plan.rows :] = 0
        for row in range(plan.lump_rows + 1, min(plan.rows, len(by_row)) + 1):
            by_row[row - 1, row + plan.crossing :] = 0
    return grid


@deferred(lambda grid, roots, *_: len(roots) * (0.4 * grid.shape[1] + 3))
@kernel
def _fill_diagonals(
    grid: Array,
    first_roots: Array,
    thresholds: Array,
    failures: tuple[float, float],
    start: int,
    stop: int,
) -> None:
    """Fill `grid[start:stop]`, each line from the line before it. A short `grid` is a ring.

    On line i the second agent is served from the age `thresholds[i]` on, which splits the line
    into two stretches that vectorise.
    """
    width = grid.shape[1]
    for line in range(start, stop):
        turn = min(thresholds[line - 1], width)
        source, target = grid[(line - 1) % len(grid)], grid[line % len(grid)]
        target[0] = first_roots[line]
        _decay(source[: turn - 1], target[1:turn], failures[0])
        _decay(source[turn - 1 : width - 1], target[turn:], failures[1])


@kernel
def _decay(source: Array, target: Array, failure: float) -> None:
    """Set target = source·failure, but 0 for a subnormal, which is slow and never reaches 0."""
    floor = SMALLEST_NORMAL / max(failure, SMALLEST_NORMAL)
    for index in range(len(target)):
        value = source[index]
        target[index] = (value if value >= floor else 0.0) * failure


def states(measure: Measure, depth: float) -> Iterator[tuple[list[Array], Array]]:
    """Yield, in batches, all states with a probability of exp(−depth) or more.

    A batch is each agent's ages [state], and the probabilities [state].
    """
    axes = measure.plan.axes
    table, split = measure.setup.tables
    rates = np.minimum(axes.rates, FASTEST_RATE)
    first_lines = np.array([0, split])  # [axis]: the ends of its table
    last_lines = np.array([split, len(table)]) - 1
    for spans, masses in measure.chunks():
        # [segment]: its first probability, and how many of its states are likely enough
        firsts = masses / measure.mass
        served = spans[:, AGENT]
        with np.errstate(divide="ignore"):
            failures = (np.log(firsts) + depth) / rates[served]
        lengths = np.clip(np.floor(failures) + 1, 0, spans[:, LENGTH]).astype(np.int64)
        ends = np.cumsum(lengths)
        cuts = np.searchsorted(ends, np.arange(_STATES_PER_BATCH, ends[-1], _STATES_PER_BATCH))
        for batch in np.split(np.arange(len(lengths)), cuts):
            # [state]: its segment, and its steps from that segment's first state
            owner = np.repeat(batch, lengths[batch])
            if len(owner) == 0:
                continue
            starts = (ends - lengths)[owner]
            steps = np.arange(len(owner)) - (starts - starts[0])
            lines = np.minimum(first_lines[served[owner]] + steps, last_lines[served[owner]])
            ages = [spans[owner, axes.axis(agent)] + steps for agent in (0, 1)]
            yield ages, firsts[owner] * table[lines, POWER]
