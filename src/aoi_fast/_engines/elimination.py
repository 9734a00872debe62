"""The stationary vector of a small dense chain."""

from .._kernels import elimination
from .._kernels.jit import Array
from .arithmetic import Arithmetic


def stationary(chain: Array, arithmetic: Arithmetic) -> Array:
    """Return the stationary vector of a dense chain, which is overwritten."""
    for state in range(len(chain) - 1, 0, -1):
        arithmetic.code(elimination.eliminate)(chain, state, arithmetic.zero)
    masses = arithmetic.zeros(len(chain))
    arithmetic.code(elimination.substitute)(chain, masses, arithmetic.zero, arithmetic.one)
    return masses
