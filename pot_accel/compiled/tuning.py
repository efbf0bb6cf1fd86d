"""The constants that the general engine shares with the compiled solver of small problems.

They are in this folder so that a change to one of them compiles that solver again.
"""

# Annealing
RATIO = 4.0  # the default of the option `ratio`
TAU = 0.15  # the default of the option `tau`
FIRST_SHARPNESS = 64.0  # spread / reg at which a cold start still takes only a few sweeps

# Warm starts and stopping
TRIAL_SWEEPS = 3  # plain sweeps that a warm start gets before it is judged
TRIAL_ERROR = 0.25  # the l1 error above which a warm start is then slower than annealing
AIM = 0.7  # the share of the tolerance to aim for, leaving the rest for truncation and rounding
FLOOR = 16  # the smallest error that can be reached, in rounding errors of the marginals

# RNA
ORDER = 8  # the default of the option `order`
RIDGE = 1e-10  # the default of the option `ridge`

# Newton
DIRECT_COLUMNS = 200  # beyond this a dense factor takes longer than an approximate one
FAR = 1.5  # nats: while Sinkhorn's step is longer than this, Newton's linear model is poor
PLAIN_SWEEPS = 2  # the most plain sweeps taken for that reason before each step
FIRST_RADIUS = 10.0  # nats: the first trust radius, about what a guess from annealing is off by
LEAST_RADIUS = 1.0  # nats: within this the linear model always holds
GROWTH = 3.0  # the radius after a full step, in lengths of that step
EVEN = 0.1  # the share of the damping that goes to all columns alike, whatever their own error
BACKTRACKS = 8  # shorter steps to try before taking a plain sweep instead
