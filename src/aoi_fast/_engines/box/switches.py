"""The schedules of a box, and the chances of switching between them within a cycle."""

from fractions import Fraction
from functools import cached_property

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.orbits import (
    LEAST_LOSS,
    Cycle,
    Settled,
    find_orbits,
    order_families,
    settle,
)
from aoi_fast._engines.questions import Tail
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._model.slot import Links
from aoi_fast._numerics.arithmetic import FLOAT, ROUNDING

from .backward import Backward
from .forward import Forward
from .geometry import OUTSIDE, PLACE, RuledBox
from .rewards import Rewards, cycle_times, flat_wall
from .tuning import HISTORIES, MAX_PASSES, MAX_SCHEDULES, SCHEDULE_STATES

_BYTES_PER_CELL = 80  # for finding the schedules


class Switches:
    """`chances[state, k]` is that of the next cycle starting in schedule k; the last is of a loss.

    The few states from which successes lead out of the box count as lost.
    """

    def __init__(self, box: RuledBox, labels: Array, anchors: Array) -> None:
        self.box, self.anchors = box, anchors
        self.kept, self.labels = labels != OUTSIDE, np.maximum(labels, 0)
        self.own = np.where(self.kept, labels, len(anchors))  # a column of `chances`
        count, backward = len(anchors), Backward(box, FLOAT)
        self.chances, out = np.empty((len(labels), count + 1)), np.zeros(len(labels))
        for k in range(count):
            backward(1.0 * (labels == k), out)
            self.chances[:, k] = out
            report("finding the switches between schedules", k / count)
        nothing = Rewards(box, Tail(0, NEVER), 1, FLOAT).less(Fraction(0))
        backward(1.0 * ~self.kept, out, nothing, flat_wall(box, 1))
        self.chances[:, count] = out
        self.times = cycle_times(box)
        ages = np.array([box.first_ages(anchor) for anchor in anchors.tolist()])
        self.families = order_families(box.job, ages)

    @cached_property
    def settled(self) -> Settled:
        """The stationary masses on the first slice."""
        forward, count = Forward(self.box, FLOAT), len(self.anchors)

        def advance(masses: Array) -> Cycle:
            flows = np.zeros((count, count + 1))
            compiled(_gather_flows)(masses, self.labels, self.chances, flows)
            times = np.bincount(self.labels, masses * self.times)
            return Cycle(
                forward(masses)[0] * self.kept,
                flows[:, :-1],
                flows[:, -1] + LEAST_LOSS * times,
                times,
            )

        guess = np.zeros(len(self.labels))
        guess[self.anchors] = 1
        return settle(advance, guess, self.labels, self._start(), 0, HISTORIES[0])

    def _start(self) -> Array:
        """Return the shares with which the start (1, …, 1) enters the schedules."""
        if not self.families.any():  # the long run forgets them
            return np.ones(len(self.anchors))
        box = self.box
        whole = RuledBox(box.job, box.by_agent(box.caps), every_line=True)
        lines = np.searchsorted(whole.lines.facts[:, PLACE], box.lines.facts[:, PLACE])
        forward, masses = Forward(whole, FLOAT), np.zeros(len(whole.possible))
        masses[0] = 1
        for _ in range(MAX_PASSES):  # until no two ages are equal
            masses = forward(masses)[0]
            entered = masses.reshape(whole.shape)[lines].ravel() * self.kept
            if entered.sum() >= (1 - ROUNDING * len(masses) ** 0.5) * masses.sum():
                break
        return np.bincount(self.labels, entered)

    def offset_gains(self, offsets: Array, margin: float = 0.0) -> Array:
        """Return what a cycle adds to each state's offset, given exact ones for the schedules.

        That is Σ_l chance_l·(H_l − H_own), where a loss has the offset 0. Each difference is
        rounded once, and lifted by `margin` times its size.
        """
        with_loss = np.append(offsets, 0)
        differences = (with_loss - with_loss[:, None]).astype(float)
        differences += margin * np.abs(differences)
        out = np.empty(len(self.labels))
        compiled(_spread_differences)(self.own, self.chances, differences, out)
        return out * self.box.possible


def find_switches(box: RuledBox) -> Switches | None:
    """Return the switches between a box's schedules, or None if they would cost too much."""
    size, memory = len(box.possible), box.job.memory // 3
    if 4 * box.states > SCHEDULE_STATES or _BYTES_PER_CELL * size > memory:
        return None
    # With perfect links, a pass hands each state the number of its successor; 0 is outside.
    backward, successors = Backward(box, FLOAT), np.zeros(size)
    backward.links = Links(np.ones(len(box.caps)), np.zeros(len(box.caps)))
    backward(np.arange(1.0, size + 1), successors)
    labels, anchors = find_orbits(np.append(0, successors * box.possible).astype(np.int32))
    count = len(anchors) - 1  # the schedule 0 is the outside's
    if not 0 < count <= min(MAX_SCHEDULES, SCHEDULE_STATES // box.states, memory // (8 * size) - 1):
        return None
    return Switches(box, labels[1:] - 1, anchors[1:] - 1)


@kernel
def _gather_flows(masses: Array, labels: Array, chances: Array, flows: Array) -> None:
    for state in range(len(masses)):
        for target in range(chances.shape[1]):
            flows[labels[state], target] += masses[state] * chances[state, target]


@kernel
def _spread_differences(labels: Array, chances: Array, differences: Array, out: Array) -> None:
    for state in range(len(out)):
        total = 0.0
        for target in range(chances.shape[1]):
            total += chances[state, target] * differences[labels[state], target]
        out[state] = total
