"""The Jacobian-free route: three weightings of the rows stand for all of them.

For any weights w whose signs fit the rows' bounds, wᵀ(κ g + J Δ) ≤ 0 is a valid inequality, and its
gradient Jᵀw is one backward pass. The weightings are the last multipliers, a proximal step on the
QP's dual from there, and the violations. So each step refines the last one's answer to the full QP.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._core import constants
from .._core.arrays import Array, Place, excess, moved, number_of, some
from .._core.options import Options
from .._core.parameters import Parameters
from .._estimate.trust import Trust
from .differentiator import Traced
from .history import History, Weightings
from .pending import Context, Pending
from .route import COLUMNS, Force, Route, RowModel, Solved

# The rows of `Weightings.weights`. The last is λ̄ less the anchor, whose gradient is not renewed.
ANCHOR, TRIAL, VIOLATION, LAG = range(4)
# Together these keep the weights within the range of float32.
_LONGEST_DUAL_STEP, _WIDEST_LOG_SCALE = 1e15, 14.0


class FreeRows(Route):
    keeps_rows = False

    def least_root(self, options: Options) -> float:
        return constants.FREE_LEAST_ROOT

    def place(self, params: Parameters) -> Place:
        return params.device, params.dtype

    def follow_rate(self, usual: float, learns: bool) -> float:
        if self.settings.rows:
            return constants.VISIT_FOLLOW
        return min(usual, constants.ROUGH_FOLLOW_RATE)

    def modelled_rows(self, history: History) -> bool:
        return False

    def differentiate(
        self, pending: Pending, traced: Traced, limits: tuple[Array, Array], context: Context
    ) -> Pending:
        """A row's weights are set by the first sample of a step that measures it."""
        sample, earlier, partial = traced.sample, pending.weightings, pending.gradients
        weighted, params = self.differentiator.weighted, context.params
        if earlier and partial and not (sample.is_masked or earlier.is_partial):
            gradients = weighted(traced, earlier.weights).absorb(partial, partial.mass, params)
            return pending._replace(gradients=gradients)

        new = _weightings(pending, limits, sample.is_masked)
        chosen = sample.weight > 0
        if earlier:
            chosen &= ~earlier.weights.any(0)
        weights = new.weights.masked_fill_(~chosen, 0.0)
        if not (earlier and partial):
            lag = pending.history.lag if len(weights) > LAG else None
            return pending._replace(gradients=weighted(traced, weights, lag), weightings=new)
        count = len(earlier.weights)
        weights = torch.nn.functional.pad(weights, (0, 0, 0, count - len(weights)))
        gradients = weighted(traced, weights)
        gradients.matrix.add_(partial.over(gradients.support, params))
        new = new._replace(weights=weights + earlier.weights, held=earlier.held, is_partial=True)
        return pending._replace(gradients=gradients, weightings=new)

    def forces(self, history: History, pending: Pending | None, carried: Array) -> list[Force]:
        gradients, weightings = _newest(history, pending)
        if not (gradients and weightings):
            return []
        return [Force(gradients, weightings.held, _carried(history, weightings, carried))]

    def merge(
        self, model: RowModel, pending: Pending, params: Parameters, in_place: bool
    ) -> History:
        gradients, weightings = _newest(model.history, pending)
        history = model.history._replace(gradients=gradients, weightings=weightings, lag=None)
        return history._replace(scale=weightings.scale) if weightings else history

    def table(self, model: RowModel, pace: float) -> ndarray:
        """The weightings share one trust."""
        history, weightings = model.history, model.history.weightings
        assert weightings is not None
        above_lower, below_upper, violation = _rooms(history, model.lower, model.upper)
        visiting = bool(self.settings.rows) or (weightings.is_partial and not history.smoothing)
        columns = {
            "above_lower": above_lower,
            "below_upper": below_upper,
            "active": 1.0,
            "smoothing": history.smoothing,
            "rested": model.rested,
            "strayed": model.rested and moved((weightings.weights * model.strayed).sum(1), None),
            "fresh": weightings.age == 0,
            "visiting": visiting,
            # On the steps between its visits, other rows cancel what u does to a row.
            "unheeded": visiting,
            "held": weightings.held,
            "carried": _carried(history, weightings, model.carried),
            "last_multipliers": weightings.held,
            "violation": violation,
        }
        table = np.zeros((len(COLUMNS) + len(Trust._fields), len(weightings.held)))
        for row, values in zip(table, [*(columns.get(n, 0.0) for n in COLUMNS), *history.trust]):
            row[:] = values
        return table

    def advance(self, model: RowModel, solved: Solved) -> History:
        history, weightings, last = (
            model.history,
            model.history.weightings,
            model.history.multipliers,
        )
        assert weightings is not None
        spread = (_spread(weightings, each) for each in (solved.multipliers, solved.held))
        multipliers = last.following(next(spread), next(spread), solved.follow, 1 + model.rested)
        if weightings.is_partial:
            measured = weightings.weights.any(0)
            multipliers = type(last)(*(a.where(measured, b) for a, b in zip(multipliers, last)))
        change = 0 * history.scale
        if history.smoothing or (self.is_observed and not self.settings.rows):
            change = self.change_of_rows(history, solved.reached)
        return _learned(history, solved, solved.follow * (1 + model.rested))._replace(
            estimate=history.estimate.stepped(change, 0 * change),
            multipliers=multipliers,
            trust=Trust(*np.array(solved.trust)[:, VIOLATION, None]),
        )

    def change_of_rows(self, history: History, reached: ndarray) -> Tensor:
        """The least change of the rows, each in its scale, that gives each weighting its J·Δ."""
        assert history.weightings is not None
        scale = _inverse_square(history.weightings.scale).rsqrt_()
        weights = history.weightings.weights[:LAG] * scale
        sizes = weights.abs().amax(1, keepdim=True).clamp_(min=torch.finfo(weights.dtype).tiny)
        units = weights / sizes
        table = torch.cat([(units[:, None] * units).sum(2), sizes], dim=1).cpu().double().numpy()
        shares = np.linalg.lstsq(
            table[:, :-1], reached[:LAG] / table[:, -1] * table[:, :-1].any(1), 1e-4
        )[0]
        return (torch.from_numpy(shares[:, None]).to(units) * units).sum(0) * scale

    def binding_combination(self, history: History, usable: Array) -> tuple[ndarray, Array]:
        assert history.weightings is not None
        weights = history.weightings.weights
        return np.eye(len(weights))[ANCHOR], weights[ANCHOR]

    def count_active(self, model: RowModel) -> int:
        return number_of(model.active) if model.history.gradients else 0


def _newest(
    history: History, pending: Pending | None
) -> tuple[Gradients | None, Weightings | None]:
    """Samples that a rest has pooled bring no gradients, nor do those that mask the active rows."""
    is_newer = (
        pending and pending.samples.samples and (pending.gradients or not some(pending.wanted))
    )
    source = pending if pending and is_newer else history
    return source.gradients, source.weightings


def _carried(history: History, weightings: Weightings, carried: Tensor | None) -> ndarray:
    """The nearest multiple of λ̄, as a combination of the weightings."""
    if carried is None:
        return 0 * weightings.held
    held = history.multipliers.held * weightings.weights.any(0)
    along, square = torch.stack([(carried * held).sum(), held.square().sum()]).tolist()
    return weightings.held * (along / square if square else 0.0)


def _weightings(pending: Pending, limits: tuple[Tensor, Tensor], masked: bool) -> Weightings:
    history, estimate = pending.history, pending.estimate
    lower, upper = limits
    if history.confidence:
        lower, upper = lower + estimate.margin, upper - estimate.margin
    value, multipliers = estimate.value, history.multipliers
    if history.irregular and not history.smoothing:
        # Under accumulation, the last step's mean is a better guide than this one's first sample.
        value = history.estimate.value.where(history.estimate.age == 1, value)
    violation = excess(value, lower, upper).nan_to_num_(0.0)
    change = (value - history.report.value).nan_to_num_(0.0)
    if history.smoothing:
        scale = estimate.square.sqrt()
    else:
        scale = torch.maximum(constants.LENGTH_MEMORY * history.scale, change.abs())

    # With exact values at every step, their change is J·Δ, the dual's gradient at the last λ.
    steady = not (masked or history.smoothing or history.irregular)
    anchor = multipliers.solved if steady else multipliers.held
    anchor = anchor.masked_fill(torch.where(anchor > 0, upper, lower).isinf(), 0.0)
    # The rows' lengths are only guessed, so each step scales one weighting and leaves one alone.
    turn = history.steps % 2
    evened = _inverse_square(scale)
    trial_metric, violation_metric = (evened, torch.ones_like(evened))[:: 1 if turn else -1]
    rate = trial_metric * (
        constants.DUAL_OVERSHOOT * history.dual_steps[turn] / (history.pace or 1.0)
    )
    shifted = anchor + rate * change if steady else anchor
    if history.smoothing:
        # Its estimate lags while no weighting covers a row, so such a row looks further ahead.
        shifted = anchor + (1 + constants.STEPS_AHEAD) * rate * change * (anchor == 0)
    reach = rate * history.kappa
    trial = excess(shifted, reach * (lower - value), reach * (upper - value)).nan_to_num_(0.0)
    rows = [anchor, trial, violation * violation_metric]
    if steady:
        rows.append(multipliers.held - anchor)
    weights = torch.stack(rows)
    held = np.array([float(row in (ANCHOR, LAG)) for row in range(len(rows))])
    return Weightings(weights, held, scale, trial_metric, masked)


def _inverse_square(scale: Tensor) -> Tensor:
    """Relative to the scales' geometric mean, at which unknown ones count."""
    known = scale > 0
    logs = scale.masked_fill(~known, 1.0).log_()
    centred = logs.sub_(logs.sum() / known.sum().clamp(min=1)).mul_(known)
    return centred.clamp_(-_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE).mul_(-2).exp_()


def _rooms(history: History, lower: Tensor, upper: Tensor) -> ndarray:
    """For each weighting: its room above its lower bound and below its upper one; and ‖g₊‖²."""
    assert history.weightings is not None
    weights, estimate = history.weightings.weights[:LAG], history.estimate
    violation = excess(estimate.value, lower, upper).nan_to_num_(0.0)
    if history.confidence:
        lower, upper = lower + estimate.margin, upper - estimate.margin
    below, above = weights * (upper - estimate.value), weights * (lower - estimate.value)
    terms = torch.stack([-torch.minimum(below, above), torch.maximum(below, above)])
    sums = terms.masked_fill_(weights == 0, 0.0).sum(2)
    table = torch.cat([sums, violation.square().sum().expand(1, LAG)]).cpu().double().numpy()
    if len(history.weightings.weights) > LAG:
        table = np.column_stack([table, [np.inf, np.inf, table[2, 0]]])
    return table


def _spread(weightings: Weightings, stacked: ndarray) -> Tensor:
    """Each row's multiplier, from those of the weightings."""
    weights = weightings.weights
    return (torch.from_numpy(stacked[:, None]).to(weights) * weights).sum(0)


def _learned(history: History, solved: Solved, follow: float) -> History:
    """The trial's next step size, and λ̄ in terms of this step's weightings."""
    held, factor = solved.held, solved.factor
    weightings, gradients = history.weightings, history.gradients
    assert weightings is not None and gradients is not None
    dual_steps, lag = list(history.dual_steps), None
    if not weightings.age:
        # A Barzilai-Borwein step: the inverse of the dual's curvature along the trial.
        anchor, trial = weightings.weights[ANCHOR], weightings.weights[TRIAL]
        rounding = 100 * torch.finfo(anchor.dtype).eps * anchor.abs()
        resolved = trial - anchor
        resolved.masked_fill_(resolved.abs() <= rounding, 0.0)
        change = float((resolved / weightings.trial_metric * resolved).sum())
        curvature = np.square(factor[TRIAL] - factor[ANCHOR]).sum()
        turn = history.steps % 2
        if not change and factor[ANCHOR].any():
            # The trial step was too short to show above rounding error, so lengthen it.
            dual_steps[turn] = min(10 * dual_steps[turn], _LONGEST_DUAL_STEP)
        elif curvature > 0 and 0 < change < math.inf:
            dual_steps[turn] = float(solved.pace * change / curvature)
    if len(held) > LAG:
        # Jᵀ(λ̄ − λ) is the small part of the next force, so it can do with today's gradients.
        lag = gradients.combined((1 - follow) * (held - solved.multipliers))
    held = held + follow * (solved.multipliers - held)
    weightings = weightings._replace(held=held, age=weightings.age + 1)
    return history._replace(weightings=weightings, lag=lag, dual_steps=tuple(dual_steps))
