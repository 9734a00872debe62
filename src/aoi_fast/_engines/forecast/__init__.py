"""The distribution in each of the next slots, from a known one, for any `LocalChain`.

engine      splits the agents into independent groups, each a `request`
sparse      answers a request over the joint states that are reached; `propagate` is its kernel
costs       the mean costs, which may need a second forecast that drops less
"""
