"""Exact switching thresholds of the index rules α·a² + β·a, in int64."""

import math

from .jit import Array, kernel


@kernel
def rule_thresholds(
    alpha: int, beta: int, rival_alpha: int, rival_beta: int, handicap: int, out: Array
) -> None:
    """Set `out[k]` to the first age whose index reaches the rival's at age k + 1, plus `handicap`.

    The caller makes sure that no index overflows.
    """
    for k in range(len(out)):
        level = (rival_alpha * (k + 1) + rival_beta) * (k + 1) + handicap
        if alpha == 0:
            out[k] = (level + beta - 1) // beta
            continue
        # Floats give a guess just below the root, and integers decide.
        guess = 2.0 * level / (beta + math.sqrt(float(beta) * beta + 4.0 * alpha * level))
        age = max(int(guess) - 1, 1)
        while (alpha * age + beta) * age < level:
            age += 1
        out[k] = age
