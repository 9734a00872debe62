"""Estimate the logarithm of a tail that no pass can reach, from its asymptote and a few passes.

In a flat run with the wait w, the mass falls by the factor λ in each row, where

    1 = p̄/λ + p·q̄^w/λ^(w + 1).

So the logarithm of Y's tail at y is about M(y) = Σ log λ over the rows up to y. X gets older than k
in the likeliest way: it waits w slots, which it can from the row y'(w) on, and then fails k − w
times. Both formulas are off by an offset that grows more slowly than the age, and usually as its
logarithm. The offset is read from exact tails at the oldest ages that are quick, and so is the
pace at which it changes. The error is estimated as if it went on at that pace.

The offset has one more part, which three tails cannot show. M takes the roots to be spread over all
rows. But with a very good link they lie a whole wait apart, and the offset swings between them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._engines.questions import Tail
from aoi_fast._engines.two_agents.axes import Axes, X, Y
from aoi_fast._numerics.arithmetic import FLOAT_DEPTH, natural_log

from .far_tail import finite_rates

_POINTS = 2000  # at which waits are tried
_LOG_STEP = 0.01  # between the rows at which λ is found
_BISECTIONS = 60
_LARGEST = 10**290  # of an age or a row, so that its logarithm's formula stays a float
_ANCHORS = 1.0, 0.8, 0.5  # the ages of the exact tails, as shares of the oldest quick one


class Extrapolated(NamedTuple):
    """The natural logarithm of a tail, and an estimate of its absolute error."""

    value: float
    error: float


def extrapolated(
    axes: Axes, question: Tail, oldest: int, exact: Callable[[Tail], float]
) -> Extrapolated:
    """Continue the tails that `exact` gives, up to the age `oldest`, to a question's age."""
    ages = [math.ceil(share * oldest) for share in _ANCHORS]
    anchors = [Tail(question.agent, age) for age in ages]
    offsets = [exact(anchor) - asymptote(axes, anchor).value for anchor in anchors]
    far = asymptote(axes, question)
    pace = (max(offsets) - min(offsets)) / (ages[0] - ages[-1])
    error = pace * question.age + far.gap
    if far.is_by_waiting != asymptote(axes, anchors[-1]).is_by_waiting:  # each way has its offset
        error += abs(offsets[0]) + math.log(question.age)
    return Extrapolated(far.value + offsets[0], error)


class Asymptote(NamedTuple):
    """What the formulas say of a tail.

    Attributes
    ----------
    value
        About its logarithm.
    is_by_waiting
        Whether the agent gets most of that age by waiting.
    gap
        About the most by which the offset swings between two roots.
    """

    value: float
    is_by_waiting: bool
    gap: float


def asymptote(axes: Axes, question: Tail) -> Asymptote:
    age = question.age
    if axes.y_threshold(age, _LARGEST) >= _LARGEST:
        raise LimitError("this probability is so small that even its logarithm is beyond a float")
    if axes.axis(question.agent) == Y:
        value = float(_log_masses(axes, np.array([float(age)]))[0])
        # Y waits through the first run. Later on, each root spares the mass a slot's fall at once.
        return Asymptote(value, age < axes.y_threshold(1), min(finite_rates(axes)))
    x_rate, y_rate = finite_rates(axes)
    waits = [0, *(min(int(wait), age) for wait in np.geomspace(1, float(age), _POINTS)[:-1]), age]
    rows = np.array([axes.y_threshold(wait, _LARGEST) if wait else 1 for wait in waits], float)
    # M has the slower of the two rates, but in the last wait it has to be Y that fails.
    failures = np.array([age - wait for wait in waits], float)
    with np.errstate(over="ignore"):
        extra = np.array(waits, float) * max(y_rate - x_rate, 0) + failures * x_rate
    # One slot in w + 1 is the last of a wait.
    logs = _log_masses(axes, rows) - extra - np.log1p(np.array(waits, float))
    wait = waits[int(logs.argmax())]
    return Asymptote(float(logs.max()), 2 * wait > age, _gap(axes, wait))


def _gap(axes: Axes, wait: int) -> float:
    """Return about the most that X's logarithm loses if the first root with a wait has no mass.

    Either Y fails on until the next root, which is at most that wait later. Or X fails in place of
    Y, which moves the root s to the right row. That takes at most s − 1 failures. And as the row of
    a root is g times that of the one before, a failure k roots earlier moves it by about g^k rows.
    So the failures spell out the distance in digits, until the rest is cheaper to wait for.
    """
    root = axes.y_threshold(wait, _LARGEST) - wait if wait else 1
    x_rate, y_rate = finite_rates(axes)
    by_waiting, per_failure = wait * y_rate, x_rate - y_rate
    if root <= 1 or per_failure <= 0:
        return 0.0
    if by_waiting <= per_failure:
        return by_waiting
    growth = wait / root  # g − 1
    base = max(1 + growth, 2)  # a move grows by whole rows, so it skips the finer powers of g
    digits = math.ceil((math.log(by_waiting) - math.log(per_failure)) / math.log(base))
    failures = min(root - 1, max(growth, 1) * digits + 1)
    return min(by_waiting, failures * per_failure)


def _log_masses(axes: Axes, rows: Array) -> Array:
    """Return M(y) = −r·y + ∫ θ at some rows, where r is the slower rate and θ = log λ + r."""
    # All ages share one grid, so that its error in the early runs is a part of the offset.
    log_grid = _LOG_STEP * np.arange(math.log(rows.max()) // _LOG_STEP + 2)
    grid = np.exp(log_grid)
    waits = np.array([axes.x_threshold(int(row), _LARGEST) - 1 for row in grid], float)
    per_log = _excess_rates(axes, waits) * grid  # nearly constant, and so easy to integrate
    integrals = np.append(0, (per_log[1:] + per_log[:-1]).cumsum() * _LOG_STEP / 2)
    return np.interp(np.log(rows), log_grid, integrals) - min(finite_rates(axes)) * rows


def _excess_rates(axes: Axes, waits: Array) -> Array:
    """Return θ for each wait. It lies between 0 and r, and its logarithm is bisected."""
    rates = finite_rates(axes)
    slower = min(rates)
    with np.errstate(over="ignore"):
        log_joining = natural_log(axes.links[X]) + slower - waits * (rates[Y] - slower)
    low, high = np.full(len(waits), -FLOAT_DEPTH), np.full(len(waits), math.log(slower))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        excess = np.exp(middle)
        leaving = -np.expm1(slower - rates[X] - excess)  # 1 − p̄/λ
        is_too_small = log_joining - (waits + 1) * excess > np.log(leaving)
        low, high = np.where(is_too_small, middle, low), np.where(is_too_small, high, middle)
    return np.exp(high)
