"""Find the optimal policy: enlarge the box until the bounds on the optimum meet."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from aoi_fast._base.errors import LimitError, UnstableError
from aoi_fast._base.jit import Array
from aoi_fast._engines.box.optimum import CappedProblem
from aoi_fast._engines.costing import enclosed_cost, total_cost
from aoi_fast._engines.protocol import Engine, Job, Problem
from aoi_fast._engines.prover import Prover
from aoi_fast._model.costs.summable import log_factor
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import Network
from aoi_fast._model.policies.base import Policy, rule_of
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.optimal import CostBracket, OptimalPolicy, with_bracket
from aoi_fast._model.policies.table import DecisionTable
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK

from .decisions import causal_decisions, curve_from
from .tuning import OPTIMUM_AGENTS
from .value_iteration import general_optimum

_MARGIN = 10.0  # decisions count only this many decay lengths short of a cap
_LEAST_AGES = {2: 48, 3: 30, 4: 18, 5: 12}  # users look at ages that perfect links never reach
_BEFORE_PROOF = 0.95  # of the tolerance; the rest is for the width of a proof
_QUICK_BOXES, _MAX_BOXES = 3, 14
_DEFAULT_TOL, _DEFAULT_TOLS = 1e-9, {4: 1e-6, 5: 1e-4}  # by the number of agents


def _tolerance(problem: Problem) -> float:
    return problem.tol or _DEFAULT_TOLS.get(problem.network.size, _DEFAULT_TOL)


def find_optimum(
    problem: Problem, solve: Callable[[Job], Engine], prove: Callable[[Job], Prover] | None
) -> OptimalPolicy:
    """Find the optimal policy. `solve` evaluates each candidate, and `prove` the last."""
    policy = _search(problem, solve)
    return _proved(policy, problem, prove) if prove else policy


def _search(problem: Problem, solve: Callable[[Job], Engine]) -> OptimalPolicy:
    (network, costs, _, memory), tol = problem, _tolerance(problem)
    if network.size > OPTIMUM_AGENTS:
        raise LimitError(
            f"the optimal policy for {network.size} agents would need too many states, and the "
            f"limit is {OPTIMUM_AGENTS} agents; the whittle rule is usually close to optimal"
        )
    if network.size == 1:
        only = DecisionTable([0])
        cost, error, _, _ = _evaluate(only, problem, solve)
        return with_bracket(
            only, CostBracket(cost - error, cost + error, costs.linear, costs.linear)
        )

    boxes, reasons = _search_boxes(problem, solve), []
    caps = _first_box(network, costs, 2 - math.log(min(tol, 1e-3)))
    # Other costs can leave an agent unserved or be not causal, which no larger box mends.
    attempts: list[Callable[[], OptimalPolicy | None]] = [
        lambda: next(filter(None, itertools.islice(boxes, _QUICK_BOXES)), None),
        lambda: None if costs.linear else general_optimum(network, costs, caps, tol, memory),
        lambda: next(filter(None, boxes), None),
    ]
    for attempt in attempts:
        try:
            if (policy := attempt()) is not None:
                return policy
        except LimitError as error:
            reasons.append(error)
    raise reasons[0]


def _search_boxes(
    problem: Problem, solve: Callable[[Job], Engine]
) -> Iterator[OptimalPolicy | None]:
    """Yield None for each box that falls short, and then the policy; or raise."""
    (network, costs, _, memory), tol = problem, _tolerance(problem)
    least = _LEAST_AGES[network.size]
    margins = [max(math.ceil(_MARGIN / rate) + 2, least // 3) for rate in costs.rates]
    trusted = [
        max(size, least) for size in _first_box(network, costs, 2 - math.log(min(tol, 1e-3)))
    ]
    slow = int(np.argmax(trusted))
    accuracy = max(tol * (1e-3 if network.size == 2 else 0.05), 1e-13)
    mean, width = None, math.inf
    for _ in range(_MAX_BOXES):
        caps = [size + margin for size, margin in zip(trusted, margins, strict=True)]
        optimum = CappedProblem(network, costs, caps, slow, memory).solve(accuracy, mean)
        mean = optimum.lower
        decisions = optimum.decisions[tuple(map(slice, trusted))]
        cramped = _cramped_agents(decisions)
        if cramped:
            for agent in cramped:
                trusted[agent] = math.ceil(trusted[agent] * (1.6 if network.size == 2 else 1.3))
            yield None
            continue
        policy = _policy_from(decisions, slow, network, costs)
        if policy is not None:
            try:
                cost, error, scale, proved = _evaluate(policy, problem, solve)
            except UnstableError:  # only this candidate's cost is infinite
                cost, error, scale, proved = math.inf, 0.0, 1.0, False
            before, width = width, abs(cost + error - optimum.lower) / max(scale, 1e-300)
            if (
                width <= tol * (1 if costs.linear else _BEFORE_PROOF)
                and cost + error >= optimum.lower
            ):
                yield with_bracket(
                    policy, CostBracket(float(optimum.lower), cost + error, True, proved)
                )
            if width > 0.8 * before and width < 1e-4:
                break
        trusted = [math.ceil(1.3 * size) for size in trusted]
        yield None
    reached = f"the best bracket has a relative width of {width:.1e}; loosen tol"
    unserved = "no box gave a causal policy that serves every agent"
    raise LimitError(
        f"the optimal policy did not settle: {reached if width < math.inf else unserved}"
    )


def _first_box(network: Network, costs: Costs, depth: float) -> list[int]:
    """Guess the ages to trust."""
    p, weights = np.array(network.p, float), np.array(costs.weights)
    # The best randomized policy's mean ages are about twice those of a good policy.
    typical = np.sqrt(weights / p).sum() / np.sqrt(weights * p) / 2
    own = typical + depth / np.array(costs.rates)
    # An agent waits for an old rival until about the age at which their urgencies balance.
    priorities = weights * p
    waits = np.sqrt(2 * (weights * own).max() / priorities) + (priorities * own).max() / priorities
    waits = np.minimum(waits, own.max() + 3) * (np.arange(len(p)) != own.argmax())
    # Costs that grow as β^a balance at ages in the ratio of their ln β, and both count until then.
    grows = np.array([log_factor(growth.factor[0]) for growth in costs.growths])
    for agent, rival in itertools.permutations(np.flatnonzero(grows), 2):
        rate = costs.rates[rival] + max(grows[rival] - grows[agent], 0)
        waits[agent] = max(waits[agent], min(grows[rival] / grows[agent], 1) * depth / rate)
    return [math.ceil(min(age, 1e30)) + 1 for age in np.maximum(own, waits)]


def _cramped_agents(decisions: Array) -> list[int]:
    """List the agents that are not served at their oldest age, even if all others are young."""
    cramped = []
    for agent in range(decisions.ndim):
        state = [0] * decisions.ndim
        state[agent] = -1
        if decisions[tuple(state)] != agent:
            cramped.append(agent)
    return cramped


def _policy_from(
    decisions: Array, slow: int, network: Network, costs: Costs
) -> SwitchingCurve | DecisionTable | None:
    ages = len(decisions)
    if len(set(network.p)) == 1 and costs.are_alike(ages):
        # Oldest first is optimal then, and rounding would only scatter its ties.
        if network.size == 2:
            return SwitchingCurve([1], slope=1)
        return DecisionTable(np.indices([ages] * network.size, np.int16).argmax(axis=0))
    if network.size == 2:
        return curve_from(decisions, slow, network, costs.linear)
    causal = causal_decisions(decisions)
    table = None if causal is None else DecisionTable(causal)
    return None if table is None or rule_of(table).starved(network) is not None else table


def _evaluate(
    policy: Policy, problem: Problem, solve: Callable[[Job], Engine]
) -> tuple[float, float, float, bool]:
    """Return a policy's cost on the infinite chain, its error, its scale, and if it is proved."""
    (network, costs, _, memory), tol = problem, _tolerance(problem)
    accuracy = None if network.size <= 2 else max(tol / (4 if costs.linear else 100), 1e-13)
    solution = solve(Job(network, policy, accuracy, None, memory))
    if costs.linear:
        cost = solution.total
        return (
            cost,
            cost * (SLACK * solution.error_bound + 3 * ROUNDING),
            cost,
            solution.bound_is_proved,
        )
    found = total_cost(solution)
    return (
        found.value,
        found.error + found.size * 10 * max(solution.error_bound, 1e-14),
        found.size,
        False,
    )


def _proved(
    policy: OptimalPolicy, problem: Problem, prove: Callable[[Job], Prover]
) -> OptimalPolicy:
    """Replace an estimated upper end by a proved one, where named costs allow that."""
    network, costs, _, memory = problem
    is_open = not policy.upper_is_proved and policy.is_causal and not policy.starved
    if not (is_open and network.size <= 2 and all(growth.is_known for growth in costs.growths)):
        return policy
    own, digits = (
        cast(SwitchingCurve | DecisionTable, policy),
        math.ceil(-math.log10(_tolerance(problem) / 30)),
    )
    try:
        low, high = enclosed_cost(prove(Job(network, policy, None, None, memory)), None, digits)
    except LimitError:
        return policy
    lower = math.nextafter(float(low), -math.inf) if network.size == 1 else policy.cost_lower
    return with_bracket(own, CostBracket(lower, math.nextafter(float(high), math.inf), True, True))
