"""Find a quantile with few evaluations of the tail."""

import itertools
import math
from collections.abc import Callable

TIE = 2e-14  # a tail this close to the target counts as reaching it, as exact ties do occur


def first_age_with_tail(tail: Callable[[int], float], target: float, guess: int) -> int:
    """Return the smallest age whose tail is at most `target`.

    Tails are nearly geometric, so secants through their logarithms close in quickly. Bisection
    takes over where they do not.
    """
    low, high = 0, None  # tail(low) > target >= tail(high)
    age, previous, log_previous = max(guess, 1), 0, 0.0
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
        ceiling = 4 * low if high is None else high - 1
        if -math.inf < slope < 0 and value > 0 and (step < 8 or step % 2):
            secant = age + (math.log(target) - log_value) / slope
            age = min(max(math.ceil(secant), low + 1), ceiling)
        else:
            age = 2 * low if high is None else (low + high) // 2
    return low + 1
