"""The optimal policy of a wider model, by policy iteration with capped ages (Theorem 11)."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from aoi_fast._base.errors import LimitError, UndefinedError
from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job, Problem
from aoi_fast._model.agent import Layout
from aoi_fast._model.costs.summable import log_factor
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import Network, agents_of, channels_of, has_bursts, is_observed
from aoi_fast._model.policies.local import can_succeed
from aoi_fast._model.policies.named import NamedPolicy, NamedRule, named_rule
from aoi_fast._model.policies.optimal import CostBracket, OptimalPolicy, OptimalStates
from aoi_fast._model.policies.states import StateRule, StateTable
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK

from .axis import Axis
from .backward import ADDED, Backward, Wall, roundings_per_slot
from .bracket import affordable_tol, depth_for, find_bracket, plan
from .distribution import entry_phases, phase_codes
from .enclosure import ROUNDINGS_PER_MARGIN, UNDERFLOW, Guess, cycle_times, iterate
from .sizing import layouts_for, new_space
from .space import SLOW, Space
from .summand import ROUNDINGS_PER_AXIS, Summand, total_of
from .tuning import EVALUATIONS, MAX_ATTEMPTS, OPTIMUM_MARGIN, OPTIMUM_ROUNDS, QUICK_STATES, STALLED

_PATIENCE = 6  # rounds
_EFFORT = 8  # times that of solving for one policy
_SCORE_STEPS, _LEAST_SCORE = 1000, 0.2


def _excess_costs(costs: Costs) -> Summand:
    """Return the cost less that of the ages (1, …, 1)."""
    if costs.linear:
        return total_of(list(map(Fraction, costs.weights)))

    def term(agent: int, axis: Axis) -> Array:
        values = costs.lower_values(agent, int(axis.states.age.max()))
        return (values - values[0])[axis.states.age - 1]

    def largest(ages: Sequence[float]) -> float:
        return sum(costs.at(k, math.ceil(age)) - costs.at(k, 1) for k, age in enumerate(ages))

    return Summand(ADDED, {k: partial(term, k) for k in range(len(costs.weights))}, largest, None)


def _improve(space: Space, summand: Summand, tol: float) -> tuple[float, Array]:
    """Return a lower bound on the mean of g under any policy, and the best decisions found."""
    codes = entry_phases(space)
    found = [
        _improve_on(space, codes == code, summand, tol) for code in range(int(codes.max()) + 1)
    ]
    if len(found) == 1:
        return found[0]
    bounds, decisions = zip(*found, strict=True)
    by_state = phase_codes(space, [axis.states for axis in space.axes]).reshape(decisions[0].shape)
    lower = math.nextafter(math.fsum(bounds), -math.inf) / len(bounds)  # a power of 2
    return lower, np.choose(by_state, decisions)


def _improve_on(space: Space, entries: Array, summand: Summand, tol: float) -> tuple[float, Array]:
    """Improve the policy on a set of entries that no decision leads out of."""
    network, own = space.job.network, space.axes[SLOW]
    sets = itertools.combinations(range(network.size), channels_of(network))
    actions = space.axis_masks()[[sum(1 << agent for agent in served) for served in sets]]
    decisions = space.decisions.copy()
    backward, rewards = Backward(space, decisions), summand.rewards(space, 1)
    roundings = roundings_per_slot(space, channels_of(network))
    margin = -(roundings + ROUNDINGS_PER_MARGIN) * ROUNDING
    caps = Wall(
        np.empty(0), np.empty((0, 0)), own.rests.good, space.outside, own.outside, 1.0, margin
    )

    def sweep(guess: Guess, *choices: Array) -> tuple[Array, bool]:
        return backward(guess.values, rewards._replace(constant=-guess.mean), caps, *choices)

    guess, lower, improved = Guess(np.zeros(space.entry_shape), 0.0), -math.inf, 0
    for done in range(OPTIMUM_ROUNDS):
        steps = iterate(sweep, guess, cycle_times(space, backward, caps), entries)
        for step in itertools.islice(steps, EVALUATIONS + done):
            guess = step.guess
            if max(step.highest, -step.lowest) < tol * guess.mean / 100:
                break
        residuals = (sweep(guess, actions)[0] - guess.values)[entries]
        bound = guess.mean + SLACK * min(float(residuals.min()), 0)
        lower, improved = (bound, done) if bound > lower else (lower, improved)
        if (
            max(residuals.max(), -residuals.min()) <= tol * guess.mean
            or done > improved + _PATIENCE
        ):
            break
    count = roundings + ROUNDINGS_PER_AXIS * (len(space.axes) + 2)
    return lower - SLACK * count * ROUNDING * (
        abs(guess.mean) + 2 * abs(lower)
    ) - UNDERFLOW, decisions


def _table(space: Space, decisions: Array, layouts: list[Layout], scores: list[int]) -> StateRule:
    """Cut the decisions to smaller layouts, in the agents' order and with no useless service."""
    network = space.job.network
    states = [layout.states() for layout in layouts]
    places = space.by_axis(list(map(Layout.numbers, space.layouts, states)), [0])
    places[-1] = space.last_places[places[-1]]
    by_axis = decisions.reshape(space.shape)[np.ix_(*places)]
    to_agents = np.zeros(1 << len(space.axes), np.uint8)
    to_agents[space.axis_masks()] = np.arange(1 << network.size)
    order = [*space.by_agent(range(len(places))), *range(len(places))[network.size :]]
    masks = np.ascontiguousarray(to_agents[by_axis].transpose(order)).reshape(
        list(map(len, space.by_agent(places)))
    )
    for agent, allowed in enumerate(can_succeed(network, states)):
        np.moveaxis(masks, agent, 0)[~allowed] &= ~np.uint8(1 << agent)
    return StateRule(layouts, masks, scores, channels_of(network))


def _scores(network: Network, costs: Costs) -> list[int]:
    """Among very old agents the larger w·p·a goes first, or the cost that has grown the more."""
    rates = np.array([log_factor(growth.factor[0]) for growth in costs.growths])
    if rates.any():
        return (
            np.rint(_SCORE_STEPS * np.maximum(rates / rates.max(), _LEAST_SCORE))
            .astype(int)
            .tolist()
        )
    rule = NamedRule(
        "maxweight", [agent.best_link for agent in agents_of(network)], network.weights
    )
    return [score for _, score in rule.terms]


def find_optimum(problem: Problem) -> OptimalPolicy:
    """Enlarge the space until the bounds on the least cost meet."""
    network, costs, tol, memory = problem
    if has_bursts(network) and not is_observed(network):
        raise UndefinedError(
            "with hidden bursts the optimal policy would have to track a belief about each link, "
            "which is not offered; use observed=True, or an index rule"
        )
    job, summand = (
        Job(network, NamedPolicy("sqrt", named_rule("sqrt", network)), None, None, memory),
        _excess_costs(costs),
    )
    tails = plan(job, summand, tol)[0]
    tol = tol or affordable_tol(job, tails, summand, QUICK_STATES / _EFFORT)
    least = (
        0.0
        if costs.linear
        else sum(float(costs.lower_values(agent, 1)[0]) for agent in range(network.size))
    )
    depth, width = depth_for(tails, summand, tol), math.inf
    for _ in range(MAX_ATTEMPTS):
        lower, decisions = _improve(
            space := new_space(job, tails.caps(depth + OPTIMUM_MARGIN / 2), depth), summand, tol / 4
        )
        trusted = layouts_for(job, tails.caps(depth - OPTIMUM_MARGIN / 2), depth)
        rule = _table(space, decisions, trusted, _scores(network, costs))
        del space, decisions
        found = find_bracket(job._replace(policy=StateTable(rule)), summand, tails, tol / 4)
        upper = math.nextafter(float(found.ends[1]) * (1 + 2 * ROUNDING), math.inf)
        before, width = width, abs(upper - lower) / (abs(least) + upper)
        if width <= tol and lower <= upper:
            slack = network.size * ROUNDING * (abs(least) + upper) * (not costs.linear)
            return OptimalStates(
                rule,
                CostBracket(least + lower - slack, least + upper + slack, True, found.is_proved),
            )
        if before / 2 <= width < STALLED:
            break
        depth += min(math.log(width / tol) + 1, depth / 2)
    raise LimitError(
        "the optimal policy did not settle: the best bracket has a relative width of "
        f"{min(width, before):.1e}; loosen tol"
    )
