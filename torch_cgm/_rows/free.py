"""Rows without a Jacobian: three weightings of them stand for all.

For any weights w whose signs fit the rows' bounds, wᵀ(κ g + J Δ) ≤ 0 is a valid inequality, and its
gradient Jᵀw is one backward pass. The weightings are the last multipliers, a proximal step on the
QP's dual from there, and the violations. So each step refines the last one's answer to the full QP.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from .. import _constants as constants
from .._arrays import Array, count, excess, moved, packed, some
from .._parameters import Parameters
from .._settings import Options
from .differentiator import Tape
from .estimate import Multipliers
from .gradients import Gradients
from .records import Force, Outcome, Rates, RowData, Trust
from .rows import Rows

ANCHOR, TRIAL, VIOLATION = range(3)
# Together these keep the weights within the range of float32.
_LONGEST_DUAL_STEP, _WIDEST_LOG_SCALE = 1e15, 14.0


class Weightings(NamedTuple):
    weights: Tensor
    """One row for each weighting, and one column for each of the constraint's rows."""
    held: ndarray
    """λ̄, as a combination of them."""
    scale: Tensor
    trial_metric: Tensor
    is_partial: bool
    """Whether some rows were left out, because a sample did not measure them."""
    age: int = 0


class FreeRows(Rows):
    has_own_gradients = False
    weightings: Weightings | None = None
    lag: Gradients | None = None
    """Jᵀ(λ̄ − λ) by the last step's gradients. It is small, and spares the force a backward pass."""
    dual_steps = 1.0, 1.0
    """The trial's step size at full pace, for even and odd steps."""

    # The rest belongs to the step in hand.
    _new_weightings: Weightings | None = None

    def least_root(self, options: Options) -> float:
        return constants.FREE_LEAST_ROOT

    def follow_rate(self, usual: float, options: Options) -> float:
        if self.settings.rows:
            return constants.VISIT_FOLLOW
        return min(usual, constants.ROUGH_FOLLOW_RATE)

    def modelled(self) -> bool:
        return False

    def differentiate(self, tape: Tape) -> None:
        """A row's weights are set by the first sample of a step that measures it."""
        sample, earlier, partial = tape.sample, self._new_weightings, self.new
        if earlier and partial and not (sample.is_masked or earlier.is_partial):
            self.new = partial.mean_with(tape.products(earlier.weights), tape.params, True)
            return
        if sample.is_masked and not earlier:
            self.lag = None
        new, chosen = self._weigh(sample.is_masked), sample.weight > 0
        if earlier:
            chosen &= ~earlier.weights.any(0)
        self.new = tape.products(weights := new.weights.masked_fill_(~chosen, 0.0))
        if earlier and partial:
            self.new.matrix.add_(partial.over(tape.support, tape.params).matrix)
            new = new._replace(weights=weights + earlier.weights, is_partial=True)
        self._new_weightings = new

    def _weigh(self, is_masked: bool) -> Weightings:
        (lower, upper), value = self.aims(), self.estimate.value
        if self.irregular and not self.smoothing:
            # Under accumulation, the last step's mean guides better than this one's first sample.
            value = self.prior.value.where(self.prior.age == 1, value)
        violation = excess(value, lower, upper).nan_to_num_(0.0)
        change = (value - self.report.value).nan_to_num_(0.0)
        if self.smoothing:
            scale = self.estimate.square.sqrt()
        else:
            scale = torch.maximum(constants.LENGTH_MEMORY * self.scale, change.abs())

        anchor = self.multipliers.solved if self.lag else self.multipliers.held
        anchor = anchor.masked_fill(torch.where(anchor > 0, upper, lower).isinf(), 0.0)
        # The rows' lengths are only guessed, so each step scales just one of two weightings.
        turn, evened = self.steps % 2, _inverse_square(scale)
        trial_metric, violation_metric = (evened, torch.ones_like(evened))[:: 1 if turn else -1]
        rate = trial_metric * (constants.DUAL_OVERSHOOT * self.dual_steps[turn] / (self.pace or 1))
        # With exact values at every step, their change is J·Δ, the dual's gradient at the last λ.
        shifted = anchor + rate * change if self.lag else anchor
        if self.smoothing:
            # Its estimate lags while no weighting covers a row, so such a row looks further ahead.
            shifted = anchor + (1 + constants.STEPS_AHEAD) * rate * change * (anchor == 0)
        reach = rate * self.kappa
        trial = excess(shifted, reach * (lower - value), reach * (upper - value)).nan_to_num_(0.0)
        weights = torch.stack([anchor, trial, violation * violation_metric])
        return Weightings(weights, np.eye(len(weights))[ANCHOR], scale, trial_metric, is_masked)

    def linearise(self) -> None:
        super().linearise()
        if not self.new:
            self.lag = None

    def _newest(self) -> tuple[Gradients | None, Weightings | None]:
        """Samples from skipped QPs bring no gradients, nor do those that mask the active rows."""
        is_newer = self.samples and self.samples.samples and (self.new or not some(self.wanted))
        return (self.new, self._new_weightings) if is_newer else (self.gradients, self.weightings)

    def forces(self) -> list[Force]:
        gradients, weightings = self._newest()
        if not (gradients and weightings):
            return []
        lag = [Force(self.lag, np.ones(1), np.zeros(1))] if self.lag else []
        return [Force(gradients, weightings.held, self._carried(weightings)), *lag]

    def _carried(self, weightings: Weightings) -> ndarray:
        """The nearest multiple of λ̄, as a combination of the weightings."""
        if self.carried is None or not self.smoothing:
            return 0 * weightings.held
        held = self.multipliers.held * weightings.weights.any(0)
        along, square = torch.stack([(self.carried * held).sum(), held.square().sum()]).tolist()
        return weightings.held * (along / square if square else 0.0)

    def merge(self, params: Parameters, in_place: bool, rounding: float) -> None:
        self.gradients, self.weightings = self._newest()
        self.scale = self.weightings.scale if self.weightings else self.scale
        self.new = self._new_weightings = None
        if self.lag and self.gradients:
            self.lag = self.lag.over(self.gradients.support, params)

    def parts(self) -> list[Gradients]:
        return [each for each in (self.gradients, self.lag) if each]

    def table(self, pace: float) -> ndarray:
        assert (weightings := self.weightings) is not None
        weights, value, (lower, upper) = weightings.weights, self.estimate.value, self.aims()
        below, above = weights * (upper - value), weights * (lower - value)
        terms = [-torch.minimum(below, above), torch.maximum(below, above)]
        terms += [weights * self.strayed] if self.skipped else []
        sums = torch.stack(terms).masked_fill_(weights == 0, 0.0).sum(2)
        violation = self.report.excess.square().sum().expand(1, len(weights))
        violation, above_lower, below_upper, *strayed = moved(torch.cat([violation, sums]), None)
        is_visiting = bool(self.settings.rows) or (weightings.is_partial and not self.smoothing)
        data = RowData(
            above_lower,
            below_upper,
            violation,
            fresh=weightings.age == 0,
            held=weightings.held,
            carried=self._carried(weightings),
            last_multipliers=weightings.held,
            smoothing=self.smoothing,
            visiting=is_visiting,
            # On the steps between its visits, other rows cancel what u does to a row.
            unheeded=is_visiting,
            skipped=self.skipped,
            strayed=strayed[0] if strayed else 0.0,
        )
        table = data.table(self.trust, len(weights))
        if not self.lag:
            return table
        # The lag has no bounds, so the QP takes its force back.
        lag = RowData(violation=violation[0], held=1.0, last_multipliers=1.0)
        return np.hstack([table, lag.table(self.trust, 1)])

    def advance(self, outcome: Outcome, follow: float, rates: Rates, options: Options) -> None:
        weightings, gradients, last = self.weightings, self.gradients, self.multipliers
        assert weightings is not None and gradients is not None
        weights, steps = weightings.weights, 1 + self.skipped
        if self.lag:
            weights = torch.cat([weights, (last.held - weights[ANCHOR])[None]])
        shares = moved(np.array([outcome.multipliers, outcome.held])[..., None], self.place)
        solved, used = (shares * weights).sum(1)
        self.multipliers = last.following(solved, used, follow, steps)
        if weightings.is_partial:
            seen = weights.any(0)
            self.multipliers = Multipliers(
                *(a.where(seen, b) for a, b in zip(self.multipliers, last))
            )
        change = 0 * self.scale
        if self.smoothing or not self.settings.rows:
            change = self.change_of_rows(outcome.reached)
        self.estimate = self.estimate.stepped(change, 0 * change)
        self.trust = Trust(*outcome.trust[:, VIOLATION, None])
        if not weightings.age:
            self._learn_dual_step(weightings, outcome.factor, rates.pace)
        lagging = (1 - follow * steps) * (outcome.held - outcome.multipliers)
        held = (outcome.multipliers + lagging)[:3]
        self.weightings = weightings._replace(held=held, age=weightings.age + 1)
        older, self.lag = self.lag, None
        if not (self.smoothing or self.irregular or weightings.is_partial):
            self.lag = gradients.combined(lagging[:3])
            if older:
                self.lag.matrix.add_(older.matrix, alpha=lagging[3])

    def _learn_dual_step(self, weightings: Weightings, factor: ndarray, pace: float) -> None:
        """A Barzilai-Borwein step: the inverse of the dual's curvature along the trial."""
        anchor, trial = weightings.weights[ANCHOR], weightings.weights[TRIAL]
        resolved, rounding = trial - anchor, 100 * torch.finfo(anchor.dtype).eps * anchor.abs()
        resolved.masked_fill_(resolved.abs() <= rounding, 0.0)
        change = float((resolved / weightings.trial_metric * resolved).sum())
        curvature = np.square(factor[TRIAL] - factor[ANCHOR]).sum()
        sizes, turn = list(self.dual_steps), self.steps % 2
        if not change and factor[ANCHOR].any():
            # The trial step was too short to show above rounding error, so lengthen it.
            sizes[turn] = min(10 * sizes[turn], _LONGEST_DUAL_STEP)
        elif curvature > 0 and 0 < change < math.inf:
            sizes[turn] = float(pace * change / curvature)
        self.dual_steps = sizes[0], sizes[1]

    def put_away(self, is_observed: bool) -> None:
        if self.smoothing:
            self.lag = None
        if not is_observed:
            self.gradients = self.weightings = None

    def forget_gradients(self) -> None:
        self.gradients = self.weightings = self.lag = None

    def change_of_rows(self, products: ndarray) -> Tensor:
        """The least change of the rows, each in its scale, that gives each weighting its J·Δ."""
        assert self.weightings is not None
        scale = _inverse_square(self.weightings.scale).rsqrt_()
        weights = self.weightings.weights * scale
        sizes = weights.abs().amax(1, keepdim=True).clamp_(min=torch.finfo(weights.dtype).tiny)
        units = weights / sizes
        table = moved(torch.cat([(units[:, None] * units).sum(2), sizes], dim=1), None)
        gram, wanted = table[:, :-1], products[: len(table)] / table[:, -1]
        shares = np.linalg.lstsq(gram, wanted * gram.any(1), 1e-4)[0]
        return (moved(shares[:, None], self.place) * units).sum(0) * scale

    def binding_combination(self, usable: Array) -> tuple[ndarray, Array]:
        assert self.weightings is not None
        return np.eye(3)[ANCHOR], self.weightings.weights[ANCHOR]

    def count_active(self) -> int:
        return count(self.active) if self.gradients else 0

    def append(self, other: Rows) -> None:
        super().append(other)
        if new := self._new_weightings:
            added = 0, other.count
            self._new_weightings = new._replace(
                weights=pad(new.weights, added),
                scale=pad(new.scale, added),
                trial_metric=pad(new.trial_metric, added, value=1.0),
            )

    def keep_only(self, rows: Any) -> None:
        super().keep_only(rows)
        self.forget_gradients()

    def save(self, params: Parameters) -> dict[str, Any]:
        own = {"weightings": packed(self.weightings), "dual_steps": self.dual_steps}
        return super().save(params) | own | {"lag": self.lag and self.lag.save(params)}

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self.lag, self.dual_steps = Gradients.load(saved["lag"], params), saved["dual_steps"]
        if own := saved["weightings"]:
            held = moved(own["held"], None)
            self.weightings = moved(Weightings(**own), self.place)._replace(held=held)
        self.put_away(is_observed=True)


def _inverse_square(scale: Tensor) -> Tensor:
    """Relative to the scales' geometric mean, at which unknown ones count."""
    known = scale > 0
    logs = scale.masked_fill(~known, 1.0).log_()
    centred = logs.sub_(logs.sum() / known.sum().clamp(min=1)).mul_(known)
    return centred.clamp_(-_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE).mul_(-2).exp_()
