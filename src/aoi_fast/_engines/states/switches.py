"""The periodic orbits of a space, and the chances of switching between them within a cycle."""

from fractions import Fraction
from functools import cached_property

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.orbits import LEAST_LOSS, Cycle, Settled, find_orbits, settle
from aoi_fast._numerics.arithmetic import FLOAT

from .space import Space
from .summand import NOTHING, ONE

ROUNDINGS_PER_SLOT = 4  # of a chance in a pass over a box, which subtracts nothing
_OUTSIDE = -1  # the orbit of a state from which successes lead out of the caps
_BYTES_PER_STATE = 80  # for finding the orbits
_MOST_ORBITS = 130
_MOST_WORK = 4 * 10**9  # states times orbits, as each orbit takes a pass
_HISTORY = 8


class Switches:
    """How cycles lead from orbit to orbit. A state whose orbit is the outside counts as lost.

    Attributes
    ----------
    labels : array [renewal state]
        Its orbit, or 0 for a lost state.
    own : array [renewal state]
        Its column of `chances`.
    chances : array [renewal state, orbit + 1]
        That the next cycle starts in an orbit. The last column has the chance of a loss.
    roundings : int
        How often each of those was rounded.
    families : array [orbit]
        No mass moves between different ones.
    """

    def __init__(self, space: Space, labels: Array, anchors: Array) -> None:
        """`anchors` has one renewal state on each orbit."""
        count = len(anchors)
        self._space = space
        self._possible = space.closed_sets()[0].states
        self._kept = labels != _OUTSIDE
        self.anchors = anchors
        self.labels = np.maximum(labels, 0)
        self.own = np.where(self._kept, labels, count)
        self.roundings = ROUNDINGS_PER_SLOT * space.caps[space.slow].age
        self.times = space.cycle_sums(ONE) * self._possible
        self.families, self._start = space.orbit_starts(labels, anchors)

        self.chances = np.empty((space.size, count + 1))
        backward = space.backward(FLOAT)
        out = np.zeros(space.size)
        for orbit in range(count):
            backward((labels == orbit).astype(float), out)
            self.chances[:, orbit] = out
            report("finding the switches between orders of service", orbit / count)
        no_reward = space.rewards(NOTHING, 1, FLOAT)(Fraction(0))
        backward((~self._kept).astype(float), out, no_reward, space.flat_boundary(1.0))
        self.chances[:, count] = out

    @cached_property
    def settled(self) -> Settled:
        """The stationary masses on the renewal states."""
        forward = self._space.forward(FLOAT)
        count = len(self.anchors)

        def advance(masses: Array) -> Cycle:
            flows = np.zeros((count, count + 1))
            compiled(_gather_flows)(masses, self.labels, self.chances, flows)
            times = np.bincount(self.labels, masses * self.times)
            losses = flows[:, -1] + LEAST_LOSS * times
            return Cycle(forward(masses)[0] * self._kept, flows[:, :-1], losses, times)

        guess = np.zeros(len(self.labels))
        guess[self.anchors] = 1
        return settle(advance, guess, self.labels, self._start, 0, _HISTORY)

    def offset_changes(self, offsets: Array, margin: float = 0.0) -> Array:
        """Return what a cycle adds to each state's offset, given exact ones for the orbits.

        That is Σ_l chance_l·(H_l − H_own), where a loss has the offset 0. Each difference is
        rounded once, and raised by `margin` times its size.
        """
        with_loss = np.append(offsets, 0)
        differences = (with_loss - with_loss[:, None]).astype(float)
        differences += margin * np.abs(differences)
        out = np.empty(len(self.labels))
        compiled(_weigh_differences)(self.own, self.chances, differences, out)
        return out * self._possible


def find_switches(space: Space) -> Switches | None:
    """Return the switches between a space's orbits, or None if they would cost too much."""
    memory = space.job.memory // 3
    if 4 * space.states > _MOST_WORK or _BYTES_PER_STATE * space.size > memory:
        return None
    successors = space.successors()
    if successors is None:
        return None
    # The outside is a state in front of the others, and gets the orbit 0.
    labels, anchors = find_orbits(np.append(0, successors).astype(np.int32))
    most = min(_MOST_ORBITS, _MOST_WORK // space.states, memory // (8 * space.size) - 1)
    if not 0 < len(anchors) - 1 <= most:
        return None
    return Switches(space, labels[1:] - 1, anchors[1:] - 1)


@kernel
def _gather_flows(masses: Array, labels: Array, chances: Array, flows: Array) -> None:
    for state in range(len(masses)):
        for target in range(chances.shape[1]):
            flows[labels[state], target] += masses[state] * chances[state, target]


@kernel
def _weigh_differences(labels: Array, chances: Array, differences: Array, out: Array) -> None:
    for state in range(len(out)):
        total = 0.0
        for target in range(chances.shape[1]):
            total += chances[state, target] * differences[labels[state], target]
        out[state] = total
