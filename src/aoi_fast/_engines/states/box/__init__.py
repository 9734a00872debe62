"""The space of plain links on one channel. Start at `lines`.

A state is the ages alone, and an index rule cuts each line of states into just two runs. So these
kernels need no table over the states, and take under a nanosecond for each.
"""
