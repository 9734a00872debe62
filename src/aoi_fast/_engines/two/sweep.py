"""Drive the recursion kernels over the rows of a plan, in any arithmetic."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._kernels import marginal, recursion
from ..._kernels.geometric import POWER, SUMS, X, Y, extend_table, table_row
from ..._kernels.jit import Array, Number
from ..._progress import report
from ..arithmetic import Arithmetic
from ..protocol import Job
from .plan import Plan, require_space

Chunk = tuple[Array, Array]  # segments, and the probability of each one's first state


class Links:
    """The probabilities of X and Y, and their geometric sums, for one plan and arithmetic."""

    def __init__(self, job: Job, plan: Plan, arithmetic: Arithmetic, order: int) -> None:
        self.job, self.plan, self.arithmetic, self.order = job, plan, arithmetic, order
        ratios = [job.network.p[agent].as_integer_ratio() for agent in plan.on_axes((0, 1))]
        self.success = [arithmetic.ratio(top, bottom) for top, bottom in ratios]
        self.failure = [arithmetic.ratio(bottom - top, bottom) for top, bottom in ratios]
        sizes = table_sizes(job, plan, arithmetic)
        items = sum(sizes) * (order + 2) + 12 * len(plan.turns)
        require_space(job, plan.rows, items * arithmetic.item_size)
        self.split = sizes[X]
        self.table = arithmetic.zeros((sum(sizes), order + SUMS + 1))
        step = max(64 * arithmetic.chunk // (order + 2) ** 2, 1)
        for agent, first in ((X, 0), (Y, self.split)):
            end = first + sizes[agent]
            self.table[first, POWER] = arithmetic.one
            for start in range(first + 1, end, step):
                arithmetic.code(extend_table)(
                    self.table, start, min(start + step, end), self.failure[agent], arithmetic.one
                )
                if sizes[agent] > step:
                    report("geometric sums", start / len(self.table))
            if sizes[agent] <= _longest(plan)[agent]:
                self.table[end - 1, POWER] = arithmetic.zero

    def power(self, agent: int, length: int) -> Any:
        """Return the probability of `length` failures, as a scalar."""
        row = table_row(self.table, self.split, agent, length)
        return self.arithmetic.scalar(self.table[row, POWER])


def _longest(plan: Plan) -> tuple[int, int]:
    return plan.rows, min(plan.rows, len(plan.turns))


def table_sizes(job: Job, plan: Plan, arithmetic: Arithmetic) -> tuple[int, int]:
    """Return the rows of each table: up to the longest segment, or to where powers vanish."""
    # A fixed truncation is not deepened for a rare event, so then no power is too small to ask for.
    reach = math.inf if job.truncation else max(plan.depth, plan.rows * min(plan.rates))
    depth = arithmetic.negligible(reach)
    longest = _longest(plan)
    if depth == math.inf:
        return longest[X] + 1, longest[Y] + 1
    return (
        min(longest[X], int(depth / plan.rates[X]) + 1) + 1,
        min(longest[Y], int(depth / plan.rates[Y]) + 1) + 1,
    )


class Marginal:
    """The marginal, on one axis, of the states in which one agent is served."""

    def __init__(self, links: Links, agent: int, axis: int, size: int) -> None:
        self._links, self._agent, self._axis = links, agent, axis
        self._heads = links.arithmetic.zeros(size)
        self._tree = links.arithmetic.zeros(2 << max(size - 1, 0).bit_length())
        self._used = False

    def add(self, chunk: Chunk) -> None:
        links = self._links
        self._used |= links.arithmetic.code(marginal.spread)(
            *chunk, links.table, links.split, self._agent, self._axis, self._heads, self._tree
        )

    def result(self, scale: Number) -> Array:
        links = self._links
        links.arithmetic.code(marginal.collect)(
            links.table, links.split, self._agent, self._heads, self._tree, self._used, scale
        )
        return self._heads


class Sweep:
    """One pass over the rows, from given masses of the roots (x, 1).

    `classes[j]` is the mass of (j + 2, 1), and the last entry that of all later roots together.
    After `rows()` is exhausted, `landings[j]` is the mass that returns to (j + 2, 1), and
    `escaped` is the mass that left the plan's states instead.
    """

    landings: Array
    escaped: Number

    def __init__(self, links: Links, classes: Array) -> None:
        self.links, self._classes = links, classes
        self.segment_count = 0

    def rows(self) -> Iterator[Chunk]:
        """Yield the segments of all diagonals above the lump."""
        links, plan, arithmetic = self.links, self.links.plan, self.links.arithmetic
        crossing, columns = plan.crossing, len(plan.turns)
        slots = 1 << (columns + 1).bit_length()
        ring, since = arithmetic.zeros((slots, 2)), np.ones(slots, np.int64)
        ring[slots - crossing :, recursion.MASS] = self._classes[:-1][::-1]
        cursor = np.array([1, 1, -crossing, -crossing], np.int64)
        start = [links.success[X], links.failure[X], self._classes[-1]]
        carry = np.array([*start, arithmetic.zero, arithmetic.zero], arithmetic.dtype)
        landings = Marginal(links, Y, X, columns)
        room = min(2 * (plan.rows + columns + 2), arithmetic.chunk)
        while cursor[recursion.CLOSED] < plan.rows:
            segments, masses = np.empty((room, 4), np.int32), np.empty(room, arithmetic.dtype)
            count = arithmetic.code(recursion.advance)(
                *(plan.turns, plan.rows, plan.lump_rows, crossing, links.table, links.split),
                *(cursor, carry, ring, since, segments, masses),
            )
            self.segment_count += count
            chunk = segments[:count], masses[:count]
            landings.add(chunk)
            yield chunk
            report("recursion", (int(cursor[recursion.ROW]) - 1) / plan.rows)
        self.landings = landings.result(links.success[Y])
        self.escaped = carry[recursion.ESCAPED]

    def lump(self) -> Iterator[Chunk]:
        """Yield the segments of the lump, which start from the landings."""
        plan, arithmetic = self.links.plan, self.links.arithmetic
        for first in range(plan.crossing, len(self.landings), arithmetic.chunk):
            count = min(arithmetic.chunk, len(self.landings) - first)
            chunk = np.empty((count, 4), np.int32), np.empty(count, arithmetic.dtype)
            arithmetic.code(recursion.lump_segments)(self.landings, first, plan.lump_rows, *chunk)
            yield chunk
