"""`forecast`: the distribution of the ages in each of the next slots, from a known state."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from aoi_fast._base.errors import InputError, LimitError
from aoi_fast._base.exact import Real, probability_level, whole
from aoi_fast._base.memory import read_memory
from aoi_fast._base.surroundings import isolated, isolated_methods
from aoi_fast._engines.forecast.costs import mean_costs
from aoi_fast._engines.forecast.engine import Path, Start, forecast_path
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.quantile import TIE
from aoi_fast._model.network import NetworkLike, read_agent, read_network
from aoi_fast._model.policies.base import Policy
from aoi_fast._model.policies.states import read_state
from aoi_fast._model.values import PerAgent

from . import notebook
from .names import bind_policy
from .solution import Result
from .solve import proper_tol


@isolated_methods
class Forecast(Result):
    """The result of `forecast`. Its arrays have an entry for each slot, and index 0 is now."""

    __slots__ = ("_path",)

    def __init__(self, job: Job, path: Path) -> None:
        self._job, self._path = job, path

    @property
    def steps(self) -> int:
        """The slots after the present one."""
        return len(self._path.dropped) - 1

    @property
    def dropped(self) -> float:
        """The mass of the paths too unlikely to follow, which is the most that a tail lacks."""
        return float(self._path.dropped[-1])

    def _own(self, agent: int) -> NDArray[np.float64]:
        return self._path.marginals[read_agent(self._job.network, agent)]

    def _total(self, ask: Callable[[int], NDArray[np.float64]]) -> NDArray[np.float64]:
        return np.sum([float(weight) * ask(agent) for agent, weight in enumerate(self.weights)], 0)

    def mean(self, agent: int | None = None) -> NDArray[np.float64]:
        """Return one agent's mean age, or by default the weighted total over all agents."""
        if agent is None:
            return self._total(self.mean)
        marginals = self._own(agent)
        return marginals @ np.arange(1.0, marginals.shape[1] + 1)

    def cost(self, agent: int | None = None) -> NDArray[np.float64]:
        """Return one agent's mean cost, or by default the weighted total over all agents.

        If a cost rests on very unlikely paths, the forecast is repeated to follow those.
        """
        if agent is None:
            return self._total(self.cost)
        return mean_costs(self._job, self._path, read_agent(self._job.network, agent))

    def time_average(self, agent: int | None = None) -> float:
        """Return the mean of `cost` over the slots 1 … `steps`, without the present one."""
        if self.steps == 0:
            raise InputError("a time average needs at least one step")
        return float(self.cost(agent)[1:].mean())

    def tail(self, agent: int, age: int) -> NDArray[np.float64]:
        """Return P(a > age) for one agent."""
        marginals = self._own(agent)
        return np.minimum(
            marginals[:, min(whole(age, "age", least=0), marginals.shape[1]) :].sum(1), 1
        )

    def quantile(self, agent: int, level: Real) -> NDArray[np.int64]:
        """Return the smallest age with P(a ≤ age) ≥ level."""
        target = float(1 - probability_level(level))
        if target < 100 * self.dropped:
            raise LimitError(
                f"the dropped mass of {self.dropped:.1g} blurs the level {level}; lower tol"
            )
        return (self._own(agent)[:, ::-1].cumsum(1)[:, :-1] > target * (1 + TIE)).sum(1) + 1

    def marginal(self, agent: int) -> NDArray[np.float64]:
        """Return one agent's distribution, with a row for each slot. Column 0 is the age 1."""
        marginals = self._own(agent)
        return marginals[:, : np.flatnonzero(marginals.any(0))[-1] + 1].copy()

    def _repr_html_(self) -> str:
        def mean_in(slot: int) -> Callable[[int], str]:
            return lambda agent: f"{self.mean(agent)[slot]:.6g}"

        slots = {0, min(1, self.steps), self.steps // 2, self.steps}
        columns = {f"mean age in slot {slot}": mean_in(slot) for slot in sorted(slots)}
        return notebook.result(
            "Forecast", self._job, {"dropped mass": f"{self.dropped:.2g}"}, columns
        )

    def __repr__(self) -> str:
        return (
            f"Forecast({self._job.network}, policy={self.policy!r}, steps={self.steps}, "
            f"last_total_mean={self.mean()[-1]:.6g}, dropped={self.dropped:.2g})"
        )


@isolated
def forecast(
    p: NetworkLike,
    ages: Iterable[int],
    steps: int,
    policy: str | Policy = "maxweight",
    *,
    weights: PerAgent | None = None,
    packet_ages: Iterable[int | None] | None = None,
    good: Iterable[bool] | None = None,
    tol: Real = 1e-12,
    memory: float | str | None = None,
) -> Forecast:
    """Compute the distribution of the ages in each of the next slots.

    Parameters
    ----------
    p, policy, weights, memory
        As for `solve`. A fixed schedule is at the start of its period.
    ages : sequence of int
        The ages now, as the scheduler reads them.
    steps : int
        The horizon, of at most a million slots.
    packet_ages : sequence of int or None, optional
        The age of each agent's undelivered packet now, or None for no packet. By default the
        buffers were empty, and this slot's packets may have arrived.
    good : sequence of bool, optional
        The links' states now. By default they follow their long-run law.
    tol : number
        The most mass that may be dropped. While the states are few, none is.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> forecast([0.6, 0.2], [7, 2], 2).mean(0).round(2)
    array([7.  , 3.8 , 2.52])
    """
    network, budget = read_network(p, weights), read_memory(memory)
    steps, state = whole(steps, "steps", least=0), read_state(network, ages, packet_ages, good)
    starts = [
        Start(
            int(own.age[0]),
            None if packet_ages is None else int(own.packet[0]),
            None if good is None else bool(own.good[0]),
        )
        for own in state
    ]
    job = Job(network, bind_policy(policy, network, budget, may_starve=True), None, None, budget)
    return Forecast(job, forecast_path(job, starts, steps, float(proper_tol(tol))))
