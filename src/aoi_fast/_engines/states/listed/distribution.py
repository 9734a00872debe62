"""The long-run distribution on the listed states, from forward passes."""

import math
from collections.abc import Iterator

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.levels import Batch, Distribution, Level, monomial
from aoi_fast._engines.orbits import LEAST_LOSS, Cycle, Residual, settle
from aoi_fast._engines.questions import Moment, State
from aoi_fast._numerics.arithmetic import FLOAT
from aoi_fast._numerics.elimination import stationary

from .chain import ListedChain
from .long_run import LongRun

_HISTORY = 8  # of Anderson acceleration
_ITERATION_SHARE = 1e-3  # of the tolerance; a residual understates the error of a slow mode
_MOST_ELIMINATED = 1500  # renewal states, which take a second
_SETTLED = Residual(0.0, 0.0, 0.0)


class ListedDistribution(Distribution):
    """`masses` has the probability of each state of `chain`."""

    def __init__(self, chain: ListedChain, masses: Array) -> None:
        self.chain = chain
        self.masses = masses
        oldest = max(int(own.states.age.max()) for own in chain.agents)
        agents = range(len(chain.agents))
        marginals = np.array([np.bincount(chain.ages(k) - 1, masses, oldest) for k in agents])
        shares = np.array([(masses * chain.service[:, agent]).sum() for agent in agents])
        lost = float(masses[chain.is_cut].sum()) + (LEAST_LOSS if chain.is_cut.any() else 0)
        super().__init__(marginals, shares, lost)

    def _batch(self, is_chosen: Array) -> Batch:
        ages = [self.chain.ages(agent)[is_chosen] for agent in range(len(self.marginals))]
        return Batch(ages, self.masses[is_chosen])

    def batches(self) -> Iterator[Batch]:
        yield self._batch(self.masses > 0)

    def lost_ages(self) -> Batch:
        return self._batch(self.chain.is_cut)

    def joint(self, question: Moment | State) -> float:
        ages, masses = self._batch(self.masses > 0)
        if isinstance(question, Moment):
            return float((masses * monomial(question.orders, *ages)).sum())
        wanted = (min(age, len(self.ages) + 1) for age in question.ages)
        return float(masses[np.all(list(map(np.equal, ages, wanted)), axis=0)].sum())

    def grid(self, shape: tuple[int, ...]) -> Array:
        is_inside = [self.chain.ages(agent) <= size for agent, size in enumerate(shape)]
        ages, masses = self._batch(np.all(is_inside, axis=0))
        out = np.zeros(shape)
        np.add.at(out, tuple(own - 1 for own in ages), masses)
        return out

    def peak_age(self, agent: int) -> float:
        flows = self.masses * self.chain.deliveries(agent)
        total = float(flows.sum())
        return float((flows * self.chain.ages(agent)).sum()) / total if total else math.inf

    def at_caps(self) -> Array:
        """Return, by agent, the probability that one of its caps is about to have an effect."""
        chain = self.chain
        cuts = (chain.of_agent(agent, own.is_cut) for agent, own in enumerate(chain.agents))
        return np.array([self.masses[is_cut].sum() for is_cut in cuts])


def settled_level(run: LongRun, tol: float, work: float) -> Level:
    """Settle each class from two guesses. What tells the results apart is due to slow mixing."""
    chain = run.chain
    masses = np.zeros((2, chain.size))  # [guess, state]
    residual = _SETTLED
    chances = run.shares.chances / run.shares.chances.sum()
    for label, chance in enumerate(chances):
        found, own_residual = _of_class(run, label, tol)
        masses += chance * found
        residual = max(residual, own_residual)
    if run.count > 1:
        residual = Residual(*(part + run.shares.error for part in residual))
    best, other = masses
    return Level(
        ListedDistribution(chain, best),
        lambda: [ListedDistribution(chain, other)],
        math.inf,
        residual,
        work,
    )


def _of_class(run: LongRun, label: int, tol: float) -> tuple[Array, Residual]:
    passes = run.passes
    (members,) = (run.labels[passes.renewals] == label).nonzero()
    room = passes.room()
    on_renewals = np.zeros(len(passes.renewals))

    def advance(masses: Array) -> Cycle:
        on_renewals[members] = masses
        following = passes.forward(room, on_renewals)[members]
        return Cycle(following, np.zeros((1, 1)), np.zeros(1), np.ones(1))

    def spread(masses: Array) -> Array:
        advance(masses)
        return room[: run.chain.size] / room[: run.chain.size].sum()

    one_orbit = np.zeros(len(members), np.int8)
    results = [
        settle(advance, guess, one_orbit, np.ones(1), _ITERATION_SHARE * tol, _HISTORY)
        for guess in (np.eye(1, len(members))[0], np.ones(len(members)))
    ]
    found = np.array([spread(result.masses) for result in results])
    residual = max(result.residual for result in results)
    is_unsure = max(np.abs(found[0] - found[1]).sum(), residual.overall) > tol
    if is_unsure and len(members) <= _MOST_ELIMINATED:
        cycle = passes.dense(members)
        if cycle is not None:
            exact = spread(stationary(np.ascontiguousarray(cycle[:, members]), FLOAT))
            if np.isfinite(exact).all():
                return np.array([exact, exact]), _SETTLED
    return found, residual
