"""Find a quantile with few evaluations of the tail, each of which may be a pass over the states."""

import itertools
import math
from collections.abc import Callable

TIE = 2e-14  # a tail this close to the target counts as reaching it, as exact ties do occur
_SECANTS = 8  # after so many steps every other one bisects, which bounds their number
_FARTHEST = 4  # times the last age; a secant through a flat stretch would ask for far too much


def first_age_with_tail(tail: Callable[[int], float], target: float, guess: int) -> int:
    """Return the smallest age whose tail is at most `target`.

    Tails are nearly geometric, so secants through their logarithms close in quickly. Bisection
    takes over where they do not.
    """
    low, high = 0, None  # tail(low) > target ≥ tail(high), once a `high` is known
    previous, log_previous = 0, 0.0  # the point before, at first P(a > 0) = 1
    age = max(guess, 1)
    for step in itertools.count(1):
        value = tail(age)
        if value <= target * (1 + TIE):
            high = age
        else:
            low = age
        if high == low + 1:
            break
        log_value = math.log(value) if value > 0 else -math.inf
        slope = (log_value - log_previous) / (age - previous)
        previous, log_previous = age, log_value
        if -math.inf < slope < 0 and value > 0 and (step < _SECANTS or step % 2):
            secant = age + (math.log(target) - log_value) / slope
            ceiling = _FARTHEST * low if high is None else high - 1
            age = min(max(math.ceil(secant), low + 1), ceiling)
        elif high is None:
            age = 2 * low
        else:
            age = (low + high) // 2
    return low + 1
