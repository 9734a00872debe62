"""The engine and the prover on listed states. A mean comes from `means`, all else from levels."""

import contextlib
import math
import operator
from fractions import Fraction
from typing import Any, cast

from aoi_fast._base.errors import InputError, LimitError, OutOfReachError
from aoi_fast._base.surroundings import warn
from aoi_fast._engines.levels import Level
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import Ends, Prover, half_width, relative_distance
from aoi_fast._engines.questions import Question, Share, State, Tail, power_of
from aoi_fast._engines.refining import RefiningEngine
from aoi_fast._engines.states.engine import is_impossible
from aoi_fast._engines.states.lyapunov import least_caps
from aoi_fast._engines.states.prover import HALF, interval_of
from aoi_fast._engines.states.summand import successes
from aoi_fast._model.chain import Caps
from aoi_fast._model.network import agent_name
from aoi_fast._numerics.interval_arithmetic import ends

from .caps import Listed, Lister, needed_ages
from .distribution import ListedDistribution
from .long_run import LongRun
from .means import Drift, Estimate, Finite, Mean, Table, Way

# Without a given tolerance, these are tried in turn while the states do not fit.
DEFAULT_TOLS = {1: 1e-11, 2: 1e-10, 3: 1e-8, 4: 1e-5}  # by the number of agents
DEFAULT_TOL = 1e-3  # for more agents
_LOOSER, _LOOSEST_TOL = 100, 1e-2
_FINITE_TOL = 1e-12  # where no caps cut anything off
_MOST_DIGITS = 12
_LEVEL_DEPTH = 1.5  # times that of the level before
_FIRST_LEVEL_DEPTH = 5.0  # beyond −log tol


def exact_way(lister: Lister) -> Way | None:
    """Return the way for a job whose finite chain can be listed, if it has one."""
    max_age = lister.job.network.max_age
    if max_age is None:
        return None if lister.table is None else Table(lister)
    caps = [Caps(max_age, chain.largest_mode(max_age)) for chain in lister.chains]
    with contextlib.suppress(OutOfReachError):
        return Finite(lister, LongRun(lister.chain(caps)))
    return None


def _solved(lister: Lister) -> tuple[Way, Mean, float]:
    """Return the best way that reaches the total, that total, and the tolerance aimed at."""
    job = lister.job
    if way := exact_way(lister):
        return way, way.total(min(job.tol or 1, _FINITE_TOL)), _FINITE_TOL
    tol = job.tol or DEFAULT_TOLS.get(job.network.size, DEFAULT_TOL)
    estimate = Estimate(lister)
    while True:
        if least_caps(job) is not None:
            with contextlib.suppress(OutOfReachError):
                found = (way := Drift(lister)).total(tol)
                if half_width(found.ends) <= (job.tol or _LOOSER * tol):
                    return way, found, tol
        try:
            return estimate, estimate.total(tol), tol
        except OutOfReachError:
            if job.tol is not None or tol * _LOOSER > _LOOSEST_TOL:
                raise
        tol *= _LOOSER


class ListedEngine(RefiningEngine):
    """The long run from the start, under any policy."""

    def __init__(self, job: Job) -> None:
        if job.truncation is not None:
            raise InputError(
                "truncation does not go with max_age, a function or a table that is not causal; "
                "max_age alone stops the ages"
            )
        self._lister = Lister(job)
        self._way, self._found, tol = _solved(self._lister)
        self._listed: dict[int, Listed] = {}
        run = self._found.listed.run if self._found.listed else cast(Finite, self._way).run
        self._is_finite = not run.chain.is_cut.any()
        oldest = max(cap.age for cap in run.chain.caps)
        truth = self._found.ends
        super().__init__(job, float(sum(truth) / 2), oldest, max(tol, _FINITE_TOL))

        total = Fraction(self.total)
        self._error = relative_distance((total, total), truth, truth) if truth[0] else math.inf
        if self._error > (job.tol or _LOOSEST_TOL):
            raise LimitError(
                f"under {job.policy} the states within reach give a relative error of "
                f"{self._error:.1e}: the order of service may hardly ever change, or the ages may "
                "have long tails; ask for a looser tol"
            )
        for agent, state in run.starving if job.network.max_age else []:
            warn(
                f"{agent_name(agent)} starves under {job.policy}: once the chain reaches {state}, "
                "it never delivers again, and its age stays at max_age. The answers are for that "
                "long run, however late it begins"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return ListedEngine, (self.job,)  # a function's answers travel with the job

    @property
    def error_bound(self) -> float:
        return self._error

    @property
    def bound_is_proved(self) -> bool:
        return self._found.is_proved

    @property
    def distribution(self) -> ListedDistribution:
        """The masses of the joint states, on the first level."""
        return cast(ListedDistribution, self._coarsest)

    def _depth_of(self, index: int) -> float:
        return (_FIRST_LEVEL_DEPTH - math.log(self._tol)) * _LEVEL_DEPTH**index

    def _make_level(self, index: int) -> Level | None:
        if index == 0:
            self._listed[0] = self._found.listed or self._first_listed()
            return self._listed[0].level
        if index - 1 not in self._listed:
            return None
        known, depth = self._listed[index - 1], self._depth_of(index)
        caps = self._lister.caps_at(needed_ages(known.distribution, depth), depth)
        with contextlib.suppress(OutOfReachError):
            self._listed[index] = self._lister.listed(caps, self._tol)
            return self._listed[index].level
        return None

    def _first_listed(self) -> Listed:
        run = cast(Finite, self._way).run
        known = self._lister.settled(run, self._tol)
        # The cells of a table hold its decisions, but not the ages past its edge.
        depth = self._depth_of(0)
        while not self._is_finite:
            caps = self._lister.caps_at(needed_ages(known.distribution, depth), depth)
            if caps == known.run.chain.caps or self._lister.lack(caps):
                break
            known = self._lister.listed(caps, self._tol)
        return known

    def _can_deepen(self, index: int, factor: float, patience: float = math.inf) -> bool:
        ages = [math.ceil(factor * cap.age) for cap in self._listed[index].run.chain.caps]
        return not self._lister.lack(self._lister.caps_at(ages, factor * self._depth_of(index)))

    def _is_surely_zero(self, question: Question) -> bool:
        last = self.job.network.max_age or math.inf
        if isinstance(question, Tail):
            return question.age >= last
        if isinstance(question, State) and max(question.ages) > last:
            return True
        return is_impossible(self.job, question)

    def _from_table(self, question: Question) -> float | None:
        """A table's own cells give this sooner and better than a level does."""
        if not isinstance(self._way, Table):
            return None
        low, high = self._way.answer(question, _FINITE_TOL).ends
        return float((low + high) / 2) if half_width((low, high)) <= self._enough else None

    def mean(self, agent: int) -> float:
        return self._from_table(power_of(agent, self.job.network.size)) or super().mean(agent)

    def answer(self, question: Question) -> float:
        is_share = isinstance(question, Share)
        return (self._from_table(question) if is_share else None) or super().answer(question)

    def peak_age(self, agent: int) -> float:
        return self._from_first_level("this peak age", operator.methodcaller("peak_age", agent))


class ListedProver(Prover):
    """Certifies the answers of a finite chain, of a table, or of a function with `up_to`."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        lister = Lister(job)
        way = exact_way(lister)
        if way is None and least_caps(job) is None:
            if job.network.max_age:
                raise LimitError("this chain has too many states to be listed, and so to be proved")
            raise LimitError(
                "nothing is known of a function beyond the states that were asked, so there is no "
                "proof; give it up_to, without a buffer, or give the network a max_age"
            )
        self._way = way or Drift(lister)

    def finest(self, digits: int) -> int:
        return digits

    def _checked(self, find: Any, digits: float) -> Ends:
        if digits > _MOST_DIGITS + 0.5:
            raise LimitError(
                f"on listed states certify gives at most {_MOST_DIGITS} digits, not {digits:.0f}; "
                "try digits=10"
            )
        tol = HALF * 10.0**-digits
        found: Mean = find(tol)
        width = 0.0 if found.ends[1] == 0 else half_width(found.ends)
        if not found.is_proved:
            raise LimitError("the start enters the chain's closed classes too slowly for a proof")
        if width > tol:
            reached = max(math.floor(-math.log10(width / HALF)), 0) if width < math.inf else 0
            raise LimitError(f"floats can prove only {reached} digits of this value")
        return found.ends

    def total(self, digits: int) -> Ends:
        return ends(interval_of(self._checked(self._way.total, digits)))

    def enclose(self, question: Question, digits: float) -> Any:
        return interval_of(self._checked(lambda tol: self._way.answer(question, tol), digits))

    def peak_age(self, agent: int, digits: int) -> Ends:
        """The mean of the age in the slots with a delivery, over that of their number."""
        chain = self._way.lister.chains[agent]

        def mean_of(power: int) -> Any:
            summand = successes(agent, chain, power)
            return interval_of(self._checked(lambda tol: self._way.of(summand, tol), digits + 0.4))

        deliveries = mean_of(0)
        if ends(deliveries)[0] == 0:
            raise LimitError(f"{agent_name(agent)} never delivers in the long run")
        # With ages that go on and no buffer, a delivery removes all of the age, whose mean is 1.
        return ends((mean_of(1) if self.job.network.max_age else 1) / deliveries)
