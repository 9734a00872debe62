"""`simulate`: Monte Carlo estimates, with confidence intervals."""

import math
import secrets
import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from aoi_fast._base.errors import LimitError
from aoi_fast._base.exact import Real, probability_level, whole
from aoi_fast._base.memory import DEFAULT_MEMORY
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.simulation.sampler import WARM_SUCCESSES, Sampler
from aoi_fast._model.network import NetworkLike, PerAgent, agent_name, read_agent, read_network
from aoi_fast._model.policies.base import Policy
from aoi_fast._model.policies.table import NOTABLE_MASS, DecisionTable

from .names import bind_policy
from .solution import Result, window_shape

MAX_STEPS = 10**13
_STARVING = 20  # times fewer successes than most agents have


def _frequencies(job: Job, steps: int, seed: int, shape: Iterable[int]) -> NDArray[np.float64]:
    counts = np.zeros(window_shape(job.network, shape, job.memory // 2, fixed=True), np.int64)
    Sampler(job, steps, seed, None).run(counts)
    return counts / steps


class Simulation(Result):
    """The result of `simulate`. All its numbers are estimates."""

    def __init__(self, job: Job, steps: int, seed: int, threads: int | None) -> None:
        self._job, self._steps, self._seed = job, steps, seed
        self._runs = Sampler(job, steps, seed, threads).run()
        if shortage := self._shortage():
            warnings.warn(shortage, stacklevel=3)

    def _shortage(self) -> str | None:
        """Say so if an agent succeeded too seldom for the estimates to be trusted."""
        wins = self._runs.successes.mean(axis=0)
        if wins.min() >= WARM_SUCCESSES:
            return None
        longer = self._steps * 2 * WARM_SUCCESSES / max(wins.min(), 1 / len(self._runs.lengths))
        starving = np.median(wins) > _STARVING * max(wins.min(), 1)
        return (
            f"the simulation is too short for its means, or for a confidence interval: "
            f"{agent_name(int(wins.argmin()))} {'nearly starves, as it ' if starving else ''}"
            f"succeeded {wins.min():.1f} times per run, and {WARM_SUCCESSES} are needed; use "
            f"steps={longer:.0e} or more"
        )

    @property
    def steps(self) -> int:
        """The slots that were counted; the warm-up comes on top."""
        return self._steps

    @property
    def seed(self) -> int:
        """The seed that repeats this result, also if none was given."""
        return self._seed

    def _mix(self, agent: int | None) -> NDArray[np.float64]:
        if agent is None:
            return np.array(self.weights, float)
        return 1.0 * (np.arange(len(self.p)) == read_agent(self._job.network, agent))

    def mean(self, agent: int | None = None) -> float:
        """Estimate one agent's mean age, or by default the weighted total over all agents."""
        return float((self._runs.age_sums * self._mix(agent)).sum() / self._steps)

    def confidence(self, agent: int | None = None, level: Real = 0.99) -> tuple[float, float]:
        """Return a confidence interval ``(low, high)`` for `mean`.

        It comes from the scatter between independent runs, so it allows for autocorrelation.

        Raises
        ------
        LimitError
            If the runs are too short for an interval to be trusted.
        """
        from scipy.special import stdtrit

        mix, outside = self._mix(agent), float((1 - probability_level(level)) / 2)
        lengths, age_sums, successes = self._runs
        wins = successes.mean(axis=0)
        if shortage := self._shortage():
            raise LimitError(shortage)
        means = (age_sums * mix).sum(axis=1) / lengths
        half = -stdtrit(len(means) - 1, outside) * means.std(ddof=1) / math.sqrt(len(means))
        # A run cuts a cycle short. In a periodic chain all runs do so alike, without any scatter.
        half += (mix * lengths[0] / wins**2).sum() / 4
        return float(self.mean(agent) - half), float(self.mean(agent) + half)

    def grid(self, shape: Iterable[int]) -> NDArray[np.float64]:
        """Return the frequencies of the states with ages 1 … ``shape[i]``, from a rerun."""
        return _frequencies(self._job, self._steps, self._seed, shape)

    def __repr__(self) -> str:
        network = self._job.network if len(self.p) <= 8 else f"{len(self.p)} agents"
        return (
            f"Simulation({network}, policy={self.policy!r}, steps={self.steps}, seed={self.seed}, "
            f"total_mean={self.mean():.6g})"
        )


def simulate(
    p: NetworkLike,
    policy: str | Policy = "maxweight",
    *,
    weights: PerAgent | None = None,
    steps: int = 10**7,
    seed: int | None = None,
    jobs: int | None = None,
) -> Simulation:
    """Estimate the ages by Monte Carlo, for any policy and any number of agents.

    Parameters
    ----------
    p, policy, weights
        As for `solve`.
    steps : int
        The slots to count, over all runs.
    seed : int, optional
        The same seed gives the same result, whatever the number of threads.
    jobs : int, optional
        The number of threads. By default, one for each core.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> low, high = simulate([0.6, 0.2], steps=10**6, seed=1).confidence()
    >>> low < 10.4088 < high
    True
    """
    network = read_network(p, weights)
    steps = whole(steps, "steps")
    if steps > MAX_STEPS:
        raise LimitError(f"so many steps would need days; the limit is {MAX_STEPS:.0e}")
    seed = secrets.randbits(48) if seed is None else whole(seed, "seed", least=0)
    threads = None if jobs is None else whole(jobs, "jobs")
    job = Job(network, bind_policy(policy, network, DEFAULT_MEMORY), None, None, DEFAULT_MEMORY)
    if job.policy.source is not None and isinstance(job.policy, DecisionTable):
        beyond = 1 - _frequencies(job, min(steps, 10**6), seed, job.policy.array.shape).sum()
        if beyond > NOTABLE_MASS:
            warnings.warn(
                f"an age is beyond the table's edge in a share {beyond:.2g} of the slots; the "
                "decisions at the edge are used there",
                stacklevel=2,
            )
    return Simulation(job, steps, seed, threads)
