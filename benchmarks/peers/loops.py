"""Plain loops: the paper's algorithm on a dense matrix, Monte Carlo, and the hardware's limit."""

import numba
import numpy as np


def dense_recursion(p, q, columns, rows):
    """Algorithm 1 of Schöffauer and Wunder for MaxWeight, with the lower diagonals added."""
    top, bottom = round(1000 * q), round(1000 * p)
    f = np.zeros((rows + 1, columns + 1))  # f[y, x]
    landings = np.zeros(columns + 1)
    f[2, 1], previous = 1.0, 1
    for y in range(2, rows):
        curve = min(-(-top * y // bottom), columns)
        f[y + 1, 1] = (1 - p) * f[y, 1] + (p * f[y, curve] if curve == previous else 0.0)
        f[y + 1, 2 : curve + 1] = (1 - q) * f[y, 1:curve]
        f[y + 1, curve + 1 :] = (1 - p) * f[y, curve:columns]
        landings[2 : curve + 1] += q * f[y, 1:curve]
        previous = curve
    for y in range(1, min(rows, columns)):
        f[y, y + 1 :] = landings[2 : columns + 2 - y] * (1 - p) ** (y - 1)
    by_y, by_x = f.sum(axis=1), f.sum(axis=0)
    total = (by_y * np.arange(rows + 1)).sum() + (by_x * np.arange(columns + 1)).sum()
    return total / by_y.sum()


compiled_dense_recursion = numba.njit(dense_recursion)


@numba.njit
def monte_carlo(p, q, steps, generator):
    first, second = round(1000 * p), round(1000 * q)
    x = y = 1
    total = 0
    for _ in range(steps):
        total += x + y
        luck = generator.random()
        if first * x >= second * y:
            x, y = (1 if luck < p else x + 1), y + 1
        else:
            x, y = x + 1, (1 if luck < q else y + 1)
    return total / steps


@numba.njit
def dependent_multiply_adds(length, factor, term):
    value = 1.0
    for _ in range(length):
        value = value * factor + term
    return value


@numba.njit
def monte_carlo_quadratic(p, weights, steps, generator):
    """Any number of agents under the quadratic rule, with its index in floats."""
    ages, scale, total = np.ones(len(p)), weights * p, 0.0
    for _ in range(steps):
        served, best = 0, 0.0
        for agent in range(len(p)):
            total += weights[agent] * ages[agent]
            index = scale[agent] * ages[agent] * (ages[agent] + 2)
            if index > best:
                served, best = agent, index
            ages[agent] += 1
        if generator.random() < p[served]:
            ages[served] = 1
    return total / steps


@numba.njit
def monte_carlo_arrivals(p, rate, squared, generator, steps):
    """A buffer each. Serve the largest age reduction, or if `squared` the largest a·(a + 2)/2."""
    ages, packets, total = np.ones(len(p), np.int64), np.full(len(p), -1), 0
    for _ in range(steps):
        served, best = -1, 0.0
        for agent in range(len(p)):
            if generator.random() < rate:
                packets[agent] = 0
            elif packets[agent] >= 0:
                packets[agent] += 1
            age = ages[agent]
            total += age
            if packets[agent] >= 0:
                index = age * (age + 2) / 2 if squared else age - packets[agent]
                if index > best:
                    served, best = agent, index
            ages[agent] += 1
        if served >= 0 and generator.random() < p[served]:
            ages[served], packets[served] = packets[served] + 1, -1
    return total / steps


@numba.njit
def monte_carlo_bursts(p, p_bad, to_bad, to_good, generator, steps):
    """Oldest first, on links with a hidden bad state."""
    ages, good, total = np.ones(len(p), np.int64), np.ones(len(p), np.bool_), 0
    for _ in range(steps):
        served, best = 0, 0
        for agent in range(len(p)):
            good[agent] = generator.random() < (1 - to_bad if good[agent] else to_good)
            total += ages[agent]
            if ages[agent] > best:
                served, best = agent, ages[agent]
            ages[agent] += 1
        if generator.random() < (p[served] if good[served] else p_bad):
            ages[served] = 1
    return total / steps


@numba.njit(nogil=True)
def maxweight_grid(axis, tried):
    """Return the total mean age at each pair of links, in thousandths, by bands with no bound.

    `tried` has room for the rows of the weakest link.
    """
    means = np.empty((len(axis), len(axis)))
    for i, first in enumerate(axis):
        for j, second in enumerate(axis):
            slow = 1 if first >= second else 0
            means[i, j] = _maxweight_mean(max(first, second), min(first, second), slow, tried)
    return means


@numba.njit
def _maxweight_mean(strong, weak, slow, tried):
    p, q = strong / 1000, weak / 1000
    tried[1], y, wait, decay = 1.0, 1, 0, 1.0
    slots = ages = mass = total = 0.0
    while tried[y - wait] > 1e-16 or tried[y - wait : y + 1].max() > 1e-16:
        run_end = max((strong * (wait + 1) + slow + weak - 1) // weak, wait + 2) - 1
        if decay < 1e-16:  # nothing lasts through the wait, so one band takes all other roots
            run_end = y + wait + int(37 / p)
        roots = rows = 0.0
        last = tried[y]
        for root in range(y - wait, run_end - wait):
            last = (1 - p) * last + p * decay * tried[root]
            tried[root + wait + 1] = last
            roots += tried[root]
            rows += tried[root] * root
        length, along = slots + decay / p, ages + decay / p * (wait + (1 - p) / p)
        mass += roots * (length + q / p * slots)
        total += rows * length + roots * (2 * along + q / p * (ages + slots * (2 / p - 1)))
        y = run_end + 1
        tried[y] = (1 - p) * last
        slots, ages, wait, decay = slots + decay, ages + decay * wait, wait + 1, decay * (1 - q)
    return 2 + total / mass
