"""The mean age under a decision table, by SciPy on the chain of the table's cells."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


def _chain(p, table):
    """Return each cell's ages, its chance of a success, and where a success and a failure lead."""
    ages = np.indices(table.shape).reshape(table.ndim, -1)
    served = table.ravel()
    older = np.minimum(ages + 1, np.array(table.shape)[:, None] - 1)
    won = np.where(np.arange(table.ndim)[:, None] == served, 0, older)
    targets = [np.ravel_multi_index(own, table.shape) for own in (won, older)]
    return ages + 1, np.array(p)[served], np.column_stack(targets)


def _matrix(success, failure, targets):
    chances = np.column_stack([success, failure]).ravel()
    size = len(targets)
    return sparse.csr_array((chances, targets.ravel(), np.arange(0, 2 * size + 1, 2)), (size, size))


def _iterated(step, values, tol):
    while True:
        for _ in range(9):
            values = step(values)
        before, values = values, step(values)
        if np.abs(values - before).sum() <= tol * values.sum():
            return values


def _masses(step, method, tol):
    size = step.shape[0]
    back = step.T.tocsr()
    if method == "power iteration":
        return _iterated(back.__matmul__, np.full(size, 1 / size), tol)
    held = 1  # the cell of the ages (1, …, 1, 2) is near the bulk, and keeps the mass 1
    if method == "sparse LU":
        system = (
            sparse.eye_array(size) - back + sparse.csr_array(([1.0], ([held], [held])), back.shape)
        )
        masses = linalg.spsolve(system.tocsc(), np.eye(1, size, held)[0])
    else:
        masses = linalg.eigs(back, 1, which="LR", tol=tol, v0=np.ones(size))[1][:, 0].real
    return masses / masses.sum()


def mean(p, table, method, *, ages_stop, tol=1e-12):
    """If the ages do not stop at the edge, a mean age is the mean wait for a success."""
    ages, success, targets = _chain(p, table)
    masses = _masses(_matrix(success, 1 - success, targets), method, tol)
    if ages_stop:
        return float(masses @ ages.sum(axis=0))
    total = 0.0
    ones = np.ones(len(masses))
    for agent in range(table.ndim):
        waiting = _matrix(success * (table.ravel() != agent), 1 - success, targets)
        if method == "sparse LU":
            waits = linalg.spsolve((sparse.eye_array(len(ones)) - waiting).tocsc(), ones)
        else:
            waits = _iterated(lambda waits, waiting=waiting: 1 + waiting @ waits, ones, tol)
        total += masses @ waits
    return float(total)
