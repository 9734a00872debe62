"""Constants that steer the work. A poor value costs time or refuses a job, but breaks no bound."""

MAX_AGENTS = 8
MAX_STATES = 2 * 10**10  # a few minutes
MAX_AGE = 4 * 10**6
RETRY_STATES = 10**9  # a box that grows past this while its bound does not improve is given up
THREADED_STATES = 150_000  # below this, a second thread costs more than it gains
STATES_PER_SECOND = 5e7  # for settling a distribution

MAX_DEPTH = 650.0
CALM_LOAD = 0.8  # the caps grow until the drift's σ is below this,
LOAD_STEP, LOAD_STEPS = 1.15, 8  # by so much and so often
LEAST_TRIED = 0.05  # the share of slots that the model gives an old agent under an unknown rule

ITERATION_SHARE = 0.2  # of the tolerance, for the residual
LOWER_WALL = 1 / 4  # of the upper one, at first
MAX_ROUNDS, MAX_RAISES = 16, 5
RESIDUAL_BAND = 32  # roundings, within which a negative residual is left alone
QUICK_PASSES, MAX_PASSES, PATIENCE = 30, 400, 20
HISTORIES = (8, 4, 2)  # of Anderson acceleration, as far as memory allows
SCHEDULE_HISTORY, SCHEDULE_DAMPING = 24, 0.8
SINGLE_TOL, SINGLE_CELLS = 1e-7, 200_000  # iterate in float32 from this tol and this slice on
FLOAT_ACCURACY = 1e-14  # finer than this, offsets that are kept apart would round too much
MAX_DIGITS = 26  # what pairs of floats leave

MAX_SCHEDULES = 130
SCHEDULE_STATES = 4 * 10**9  # states times schedules, as each takes a pass


OPTIMUM_STATES, OPTIMUM_AGENTS = 2 * 10**9, 5
PLAIN_PASSES, OPTIMUM_PASSES = 6, 20_000
OPTIMUM_PATIENCE = 5 * 10**8  # states to visit without progress before giving up
OPTIMUM_NOISE = 1e-13  # relative to a value, the residual that rounding may leave
