"""An agent's own moves as *runs*: neighbours that lead to neighbours, with the same chances."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array

from .axis import Axis


class Cuts(NamedTuple):
    """Where the blocks of an axis begin, and where the last one ends. No move crosses a cut."""

    states: Array  # [block + 1]
    posts: Array  # [block + 1]


class MoveRuns(NamedTuple):
    """The runs of one axis. All places are in cells, from the beginning of a block."""

    sizes: Array  # [block]: of its states
    run_counts: Array  # [block]
    spans: Array  # [run, 2]: its first cell and its length
    term_counts: Array  # [run]: 0 if it is outside
    offsets: Array  # [term]: where the move leads
    chances: Array  # [term]


def whole(axis: Axis) -> Cuts:
    return Cuts(np.array([0, axis.states.size]), np.array([0, len(axis.start)]))


def runs_of_moves(axis: Axis, cuts: Cuts, stride: int, *, is_in_place: bool) -> MoveRuns:
    """Each state has `stride` cells. In place, the moves that keep their number are left out."""
    targets, chances, outside = axis.targets, axis.chances, axis.outside
    is_next = (targets[1:] == targets[:-1] + 1) | (chances[1:] == 0)
    goes_on = (is_next & (chances[1:] == chances[:-1])).all(axis=1)
    is_cut = np.ones(len(outside) + 1, bool)  # [post-decision state + 1]: just before it
    is_cut[1:-1] = (outside[1:] != outside[:-1]) | ~(outside[1:] | goes_on)
    is_cut[cuts.posts] = True
    if is_in_place:
        is_cut[: axis.states.size] = False
        is_cut[axis.states.size] = True
    edges = np.flatnonzero(is_cut)
    firsts = edges[:-1]
    blocks = cuts.posts.searchsorted(firsts, "right") - 1  # [run]
    run, move = np.nonzero((chances[firsts] > 0) & ~outside[firsts, None])
    return MoveRuns(
        sizes=(cuts.states[1:] - cuts.states[:-1]) * stride,
        run_counts=np.bincount(blocks, minlength=len(cuts.posts) - 1),
        spans=np.array([firsts - cuts.posts[blocks], edges[1:] - firsts]).T.copy() * stride,
        term_counts=np.bincount(run, minlength=len(firsts)),
        offsets=(targets[firsts[run], move] - cuts.states[blocks[run]]) * stride,
        chances=chances[firsts[run], move],
    )
