"""mdpsolver with the average criterion, on the capped chain."""

import mdpsolver
import numpy as np

from .chain import grid_ages, successors


def optimum(p, caps, algorithm, tol):
    ages = grid_ages(caps)
    cost = ages.sum(axis=0)
    targets = np.stack([np.column_stack(successors(ages, caps, a)) for a in range(len(p))], axis=1)
    chances = np.array([[1 - success, success] for success in p])
    model = mdpsolver.model()
    model.mdp(
        rewards=np.repeat(-1.0 * cost[:, None], len(p), axis=1).tolist(),
        tranMatProbs=[chances.tolist()] * len(cost),
        tranMatColumns=targets.tolist(),
    )
    model.solve(algorithm=algorithm, tolerance=tol, criterion="average")
    # It returns relative values, from which one Bellman step gives the mean.
    h = np.array(model.getValueVector())
    return float(cost[0] + h[0] - (chances * h[targets[0]]).sum(axis=1).max())
