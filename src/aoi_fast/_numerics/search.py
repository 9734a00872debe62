"""Search a monotone condition on integers."""

from collections.abc import Callable


def first_true(holds: Callable[[int], bool], start: int, cap: int) -> int:
    """Return the first integer from `start` on at which a monotone condition holds, at most `cap`.

    Unlike `bisect`, it doubles its way up, so it asks nothing far past the answer and takes
    integers of any size.
    """
    low, high = start - 1, start
    while high < cap and not holds(high):
        low, high = high, 2 * high - start + 1
    high = min(high, cap)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
