"""The diagonal fill: a window of the two-agent distribution, from its roots."""

from aoi_fast._base.jit import Array, kernel
from aoi_fast._numerics.arithmetic import SMALLEST_NORMAL


@kernel
def _decay(source: Array, target: Array, failure: float) -> None:
    # Subnormals are slow and never reach zero, so a diagonal ends just before them.
    floor = SMALLEST_NORMAL / max(failure, SMALLEST_NORMAL)
    for index in range(len(target)):
        value = source[index]
        target[index] = (value if value >= floor else 0.0) * failure


@kernel
def fill_diagonals(
    grid: Array, roots: Array, y_thresholds: Array, failures: Array, start: int, stop: int
) -> None:
    """Fill `grid[start:stop]`, each line from the line before it.

    `roots[i]` is `grid[i, 0]`. On line i the second agent is served from age `y_thresholds[i]` on,
    which splits the line into two stretches that vectorise.
    """
    width = grid.shape[1]
    for line in range(start, stop):
        turn = min(y_thresholds[line - 1], width)
        grid[line, 0] = roots[line]
        _decay(grid[line - 1, : turn - 1], grid[line, 1:turn], failures[0])
        _decay(grid[line - 1, turn - 1 : width - 1], grid[line, turn:], failures[1])
