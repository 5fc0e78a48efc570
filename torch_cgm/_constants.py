"""The method's tuned constants. docs/method.md names the task that needs each mechanism."""

# The share of a violation that a step removes at the highest lr, and the power of lr by which it
# falls for exact rows.
KAPPA = 0.3
EXACT_KAPPA_POWER = 0.5
# The memory of the recent peak of a length: the field's, or a base step's.
LENGTH_MEMORY = 0.995

# Held multipliers: the rates at which they follow the QP's, and those of free or far rows; and
# how many of their own time constants they outlive the QP's last one.
FOLLOW_RATE = 0.1
ROUGH_FOLLOW_RATE = 0.04
RELEASE_AFTER = 4.0
# Their force is at most so many times the field's recent peak.
FORCE_LIMIT = 3.0
# Those of sampled rows fade while their forces cancel to less than one part in so many.
MOST_CANCELLING = 10.0

# Adam's root of the second moment counts as at least this share of its mean.
LEAST_ROOT = 0.1
# Ridges on the unit Gram matrix: for rows that nearly repeat others, and at most for sampled ones.
RIDGE = 1e-7
INERTIA = 1.0
# A sampled inequality has all of that ridge once its newest force has about so many times the
# squared length of its mean one. A mean of pure noise gives 19.
NOISY_FORCE = 13.0
# The longest correction, in ordinary steps.
CORRECTION_LIMIT = 2.0
# The shares of the parameters' length that a row may move between two measurements: at first, and
# at least. A move that brings the bound nearer multiplies that by the last.
REACH = 0.3
LEAST_REACH = 0.01
REACH_GROWTH = 1.5

# The filter: a sampled row's usual memory, and the drift's highest gain.
AUTO_SMOOTHING = 0.95
DRIFT_RATE = 0.05
GRADIENT_MEMORY = 0.9
# A row whose noise exceeds its room takes up to so many times longer a memory, in proportion to the
# square of that ratio. At this rate the estimate's error stays about a fifth of the room.
PATIENCE_RATE = 0.55
MOST_PATIENCE = 5.0
# A drift is learned as if the gain were at least this. Else one that a short memory took from noise
# would outlast a long one, and bias it.
LEAST_DRIFT_GAIN = 0.2

# Jacobian-free rows. The trial overshoots by this factor, as the QP can only interpolate.
DUAL_OVERSHOOT = 3.0
FREE_LEAST_ROOT = 1.0
# A row that is in force only when it is measured removes this many times κ at each visit. By index,
# its held multiplier then moves this share of the way; near 1 it would swing for good.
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

# term(): smoothed rows that show nothing but noise take part in one QP in at most so many steps.
SOLVE_EVERY = 8

# jacobian="auto". Rows have a gradient each while they are this few, or the next two limits hold.
FEW_ROWS = 4
MOST_DENSE_ROWS = 128
DENSE_ENTRIES = 2**21
# Smoothed rows are then stored and renewed in turn, up to this many entries.
STORED_ENTRIES = 2**25
# A route is taken up again when it could have borne the rows for so many steps.
ROUTE_PATIENCE = 20
# Exact rows go dense once the free route has left them violated so long, up to so many entries.
STALLED_STEPS = 50
STALLED_ENTRIES = 2**18
