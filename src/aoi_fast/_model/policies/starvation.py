"""Find the agents that a decision table starves.

Ages past the edge count as the edge, so the table's cells form a finite chain. An agent starves
if that chain can reach, from (1, …, 1), a cell from which the agent is never served again.
"""

from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.slot import NOBODY, step_all


def starved_agents(table: Array, can_fail: Array) -> tuple[int, ...]:
    """Return the starved agents."""
    return tuple(starving_states(table, can_fail))


def starving_states(table: Array, can_fail: Array) -> dict[int, tuple[int, ...]]:
    """Return, for each starved agent, the ages of a cell in which it starves."""
    cells = np.arange(table.size).reshape(table.shape)
    visited = None
    starved = {}
    for agent in range(table.ndim):
        # An agent that is not served ends up at its edge, so that face is all there is to search.
        face = cells.take(-1, agent).ravel()
        served = table.flat[face] == agent
        sources, targets = _moves(table, can_fail, face[~served])
        places = np.searchsorted(face, targets), np.searchsorted(face, sources)
        trapped = face[~_reached(len(face), *places, np.flatnonzero(served))]
        if len(trapped):
            if visited is None:
                moves = _moves(table, can_fail, cells.ravel())
                visited = _reached(table.size, *moves, np.zeros(1, np.int64))
            if visited[trapped].any():
                cell = np.unravel_index(trapped[visited[trapped].argmax()], table.shape)
                starved[agent] = tuple(int(index) + 1 for index in cell)
    return starved


def _moves(table: Array, can_fail: Array, cells: Array) -> tuple[Array, Array]:
    """Return the sources and targets of the moves out of `cells`."""
    served = table.flat[cells]
    states = np.column_stack(np.unravel_index(cells, table.shape)) + 1
    failed, succeeded = (
        np.ravel_multi_index(tuple(step_all(states, winners).T - 1), table.shape, mode="clip")
        for winners in (NOBODY, served)
    )
    fails = can_fail[served]
    return np.concatenate([cells, cells[fails]]), np.concatenate([succeeded, failed[fails]])


def _reached(size: int, sources: Array, targets: Array, starts: Array) -> Array:
    from scipy.sparse import csgraph, csr_array

    # One extra node leads to all the starts.
    edges = np.append(sources, np.full(len(starts), size)), np.append(targets, starts)
    graph: Any = csr_array((np.ones(len(edges[0])), edges), shape=(size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:size]
