"""The chain on the explored states, and its stationary distribution."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._engines.orbits import (
    LEAST_LOSS,
    Cycle,
    Settled,
    find_orbits,
    order_families,
    settle,
)
from aoi_fast._engines.protocol import Job
from aoi_fast._model.slot import Links, links_of

from .explorer import FAILED, REROUTED, SERVED, WON, Explorer

_HISTORY = 4
_SPREAD_CYCLES = 3
_APPROACH_CYCLES = 40  # after which the start has chosen among schedules that never meet
_SEED = 1e-6  # of a schedule's mass, so that the guess has some in each
_FADED = 1e-230  # far below the rate of the restarts that weigh the closed classes
MAX_SCHEDULES = 800
_GROUPS, _COSTED_SLOTS = 30, 500
STATES_PER_SECOND = 5e5


class Edges(NamedTuple):
    """Each state's moves, as in the explorer, and its schedule."""

    moves: Array
    labels: Array
    links: Links


class SparseChain:
    """The states in the order of the slow agent's age, so that one pass covers its whole cycle."""

    def __init__(self, job: Job, explorer: Explorer, slow: int) -> None:
        self.job, self.order = job, np.argsort(explorer.ages[:, slow], kind="stable")
        places = np.empty(len(self.order), np.int32)
        places[self.order] = np.arange(len(places))
        self.ages, moves = explorer.ages[self.order], explorer.moves[self.order]
        moves[:, [WON, FAILED]] = places[moves[:, [WON, FAILED]]]
        labels, self.anchors = find_orbits(moves[:, WON].copy())
        self.is_grouped = len(self.anchors) > MAX_SCHEDULES
        self.all_anchors = self.anchors
        if self.is_grouped:
            groups = self._groups(moves[:, WON])
            labels, self.anchors = (
                groups[labels],
                self.anchors[np.unique(groups, return_index=True)[1]],
            )
        self.edges = Edges(moves, labels, links_of(job.network))

    def _groups(self, successors: Array) -> Array:
        """Number schedules that are too many to follow alike if they have about the same cost."""
        costs, sums, states = (
            self.ages @ np.array(self.job.network.weights, float),
            0.0,
            self.anchors,
        )
        for _ in range(_COSTED_SLOTS):
            sums, states = sums + costs[states], successors[states]
        bins = np.digitize(sums, np.linspace(np.min(sums), np.max(sums), _GROUPS))
        families = order_families(self.job, self.ages[self.anchors])
        return np.unique(families * (_GROUPS + 1) + bins, return_inverse=True)[1].astype(np.int32)

    def round_robins(self) -> Array:
        """Say which schedules serve each agent once in a period."""
        states = self.anchors
        for _ in range(self.job.network.size):
            states = self.edges.moves[states, WON]
        return states == self.anchors

    def visits(self, masses: Array) -> tuple[Array, Cycle]:
        """Return the visits to each state in a pass, from the masses that wait for it."""
        count = len(self.anchors)
        cycle = Cycle(masses.copy(), np.zeros((count, count)), np.zeros(count), np.zeros(count))
        visits = np.empty(len(masses))
        compiled(_push)(self.edges, cycle, visits)
        return visits, cycle

    def approach(self) -> tuple[Array, Array]:
        """Follow the start for a while; return each state's most visits, and the masses then."""
        most, masses = np.zeros((2, len(self.ages)))
        masses[0] = 1
        for _ in range(_APPROACH_CYCLES):
            visits, cycle = self.visits(masses)
            most, masses = np.maximum(most, visits), cycle.masses
        return most, masses

    def _left_for_good(self) -> Array:
        """Say which states lie in no closed class."""
        from scipy.sparse import csgraph, csr_array

        targets, size = self.edges.moves[:, [WON, FAILED]], len(self.ages)
        graph = csr_array(
            (np.ones(2 * size), (np.arange(2 * size) // 2, targets.ravel())), (size, size)
        )
        classes = csgraph.connected_components(graph, connection="strong")[1]
        return np.isin(classes, classes[(classes[targets] != classes[:, None]).any(axis=1)])

    def is_closed(self) -> bool:
        """Say whether all moves are known, but for those of states that are left for good."""
        return not self.edges.moves[~self._left_for_good(), REROUTED].any()

    def approach_loss(self) -> float:
        """Estimate from above the mass that takes an unknown move on its way from the start."""
        moves, _, links = self.edges
        flows = self.approach()[0] * links.failure[moves[:, SERVED]]
        return _APPROACH_CYCLES * float(flows @ moves[:, REROUTED])

    def settle(self, guess: Array, accuracy: float) -> tuple[Settled, Array]:
        """Return the stationary masses, from a guess at the visits, and the schedules' families."""
        labels, count = self.edges.labels, len(self.anchors)
        families = order_families(self.job, self.ages[self.anchors])
        # What waits for a pass is the flow along the moves that lead back.
        masses = np.zeros(len(labels))
        guess[self.anchors] += _SEED * (np.bincount(labels, guess) + _SEED**8)
        compiled(_flow_back)(self.edges, guess, masses)
        masses[self.anchors] += _SEED * np.bincount(labels, guess)
        if count > 1:  # what is left of a guess on such states would link classes that never meet
            masses[self._left_for_good()] *= _FADED
        shares = np.bincount(labels, self.approach()[1]) if count > 1 else np.ones(1)
        found = settle(lambda m: self.visits(m)[1], masses, labels, shares, accuracy, _HISTORY)
        return found, families

    def value_spread(self, costs: Array) -> float:
        """Estimate how far the relative values h differ within a schedule, for costs of mean 0."""
        values = np.zeros(len(costs))
        for _ in range(_SPREAD_CYCLES):
            compiled(_pull)(self.edges, costs, values)
        return float(np.ptp(values))


@kernel
def _push(edges: Edges, cycle: Cycle, visits: Array) -> None:
    """Let each state in turn pass on the mass that waits at it; none is gained or lost."""
    moves, labels, (success, failure) = edges
    waiting = cycle.masses
    for state in range(len(visits)):
        mass, served, own = waiting[state], moves[state, SERVED], labels[state]
        visits[state], waiting[state] = mass, 0.0
        failed, flow = moves[state, FAILED], mass * failure[served]
        waiting[moves[state, WON]] += mass * success[served]
        waiting[failed] += flow
        cycle.flows[own, labels[failed]] += flow
        cycle.losses[own] += max(flow, LEAST_LOSS) * moves[state, REROUTED]
        cycle.times[own] += mass


@kernel
def _flow_back(edges: Edges, visits: Array, waiting: Array) -> None:
    for state in range(len(visits)):
        for move in (WON, FAILED):
            target, chances = edges.moves[state, move], edges.links[move]
            if target <= state:
                waiting[target] += visits[state] * chances[edges.moves[state, SERVED]]


@kernel
def _pull(edges: Edges, costs: Array, values: Array) -> None:
    moves, _, (success, failure) = edges
    for state in range(len(values) - 1, -1, -1):
        won, failed = values[moves[state, WON]], values[moves[state, FAILED]]
        served = moves[state, SERVED]
        values[state] = costs[state] + success[served] * won + failure[served] * failed
