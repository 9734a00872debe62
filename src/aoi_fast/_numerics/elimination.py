"""The stationary vector of a small dense chain, by Grassmann, Taksar and Heyman's elimination.

It never subtracts, so every entry keeps its relative accuracy. State 0 must be reachable from
every state.
"""

from aoi_fast._base.jit import Array, Number, kernel

from .arithmetic import Arithmetic
from .operations import add, div, mul


@kernel
def total_of(values: Array, total: Number) -> Number:
    """Add `values` to `total`."""
    for value in values:
        total = add(total, value)
    return total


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
    """Return the stationary vector of a dense chain, which is overwritten."""
    for state in range(len(chain) - 1, 0, -1):
        arithmetic.code(eliminate)(chain, state, arithmetic.zero)
    masses = arithmetic.zeros(len(chain))
    arithmetic.code(substitute)(chain, masses, arithmetic.zero, arithmetic.one)
    return masses
