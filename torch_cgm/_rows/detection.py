"""How a constraint that was given no `smoothing` finds out that it is sampled.

Over a move Δ, an exact value changes by between J_old·Δ and J_new·Δ, also across a kink. A sampled
one soon changes by something else. Many such rows must also prove their `Identity`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch.nn.functional import pad

from .. import _constants as constants
from .._arrays import Array, moved, namespace, packed, some, without_nan
from .._parameters import Parameters
from .._torch.devices import Later
from .._vectors import flattened
from .dense import DenseRows
from .gradients import Gradients
from .identity import FEW_ROWS, Identity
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
# So many entries of a gradient tell it from another row's.
_SKETCH = 256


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
    of_identity: Identity = Identity()

    @property
    def is_sampled(self) -> bool:
        return self.misses > _NOISY and self.of_identity.is_proved

    def is_due(self, steps: int) -> bool:
        return self.passes < _EAGER_TESTS or steps % _TEST_PERIOD == 0

    def passed(self) -> Evidence:
        identity = Identity(self.of_identity.score)
        return Evidence(_MISS_MEMORY * self.misses, self.passes + 1, identity)

    def missed(self, identity: Identity) -> Evidence:
        return Evidence(_MISS_MEMORY * self.misses + 1, 0, identity)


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
        change = without_nan(value - baseline.value)
        parts = weights * change, weights * baseline.predicted, abs(weights * without_nan(value))
        sums = namespace(value).stack(parts).sum(1)
        of_rows = Later(torch.from_numpy(sums) if isinstance(sums, ndarray) else sums)
        products = gradients.times(flattened(params, gradients.support).sub_(start[0]))
        lengths = torch.cat([torch.linalg.vector_norm(m, dim=1) for m in (gradients.matrix, start)])
        of_gradients = Later(params.ranks.sum_shards(torch.cat([products, lengths.square()])))
        # The verdict outlives the QP, so it must not hold on to the baseline's copy of the weights.
        sketch, last_value = _sketch(rows, gradients, params), baseline.value

        def verdict() -> Evidence:
            found, (actual, by_old, size) = moved(of_gradients.get(), None), of_rows.numbers()
            low, high = sorted([by_old, shares @ found[: len(shares)]])
            size += abs(shares) @ np.sqrt(found[len(shares) : -1] * found[-1])
            leeway = _LEEWAY * max(-low, high) + _ROUNDING * size
            if low - leeway <= actual <= high + leeway:
                return evidence.passed() if size else evidence
            is_seen, earlier = moved(seen, None), estimate._replace(value=last_value)
            slacks = (each.slack(rows.lower, rows.upper) for each in (estimate, earlier))
            own = [np.where(is_seen, moved(a, None), np.nan) for a in (*slacks, change)]
            chosen, entries = gradients.rows[:0], np.zeros((0, _SKETCH))
            if sketch:
                is_new = is_seen[gradients.rows]
                chosen, entries = gradients.rows[is_new], moved(sketch.get(), None)[is_new]
            now, last, changes = (each.reshape(rows.shape) for each in own)
            return evidence.missed(evidence.of_identity.tested(now, last, changes, chosen, entries))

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
        found, own = saved.get("evidence", {}), saved.get("baseline")
        kept = {k: v for k, v in found.get("of_identity", {}).items() if k in Identity._fields}
        identity = moved(Identity(**kept), None)
        evidence = Evidence(found.get("misses", 0.0), found.get("passes", 0), identity)
        if not (own and rows.settings.smoothing is None and not rows.smoothing):
            return cls(evidence)
        baseline = moved(Baseline(**own), rows.place)
        return cls(evidence, baseline._replace(position=Gradients.load(own["position"], params)))


def _sketch(rows: Rows, gradients: Gradients, params: Parameters) -> Later | None:
    """Where many rows each have a gradient from this very sample."""
    if rows.count <= FEW_ROWS or not isinstance(rows, DenseRows) or rows.is_stored:
        return None
    entries = gradients.matrix[:, :: gradients.matrix.shape[1] // _SKETCH + 1]
    return Later(params.ranks.sum_shards(pad(entries, (0, _SKETCH - entries.shape[1]))))
