"""The method's tuned constants. docs/method.md says what each mechanism is for."""

import os


def _c(name: str, value: float) -> float:
    return float(os.environ.get(name, value))


# The share of a violation that a step removes, at the starting lr.
KAPPA = _c("KAPPA", 0.3)
EXACT_POWER = _c("EXACT_POWER", 0.5)

# Held multipliers: the fastest rate at which they follow the QP's, and how many of their own time
# constants they outlive the QP's last one.
FOLLOW_RATE = _c("FOLLOW_RATE", 0.1)
RELEASE_AFTER = _c("RELEASE_AFTER", 4.0)
# Their force is at most this many times the field's recent peak, which has this memory.
FORCE_LIMIT = _c("FORCE_LIMIT", 10.0)
FIELD_MEMORY = 0.999

# Trust region: the longest correction, and the most that cancelling multipliers may grow, both in
# ordinary steps.
CORRECTION_LIMIT = _c("CORRECTION_LIMIT", 2.0)
MULTIPLIER_LIMIT = _c("MULTIPLIER_LIMIT", 10.0)
# How the trust in a row changes when a limited move gains ground, and when it does not.
TRUST_GROWTH = _c("TRUST_GROWTH", 1.5)
TRUST_SHRINKAGE = _c("TRUST_SHRINKAGE", 0.5)
# A distrusted row may still move this share of the parameters' length, if the base step does.
LEAST_REACH = _c("LEAST_REACH", 0.01)

# The rate at which an exact row's model error is learned.
MODEL_ERROR_RATE = _c("MODEL_ERROR_RATE", 0.05)

# A row is active if this many of its recent changes would carry it over a bound.
STEPS_AHEAD = 2.0
PEAK_MEMORY = 0.9
# With no history, an observed row counts as near within this many times max(|value|, 1).
FIRST_SCATTER = 5.0

# Smoothing. Spans are in units of its own 1 / (1 − smoothing) steps.
MODEL_ERROR_SPAN = _c("MODEL_ERROR_SPAN", 3.0)
MARGIN_SPAN = _c("MARGIN_SPAN", 25.0)
STANDARD_ERRORS = _c("STANDARD_ERRORS", 2.0)
GRADIENT_MEMORY = _c("GRADIENT_MEMORY", 0.8)
# Errors are learned per unit of lr, but never per less than this share of the starting lr.
SLOWEST_PACE = 0.05

# The memory with which an unknown optimizer's metric is measured.
RESPONSE_MEMORY = _c("RESPONSE_MEMORY", 0.9)
CUT_FADE = 0.01
CONCAVE_FADE = 0.0
OFFSET_LIMIT = _c('OFFSET_LIMIT', 0.9)
USE_CUT=1
