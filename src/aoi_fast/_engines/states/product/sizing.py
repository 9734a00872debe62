"""The caps of a grid, from tails that a small pilot run measures."""

import copy
import math
import operator
from collections.abc import Iterator
from typing import cast

import numpy as np

from aoi_fast._base.errors import InputError, LimitError, OutOfReachError
from aoi_fast._base.threads import core_count
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.states.lyapunov import least_caps
from aoi_fast._engines.states.sizing import Aim, Limits, Sizing, ages_of
from aoi_fast._engines.states.space import Budget, Space
from aoi_fast._engines.states.summand import Summand
from aoi_fast._model.chain import Caps
from aoi_fast._model.network import chains_of
from aoi_fast._model.policies.base import Policy
from aoi_fast._numerics.arithmetic import FLOAT

from .decisions import RUN
from .grid import slowest
from .space import ProductSpace, held_chains, period_of
from .tails import MAX_AGE, guessed_tails, measured_tails

FINEST_TOL = 1e-12
DEFAULT_TOLS = [10.0**-digits for digits in range(10, 2, -1)]
QUICK_STATES = 3 * 10**7  # without a tolerance, the finest one that needs no more is taken
STALLED = 1e-4  # a width below this that does not halve has met the rounding or a slow mode

_PILOT_DEPTH = 5.0  # at least,
_PILOT_SHARE = 0.4  # or this share of the goal's
_PILOT_REACH = 0.7  # of its depth, which a pilot's caps have to reach by its own tails
_PILOT_ROUNDS = 12
_LONGEST_LEAP = 2.0  # times a cap, between two pilots
_PAST_EDGE = 2  # ages by which a space is larger than its policy's table
_GUESSED_MARGIN = 0.75  # of the slowest tail's rate, in successes of its link
_DRIFT_STATES = 10**7  # the caps grow for a proof up to so many states,
_DRIFT_GROWTH = 6  # or so many times the states
_THREADED_STATES = 200_000  # below this, a second thread costs more than it gains
_HISTORIES = 8, 4  # of Anderson acceleration, as far as memory allows
_VECTORS = 14  # over the renewal states on each side, beside that history


class ProductSizing(Sizing):
    """Makes grids for any local chains."""

    limits = Limits(
        scope="in the wider models",
        states=10**9,
        age=MAX_AGE,
        digits=11,
        retry_states=2 * 10**7,
        states_per_second=2e7,
        advice_depth=3.4,
    )

    def __init__(self, job: Job, *, for_any_policy: bool = False) -> None:
        """With `for_any_policy`, count all states, also those that the job's own can do without."""
        if job.truncation is not None:
            raise InputError("a fixed truncation is only for the plain model; use tol instead")
        super().__init__(job)
        self.chains = chains_of(job.network) if for_any_policy else held_chains(job)[0]
        self._guessed = guessed_tails(job)
        self._tails = self._guessed
        self._pilot_depth = 0.0
        self._least_ages = [1] * job.network.size  # so that the caps never shrink

    def under(self, policy: Policy) -> "ProductSizing":
        """Return the sizing for a similar policy, with the tails that are known."""
        other = copy.copy(self)
        other.job = self.job._replace(policy=policy)
        return other

    def aim(self, summand: Summand, tol: float | None, states: float = QUICK_STATES) -> Aim:
        """By default, aim at the finest tolerance that takes so many states, or the loosest."""
        if tol is not None and tol < FINEST_TOL:
            raise LimitError(f"in the wider models the finest tol is {FINEST_TOL}, not {tol:.1g}")

        def in_reach() -> float:
            quick = (own for own in DEFAULT_TOLS if self._states_for(summand, own) <= states)
            found = tol or next(quick, DEFAULT_TOLS[-1])
            if lack := self.lack(self.likely_caps(self.depth_for(summand, found)), found):
                raise self.refusal(summand, found, lack, for_proof=False)
            return found

        self._run_pilot(self._depth_of_tails(summand, in_reach()))
        found = in_reach()
        return Aim(tol, tol, tol) if tol else Aim(found, STALLED, 10 * DEFAULT_TOLS[-1])

    def _states_for(self, summand: Summand, tol: float) -> float:
        caps = self.likely_caps(self.depth_for(summand, tol))
        return self.state_count(caps) if self.budget(caps, tol) else math.inf

    def _run_pilot(self, goal: float) -> None:
        """Measure the tails on a space that is far smaller than one of this depth."""
        depth = max(_PILOT_SHARE * goal, _PILOT_DEPTH)
        if depth <= self._pilot_depth:
            return
        self._pilot_depth = depth
        ages = self._tails.caps(depth)
        for _ in range(_PILOT_ROUNDS):
            self._tails = measured_tails(self.fitting_space(self._caps(ages, depth)), self._guessed)
            if all(map(operator.le, self._tails.caps(_PILOT_REACH * depth), ages)):
                break
            wanted = zip(ages, self._tails.caps(depth), strict=True)
            ages = [max(old, min(new, math.ceil(_LONGEST_LEAP * old))) for old, new in wanted]

    def fitting_space(self, caps: list[Caps]) -> ProductSpace:
        """Return a space, or refuse it."""
        budget = self.budget(caps, 1)
        if budget is None:
            raise OutOfReachError(f"this network would need {self.lack(caps, 1)}; use simulate")
        return self.space(caps, budget)

    def _depth_of_tails(self, summand: Summand, tol: float) -> float:
        """Guess the depth at which the mass at the caps, times the boundary value, meets `tol`."""
        depth = -math.log(tol)
        return_time = float((1 / -np.expm1(-self._tails.slopes)).sum())
        far = summand.majorant(self._tails.caps(depth + 6))
        typical = summand.majorant(list(self._tails.means))
        rise = min(max(far / typical, 1), 1e100) if typical else 1
        return depth + math.log(rise * return_time)

    def depth_for(self, summand: Summand, tol: float) -> float:
        beyond = sum(self._tails.depth_at(*pair) for pair in summand.least_ages.items())
        return self._depth_of_tails(summand, tol) + beyond

    def _caps(self, ages: list[int], depth: float) -> list[Caps]:
        chains = zip(ages, self.chains, strict=True)
        return [Caps(age, chain.likely_mode(depth)) for age, chain in chains]

    def likely_caps(self, depth: float) -> list[Caps]:
        ages = map(max, self._tails.caps(depth), self._least_ages)
        if edges := least_caps(self.job):
            ages = map(max, ages, [edge + _PAST_EDGE for edge in edges])
        return self._caps(list(ages), depth)

    def learn(self, space: Space, depth: float) -> float:
        self._tails = measured_tails(cast(ProductSpace, space), self._guessed)
        self._least_ages = ages_of(space.caps)
        reached = min(self._tails.depth_at(*pair) for pair in enumerate(self._least_ages))
        return max(depth, reached)

    def guessed_margin(self) -> float:
        links = [float(chain.best_link) for chain in self.chains]
        return _GUESSED_MARGIN * float((np.minimum(self._tails.slopes, 1) / links).min())

    def room_for_drift(self, states: int) -> float:
        return max(_DRIFT_GROWTH * states, _DRIFT_STATES)

    def _sizes(self, caps: list[Caps]) -> list[int]:
        return [chain.state_count(cap) for chain, cap in zip(self.chains, caps, strict=True)]

    def state_count(self, caps: list[Caps]) -> int:
        return math.prod(self._sizes(caps)) * period_of(self.job)

    def budgets(self, caps: list[Caps], tol: float) -> Iterator[tuple[Budget, int]]:
        states = self.state_count(caps)
        sizes = self._sizes(caps)
        slow = slowest(caps)
        sheet = states // sizes[slow]
        # The slow agent's states at its oldest age
        modes = sizes[slow] - self.chains[slow].state_count(
            caps[slow]._replace(age=caps[slow].age - 1)
        )
        renewal = sheet * (modes if self.chains[slow].ages_steadily else sizes[slow])
        # A segment is about as long as an age's cap, and has a run for each agent or fewer.
        runs = RUN.itemsize * states * min(len(caps) / min(ages_of(caps)), 1)
        threads = 2 if states >= _THREADED_STATES and core_count() > 1 else 1
        for history, count in [
            (_HISTORIES[0], threads),
            (_HISTORIES[1], threads),
            (_HISTORIES[1], 1),
        ]:
            each_side = 8 * (renewal * (2 * history + _VECTORS) + sheet * (2 * modes + 2))
            yield Budget(FLOAT, history, count), int(count * each_side + 2 * runs)

    def space(self, caps: list[Caps], budget: Budget) -> ProductSpace:
        self.claim(caps, budget)
        return ProductSpace(self.job, caps, budget)
