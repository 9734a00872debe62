"""The long-run masses of the roots, from the first root as the start.

Gauss-Seidel passes with Anderson acceleration settle each closed class. Agents with similar links
seldom overtake each other, so mass moves slowly between the cyclic orders of service. That small
chain is solved directly, between rounds of passes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.progress import report
from aoi_fast._numerics.anderson import Anderson
from aoi_fast._numerics.arithmetic import FLOAT
from aoi_fast._numerics.elimination import stationary

from . import flow
from .graph import Graph

ORDERED_AGENTS = 7  # the cyclic orders of more agents would be too many
_MEMORY = 3
_ROUND = 8  # passes between two solves of the small chain
_MAX_PASSES = 20_000
_EXPLORED = 1e-3  # a walk that loses less than this has been followed well
_MAX_EDGE_VISITS = 2 * 10**10  # a few minutes
_NOISE = 2e-15


class Settled(NamedTuple):
    """The masses of the roots, with what is known of their structure."""

    classes: list[tuple[float, Array]]  # the chance to end in each closed class, and its masses
    groups: Array  # each root's cyclic order
    flows: Array  # between the cyclic orders
    residual: float
    trapped: float  # the mass that was led out of false classes


def settle(graph: Graph, guess: Array) -> Settled:
    """Solve the chain about as accurately as its losses justify.

    The roots are in the order of the slowest agent's age, so a pass covers its whole cycle.
    """
    agents = min(graph.walks.ages.shape[1], ORDERED_AGENTS)
    groups = np.empty(len(guess), np.int16)
    compiled(flow.cyclic_orders)(graph.walks.ages, agents, groups)
    flows = np.zeros((math.factorial(agents - 1),) * 2)
    classes, residual = [], 0.0
    likely = int(guess.argmax())
    trapped = _open_false_classes(graph, likely)
    closed = _closed_classes(graph, likely)
    for chance, members in zip(_absorption(graph, closed, groups, len(flows)), closed, strict=True):
        if chance == 0:
            continue
        masses = np.where(members, guess + 1e-300, 0.0)  # uniform, if the guess says nothing
        left, own_flows = _settle_class(graph.edges, masses, groups, len(flows), graph.walks.unsure)
        classes.append((chance, masses))
        flows += chance * own_flows
        residual += chance * left
    opened = sum(chance * float(masses[trapped].sum()) for chance, masses in classes)
    return Settled(classes, groups, flows, residual, opened)


def _open_false_classes(graph: Graph, likely: int) -> Array:
    """Lead roots that are closed in only for lack of exploring back to a `likely` root.

    A rare order of service, once rerouted along successes, would otherwise trap all the mass. If it
    is a real trap, its flow will pass the threshold at some stage, and it will be explored.
    Returns which roots were led back.
    """
    starts, targets, _ = graph.edges
    anchored = graph.walks.losses < _EXPLORED
    anchored[likely] = True
    compiled(flow.mark_leading)(starts, targets, anchored)
    targets[starts[1:][~anchored] - 1] = likely
    return ~anchored


def _closed_classes(graph: Graph, likely: int) -> list[Array]:
    """Return the members of every closed class; the search begins at a `likely` member.

    Reachability in place takes a fraction of the time and memory of a general component search.
    """
    size, links = len(graph.walks.ages), graph.edges[:2]
    classes, covered = [], np.zeros(size, bool)
    queue = np.empty(size, np.int32)
    while not covered.all():
        ahead, behind = np.zeros(size, bool), np.zeros(size, bool)
        count = compiled(flow.mark_reached)(*links, likely, ahead, queue)
        behind[likely] = True
        compiled(flow.mark_leading)(*links, behind)
        no_return = np.flatnonzero(~behind[queue[:count]])
        if len(no_return):
            likely = int(queue[no_return[-1]])
        else:
            classes.append(ahead)
            covered |= behind
            likely = int(covered.argmin())
    return classes


def _absorption(graph: Graph, classes: list[Array], groups: Array, orders: int) -> list[float]:
    """Return the chance to end in each closed class, from the start."""
    if len(classes) == 1:
        return [1.0]
    # If every closed class leads back to the start, these are the long-run flows into them.
    starts, targets, chances = graph.edges
    closed = np.any(classes, axis=0)
    edges = [starts, np.where(np.repeat(closed, np.diff(starts)), 0, targets), chances]
    reached = np.zeros(len(closed), bool)
    compiled(flow.mark_reached)(*edges[:2], 0, reached, np.empty(len(closed), np.int32))
    masses = reached.astype(float)
    _settle_class(edges, masses, groups, orders, lambda masses: 1e-13 * masses[closed].sum())
    return [float(masses[members].sum() / masses[closed].sum()) for members in classes]


def _settle_class(
    edges: list[Array], masses: Array, groups: Array, orders: int, unsure: Callable[[Array], float]
) -> tuple[float, Array]:
    """Iterate `masses` in place; return the residual and the flows between cyclic orders."""
    anderson = Anderson(len(masses), _MEMORY)
    change, imbalance, settled = math.inf, math.inf, False
    least_excess, idle_rounds = math.inf, 0
    for _ in range(min(_MAX_PASSES, _MAX_EDGE_VISITS // len(edges[1])) // _ROUND + 4):
        masses /= masses.sum()
        before = imbalance
        flows, imbalance = _balance_orders(edges, masses, groups, orders)
        goal = 0.05 * unsure(masses)
        stalled = before <= imbalance < 1e-12
        if settled and (imbalance <= max(goal, 5 * _NOISE) or stalled):
            return change + imbalance, flows
        pending = np.zeros(len(masses))
        compiled(flow.backflow)(*edges, masses, pending)
        pending /= pending.sum()
        anderson.restart()
        for passes in range(_ROUND):
            image = pending.copy()
            compiled(flow.push)(*edges, image, masses)
            step = image - pending
            change, excess = compiled(flow.measure)(step, image, 10 * _NOISE)
            settled = excess <= goal
            if settled:
                break
            if change > 20 * _NOISE and passes < _ROUND - 2:
                anderson.step(image, step)
                np.maximum(image, 0, out=image)
                pending = image / image.sum()  # or zero would pass for a fixed point
            else:  # damped, against periods; and tiny masses regain their relative accuracy
                pending = image - 0.25 * step
        # A long cycle gathers rounding noise, below which no pass gets.
        idle_rounds = 0 if excess < 0.7 * least_excess else idle_rounds + 1
        least_excess = min(least_excess, excess)
        settled = settled or (idle_rounds >= 2 and change < 1e-12)
        report("solving the chain", min(math.log(change + 1e-300) / math.log(goal + 1e-300), 1.0))
    raise LimitError("the chain mixes too slowly to settle; loosen tol or simulate")


def _balance_orders(
    edges: list[Array], masses: Array, groups: Array, orders: int
) -> tuple[Array, float]:
    """Scale each cyclic order's masses so that the flows between the orders balance."""
    sums = np.zeros((orders, orders, 2))
    compiled(flow.group_flows)(*edges, masses, groups, sums)
    flows = sums.sum(axis=2)
    totals = flows.sum(axis=1)
    present = np.flatnonzero(totals)
    with np.errstate(all="ignore"):
        shares = stationary(flows[np.ix_(present, present)] / totals[present, None], FLOAT)
    if not (shares > 0).all():  # the masses do not yet connect all orders
        return flows, 0.0
    scale = np.ones(orders)
    scale[present] = shares / totals[present]
    masses *= scale[groups]
    return flows * scale[:, None], float(np.abs(shares - totals[present]).sum())
