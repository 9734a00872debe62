"""The product of the agents' axes, and where a pass keeps its vectors.

The first axis is the slow agent's. A *sheet* has a cell for each combination of the other agents'
post-decision states, and a *line* has the states of the last axis for one state of each other one.
A pass goes through the slow agent's ages, and holds a sheet for each of these:

- each of the slow agent's renewal states, once for what is read and once for what is written;
- each of its other post-decision states at the age in hand, and at the age before.

All lie in one array of *cells*. A state's value is found from the sheets, a line at a time. The
agents' own moves are independent, so their expectation is then taken one axis after another, from
the last to the first. That is done as soon as a *block*, with all states of one axis and the
post-decision states of the later ones, is complete, while it is still in the cache.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.progress import report
from aoi_fast._model.chain import Caps, LocalChain
from aoi_fast._model.policies.decider import NOBODY

from .axis import Axis, Clock, Edge, run_ends, tabulate

SLOW = 0  # the slow agent's axis
IN_PLACE = -1  # in place of a block's own cells, where an agent's move changes no number
_STATES_PER_CALL = 1 << 24


class Terms(NamedTuple):
    """The terms of a sum Σ chance·cells[offset + x]."""

    offsets: Array
    chances: Array


class Lines(NamedTuple):
    """The states of a sheet, and the cells to which their outcomes lead."""

    states: Array  # [line, axis], but for the first and the last axis
    changed: Array  # [line + 1]: the first axis whose state differs from that of the line before
    after: Array  # [axis, state, outcome]: what the post-decision state adds to the cell
    odds: Array  # [axis, state, outcome]
    # A *segment* of a line has the same odds all along. Each outcome leads to one cell or, if it
    # `advances`, from neighbours to neighbours.
    segment_ends: Array  # [segment]
    advances: Array  # [state of the last axis, outcome]


class Blocks(NamedTuple):
    """The agents' own moves, on all axes but the slow one, as runs of post-decision states."""

    strides: Array  # [axis]: the cells of one state in a block
    sizes: Array  # [axis]: the cells of a block
    homes: Array  # [axis]: its first cell, or IN_PLACE
    first_runs: Array  # [axis + 1]
    spans: Array  # [run, 2]: its first cell and its length, in the block of the axis before
    first_terms: Array  # [run + 1]: a run outside has no terms
    terms: Terms  # within the block


class Sheets(NamedTuple):
    """The slow agent's part. A *stage* is one of its ages; 0 and the last have renewal states."""

    first_states: Array  # [stage + 1]
    first_sheets: Array  # [stage + 1]
    starts: Array  # [sheet]: its first cell
    is_outside: Array  # [sheet]
    outside_cells: Array  # [cell of a sheet]
    homes: Array  # [state]: the sheet that takes its values, after the other agents' moves
    shared_home: int  # that of all states with terms
    first_terms: Array  # [state + 1]: the sheets that lead to it; none if its home is the only one
    terms: Terms
    opens: Array  # [term]: whether a backward pass has not yet written to that sheet


def slowest(caps: Sequence[Caps]) -> int:
    return max(range(len(caps)), key=lambda agent: caps[agent].age)


def padded(arrays: Sequence[Array], dtype: Any) -> Array:
    """Stack arrays of different lengths, with zeros after each."""
    out = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), dtype)
    for target, array in zip(out, arrays, strict=True):
        target[: len(array)] = array
    return out


def outer(operation: np.ufunc, parts: Sequence[Array]) -> Array:
    """Combine one array for each axis into a flat one for all their combinations."""
    return reduce(operation.outer, parts).ravel()


class Grid:
    """The agents' chains within caps, as kernels read them.

    Attributes
    ----------
    agents : list [axis]
        Its agent, or NOBODY for a clock.
    shape : tuple [axis]
        Its number of states.
    renewal : array
        The slow agent's post-decision states that begin a cycle.
    sheet_posts : array [sheet]
        Each sheet's post-decision state of the slow agent.
    sheet, size, spare : int
        The cells of a sheet and of a vector over the renewal states, and the first of a spare line
        at the end.
    """

    def __init__(
        self, chains: Sequence[LocalChain], caps: list[Caps], period: int, edge: Edge = Edge.LEAVES
    ) -> None:
        """`period` is that of a fixed schedule, or else 1. Only the slow agent may restart."""
        slow = slowest(caps)
        others_edge = Edge.STOPS if edge is Edge.RESTARTS else edge
        axes = {
            agent: tabulate(chain, caps[agent], others_edge)
            for agent, chain in enumerate(chains)
            if agent != slow
        }
        order = sorted(axes, key=lambda agent: axes[agent].states.size)  # for long lines
        if period > 1 or not order:  # a line needs an axis of its own
            axes[NOBODY] = tabulate(Clock(period), Caps(1, period), Edge.LEAVES)
            order.insert(0, NOBODY)
        axes[slow] = tabulate(chains[slow], caps[slow], edge, by_age=True)
        self.agents = [slow, *order]
        self.axes = [axes[agent] for agent in self.agents]
        self.shape = tuple(axis.states.size for axis in self.axes)
        self.oldest = caps[slow].age

        posts = [len(axis.start) for axis in self.axes]
        self._strides = [math.prod(posts[axis + 1 :]) for axis in range(len(posts))]
        self.sheet = self._strides[SLOW]
        self.spare = 0  # grows as the cells are handed out
        self.sheets, slow_after = self._lay_out_sheets(edge)
        self.size = len(self.renewal) * self.sheet
        self.blocks = self._lay_out_blocks()
        self.lines = self._describe_lines(slow_after)

    def _take_cells(self, count: int) -> int:
        self.spare += count
        return self.spare - count

    def _lay_out_sheets(self, edge: Edge) -> tuple[Sheets, Array]:
        """Also return the first cell of the sheet for each [state, outcome] of the slow agent."""
        axis = self.axes[SLOW]
        ages = axis.states.states().age
        # A step stays within the cycle if it surely leads to the next age.
        happens = axis.chances > 0
        latest = np.where(happens, axis.next_ages, 0).max(axis=1)
        is_sure = ((axis.next_ages == latest[:, None]) | ~happens).all(axis=1)
        post_ages = np.where(is_sure, latest - 1, -1)
        stays = post_ages[axis.after] == ages[:, None]  # [state, outcome]
        if edge is Edge.STOPS:  # cycles of one slot at the cap would not mix well with long ones
            stays[:] = False
        self.renewal = np.unique(np.append(axis.after[~stays], np.flatnonzero(axis.start)))
        self.renews_by_outcome = (~stays & (axis.odds > 0)).any(axis=0)
        passed = np.unique(axis.after[stays])
        passed = passed[np.argsort(post_ages[passed], kind="stable")]

        # The sheets, by stage: those that a backward pass writes, holds, and reads.
        count = len(self.renewal)
        self.sheet_posts = np.concatenate([self.renewal, passed, self.renewal])
        stages = np.concatenate([[0] * count, post_ages[passed], [self.oldest + 1] * count])
        all_stages = np.arange(self.oldest + 3)
        first_sheets = stages.searchsorted(all_stages)
        places = np.arange(len(stages)) - first_sheets[stages]  # within the stage
        held = int(places[count:-count].max(initial=-1)) + 1
        places[count:-count] += 2 * count + stages[count:-count] % 2 * held
        places[-count:] += count
        starts = self._take_cells((2 * count + 2 * held) * self.sheet) + places * self.sheet
        read = np.zeros((2, len(axis.start)), np.int64)  # [whether it stays, post-decision state]
        read[0, self.renewal] = starts[-count:]
        read[1, passed] = starts[count:-count]

        # The moves into each state, from the sheets that are written
        written = self.sheet_posts[:-count]
        sheet, move = np.nonzero(happens[written] & ~axis.outside[written, None])
        states = axis.targets[written[sheet], move]
        is_only = (np.bincount(states)[states] == 1) & (np.bincount(sheet)[sheet] == 1)
        shared_home = self._take_cells(self.sheet if is_only.sum() < len(ages) else 0)
        homes = np.full(len(ages), shared_home)
        homes[states[is_only]] = starts[sheet[is_only]]
        kept = np.flatnonzero(~is_only)
        kept = kept[np.argsort(states[kept], kind="stable")]
        sheet, move, states = sheet[kept], move[kept], states[kept]
        opens = np.zeros(len(kept), bool)  # a backward pass takes these terms from the last on
        opens[len(kept) - 1 - np.unique(sheet[::-1], return_index=True)[1]] = True

        sheets = Sheets(
            first_states=ages.searchsorted(all_stages),
            first_sheets=first_sheets,
            starts=starts,
            is_outside=axis.outside[self.sheet_posts],
            outside_cells=outer(np.logical_or, [own.outside for own in self.axes[1:]]),
            homes=homes,
            shared_home=shared_home,
            first_terms=states.searchsorted(np.arange(len(ages) + 1)),
            terms=Terms(starts[sheet], axis.chances[written[sheet], move]),
            opens=opens,
        )
        return sheets, read[stays.astype(int), axis.after]

    def _lay_out_blocks(self) -> Blocks:
        sizes = [count * stride for count, stride in zip(self.shape, self._strides, strict=True)]
        homes, first_runs, spans, first_terms = [IN_PLACE], [0, 0], [], [0]
        offsets, chances = [], []
        for axis, stride, size in zip(self.axes[1:], self._strides[1:], sizes[1:], strict=True):
            is_in_place = axis.is_in_place
            homes.append(IN_PLACE if is_in_place else self._take_cells(size))
            for first, end in _runs_of_moves(axis, is_in_place):
                spans.append((first * stride, (end - first) * stride))
                if not axis.outside[first]:
                    moves = zip(axis.targets[first].tolist(), axis.chances[first], strict=True)
                    for target, chance in moves:
                        if chance > 0:
                            offsets.append(target * stride)
                            chances.append(chance)
                first_terms.append(len(offsets))
            first_runs.append(len(spans))
        return Blocks(
            np.array(self._strides),
            np.array(sizes),
            np.array(homes),
            np.array(first_runs),
            np.array(spans, np.int64).reshape(-1, 2),
            np.array(first_terms),
            Terms(np.array(offsets, np.int64), np.array(chances, float)),
        )

    def _describe_lines(self, slow_after: Array) -> Lines:
        between = [1, *self.shape[1:-1]]
        states = np.indices(between, np.int32).reshape(len(between), -1).T.copy()
        changed = np.zeros(len(states) + 1, np.int8)
        changed[1:-1] = (states[1:] != states[:-1]).argmax(axis=1)
        others = zip(self.axes[1:], self._strides[1:], strict=True)
        after = [slow_after, *(axis.after * stride for axis, stride in others)]
        last = self.axes[-1]
        steps = last.after[1:] - last.after[:-1]
        is_joinable = ((steps >> 1 == 0) & (last.odds[1:] == last.odds[:-1])).all(axis=1)
        advances = np.ones(last.after.shape, bool)
        advances[:-1] = steps != 0
        odds = padded([axis.odds for axis in self.axes], float)
        segment_ends = run_ends(steps, is_joinable)
        return Lines(states, changed, padded(after, np.int64), odds, segment_ends, advances)

    def by_agent(self, by_axis: Sequence[Any]) -> list[Any]:
        return [by_axis[self.agents.index(agent)] for agent in range(max(self.agents) + 1)]

    def on_renewal_states(self, operation: np.ufunc, parts: Sequence[Array]) -> Array:
        """Combine one array over each axis's post-decision states into a vector."""
        return outer(operation, [parts[SLOW][self.renewal], *parts[1:]])

    @cached_property
    def roundings_of_moves(self) -> int:
        """Each axis rounds a value in a chance, in a product, and in the sum over the moves."""
        return sum(axis.chances.shape[1] + 1 for axis in self.axes)

    def stage_ranges(self, task: str, *, backward: bool = False) -> Iterator[tuple[int, int]]:
        """Cut the stages into ranges that a kernel finishes soon."""
        count = self.oldest + 2
        step = _STATES_PER_CALL * count // math.prod(self.shape) + 1
        starts = range(0, count, step)
        for done, start in enumerate(reversed(starts) if backward else starts):
            if done:
                report(task, done / len(starts))
            yield start, min(start + step, count)


def _runs_of_moves(axis: Axis, is_in_place: bool) -> Iterator[tuple[int, int]]:
    """Yield the ranges of post-decision states that have the same chances, to neighbouring states.

    A range is inside or outside as a whole. For an axis in place, only the outside needs work.
    """
    if is_in_place:
        if len(axis.start) > axis.states.size:
            yield axis.states.size, len(axis.start)
        return
    steps = axis.targets[1:] - axis.targets[:-1]
    goes_on = ((steps == 1) | (axis.chances[1:] == 0)) & (axis.chances[1:] == axis.chances[:-1])
    is_joinable = (axis.outside[1:] == axis.outside[:-1]) & (axis.outside[1:] | goes_on.all(axis=1))
    ends = [*(np.flatnonzero(~is_joinable) + 1).tolist(), len(axis.start)]
    yield from zip([0, *ends], ends, strict=False)
