"""The method's tuned constants, each with what goes wrong without it.

A name in brackets is a task that shows that: `python -m benchmarks.suite TASK --set NAME=VALUE`.
"""

# The share of a violation that a step removes at the highest lr. For exact rows it falls as this
# power of lr, more slowly than a kink's error. With 1, they end thrice as far out (each_example).
KAPPA = 0.3
EXACT_KAPPA_POWER = 0.5
# The memory of the recent peak of a length: the field's, or a base step's.
LENGTH_MEMORY = 0.995

# The rate at which λ̄ follows λ. With no λ̄, kinked rows end far outside (curved_adam).
FOLLOW_RATE = 0.1
# That of free rows and far ones, which at the faster rate overshoot and collapse the model (codec).
ROUGH_FOLLOW_RATE = 0.04
# λ̄ is dropped when λ has been zero for so many time constants, which saves its backward pass.
RELEASE_AFTER = 4.0
# Its force is at most so many times the field's recent peak. With no limit runs diverge
# (curved_momentum_constant), and at 10 it winds up (vae_sgd).
FORCE_LIMIT = 3.0
# At a kink only the mean of many gradients balances the field, and each is far longer. An exact row
# keeps no such mean, so it gets this limit where a long force makes no long step (laplace_mean).
EXACT_FORCE_LIMIT = 10.0
# It fades while sampled rows' forces cancel to less than one part in so many. Else stored rows
# that contradict each other carry the weights away.
MOST_CANCELLING = 10.0

# Adam's root of the second moment counts as at least this share of its mean. Else variables that
# only rows touch take every correction (linear_arm_10).
LEAST_ROOT = 0.1
# On the unit Gram matrix of rows that nearly repeat others, against rounding (laplace).
RIDGE = 1e-7
# The ridge that draws a sampled equality's λ towards λ̄. Met at every step, it magnifies its noise.
INERTIA = 1.0
# A sampled inequality has all of that ridge once its newest force has about so many times the
# squared length of its mean one. Pure noise gives 19. Without it, noisy rows that contradict each
# other diverge.
NOISY_FORCE = 13.0
# The longest correction, in ordinary steps. Else a released λ̄ throws the weights (lifted_budget).
CORRECTION_LIMIT = 2.0
# The share of the parameters' length that a row may move between two measurements, so that a stale
# gradient is not followed far (rare_sgd). It grows with each move that gains ground, or a far bound
# is never reached (far_demand). Without its floor the model collapses first (vae_sgd).
REACH = 0.3
REACH_GROWTH = 1.5
LEAST_REACH = 0.01

# A sampled row's usual memory.
AUTO_SMOOTHING = 0.95
# The drift's highest gain. Kinks, curvature and loose surrogates all push one way, so with no drift
# rows rest outside (curved_adam_constant).
DRIFT_RATE = 0.05
# The move that offsets an exact row's drift is at most so many times the base step's part along the
# bound. With no limit a far start is thrown through the feasible set, and at 1 kinks rest outside.
DRIFT_SLANT = 2.0
# A drift is learned as if the gain were at least this. Else one that a short memory took from noise
# would outlast a long one, and bias it (fairness).
LEAST_DRIFT_GAIN = 0.15
# A sampled row's drift is in proportion to its mean gradient. Else a hinge that has turned flat is
# chased along a stale gradient until the run diverges. The usual length is a mean at this rate.
SLOPE_RATE = 0.02
# The innovations' mean raises the gain beyond so many standard errors. Else, with confidence, a
# rare event's rate can rise to many times its bound and read as met (the population's speeding).
# With 2, a small group's rare outliers count as bias, and its rate ends further out.
BIAS_ERRORS = 3.0
# The memory of a sampled row's gradient. With none, violations are several times as large
# (bottleneck).
GRADIENT_MEMORY = 0.9
# A row whose noise exceeds its room takes up to so many times longer a memory, in proportion to the
# square of that ratio. At this rate the estimate's error stays about a fifth of the room. Without
# it the model is flattened (the population's parity).
PATIENCE_RATE = 0.55
MOST_PATIENCE = 5.0
# A band aims inside by this share of what its noise exceeds its half-width. Without it the worst of
# many rows ends outside (fairness, the population's routing).
BAND_MARGIN = 0.15

# Free rows. The trial overshoots by this factor, as the QP can only interpolate. Adam's metric is
# capped at its typical size, as three rows cannot solve a QP that a few soft coordinates dominate.
# Without either, violations are two to four times as large (svm).
DUAL_OVERSHOOT = 3.0
FREE_LEAST_ROOT = 1.0
# A row that is in force only when it is measured removes this many times κ at each visit. By index,
# its λ̄ then moves this share of the way; near 1 it would swing for good. At the usual rates such
# rows end far outside (each_example).
VISIT_BOOST = 3.0
VISIT_FOLLOW = 0.3

# What follows sets a cost or a promise of the interface, and is no safeguard of the step.

# active_set="auto": a row is active if so many of its recent changes would carry it over a bound.
STEPS_AHEAD = 2.0
PEAK_MEMORY = 0.9
# With no history, an observed row counts as near within this many times max(|value|, 1).
FIRST_SCATTER = 5.0

# confidence: the spans over which corrections are summed, and the share of the run so far over
# which that sum's size is averaged.
CORRECTION_SPAN = 3.0
ERROR_MEMORY = 0.33

# term(): sampled rows that show nothing but noise take part in one QP in at most so many steps.
SOLVE_EVERY = 8

# jacobian="auto". Rows have a gradient each while they are this few, or the next two limits hold.
FEW_ROWS = 4
MOST_DENSE_ROWS = 128
DENSE_ENTRIES = 2**21
# Sampled rows are then stored and renewed in turn, up to this many entries.
STORED_ENTRIES = 2**25
# A route is taken up again when it could have borne the rows for so many steps.
ROUTE_PATIENCE = 20
# Exact rows go dense once the free route has left them violated so long, up to so many entries.
# Three weightings cannot solve for a chain of rows (linear_arm_100).
STALLED_STEPS = 50
STALLED_ENTRIES = 2**18
