"""How a constraint that was given no `smoothing` finds out that it is sampled.

Over a move Δ, an exact value changes by between J_old·Δ and J_new·Δ, also across a kink. A sampled
one soon changes by something else. That alone does not allow averaging: many noisy rows may be a
shuffled batch's examples, each of which must hold. So they must also prove to keep their identity.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from .. import _constants as constants
from .._arrays import Array, moved, namespace, packed, some, without_nan
from .._parameters import Parameters
from .._torch.devices import Later
from .._vectors import flattened
from .gradients import Gradients
from .records import Outcome
from .rows import Rows

# The share by which a change may overstep both predictions, as when a move crosses several kinks.
_LEEWAY = 0.25
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# Four misses running are noise, and so is a third of all tests. A function that is changed now and
# then, or a rare bend, stays exact.
_MISS_MEMORY, _NOISY = 0.9, 3.0
# Far from its bound a row's moves can hide its noise, so the tests thin out and never stop.
_EAGER_TESTS, _TEST_PERIOD = 50, 13
# So few rows are taken for statistics, and not for a batch.
FEW_ROWS = 4
# Shuffled rows reach this score about once in a million steps.
_DISTINCT = 20.0


class Baseline(NamedTuple):
    """The measurement that the next one is compared with."""

    position: Gradients
    """The parameters then, laid out as one row of the constraint's Jacobian."""
    value: Array
    is_fresh: Array
    predicted: Array
    """J_old·Δ, summed over the steps since."""


class Evidence(NamedTuple):
    misses: float = 0.0
    """A fading count of changes that neither gradient explains."""
    passes: int = 0
    """Tests since the last miss."""
    identity: float = 0.0
    """A cumulative sum of the signs that each row is the same thing in every sample."""
    gaps: ndarray | None = None
    """The running mean of the differences between neighbouring rows' slack."""

    @property
    def is_sampled(self) -> bool:
        return self.misses > _NOISY and self.identity >= _DISTINCT

    def is_due(self, steps: int) -> bool:
        return self.passes < _EAGER_TESTS or steps % _TEST_PERIOD == 0

    def passed(self) -> Evidence:
        return self._replace(misses=_MISS_MEMORY * self.misses, passes=self.passes + 1)

    def missed(self, slack: ndarray, change: ndarray) -> Evidence:
        """Both arrays are shaped like the rows, and NaN where a row was not measured."""
        misses = _MISS_MEMORY * self.misses + 1
        axis = next((axis for axis, size in enumerate(slack.shape) if size > FEW_ROWS), None)
        if axis is None:
            return Evidence(misses, 0, _DISTINCT)
        # Shuffled neighbours are as often in one order as in the other. Unlike a comparison with
        # the mean, that holds too where several kinds of per-example rows are joined. In a
        # band, slack also tells a small group from a large one by its noise, which values do not.
        gaps = np.nan_to_num(np.diff(np.where(np.isfinite(slack), slack, np.nan), axis=axis))
        usual = 0 * gaps if self.gaps is None else self.gaps
        votes = np.sign(gaps) * np.sign(usual)
        root = math.sqrt(max(np.count_nonzero(votes), 1))
        tied = is_tied(np.nan_to_num(change), axis, 0.1)
        score = float(votes.sum() / root + 3 * tied - (0.75 + 0.1 * root))
        return Evidence(misses, 0, max(self.identity + score, 0.0), usual + 0.1 * (gaps - usual))


class Detector(NamedTuple):
    evidence: Evidence = Evidence()
    baseline: Baseline | None = None
    verdict: Callable[[], Evidence] | None = None
    """Within a step, what its measurement shows. Called after the QP, it costs no read."""

    def compared(self, rows: Rows, params: Parameters) -> Detector:
        """Test a new measurement against the baseline, on the rows' sum by their multipliers."""
        evidence, baseline, gradients, estimate = (
            self.evidence,
            self.baseline,
            rows.gradients,
            rows.estimate,
        )
        if not (baseline and gradients and gradients.support == baseline.position.support):
            return Detector(evidence)
        seen, value, start = estimate.age == 0, estimate.value, baseline.position.matrix
        shares, weights = rows.binding_combination(seen & baseline.is_fresh)
        change, slack = without_nan(value - baseline.value), estimate.slack(rows.lower, rows.upper)
        parts = weights * change, weights * baseline.predicted, abs(weights * without_nan(value))
        sums = namespace(value).stack(parts).sum(1)
        of_rows = Later(torch.from_numpy(sums) if isinstance(sums, ndarray) else sums)
        products = gradients.times(flattened(params, gradients.support).sub_(start[0]))
        lengths = torch.cat([torch.linalg.vector_norm(m, dim=1) for m in (gradients.matrix, start)])
        of_gradients = Later(params.ranks.sum_shards(torch.cat([products, lengths.square()])))

        def verdict() -> Evidence:
            found, (actual, by_old, size) = moved(of_gradients.get(), None), of_rows.numbers()
            low, high = sorted([by_old, shares @ found[: len(shares)]])
            size += abs(shares) @ np.sqrt(found[len(shares) : -1] * found[-1])
            leeway = _LEEWAY * max(-low, high) + _ROUNDING * size
            if low - leeway <= actual <= high + leeway:
                return evidence.passed() if size else evidence
            own = (np.where(moved(seen, None), moved(a, None), np.nan) for a in (slack, change))
            return evidence.missed(*(each.reshape(rows.shape) for each in own))

        return Detector(evidence, None, verdict)

    def concluded(self, rows: Rows, outcome: Outcome | None) -> Detector:
        """After the rows' update. If they have proved sampled, they are smoothed from now on."""
        if not (outcome and rows.gradients):
            return Detector(self.evidence)
        evidence, baseline = self.verdict() if self.verdict else self.evidence, self.baseline
        if evidence.is_sampled:
            # These have followed the noise. So has λ̄, where an equality's ridge would keep that.
            held = rows.multipliers.held * (rows.lower < rows.upper)
            rows.smoothing = constants.AUTO_SMOOTHING
            rows.estimate = rows.estimate._replace(drift=0 * held)
            rows.multipliers = rows.multipliers._replace(held=held)
            return Detector()
        if baseline:
            predicted = baseline.predicted + rows.change_of_rows(outcome.reached)
            baseline = baseline._replace(predicted=predicted)
        elif evidence.is_due(rows.steps) and some(is_fresh := rows.estimate.age == 1):
            support, predicted = rows.gradients.support, rows.change_of_rows(outcome.reached)
            position = Gradients.single(support, outcome.start(support))
            baseline = Baseline(position, rows.report.value, is_fresh, predicted)
        return Detector(evidence, baseline)

    def save(self, params: Parameters) -> dict[str, Any]:
        saved = {"evidence": packed(self.evidence), "baseline": None}
        if baseline := self.baseline:
            own = {name: packed(value) for name, value in zip(baseline._fields[1:], baseline[1:])}
            saved["baseline"] = own | {"position": baseline.position.save(params)}
        return saved

    @classmethod
    def load(cls, saved: dict[str, Any], rows: Rows, params: Parameters) -> Detector:
        evidence, own = moved(Evidence(**saved.get("evidence", {})), None), saved.get("baseline")
        if not (own and rows.settings.smoothing is None and not rows.smoothing):
            return cls(evidence)
        baseline = moved(Baseline(**own), rows.place)
        return cls(evidence, baseline._replace(position=Gradients.load(own["position"], params)))


def is_tied(change: ndarray, axis: int, tolerance: float) -> bool:
    """Shares, and gaps from a mean, may all be alike, but they add up to a constant.

    Examples do so only where each stands twice, once for each side of a band.
    """
    ordered, slight = np.sort(change, axis), tolerance * np.linalg.norm(change)
    is_mirrored = np.linalg.norm(ordered + np.flip(ordered, axis)) < slight / 10
    return bool(np.linalg.norm(change.sum(axis)) < slight and not is_mirrored)
