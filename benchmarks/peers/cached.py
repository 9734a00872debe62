"""The least that a program on Numba has to load."""

import numba


@numba.njit(cache=True)
def one():
    return 1
