"""Constants that steer the work. A poor value costs time or refuses a job, but breaks no bound."""

MAX_STATES = 10**9  # a few minutes
MAX_AGE = 10**6
QUICK_STATES = 3 * 10**7  # without a tol, the finest one that needs no more than these is taken
FINEST_TOL, DEFAULT_TOLS = 1e-12, [10.0**-digits for digits in range(10, 2, -1)]
THREADED_STATES = 100_000
STATES_PER_SECOND = 1e7  # for settling a distribution
GROWTH = 2.5  # of the states, from level to level

PILOT_DEPTH, PILOT_SHARE = 5.0, 0.4  # a pilot's least depth, and its share of the goal's
PILOT_PASSES, PILOT_CHANGE, PILOT_ROUNDS = 30, 0.1, 12
FASTEST_RATE = 3.0  # a better link still needs a few ages of room
MAX_DEPTH = 600.0

CALM_SHARE = 0.25  # of the drift, which has to be left after the ages' growth
LOAD_STEP = 1.12  # the caps grow by this for a proof,
LOAD_STATES, LOAD_GROWTH = 10**7, 6  # up to so many states, or so many times the states
ITERATION_SHARE = 0.15  # of the tolerance, for the residual
HISTORY, MAX_PASSES, PATIENCE = 8, 600, 25
LOWER_WALL = 0.3  # of the upper one, at first
MAX_RAISES, MAX_LIFTS, MAX_ATTEMPTS = 3, 6, 7
STALLED = 1e-4  # a width below this that does not halve has met the rounding or a slow mode

OPTIMUM_MARGIN = 5.0  # decisions count only this many decay lengths short of a cap
OPTIMUM_ROUNDS, EVALUATIONS = 60, 8
