"""The method's tuned constants. docs/method.md says what each mechanism is for."""

# The share of a violation that a step removes at the starting lr, and the power of lr by which it
# falls for exact rows.
KAPPA = 0.3
EXACT_KAPPA_POWER = 0.5

# Held multipliers: the fastest rate at which they follow the QP's, and how many of their own time
# constants they outlive the QP's last one.
FOLLOW_RATE = 0.1
RELEASE_AFTER = 4.0
# Their force is at most this many times the field's recent peak, which has this memory.
FORCE_LIMIT = 10.0
FIELD_MEMORY = 0.999

# Trust region: the longest correction, and the most that cancelling multipliers may grow in a step,
# both in ordinary steps.
CORRECTION_LIMIT = 2.0
MULTIPLIER_LIMIT = 10.0
# The share of the parameters' length that a row may at first move between two measurements.
REACH = 0.3
# How the trust in a row changes when a limited move gains ground, and when it does not.
TRUST_GROWTH = 1.5
TRUST_SHRINKAGE = 0.5
# A distrusted row may still move this share of the parameters' length, if the base step does.
LEAST_REACH = 0.01
# It may move as far as the base step, if it wants no more than this many times that.
NEAR_STEPS = 2.0

# The rate at which an exact row's model error is learned.
MODEL_ERROR_RATE = 0.05
# The move that offsets it has an error of its own, so it must be shorter than the last step.
OFFSET_LIMIT = 0.9
# Errors are learned per unit of lr, but never per less than this share of the starting lr.
SLOWEST_PACE = 0.05

# A row is active if this many of its recent changes would carry it over a bound.
STEPS_AHEAD = 2.0
PEAK_MEMORY = 0.9
# With no history, an observed row counts as near within this many times max(|value|, 1).
FIRST_SCATTER = 5.0

# Smoothing. Spans are in units of its own 1 / (1 − smoothing) steps.
MODEL_ERROR_SPAN = 3.0
MARGIN_SPAN = 25.0
STANDARD_ERRORS = 2.0
GRADIENT_MEMORY = 0.8
# The peak jump of a row's noise fades at this share of the estimate's rate. A gap between estimate
# and measurements is no noise if its mean square is this many times what its jumps explain.
JUMP_FADING = 0.1
LASTING_GAP = 3.0
# Confidence: the spans over which corrections are summed, and the share of the run so far over
# which that sum's size is averaged.
CORRECTION_SPAN = 3.0
ERROR_MEMORY = 0.33
# jacobian="auto". Rows are dense while they are this few, or their gradients have this few entries.
ALWAYS_DENSE = 4
DENSE_ENTRIES = 2**21
MOST_DENSE_ROWS = 128
# Smoothed rows are then stored and renewed in turn, up to this many entries.
STORED_ENTRIES = 2**25
AUTO_REFRESH = 4
# A route is taken up again when it could have borne this many times the rows for so many steps.
ROUTE_HEADROOM = 2.0
ROUTE_PATIENCE = 20

# Jacobian-free rows. The trial overshoots by this factor, as the QP can only interpolate.
DUAL_OVERSHOOT = 3.0
# Their metric takes Adam's root of the second moment to be at least this share of its mean.
LEAST_ROOT = 1.0
# A row's scale is the recent peak of its change in a step, which has this memory.
SCALE_MEMORY = 0.99
# Their QP is solved inexactly, so held multipliers follow it at this share of the usual rate.
FREE_FOLLOW = 0.3
# A row that is in force only when it is measured removes this many times κ at each visit. By index,
# its held multiplier then moves this share of the way; near 1 it would swing for good.
VISIT_BOOST = 3.0
VISIT_FOLLOW = 0.3
