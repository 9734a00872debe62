"""General sparse methods on the chain with capped ages. Probabilities are whole thousandths."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def grid_ages(caps):
    """Return each agent's age in every state, with the first agent's varying fastest."""
    return np.indices(caps[::-1]).reshape(len(caps), -1)[::-1] + 1


def successors(ages, caps, served):
    """Return each state's successor after a failure, and after a success of `served`."""
    strides = np.cumprod([1, *caps[:-1]])[:, None]
    older = np.minimum(ages, np.array(caps)[:, None] - 1) * strides
    failed = older.sum(axis=0)
    return failed, failed - older[served, np.arange(ages.shape[1])]


def maxweight_chain(p, caps):
    ages = grid_ages(caps)
    served = (ages * np.rint(1000 * np.array(p)).astype(int)[:, None]).argmax(axis=0)
    success, size = np.array(p)[served], ages.shape[1]
    chances = np.column_stack([1 - success, success]).ravel()
    targets = np.column_stack(successors(ages, caps, served)).ravel()
    step = sparse.csc_array((chances, targets, np.arange(0, 2 * size + 1, 2)), shape=(size, size))
    return step, ages.sum(axis=0)


def sparse_lu(p, caps, tuned):
    """Solve with the state (1, 2) held at 1.

    Tuned, the rows y = 1 go last, which leaves a triangle with a thin border, and SuperLU is told
    to keep that order. Otherwise it runs as it comes.
    """
    step, cost = maxweight_chain(p, caps)
    pinned = np.zeros(len(cost))
    pinned[caps[0]] = 1
    system = sparse.eye_array(len(cost)) - sparse.diags_array(1 - pinned) @ step
    if not tuned:
        f = splu(system.tocsc()).solve(pinned)
        return f @ cost / f.sum()
    order = np.roll(np.arange(len(cost)), -caps[0])
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
    f = splu(system.tocsr()[order].tocsc()[:, order], **options).solve(pinned[order])
    return f @ cost[order] / f.sum()


def power_iteration(p, caps, tol):
    return iterated(*maxweight_chain(p, caps), tol)


def iterated(step, cost, tol):
    step = step.tocsr()
    f = np.zeros(len(cost))
    f[0] = 1
    while True:
        for _ in range(9):
            f = step @ f
        previous, f = f, step @ f
        if np.abs(f - previous).sum() < tol:
            return f @ cost


def value_iteration(p, caps, tol):
    """Vectorised relative value iteration for two agents."""
    cost = np.add.outer(np.arange(1.0, caps[0] + 1), np.arange(1.0, caps[1] + 1))
    h = np.zeros((caps[0] + 1, caps[1] + 1))
    while True:
        h[-1], h[:, -1] = h[-2], h[:, -2]
        h[-1, -1] = h[-2, -2]
        stay = h[1:, 1:]
        best = cost + stay + np.minimum(p[0] * (h[:1, 1:] - stay), p[1] * (h[1:, :1] - stay))
        change = best - h[:-1, :-1]
        low, high = change.min(), change.max()
        if high - low < tol * low:
            return (low + high) / 2
        h[:-1, :-1] = best - best[0, 0]
