"""Prove a long-run mean on the listed states (Theorem 11).

For any h and m, the residual e = g − m + P·h − h has the long-run mean of g, less m. So in a closed
class

    m + min e  ≤  the mean of g  ≤  m + max e.

A finite chain needs no more. Under a table, `waits` turns the ages past its edge into a g on its
cells. With `up_to`, the chain leaves the caps, and h is the boundary value of Theorem 6 outside.
"""

import math
from fractions import Fraction

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._engines.prover import Ends
from aoi_fast._engines.states.lyapunov import Lyapunov
from aoi_fast._engines.states.summand import Summand
from aoi_fast._engines.states.supersolution import LARGEST_VALUE, UNDERFLOW
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK
from aoi_fast._numerics.operations import unsigned

from .chain import ListedChain
from .entries import Entries
from .equations import Equations
from .long_run import LongRun
from .passes import Passes

ROUNDINGS_PER_TERM = 4  # of g for each agent: three in its table, and one in the sum or the product
ROUNDINGS_PER_RESIDUAL = 4  # besides the sum: a difference, its product, g − m, and adding that
BOUNDARY_MARGIN = 1e-9  # a boundary value is raised, and lowered in its check, by this share
_RESIDUAL_SHARE = 0.3  # of a tolerance


def rewards_of(chain: ListedChain, summand: Summand) -> Array:
    """Return g by state."""
    rewards = np.zeros(chain.size)
    product = np.ones(chain.size if summand.multiplied else 0)
    for agent, own in enumerate(chain.agents):
        added, multiplied, when_served = summand.tables(agent, own.states)
        if agent in summand.added:
            rewards += chain.of_agent(agent, added)
        if summand.multiplied:
            product *= chain.of_agent(agent, multiplied)
        if agent in summand.when_served:
            rewards += chain.of_agent(agent, when_served) * chain.service[:, agent]
    return rewards + product if summand.multiplied else rewards


def _reward_roundings(chain: ListedChain) -> int:
    """A share of service is also a sum over the options, of which there are at most n + 1."""
    return (ROUNDINGS_PER_TERM + 1) * (len(chain.agents) + 2)


def residual_range(
    chain: ListedChain, is_member: Array, rewards: Array, values: Array, mean: float
) -> tuple[float, float]:
    """Enclose e = g − m + P·h − h over some states, with all of its rounding and that of g."""
    roundings = max(chain.roundings, _reward_roundings(chain)) + ROUNDINGS_PER_RESIDUAL
    moves = chain.firsts, chain.targets, chain.chances
    low, high = compiled(_residuals)(moves, is_member, rewards, values, mean, roundings)
    spare = UNDERFLOW * (1 + float(np.abs(values).max()))
    return (low - spare, high + spare) if spare < math.inf else (-math.inf, math.inf)


@kernel
def _residuals(
    moves: tuple[Array, Array, Array],
    is_member: Array,
    rewards: Array,
    values: Array,
    mean: float,
    roundings: int,
) -> tuple[float, float]:
    """P·h − h is summed as Σ P(s, t)·(h(t) − h(s)), since rounded chances do not add up to 1."""
    firsts, targets, chances = moves
    low, high = math.inf, -math.inf
    for state in range(len(values)):
        if is_member[state]:
            residual = rewards[state] - mean
            size = abs(rewards[state]) + abs(mean)
            for move in range(unsigned(firsts[state]), unsigned(firsts[state + 1])):
                term = chances[move] * (values[unsigned(targets[move])] - values[state])
                residual += term
                size += abs(term)
            if not size < math.inf:
                return -math.inf, math.inf
            error = SLACK * ROUNDING * (roundings + firsts[state + 1] - firsts[state]) * size
            low, high = min(low, residual - error), max(high, residual + error)
    return low, high


def finite_mean(run: LongRun, rewards: Array, tol: float) -> Ends:
    """Enclose the long-run mean of g ≥ 0 from the start, aiming at a relative half-width `tol`."""
    lows, highs = [], []
    for label in range(run.count):
        is_member = run.labels == label
        equations = Equations(run.passes, is_member)
        values, mean = equations.poisson(rewards, lambda mean: _RESIDUAL_SHARE * tol * abs(mean))
        residuals = residual_range(run.chain, is_member, rewards, values, mean)
        if not all(map(math.isfinite, residuals)):  # h = 0 will always do
            mean = 0.0
            residuals = residual_range(run.chain, is_member, rewards, np.zeros(len(values)), mean)
        is_nothing = mean == 0 and not rewards[is_member].any()
        low, high = (0, 0) if is_nothing else residuals
        lows.append(max(Fraction(mean) + Fraction(low), Fraction(0)))
        highs.append(Fraction(mean) + Fraction(high))
    if run.count == 1:
        return lows[0], highs[0]
    # The errors of the shares add up to 0, so they move the mean by a part of the classes' span.
    least, most = min(lows), max(highs)
    chances = list(map(Fraction, run.shares.chances))
    unknown = Fraction(run.shares.error) * (most - least)
    above = sum(chance * (low - least) for chance, low in zip(chances, lows, strict=True))
    below = sum(chance * (most - high) for chance, high in zip(chances, highs, strict=True))
    return least + max(above - unknown, Fraction(0)), most - max(below - unknown, Fraction(0))


def waits(run: LongRun, agent: int, tol: float) -> tuple[Array, Fraction]:
    """Return the mean slots x until an agent's age is 1, and a bound δ on their residual.

    The true ones are between x/(1 + δ) and x/(1 − δ). With fresh data, an age is the slots since a
    delivery, and those have the same long-run law as the slots until one. So E[a] = 1 + E[x].
    """
    return slots_among(run, run.chain.ages(agent) > 1, tol)


def slots_among(run: LongRun, is_marked: Array, tol: float) -> tuple[Array, Fraction]:
    """Return the mean slots until a class leaves some states, and a bound on their residual."""
    is_member = is_marked & (run.labels >= 0)
    if not is_member.any():
        return np.zeros(run.chain.size), Fraction(0)
    slots = Equations(run.passes, is_member).hitting_times(_RESIDUAL_SHARE * tol)
    low, high = residual_range(run.chain, is_member, np.ones(len(slots)), slots, 0.0)
    return np.maximum(slots, 0), Fraction(min(max(-low, high), 1))


def table_mean(run: LongRun, weights: dict[int, Fraction], tol: float) -> Ends | None:
    """Enclose Σ w·E[a] for ages that go on past the caps, if the policy treats all those alike."""
    rewards = np.zeros(run.chain.size)
    error = Fraction(0)
    for agent, weight in weights.items():
        slots, residual = waits(run, agent, tol)
        rewards += float(weight) * (1 + slots)
        error = max(error, residual)
    if error == 1:
        return None
    low, high = finite_mean(run, rewards, tol)
    return low / (1 + error), high / (1 - error)


def open_mean(
    chain: ListedChain, entries: Entries, lyapunov: Lyapunov, summand: Summand, tol: float
) -> Ends | None:
    """Enclose a mean by Theorem 6; None if the boundary values do not hold.

    The states in which an age is at its cap are the outside. Poisson's equation is linear, so one
    solution for g and one for the boundary values V give those for ±g and any C·V.
    """
    agents = range(len(chain.agents))
    ages = [chain.ages(agent) for agent in agents]
    is_inside = np.all([ages[agent] < chain.caps[agent].age for agent in agents], axis=0)
    heights = np.sum([lyapunov.age_term(agent, ages[agent]) for agent in agents], axis=0)  # φ
    outside_heights = np.where(is_inside, 0, heights)

    def expected(values: Array) -> Array:
        return np.add.reduceat(chain.chances * values[chain.targets], chain.firsts[:-1])

    # ψ goes by the links of the slot that leads outside.
    places = [lyapunov.link_place(k, own.states) for k, own in enumerate(chain.agents)]
    links = lyapunov.link_potential.take(sum(map(chain.of_agent, agents, places)))
    link_exits = links * expected(~is_inside)

    largest = lyapunov.largest_reward(summand)
    if not largest < LARGEST_VALUE:
        return None
    rewards = rewards_of(chain, summand)
    equations = Equations(Passes(chain), is_inside)
    values, mean = equations.poisson(rewards, lambda mean: _RESIDUAL_SHARE * tol * abs(mean))
    usual_scale = largest / lyapunov.drift_margin
    exit_values, exit_mean = equations.poisson(
        expected(outside_heights) + link_exits,
        lambda _: _RESIDUAL_SHARE * tol * abs(mean) / usual_scale,
    )
    entry_heights = sum(map(lyapunov.age_term, agents, entries.ages))
    ceilings = (1 - BOUNDARY_MARGIN) * np.add.outer(entry_heights, lyapunov.link_potential)

    def at_entries(own: Array) -> Array:
        """Average some values over the draw, and add more than the rounding of that."""
        return entries.averaged((own + BOUNDARY_MARGIN * np.abs(own))[chain.seeded])

    rooms = ceilings - at_entries(exit_values)
    if not (rooms > 0).all():
        return None

    def upper_bound(sign: int) -> float:
        # The drift has to outweigh the reward outside, and h has to stay below W at the entries.
        for_drift = (largest if sign > 0 else abs(mean)) / lyapunov.drift_margin
        scale = 2 * max(for_drift, (at_entries(sign * values) / rooms).max(initial=0))
        raised = scale * (1 + BOUNDARY_MARGIN)
        h = np.where(is_inside, sign * values + raised * exit_values, raised * outside_heights)
        m = sign * mean + raised * exit_mean
        outside_reward = max(-m, 0) + (largest if sign > 0 else 0)
        holds = SLACK * outside_reward <= scale * lyapunov.drift_margin
        if not (holds and (at_entries(h) <= scale * ceilings).all()):
            return math.inf
        # The two terms may cancel, so each is raised by more than its own rounding.
        own_rounding = _reward_roundings(chain) * ROUNDING * SLACK
        g = rewards * (sign + own_rounding) + raised * link_exits
        residual = residual_range(chain, is_inside, g, h, m)[1]
        return math.nextafter(m + max(residual, 0), math.inf)

    low, high = -upper_bound(-1), upper_bound(1)
    return (Fraction(max(low, 0)), Fraction(high)) if math.isfinite(high - low) else None
