"""Constants that steer the work. A poor value costs time or refuses a job, but breaks no bound."""

FULL_ACCURACY = 2.0**-55  # a truncation error that rounding hides
BOUND_DEPTH = 8.0  # about the log of the ratio between the mean's bound and the mass left out
PROOF_DEPTH = 12.0  # the same for a certificate, whose questions may be moments
LOOSE_TOL = 1e-12  # above this, a shorter truncation saves time

MAX_CROSSING = 2000
SMALL_CROSSING = 16  # below this, the other choice of axes is not worth trying
BYTES_PER_COLUMN = 100
KEPT_ROWS = 500_000  # a longer pass is repeated for each question, which takes no memory
KEPT_MEASURES = 4

WIDE_DEPTH = 550.0  # any deeper, and underflow could cost digits in float64
LOG_UNDERFLOW = -750.0  # an answer below this is 0 as a float
LOG_OVERFLOW = 500.0  # a summand above this needs wide numbers
ROWS_PER_ROUNDING = 500  # the truncation may cost as much as one rounding for so many rows
ZERO_DEPTH, ZERO_REACH = 2000, 8  # an event not seen this deep and this far past its age may be 0

QUICK_STATES, MAX_STATES = 4e6, 4e9  # for `expect`
EXPECT_ACCURACY, EXPECT_LEAST_ACCURACY = 1e-15, 1e-12

MAX_PROOF_SECONDS, MAX_JUMP_SECONDS = 1200, 120

QUICK_ACCURACY = 2.0**-57  # the truncation error at which a pass over bands ends
CUT_DECAY = 2.0**-80  # the share of a root that lasts through its wait, once that is cut
PAIRED_LINK = 0.004  # with a weaker link the early rows are in pairs of floats,
PAIRED_MASS = 100  # until the mass that is left is so many times that link
DEEPEST_FRACTION = 1e5  # below exp(-this), the exact fractions that end a pass get slow
JUMPED_RUN = 20_000  # rows: with flat runs this long on average, a float solve jumps
LARGEST_ERROR = 0.5  # that a late band may have, relative to its own small mass
ROUNDING_DEPTH = 5.0  # a run's rounding may cost exp(this) times the mass that a pass leaves out


def deeper(depth: float, shortfall: float) -> float:
    """Return the depth to try after one whose error was exp(shortfall) times too large."""
    return min(1.1 * (depth + shortfall) + 2, 4 * depth)
