"""Small dense chains, by Grassmann, Taksar and Heyman's elimination.

It never subtracts, so every entry keeps its relative accuracy.
"""

import numpy as np

from aoi_fast._base.jit import Array, Number, deferred, kernel

from .arithmetic import FLOAT, Arithmetic
from .operations import add, div, mul


@deferred(lambda values, _: len(values))
@kernel
def total_of(values: Array, total: Number) -> Number:
    """Add `values` to `total`."""
    for value in values:
        total = add(total, value)
    return total


@deferred(lambda chain, *_: len(chain) ** 3)
@kernel
def eliminate(chain: Array, state: int, zero: Number) -> None:
    """Remove `state`, the last one left, by sending the flows into it onward."""
    onward = chain[state, :state]
    leaving = total_of(onward, zero)
    for source in range(state):
        visits = div(chain[source, state], leaving)
        chain[source, state] = visits
        line = chain[source, :state]
        for target in range(state):
            line[target] = add(line[target], mul(visits, onward[target]))


@deferred(lambda chain, *_: chain.size)
@kernel
def substitute(chain: Array, out: Array, zero: Number, one: Number) -> None:
    """Write the stationary vector of a chain from which all states but 0 were eliminated."""
    out[0] = one
    for state in range(1, len(out)):
        mass = zero
        for source in range(state):
            mass = add(mass, mul(out[source], chain[source, state]))
        out[state] = mass
    total = total_of(out, zero)
    for state in range(len(out)):
        out[state] = div(out[state], total)


def stationary(chain: Array, arithmetic: Arithmetic) -> Array:
    """Return the stationary vector of a chain in which all reach state 0. It is overwritten."""
    for state in range(len(chain) - 1, 0, -1):
        arithmetic.code(eliminate)(chain, state, arithmetic.zero)
    masses = arithmetic.zeros(len(chain))
    arithmetic.code(substitute)(chain, masses, arithmetic.zero, arithmetic.one)
    return masses


def mean_visits(rates: Array, losses: Array, arithmetic: Arithmetic = FLOAT) -> Array:
    """Return the mean time spent in each state before a loss, from each start.

    `rates` holds the flows between the states, and its diagonal is ignored. Every state must
    lead to a loss.
    """
    size = len(losses)
    system = np.hstack([rates, losses[:, None], np.eye(size)]) + arithmetic.zero
    arithmetic.code(_eliminate_all)(system)
    return system[:, size + 1 :]


@kernel
def _eliminate_all(system: Array) -> None:
    """Gauss-Jordan elimination in which each pivot is the sum of the flows out of its state."""
    size = len(system)
    for state in range(size):
        onward = system[state, state + 1 :]
        leaving = total_of(onward[: size - state], 0.0)
        for column in range(len(onward)):
            onward[column] /= leaving
        for source in range(size):
            inflow, line = system[source, state], system[source, state + 1 :]
            if source != state and inflow != 0:
                for column in range(len(onward)):
                    line[column] += inflow * onward[column]
