"""Ever larger chains: lower the threshold on the flows, explore, and solve.

A stage's estimated error is its loss error (see `chain`) plus its mixing error. For the second,
suppose that all lost flow comes back into the orbit k. Wherever it really comes back, the orbits'
shares are a mixture of these cases (Courtois and Semal, 1984). That assumes that it comes back to
the known orbits, and so the result is an estimate. If nothing is lost, both errors are 0.
"""

import math
from collections.abc import Iterator

import numpy as np

from aoi_fast._base.memory import DEFAULT_MEMORY, claim_memory
from aoi_fast._engines.orbits import order_families
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.refining import DEFAULT_TOLS, tolerance_of
from aoi_fast._numerics.arithmetic import decay_rate

from .chain import Chain
from .dynamics import MANY_AGENTS, is_periodic, twin_groups
from .explorer import Explorer
from .mixture import Attempt, hull_of, total_on

MAX_ORBITS = 800  # the small chain between them is solved in each step, at a cubic cost
_ROUNDING_ERROR = 3e-14  # relative, in the total
_ITERATION_SHARE = 1e-2  # of the tolerance

# These only steer the work.
_STATES_PER_SECOND = 5e5
_ORBITS_IN_A_SECOND = 350
_FIRST_THRESHOLD = 1e-3
_GROWTH = (
    3.0  # of the states from stage to stage, so that all stages cost little more than the last
)
_LEAST_STEP, _LONGEST_STEP = 0.7, 50.0  # in the logarithm of the threshold
_STANDSTILL = 0.1  # the logarithm of a growth that counts as none
_MAX_STAGES = 200
_TELLING_STATES = 30_000  # from here on, the trend of the stages predicts their cost
_SURE_STATES = 200_000  # and from here on, it does so well
_HOPE, _LAST_HOPE = 2.0, 1.25  # times the trend, before and after that
# Many agents whose error is still so large get no more states than this.
_HOPELESS_ERROR, _HOPELESS_STATES = 0.25, 100_000
_POOR_RATE = 2.4  # the decay rate of a link of about 0.9
_MIXING_KINDS = 3  # of poor links
_LOST_SHARE = 0.2  # of the tolerance, at most


def _bytes_per_state(job: Job) -> int:
    """Return the peak memory of finding a state and of solving for it."""
    return 8 * job.network.size + 220


def _most_states(job: Job) -> int:
    return job.memory // _bytes_per_state(job)


def may_fit(job: Job) -> bool:
    """Count the likely numbers of failures in one round, as each has a state of its own."""
    from scipy.special import gammainccinv

    rates = [rate for p in job.network.p if (rate := decay_rate(p)) < _POOR_RATE]
    if not rates or job.truncation is not None:
        return True
    # They fill the simplex Σ rate·failures ≤ depth.
    depth = float(gammainccinv(len(rates), _LOST_SHARE * tolerance_of(job)))
    log_volume = sum(math.log(depth / rate) for rate in rates) - math.lgamma(len(rates) + 1)
    return log_volume < math.log(max(_most_states(job), 1))


def is_long_shot(job: Job) -> bool:
    """Say whether a job came here only because its box is too large, and will hardly fit either.

    Several different poor links are served in every order, so they reach much of that box.
    """
    network = job.network
    links = zip(network.p, network.weights, strict=True)
    kinds = {(p, weight) for p, weight in links if decay_rate(p) < _POOR_RATE}
    is_default = job.tol is None and job.truncation is None and job.memory >= DEFAULT_MEMORY
    return is_default and network.size in DEFAULT_TOLS and len(kinds) >= _MIXING_KINDS


class Stages:
    """The thresholds do not depend on the tolerance, so a stage's error is a `tol` that fits."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._explorer = Explorer(job)
        self._has_twins = bool(twin_groups(job))
        self._slow = job.network.p.index(min(job.network.p))
        self._threshold = _FIRST_THRESHOLD
        self._step = 0.0
        self.spent = 0.0  # about the seconds so far
        self._masses = np.ones(1)  # [state]: by which to explore on, in the explorer's order
        self._waiting = np.ones(1)  # [state]: the last solution, in the same order
        self._losses: list[tuple[int, float]] = []  # each stage's states and relative loss error
        self._least_error = math.inf
        # A capped or periodic chain ends with no error, however large that is on the way.
        is_open = job.truncation is None and not is_periodic(job)
        self._may_give_up = is_open and job.network.size >= MANY_AGENTS

    def within(self, seconds: float) -> Iterator[Attempt]:
        """Yield further stages while they fit the memory, and all together take about so long."""
        most = int(min(_most_states(self._job), seconds * _STATES_PER_SECOND))
        most_orbits = min(MAX_ORBITS, _ORBITS_IN_A_SECOND * seconds ** (1 / 3))
        while self._is_worth_going_on():
            room = most
            if self._may_give_up and self._least_error > _HOPELESS_ERROR:
                room = min(most, _HOPELESS_STATES)
            if not self._explorer.grow(self._masses, self._threshold, room, most_orbits):
                return
            claim_memory(len(self._explorer) * _bytes_per_state(self._job))
            chain = Chain(self._job, self._explorer, self._slow)
            orbits = len(chain.anchors)
            work = len(chain.ages) / _STATES_PER_SECOND + (orbits / _ORBITS_IN_A_SECOND) ** 3
            if orbits > MAX_ORBITS or self.spent + work > seconds:
                return
            self.spent += work
            known = len(self._masses)
            attempt = self._solve(chain)
            self._lower_threshold(math.log(len(chain.ages) / known))
            yield attempt

    def _solve(self, chain: Chain) -> Attempt:
        """Solve a chain, and note the masses by which to explore on."""
        job = self._job
        size = len(chain.ages)
        guess = np.pad(self._waiting, (0, size - len(self._waiting)))[chain.order]
        settled = chain.settle(guess, _ITERATION_SHARE * tolerance_of(job))
        families = np.zeros(len(chain.anchors), np.int64)
        if self._has_twins:
            families = order_families(job, chain.ages[chain.anchors])
        extremes = settled.extremes(families)
        visits = chain.one_pass(settled.masses)[0]
        level = hull_of(chain.parts(visits), extremes, settled.residual, size / _STATES_PER_SECOND)

        weights = np.array(job.network.weights, float)
        total, mixing_error = total_on(level, weights)
        loss_error = chain.loss_error(level.best.lost_ages().probabilities, weights, total)
        self._losses.append((size, loss_error / total))

        # An orbit is explored by the largest share that it could have, as that needs its way out.
        # The next guess has that share too, or else a first trickle into it would swamp its mass.
        factors = np.maximum(extremes.diagonal(), 1)[chain.orbits] / level.best.time
        masses = visits * factors
        if len(chain.anchors) > 1 and (self._has_twins or 1 in job.network.p):
            masses += chain.approach()[0]  # the way from the start may pick a class for good
        self._masses, self._waiting = np.empty((2, size))
        self._masses[chain.order] = masses
        self._waiting[chain.order] = settled.masses * factors
        self._slow = int(level.best.means.argmax())
        error = (loss_error + mixing_error) / total + _ROUNDING_ERROR
        self._least_error = min(self._least_error, error)
        return Attempt(level, total, error, is_simulated=False)

    def _lower_threshold(self, growth: float) -> None:
        """Aim at `_GROWTH` times the states, given the logarithm of their last growth."""
        aimed = max(self._step * math.log(_GROWTH) / max(growth, _STANDSTILL), _LEAST_STEP)
        self._step = min(aimed, 2 * self._step + 1, _LONGEST_STEP)
        if self._losses[-1][1] > 2 * min(loss for _, loss in self._losses):
            # The mass has run into new states, which the present threshold will explore.
            self._step = 0.0 if growth > _STANDSTILL else _LEAST_STEP
        self._threshold *= math.exp(-self._step)

    def _is_worth_going_on(self) -> bool:
        """Say whether the loss error may still reach the tolerance.

        Even if nothing is lost, another stage takes up an iteration that has stalled.
        The states fill a body of n dimensions, whose side grows as the logarithm of the loss falls.
        In order not to give up wrongly, let that go faster than it has since half the states.
        """
        if not self._losses:
            return True
        size, loss = self._losses[-1]
        if len(self._losses) == _MAX_STAGES:
            return False
        before, worse = next((s for s in self._losses[::-1] if 2 * s[0] <= size), (size, loss))
        tol = tolerance_of(self._job)
        if size < _TELLING_STATES or not tol < loss < worse / 2:
            return True
        sides = np.array([before, size, _most_states(self._job)]) ** (1 / self._job.network.size)
        slope = math.log(worse / loss) / (sides[1] - sides[0])
        hope = _HOPE if size < _SURE_STATES else _LAST_HOPE
        return bool(hope * slope * (sides[2] - sides[1]) > math.log(loss / tol))
