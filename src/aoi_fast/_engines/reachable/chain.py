"""The chain on the explored states: its stationary masses, and the error from its lost failures.

Let π' and g' be the stationary distribution and the mean cost of this chain, whose matrix P'
differs from the true P only in the lost failures. The true mean cost g and relative values h obey
Poisson's equation g + h = c + Ph. Multiplying it by π' = π'P' leaves

    g − g' = π'(P − P')h = Σ flow · (h(after the failure) − h(where it is rerouted to)),

with the sum over the lost failures. `loss_error` estimates these differences within one periodic
orbit. Between orbits they can be huge, and `Settled.extremes` allows for that instead.
"""

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._engines.orbits import LEAST_LOSS, Cycle, Settled, find_orbits, settle
from aoi_fast._engines.protocol import Job
from aoi_fast._model.chain import Odds
from aoi_fast._model.slot import links_of
from aoi_fast._numerics.arithmetic import ROUNDING

from .explorer import Explorer, Moves
from .mixture import Listed, Parts

_HISTORY = 4  # of Anderson acceleration; each step takes two numbers for each state
_VALUE_PASSES = 3  # each serves every agent, so two states of an orbit then differ little
_APPROACH_PASSES = 40  # after which the start has chosen among orbits that never meet
_SEED = 1e-6  # of the mass, so that the first guess has some in each orbit
_FADED = 1e-230  # far below the rate of the restarts by which `settle` weighs closed classes
_TRANSIENT = -1  # in place of a closed class


class Chain:
    """The states in the order of the slow agent's age, so that one pass covers its whole cycle.

    Attributes
    ----------
    order : array [state]
        Each state's number in the explorer. The first is still (1, …, 1).
    orbits : array [state]
        The periodic orbit to which successes take it.
    anchors : array [orbit]
        A state on each orbit.
    """

    def __init__(self, job: Job, explorer: Explorer, slow: int) -> None:
        self.order = np.argsort(explorer.ages[:, slow], kind="stable")
        numbers = np.empty(len(self.order), np.int32)
        numbers[self.order] = np.arange(len(numbers))
        served, won, failed, is_lost = (column[self.order] for column in explorer.moves)
        self.ages = explorer.ages[self.order]
        self._moves = Moves(served, numbers[won], numbers[failed], is_lost)
        self._links = links_of(job.network)
        self.orbits, self.anchors = find_orbits(self._moves.won)

    def one_pass(self, waiting: Array) -> tuple[Array, Cycle]:
        """Return the visits to each state in a pass, from the masses that wait for it."""
        count = len(self.anchors)
        cycle = Cycle(waiting.copy(), np.zeros((count, count)), np.zeros(count), np.zeros(count))
        visits = np.empty(len(waiting))
        compiled(_push)(self._moves, self._links, self.orbits, cycle, visits)
        return visits, cycle

    def approach(self) -> tuple[Array, Array]:
        """Follow the start for a while; return each state's most visits, and the masses then."""
        most, waiting = np.zeros((2, len(self.ages)))
        waiting[0] = 1
        for _ in range(_APPROACH_PASSES):
            visits, cycle = self.one_pass(waiting)
            most = np.maximum(most, visits)
            waiting = cycle.masses
        return most, waiting

    def _classify(self) -> tuple[Array, Array]:
        """Say which states the start leads to, and give each its closed class or _TRANSIENT."""
        from scipy.sparse import csgraph, csr_array

        size = len(self.ages)
        targets = np.column_stack([self._moves.won, self._moves.failed])
        edges = np.arange(size).repeat(2), targets.ravel()
        graph = csr_array((np.ones(2 * size), edges), (size, size))
        is_reached = np.zeros(size, bool)
        is_reached[csgraph.breadth_first_order(graph, 0, return_predecessors=False)] = True
        classes = csgraph.connected_components(graph, connection="strong")[1]
        leaves_class = (classes[targets] != classes[:, None]).any(axis=1)
        return is_reached, np.where(np.isin(classes, classes[leaves_class]), _TRANSIENT, classes)

    def settle(self, guess: Array, accuracy: float) -> Settled:
        """Return the stationary masses that wait for a pass, from a guess at them.

        If the start leads to no lost failure, and it is known in which closed classes it ends, this
        drops the orbits that keep no mass. Their shares would fall for ever in the iteration.
        """
        masses = guess.copy()
        masses[self.anchors] += _SEED * (np.bincount(self.orbits, guess) + _SEED**8)
        start: Array = np.ones(1)
        if len(self.anchors) > 1:
            is_reached, classes = self._classify()
            is_transient = classes == _TRANSIENT
            is_kept = is_reached & ~is_transient
            arrived = self.approach()[1]
            # What is left of a guess on transient states would link classes that never meet.
            masses[is_transient] *= _FADED
            has_chosen = np.ptp(classes[is_kept]) == 0 or arrived[is_transient].sum() < ROUNDING
            if has_chosen and not self._moves.is_lost[is_reached].any():
                masses[~is_kept] = 0
                self._moves.is_lost[:] = False
                kept_orbits, labels = np.unique(self.orbits[is_kept], return_inverse=True)
                self.anchors = self.anchors[kept_orbits]
                self.orbits[:] = 0  # any label will do for a state without mass
                self.orbits[is_kept] = labels
            start = np.bincount(self.orbits, arrived)
        return settle(lambda m: self.one_pass(m)[1], masses, self.orbits, start, accuracy, _HISTORY)

    def parts(self, visits: Array) -> Parts:
        """Sum the visits to the states by their orbits."""
        agents = self.ages.shape[1]
        shape = len(self.anchors), agents, int(self.ages.max())

        def by_age(agent: int, masses: Array) -> Array:
            sums = np.zeros(shape[0] * shape[2])
            # Summed in pieces, so that tiny terms are not rounded away.
            for piece in Listed(self.ages, masses, self.orbits).pieces():
                cells = piece.parts * shape[2] + piece.ages[:, agent] - 1
                sums += np.bincount(cells, piece.masses, len(sums))
            return sums.reshape(shape[0], shape[2])

        served, _, _, is_lost = self._moves
        marginals, services = np.empty((2, *shape))
        for agent in range(agents):
            marginals[:, agent] = by_age(agent, visits)
            services[:, agent] = by_age(agent, np.where(served == agent, visits, 0))
        flows = np.maximum(visits[is_lost] * self._links.failure[served[is_lost]], LEAST_LOSS)
        exits = Listed(self.ages[is_lost], flows, self.orbits[is_lost])
        return Parts(marginals, services, Listed(self.ages, visits, self.orbits), exits)

    def loss_error(self, flows: Array, weights: Array, total: float) -> float:
        """Estimate |g − g'| from the flow of each lost failure in a slot.

        A failure leads to the ages a + 1. The retries from there take 1/p slots, which cost about
        (w·(a + 1) + Σw/p)/p. Then the chain is in another state than the rerouted flow. The range
        of the relative values on the known states stands for what that changes.
        """
        costs = self.ages @ weights
        values = np.zeros(len(costs))
        for _ in range(_VALUE_PASSES):
            compiled(_pull)(self._moves, self._links, costs - total, values)
        is_lost = self._moves.is_lost
        p = self._links.success[self._moves.served[is_lost]]
        retries = (costs[is_lost] + weights.sum() * (1 + 1 / p)) / p
        return float(flows @ (retries + np.ptp(values)))


@kernel
def _push(moves: Moves, links: Odds, orbits: Array, cycle: Cycle, visits: Array) -> None:
    """Let each state in turn pass on the mass that waits at it: a Gauss–Seidel step of π = πP'."""
    waiting = cycle.masses
    for state in range(len(visits)):
        mass = visits[state] = waiting[state]
        waiting[state] = 0.0
        flow = mass * links.failure[moves.served[state]]
        waiting[moves.won[state]] += mass * links.success[moves.served[state]]
        waiting[moves.failed[state]] += flow
        orbit = orbits[state]
        cycle.flows[orbit, orbits[moves.failed[state]]] += flow
        cycle.times[orbit] += mass
        # A product in place of a branch, which would often be mispredicted
        cycle.losses[orbit] += max(flow, LEAST_LOSS) * moves.is_lost[state]


@kernel
def _pull(moves: Moves, links: Odds, costs: Array, values: Array) -> None:
    """Take a Gauss–Seidel step of h = c + P'h, for costs of mean 0."""
    for state in range(len(values) - 1, -1, -1):
        won = links.success[moves.served[state]] * values[moves.won[state]]
        failed = links.failure[moves.served[state]] * values[moves.failed[state]]
        values[state] = costs[state] + won + failed
