"""Run a forecast within its budget, and lower the threshold until little enough mass is dropped."""

import itertools
import math
from typing import NamedTuple, cast

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.memory import require_memory
from aoi_fast._base.progress import report
from aoi_fast._engines.picker import NO_PICKER, covering
from aoi_fast._engines.protocol import Job
from aoi_fast._model.agent import EMPTY, Agent
from aoi_fast._model.network import agents_of
from aoi_fast._model.policies.open_loop import Draws, Schedule
from aoi_fast._numerics.hashing import index_all, new_buckets

from .propagate import (
    MOVES,
    NEEDS_AGES,
    NEEDS_MOVES,
    NEEDS_RANKS,
    NEEDS_STATES,
    SLOT,
    STATES,
    VISITED,
    Dynamics,
    Graph,
    new_scratch,
    packed,
    propagate,
    stuck_state,
)

MAX_STEPS = 10**6
_MAX_VISITS, _VISITS_PER_CALL = 3e10, 1 << 23  # of states; the first takes a few minutes
_FREE_VISITS, _MOST_FREE = 2 * 10**7, 200_000  # nothing is dropped while the states are this few
_FIRST_ROOM, _FIRST_WIDTH, _MOST_STARTS = 4096, 256, 10**6
_BORDER = 25  # about the factor by which each agent multiplies the states at the threshold
_AIM, _STEEPER = 0.9, 1.3
_MAX_MOVES = 2**31 - 1
_ADVICE = "ask for fewer steps or a larger tol"


class Start(NamedTuple):
    """One agent now. Where its packet or its link is not known, that is None."""

    age: int
    packet: int | None
    good: bool | None


class Path(NamedTuple):
    """Each slot's marginals, by agent and age, and the mass that has been dropped before it."""

    marginals: list[Array]
    dropped: Array
    starts: list[Start]
    tol: float


def _lowered(threshold: float, share: float) -> float:
    """Guess the threshold that drops this share of the mass; a lower one has more states on it."""
    return threshold * share**_STEEPER


def _odds(agent: Agent) -> list[tuple[float, float]]:
    def both(top: int, bottom: int) -> tuple[float, float]:
        return top / bottom, (bottom - top) / bottom

    bad, good, rises, falls, arrives = (
        both(*x.as_integer_ratio())
        for x in (agent.p_bad, agent.p, agent.to_good, agent.to_bad, agent.arrival)
    )
    return [
        (bad[0], good[0]),
        (bad[1], good[1]),
        (rises[0], falls[1]),
        (rises[1], falls[0]),
        (arrives[0],) * 2,
        (arrives[1],) * 2,
    ]


def _first_options(agent: Agent, start: Start) -> list[tuple[int, float]]:
    rate, share = float(agent.arrival), float(agent.good_share) if agent.to_bad else 1.0
    packets = (
        [(0, rate), (EMPTY, float(1 - agent.arrival) if rate < 1 else 0)]
        if start.packet is None
        else [(start.packet, 1.0)]
    )
    links = (
        [(1, share), (0, float(1 - agent.good_share) if agent.to_bad else 0)]
        if start.good is None
        else [(int(start.good), 1.0)]
    )
    return [(packed(start.age, z, good), x * y) for z, x in packets for good, y in links if x * y]


class _Run:
    """One pass over the slots, whose arrays grow as it goes."""

    def __init__(self, job: Job, agents: list[Agent], starts: list[Start], steps: int) -> None:
        self._job, self._count, self._steps = job, len(agents), steps
        options = list(map(_first_options, agents, starts))
        if math.prod(map(len, options)) > _MOST_STARTS:
            raise LimitError("these agents have too many states for a forecast")
        firsts = [tuple(zip(*state, strict=True)) for state in itertools.product(*options)]
        self._ages = np.array([start.age for start in starts])
        self._oldest = max(start.age for start in starts) + steps
        self.marginals = np.zeros((0, 0, 0))
        self._graph = self._new_graph(max(_FIRST_ROOM, 2 * len(firsts)), 2 * _FIRST_ROOM)
        self._graph.rows[: len(firsts)] = [(*codes, 0) for codes, _ in firsts]
        self._graph.masses[0, : len(firsts)] = [math.prod(chances) for _, chances in firsts]
        self._graph.cursor[STATES] = len(firsts)
        compiled(index_all)(self._graph.buckets, self._graph.rows[: len(firsts)])
        self._widen(self._oldest - steps + _FIRST_WIDTH)

    def _require(self, states: int, moves: int, cells: int) -> None:
        needed = 1.5 * (states * (8 * self._count + 48) + 12 * moves) + 12 * cells
        require_memory(needed, self._job.memory, f"a forecast of {self._steps:,} steps", _ADVICE)
        if moves > _MAX_MOVES:
            raise LimitError(
                f"this forecast would need more than {_MAX_MOVES:.0e} moves; {_ADVICE}"
            )

    def _new_graph(self, states: int, moves: int) -> Graph:
        self._require(states, moves, self.marginals.size)
        rows, spans = np.empty((states, self._count + 1), np.int64), np.zeros((states, 2), np.int32)
        arrays = (
            np.empty(moves, np.uint32),
            np.empty(moves),
            np.zeros((2, states)),
            np.zeros(5, np.int64),
        )
        return Graph(rows, new_buckets(states), spans, *arrays)

    def _grow(self, states: int, moves: int) -> None:
        old, self._graph = self._graph, self._new_graph(states, moves)
        known, new = int(old.cursor[STATES]), self._graph
        for name, used in (
            ("rows", known),
            ("spans", known),
            ("targets", old.cursor[MOVES]),
            ("chances", old.cursor[MOVES]),
            ("cursor", None),
        ):
            getattr(new, name)[:used] = getattr(old, name)[:used]
        new.masses[:, :known] = old.masses[:, :known]
        compiled(index_all)(new.buckets, new.rows[:known])

    def _widen(self, width: int) -> None:
        shape, old = (self._steps + 1, self._count, min(width, self._oldest)), self.marginals
        self._require(len(self._graph.rows), len(self._graph.targets), math.prod(shape))
        self.marginals = np.zeros(shape)
        self.marginals[: len(old), : old.shape[1], : old.shape[2]] = old

    def run(self, dynamics: Dynamics, tol: float) -> Array:
        """Fill the marginals, and return the mass dropped before each slot."""
        job, scratch, dropped = self._job, new_scratch(self._count), np.zeros(self._steps + 2)
        picker = NO_PICKER
        if not len(dynamics.shares):
            picker = covering(
                job, None, self._ages + min(self._steps, _FIRST_WIDTH), 0 * self._ages
            )
        while status := compiled(propagate)(
            self._graph, picker, dynamics, scratch, self.marginals, dropped, _VISITS_PER_CALL
        ):
            graph, cursor = self._graph, self._graph.cursor
            if status == NEEDS_RANKS:
                picker = covering(job, picker, *stuck_state(scratch))
            elif status == NEEDS_AGES:
                self._widen(2 * self.marginals.shape[2])
            elif status in (NEEDS_STATES, NEEDS_MOVES):
                self._grow(
                    len(graph.rows) << (status == NEEDS_STATES),
                    len(graph.targets) << (status == NEEDS_MOVES),
                )
            else:  # aim at the tolerance while there is time, which spares a second run
                slot = int(cursor[SLOT])
                ahead, room = dropped[slot] * (self._steps - slot), _AIM * tol - dropped.sum()
                if ahead > room > 0:
                    dynamics = dynamics._replace(
                        threshold=_lowered(dynamics.threshold, room / ahead)
                    )
            work = (cursor[VISITED] + float(cursor[STATES]) * (self._steps - cursor[SLOT])) * max(
                cursor[MOVES] / cursor[STATES] / 2, 1
            )
            if work > _MAX_VISITS:
                raise LimitError(
                    f"a forecast of {self._steps:,} steps would need {work:.1g} or more updates "
                    f"of states, and the limit is {_MAX_VISITS:.0g}; {_ADVICE}"
                )
            report("forecast", cursor[SLOT] / (self._steps + 1))
        return dropped[:-1].cumsum()


def _follow(
    job: Job, agents: list[Agent], starts: list[Start], steps: int, shares: Array, tol: float
) -> Path:
    odds, free = np.array(list(map(_odds, agents))), min(_FREE_VISITS // (steps + 1), _MOST_FREE)
    threshold = tol / (steps + 1) / _BORDER ** min(len(agents) - 1, 4)
    while True:
        run = _Run(job, agents, starts, steps)
        dropped = run.run(Dynamics(odds, job.network.buffer, shares, threshold, free), tol)
        if dropped[-1] <= tol or threshold == 0:
            return Path(list(run.marginals.transpose(1, 0, 2)), dropped, starts, tol)
        threshold = _lowered(threshold, tol / dropped[-1] / 2)


def forecast_path(job: Job, starts: list[Start], steps: int, tol: float) -> Path:
    """Return a forecast that drops a mass of at most `tol`."""
    agents, open_loop = agents_of(job.network), job.open_loop
    if steps > MAX_STEPS:
        raise LimitError(
            f"a horizon of {steps:,} steps is beyond the limit of {MAX_STEPS:,}; solve gives the "
            "long run"
        )
    if open_loop is None:
        return _follow(job, agents, starts, steps, np.empty(0), tol)
    # Such a policy lets each agent be followed alone.
    paths, job = [], job._replace(memory=job.memory // len(agents))
    for number, (agent, start) in enumerate(zip(agents, starts, strict=True)):
        if isinstance(open_loop, Draws):
            shares = np.array([open_loop.rational[number]], float)
        else:
            schedule = cast(Schedule, open_loop)
            shares = np.bincount(schedule.places[number], minlength=len(schedule.slots)) * 1.0
        paths.append(_follow(job, [agent], [start], steps, shares, tol))
    dropped = np.max([path.dropped for path in paths], 0)
    return Path([path.marginals[0] for path in paths], dropped, starts, tol)
