"""Models that the package has never heard of, and a naive chain to check its answers on them.

Each model is written twice. The engines read it as a `LocalChain`. The oracle reads only `first`,
`success`, `step` and `reduction`, which take one state at a time and call nothing of the package.
A state is a pair (age, mode), and `step` lists the next ones as (chance, age, mode).

    network = network_with(MADE_UP["battery"])
    oracle = Oracle(MADE_UP["battery"], maxweight(MADE_UP["battery"]), cap=60)
    means = oracle.ages @ oracle.stationary()
"""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np
from scipy import sparse

import aoi_fast as aoi
from aoi_fast._model.chain import DELIVERED, IDLE, LocalChain, Moves, Odds, Start, States
from aoi_fast._model.policies.decider import actions_of, by_table
from aoi_fast._model.policies.rule import LocalRule


def _odds(links, which):
    """Return the odds of states that have the exact success chances `links[which]`."""
    return Odds(np.array(links, float)[which], np.array([1 - p for p in links], float)[which])


def _moves(*moves):
    """Tabulate moves, each an exact chance with the arrays of the next ages and modes."""
    chances, ages, modes = zip(*moves, strict=True)
    rows = np.tile(np.array(chances, float), (len(ages[0]), 1))
    return Moves(rows, States(np.stack(ages, 1), np.stack(modes, 1)))


class Battery(LocalChain):
    """The mode counts units of energy. Sending needs and uses one, and then one may arrive."""

    reads_age = False

    def __init__(self, p, rate, capacity):
        self.p, self.rate, self.capacity = Fraction(p), Fraction(rate), capacity

    @property
    def known_links(self):
        return (self.p,)

    def starts(self):
        return [Start(Fraction(1), 0, 0)]

    def modes(self, cap):
        return np.arange(self.capacity + 1)

    def odds(self, states):
        return _odds([0, self.p], np.minimum(states.mode, 1))

    def after(self, states, outcome):
        if outcome == IDLE:
            return states
        is_reset = (states.mode > 0) & (outcome == DELIVERED)
        return States(np.where(is_reset, 0, states.age), np.maximum(states.mode - 1, 0))

    def moves(self, after):
        charged = np.minimum(after.mode + 1, self.capacity)
        return _moves(
            (self.rate, after.age + 1, charged), (1 - self.rate, after.age + 1, after.mode)
        )

    # For the oracle

    def first(self):
        return [(self.rate, 1, 1), (1 - self.rate, 1, 0)]

    def success(self, age, mode):
        return self.p if mode else 0

    def reduction(self, age, mode):
        return age

    def step(self, age, mode, outcome):
        age = 1 if outcome == "delivered" else age + 1
        mode -= outcome != "idle"
        return [(self.rate, age, min(mode + 1, self.capacity)), (1 - self.rate, age, mode)]


class Rusty(LocalChain):
    """Its chances depend on the age: from the age `limit` on, the link is another."""

    def __init__(self, p, p_late, limit):
        self.p, self.p_late, self.limit = Fraction(p), Fraction(p_late), limit

    @property
    def known_links(self):
        return self.p, self.p_late

    def known_link(self, states):
        return np.where(states.age < self.limit, 0, 1)

    def starts(self):
        return [Start(Fraction(1), 0, 0)]

    def modes(self, cap):
        return np.array([0])

    def odds(self, states):
        return _odds(self.known_links, self.known_link(states))

    def after(self, states, outcome):
        return States(0 * states.age, states.mode) if outcome == DELIVERED else states

    def moves(self, after):
        return _moves((1, after.age + 1, after.mode))

    # For the oracle

    def first(self):
        return [(1, 1, 0)]

    def success(self, age, mode):
        return self.p_late if age >= self.limit else self.p

    def reduction(self, age, mode):
        return age

    def step(self, age, mode, outcome):
        return [(1, 1 if outcome == "delivered" else age + 1, 0)]


class Versions(LocalChain):
    """The age is 1 + the versions that the receiver is behind. They come `batch` at a time."""

    def __init__(self, p, rate, batch=1):
        self.p, self.rate, self.batch = Fraction(p), Fraction(rate), batch

    @property
    def known_links(self):
        return (self.p,)

    def starts(self):
        return [Start(Fraction(1), 1, 0)]

    def modes(self, cap):
        return np.array([0])

    def odds(self, states):
        return _odds([0, self.p], np.where(states.age > 1, 1, 0))

    def after(self, states, outcome):
        return States(np.ones_like(states.age), states.mode) if outcome == DELIVERED else states

    def moves(self, after):
        return _moves(
            (self.rate, after.age + self.batch, after.mode), (1 - self.rate, after.age, after.mode)
        )

    # For the oracle

    def first(self):
        return self.step(1, 0, "idle")

    def success(self, age, mode):
        return self.p if age > 1 else 0

    def reduction(self, age, mode):
        return age - 1

    def step(self, age, mode, outcome):
        age = 1 if outcome == "delivered" else age
        return [(self.rate, age + self.batch, 0), (1 - self.rate, age, 0)]


MADE_UP = {
    "battery": [Battery("0.9", "0.6", 2), Battery("0.8", "0.7", 1)],
    "rusty": [Rusty("0.9", "0.6", 3), Rusty("0.5", "0.8", 4)],
    "versions": [Versions("0.8", "0.3"), Versions("0.7", "0.4", batch=2)],
    "mixed": [Battery("0.9", "0.7", 2), Versions("0.8", "0.4", batch=3)],
}


def network_with(chains, weights=None, channels=1, costs=None):
    """Return a network whose agents follow these chains."""
    network = aoi.Network([chain.mean_link for chain in chains], weights=weights, costs=costs)
    network._chains = list(chains)
    network._model = network._model._replace(channels=channels)
    return network


def maxweight(chains, weights=None, channels=1):
    """Return MaxWeight as a function from a joint state to a lottery [(chance, agents served)]."""
    weights = weights or [1] * len(chains)

    def decide(state):
        indices = [
            weight * chain.success(*own) * chain.reduction(*own)
            for weight, chain, own in zip(weights, chains, state, strict=True)
        ]
        order = sorted(range(len(state)), key=lambda agent: -indices[agent])
        return [(1, [agent for agent in order[:channels] if indices[agent]])]

    return decide


class Lots(aoi.Policy, LocalRule):
    """A policy for two agents: it idles while both are young, and draws lots if both are old."""

    LOTTERIES = (
        [(1, [])],
        [(1, [1])],
        [(1, [0])],
        [(Fraction(1, 4), [0]), (Fraction(5, 8), [1]), (Fraction(1, 8), [])],
    )

    def __init__(self):
        self._rule = self

    def decider(self, network, states):
        are_old = [np.where(own.age > 2, 1, 0) for own in states]
        table = np.array([[0, 1], [2, 3]], np.uint8)
        return by_table(table, are_old, actions_of(self.LOTTERIES))

    def require_fit(self, network):
        assert network.size == 2

    def identity(self):
        return "lots"

    @classmethod
    def decide_by_state(cls, state):
        """The same, for the oracle."""
        (first, _), (second, _) = state
        return cls.LOTTERIES[2 * (first > 2) + (second > 2)]


class Oracle:
    """The joint states that the start leads to, with ages that stop at `cap`.

    `step` maps a distribution over `states` to the next one. `ages`, `served` and `delivered` are
    [agent, state], and the last two are chances. Given `ages` replace those of the first slot.
    """

    def __init__(self, chains, decide, cap, ages=None):
        self._chains, self._cap = chains, cap
        self._own_moves = functools.cache(self._list_own_moves)
        agents = range(len(chains))
        firsts = [
            [(chance, (ages[k] if ages else age, mode)) for chance, age, mode in chains[k].first()]
            for k in agents
        ]
        numbers, self.states, entries, served = {}, [], [], []

        def number(state):
            if state not in numbers:
                numbers[state] = len(self.states)
                self.states.append(state)
            return numbers[state]

        start = [(number(state), chance) for chance, state in self._combined(firsts)]
        for source, state in enumerate(self.states):  # the list grows meanwhile
            lottery = decide(state)
            served.append([sum(lot for lot, chosen in lottery if k in chosen) for k in agents])
            for lot, chosen in lottery:
                own = [self._own_moves(k, state[k], k in chosen) for k in agents]
                for chance, target in self._combined(own):
                    entries.append((float(lot) * chance, number(target), source))
        chances, *cells = zip(*entries, strict=True)
        self.step = sparse.csr_array((chances, cells), shape=(len(numbers),) * 2)
        self.start = np.bincount(*zip(*start, strict=True), minlength=len(numbers))
        self.ages = np.array([[age for age, _ in state] for state in self.states]).T
        self.served = np.array(served, float).T
        success = [[chains[k].success(*state[k]) for state in self.states] for k in agents]
        self.delivered = self.served * np.array(success, float)

    @staticmethod
    def _combined(moves):
        for move in itertools.product(*moves):
            chances, states = zip(*move, strict=True)
            yield float(math.prod(chances)), states

    def _list_own_moves(self, agent, state, is_served):
        chain = self._chains[agent]
        success = chain.success(*state)
        outcomes = {"idle": 1}
        if is_served and success:
            outcomes = {"delivered": success, "failed": 1 - success}
        return [
            (float(odds * chance), (min(age, self._cap), mode))
            for outcome, odds in outcomes.items()
            for chance, age, mode in chain.step(*state, outcome)
            if odds * chance
        ]

    def stationary(self):
        masses = self.start
        for _ in range(20_000):
            change = self.step @ masses - masses
            masses = masses + 0.9 * change  # a lazy step, which a period cannot keep from settling
            if np.abs(change).sum() < 1e-14:
                return masses
        raise AssertionError("the oracle did not converge")
