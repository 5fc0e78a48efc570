"""How far inside its bounds a row with `confidence` aims."""

from __future__ import annotations

import math
from statistics import NormalDist

from .. import _constants as constants
from .._arrays import Array, namespace, nonzero, without_nan
from .estimate import Estimate

# The mean of √|z| for a standard normal z.
_NORMAL_MEAN_ROOT = 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi)


def with_margin(
    estimate: Estimate,
    confidence: float,
    smoothing: float,
    kappa: float,
    limits: tuple[Array, Array],
) -> Estimate:
    """A quantile of the true value's error. The estimate's stands in until that is known."""
    xp = namespace(estimate.value)
    # Removing only the share κ a step averages the estimate's error once more.
    both = smoothing * (1 - min(kappa, 1.0))
    passed = kappa / (2 - min(kappa, 1.0)) * (1 + both) / (1 - both)
    error = math.sqrt(passed) * (estimate.error_root / _NORMAL_MEAN_ROOT) ** 2
    early = estimate.uncertainty(smoothing) / _maturity(estimate)
    margin = xp.maximum(NormalDist().inv_cdf(confidence) * error, early)
    # An aim that no model can reach, such as a negative rate, would wind the multiplier up.
    return estimate._replace(margin=xp.minimum(margin, estimate.room(*limits) / 2))


def with_error(estimate: Estimate, earlier: Estimate, weight: Array) -> Estimate:
    """Learn the estimate's own error from what a measurement of this weight did to it.

    The model's moves carry an error along unchanged, so it is the sum of all corrections. That
    holds however many steps share their noise.
    """
    xp, mass = namespace(estimate.value), estimate.mass
    gain = xp.where(earlier.mass > 0, weight / nonzero(mass), 0.0)
    fading = gain / constants.CORRECTION_SPAN
    correction = (1 - fading) * estimate.correction + without_nan(estimate.value - earlier.value)
    spans = estimate.spans + gain
    # For independent noise, this undoes the fading exactly.
    square = correction**2 * (1 - fading / 2) * (1 + (1 - gain) / constants.CORRECTION_SPAN)
    # The model errs on the long moves of a run's start. Counted as noise, that would widen the
    # margin and so lengthen them. So errors that noise cannot explain count only as they last.
    square = xp.minimum(square, estimate.noise * gain / 2 * _maturity(estimate))
    share = (gain / nonzero(constants.ERROR_MEMORY * spans)).clip(max=1.0)
    root = estimate.error_root + share * (square**0.25 - estimate.error_root)
    jump = estimate.innovation - earlier.innovation
    peak = xp.maximum(estimate.peak_noise * (1 - fading), jump * jump / 2)
    return estimate._replace(peak_noise=peak, correction=correction, error_root=root, spans=spans)


def _maturity(estimate: Estimate) -> Array:
    """1 at the start, and soon far more once the estimate has been renewed."""
    return 1 + (estimate.spans / constants.CORRECTION_SPAN) ** 4
