"""The chain of a wider model as one sparse matrix, with capped ages, under MaxWeight."""

import itertools
from functools import reduce

import numpy as np
from scipy import sparse

NONE = -1


def local_chain(cap, p, arrival=1.0, buffer=False, bursts=None):
    """Return an agent's ages, gains and links, and its moves after a failure and a success."""
    p_bad, to_bad, to_good = bursts or (p, 0.0, 1.0)
    states = [
        (age, packet, good)
        for age in range(1, cap + 1)
        for packet in [*range(age if buffer else 1), *[NONE] * (arrival < 1)]
        for good in ([0, 1] if bursts else [1])
    ]
    number, moves = {state: k for k, state in enumerate(states)}, ({}, {})
    for (k, (age, packet, good)), won in itertools.product(enumerate(states), (0, 1)):
        age, packet = (packet, NONE) if won and packet != NONE else (age, packet)
        older = min(age + 1, cap)
        kept = min(packet + 1, older - 1) if buffer and packet != NONE else NONE
        up = 1 - to_bad if good else to_good
        for (new, x), (link, y) in itertools.product(
            [(0, arrival), (kept, 1 - arrival)], [(1, up), (0, 1 - up)]
        ):
            if x * y:
                key = k, number[older, new, link]
                moves[won][key] = moves[won].get(key, 0) + x * y
    ages, packets, good = np.transpose(states)
    shape = (len(states),) * 2
    matrices = [sparse.csr_array(([*m.values()], tuple(np.transpose([*m]))), shape) for m in moves]
    mean = p_bad + (p - p_bad) * to_good / (to_bad + to_good)
    return (
        ages,
        np.where(packets == NONE, 0, ages - packets) * round(1e6 * mean),
        np.where(good, p, p_bad),
        matrices,
    )


def maxweight_chain(agents, caps, channels=1):
    """Return the matrix that maps a distribution to the next one, and each state's cost."""
    ages, indices, links, matrices = zip(
        *(local_chain(cap, **agent) for agent, cap in zip(agents, caps, strict=True)), strict=True
    )
    count, cost = len(caps), reduce(np.add.outer, ages).ravel()
    keys = np.ix_(*(index * count + count - 1 - k for k, index in enumerate(indices)))
    wins = []
    for key, link in zip(keys, np.ix_(*links), strict=True):
        ahead = sum(other > key for other in keys)
        wins.append((link * ((ahead < channels) & (key >= count))).ravel())
    step = 0
    for winners in itertools.product((0, 1), repeat=count):
        if sum(winners) <= channels:
            chance = np.prod(
                [win if won else 1 - win for win, won in zip(wins, winners, strict=True)], 0
            )
            moves = reduce(
                lambda a, b: sparse.kron(a, b, "csr"),
                (m[w] for m, w in zip(matrices, winners, strict=True)),
            )
            step = step + sparse.diags_array(chance) @ moves
    step.eliminate_zeros()
    return step.T, cost
