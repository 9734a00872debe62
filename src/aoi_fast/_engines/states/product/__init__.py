"""The space of any local chains: all combinations of the agents' local states. Start at `grid`.

No matrix is built. The decision and the outcomes act on runs of states along a line, and then each
agent's own move acts along its axis. Both come down to sums of shifted vectors.
"""
