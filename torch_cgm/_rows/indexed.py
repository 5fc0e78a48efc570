"""A constraint with one row for each example, of which a batch reports its own.

All rows lie in one table on the device. A step takes in hand only the batch's rows and those whose
gradients are stored, so its cost does not depend on the table's length.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .._constraint.bounds import BoundsByIndex, digest_of
from .._constraint.settings import Settings
from .._core.arrays import Array, Place, excess, full, joined, moved, namespace, number_of, place_of
from .._core.devices import relocated
from .._core.errors import ArgumentError, ArgumentTypeError
from .._core.parameters import Parameters
from .._estimate.filter import Estimate
from .._estimate.multipliers import Multipliers
from .._estimate.trust import Trust
from .._measure.samples import Given, Observation, Sample, SampleMean, check_observation
from .._routes.history import History, Report
from .._routes.pending import Pending
from .._warnings.complaints import Watch
from .readings import Shown
from .row_state import RowState

_EXACT_COLUMNS = ("value", "mass", "age", "solved", "held", "idle", "scale")
_SMOOTHING_COLUMNS = ("square", "innovation", "noise")
_CONFIDENCE_COLUMNS = (
    "peak_noise",
    "correction",
    "error_root",
    "spans",
    "margin",
    "lowest",
    "highest",
)


class IndexedState(RowState):
    bounds: BoundsByIndex

    def __init__(self, name: str, fn: Callable[[], Tensor] | None, settings: Settings) -> None:
        assert settings.rows is not None
        self.count = settings.rows
        self._table: Tensor | None = None
        self._kept = torch.zeros(0, dtype=torch.long, device="cpu")
        """The ids of the rows in `history`."""
        self._batch = self.count
        """How many examples the last step measured."""
        super().__init__(name, fn, settings)
        self.bounds = BoundsByIndex(name, self.count)

    @property
    def _columns(self) -> tuple[str, ...]:
        columns = _EXACT_COLUMNS + _SMOOTHING_COLUMNS * bool(self.smoothing)
        return columns + _CONFIDENCE_COLUMNS * bool(self.settings.confidence)

    def discard(self) -> None:
        super().discard()
        self._in_hand, self._new_batch = self._kept, 0

    def watch_bounds(self) -> None:
        self._bounds_in_hand = self.bounds.at(self._in_hand)

    def facts(self, shape: tuple[int, ...]) -> list[object]:
        return [self.name, *self.settings]

    def relocate(self, params: Parameters) -> None:
        super().relocate(params)
        self._table, self._kept, self._in_hand = (
            relocated(each, params.device, params.dtype)
            for each in (self._table, self._kept, self._in_hand)
        )

    def limits(self, shape: tuple[int, ...], place: Place) -> tuple[Array, Array]:
        return self._placed(self._bounds_in_hand, len(self._in_hand), place)

    def _placed(self, bounds: tuple[Tensor, Tensor], count: int, place: Place) -> Any:
        """Rounded as the table's values are, so that a row can rest on its bound."""
        assert self._table is not None
        rounded = (bound.to(self._table.dtype) for bound in bounds)
        if place is None:
            return tuple(np.broadcast_to(moved(bound, None), count) for bound in rounded)
        return tuple(moved(bound, place).expand(count) for bound in rounded)

    def observation(self, given: Given, params: Parameters) -> Observation:
        observation = check_observation(self.name, given)
        self._index = _checked_index(self.name, given.index, observation.shape, self.count)
        return observation

    def aligned(self, observation: Observation, params: Parameters) -> Observation:
        """Takes the rows of every rank's batch in hand. Repeated ids are averaged."""
        if self._table is None:
            self._table = torch.zeros(
                (self.count, len(self._columns)), dtype=params.dtype, device=params.device
            )
            self._table[:, 0] = torch.nan
        index, in_hand = self._index.to(params.device), self._in_hand.to(params.device)
        batch = params.ranks.joined(index).unique()
        in_hand = torch.cat([in_hand, batch[~torch.isin(batch, in_hand)]])
        with params.ranks.together(f"reading the bounds of constraint {self.name!r}") as facts:
            self._bounds_in_hand = self.bounds.at(in_hand)
            facts += [digest_of(*self._bounds_in_hand)] if params.ranks.size > 1 else []
        order = in_hand.argsort()
        places = order[torch.searchsorted(in_hand[order], index)]
        self._in_hand, self._new_batch = in_hand, self._new_batch + len(batch)

        values = observation.values.to(params.device, params.dtype)
        weights = (
            torch.ones_like(values)
            if observation.weights is None
            else observation.weights.to(values)
        )
        zeros = values.new_zeros(len(in_hand))
        totals = zeros.index_add(0, places, weights)
        shares = (weights / totals[places]).masked_fill(weights == 0, 0.0)
        means = zeros.index_add(0, places, values.masked_fill(weights == 0, 0.0) * shares)
        # Hidden from a checkpoint around the call, which will not see this recomputed.
        with torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda saved: saved):
            output = zeros.index_add(0, places, observation.output.to(values) * shares)
        # A masked example's 0/0 must show, so that its gradient is silenced.
        undefined = zeros.index_add(0, places, 0 * values).masked_fill(totals != 0, 0.0)
        return Observation((len(in_hand),), means + undefined, output, totals)

    def _check(self, sample: Sample) -> None:
        sample.check(self.name, self._in_hand)

    def _expects_gaps(self, history: History, repeated: bool) -> bool:
        return False

    def _starting_point(self, sample: Sample) -> tuple[History, Pending | None]:
        earlier, place = self.pending, place_of(sample.values)
        history = earlier.history if earlier else self.history
        if history is None:
            history = History.new((0,), self.smoothing, place)._replace(watch=Watch.new(1))
        new = self._looked_up(self._in_hand[history.shape[0] :], history)
        keeps_rows = self.route_of(history).keeps_rows
        history = history._replace(
            shape=sample.shape,
            estimate=joined(history.estimate, new.estimate),
            multipliers=joined(history.multipliers, new.multipliers),
            report=joined(history.report, new.report),
            scale=namespace(new.scale).concatenate([history.scale, new.scale]),
            trust=joined(history.trust, new.trust) if keeps_rows else history.trust,
        )
        return history, earlier and _padded(earlier, history, len(new.scale))

    def _looked_up(self, ids: Tensor, like: History) -> History:
        assert self._table is not None
        columns = dict(zip(self._columns, moved(self._table[ids].T.contiguous(), like.place)))
        blank = History.new((len(ids),), self.smoothing, like.place)
        estimate = blank.estimate._replace(
            **{n: columns[n] for n in Estimate._fields if n in columns}
        )
        share = self.visit_share(like)
        return blank._replace(
            # The table's ages count from step 0, so that they need no update.
            estimate=estimate._replace(age=estimate.age + like.steps),
            multipliers=blank.multipliers._replace(
                solved=columns["solved"] / share, held=columns["held"] / share, idle=columns["idle"]
            ),
            report=blank.report._replace(value=estimate.value),
            scale=columns["scale"],
        )

    def visit_share(self, history: History) -> float:
        return 1.0 if self.route_of(history).keeps_rows else min(self._batch / self.count, 1.0)

    def _load_of(self, pending: Pending) -> float:
        """Rows that are violated or held would stay in hand if dense, so count every batch."""
        history, wanted = pending.history, number_of(pending.wanted)
        if history.steps and self.route_of(history).keeps_rows:
            return wanted
        violated = pending.estimate.slack(*self.limits(history.shape, history.place)) <= 0
        staying = violated | history.multipliers.binding
        return max(wanted, number_of(staying) * self.count / max(len(staying), 1))

    def _moved(self, pending: Pending, history: History, place: Place) -> Pending:
        factor = self.visit_share(pending.history) / self.visit_share(history)
        solved, held, *others = history.multipliers
        history = history._replace(multipliers=Multipliers(factor * solved, factor * held, *others))
        return pending.at(history.at(place)._replace(watch=history.watch), place)

    def commit(self, history: History) -> None:
        assert self._table is not None
        share, (solved, held, idle, _) = self.visit_share(history), history.multipliers
        columns = history.estimate._asdict() | {
            "value": history.report.value,
            "age": history.estimate.age - history.steps,
            "solved": solved * share,
            "held": held * share,
            "idle": idle,
            "scale": history.scale,
        }
        rows = namespace(held).stack([columns[name] for name in self._columns])
        self._table[self._in_hand] = moved(rows, place_of(self._table)).T
        self._batch = self._new_batch or self._batch
        keeps_rows = self.route_of(history).keeps_rows
        stored = history.gradients.rows if history.gradients and keeps_rows else np.zeros(0, int)
        self._kept = self._in_hand[torch.as_tensor(stored, dtype=torch.long, device="cpu")]
        super().commit(_only(history, stored, keeps_rows))

    def shown(self) -> Shown | None:
        if self.history is None or self._table is None:
            return None
        columns = dict(zip(self._columns, self._table.T))
        value = columns["value"]
        lower, upper = self._placed(self.bounds.at(None), self.count, place_of(value))
        slack = torch.minimum(upper - value, value - lower).abs()
        return Shown(
            (self.count,),
            Report(value, excess(value, lower, upper).nan_to_num(), slack),
            columns["solved"],
        )

    def _widest_margin(self, history: History) -> float:
        assert self._table is not None
        return float(self._table[:, self._columns.index("margin")].max())

    def save(self, params: Parameters) -> dict[str, Any]:
        table = (
            None if self._table is None or not self.history else self._table.to("cpu", copy=True)
        )
        return super().save(params) | {
            "table": table,
            "kept": self._kept.cpu(),
            "batch": self._batch,
        }

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        self._kept, self._batch = saved["kept"].to(params.device), saved["batch"]
        super().load(saved, params)
        table = saved["table"]
        if table is not None:
            # The last columns come and go with confidence.
            table = table.to(params.device, params.dtype, copy=True)[:, : len(self._columns)]
            table = torch.nn.functional.pad(table, (0, len(self._columns) - table.shape[1]))
        self._table = table


def _only(history: History, rows: np.ndarray, keeps_rows: bool) -> History:
    """Put down all but the rows whose gradients are stored."""
    chosen = rows if keeps_rows else slice(0)
    records: list[Any] = [history.estimate, history.multipliers, history.report]
    estimate, multipliers, report = (type(r)(*(field[chosen] for field in r)) for r in records)
    gradients = history.gradients if len(rows) else None
    return history._replace(
        shape=(len(rows),),
        estimate=estimate,
        multipliers=multipliers,
        report=report,
        scale=history.scale[chosen],
        trust=Trust(*(field[rows] for field in history.trust)) if keeps_rows else history.trust,
        gradients=gradients and gradients._replace(rows=np.arange(len(rows))),
        weightings=None,
    )


def _padded(pending: Pending, history: History, count: int) -> Pending:
    """Make room for rows that the step's earlier samples did not measure."""
    zeros = full(count, 0.0, history.place)
    samples = joined(pending.samples, SampleMean(zeros * np.nan, zeros, zeros, 0))
    pending = pending._replace(history=history, samples=samples)
    if pending.in_force is not None:
        pending = pending._replace(in_force=np.append(pending.in_force, zeros > 0))
    if weightings := pending.weightings:
        weights = torch.nn.functional.pad(weightings.weights, (0, count))
        scale, metric = (
            torch.cat([old, zeros + fill])
            for old, fill in [(weightings.scale, 0), (weightings.trial_metric, 1)]
        )
        pending = pending._replace(
            weightings=weightings._replace(weights=weights, scale=scale, trial_metric=metric)
        )
    return pending


def _checked_index(name: str, given: Any, shape: tuple[int, ...], count: int) -> Tensor:
    about, size = f"Constraint {name!r}", int(np.prod(shape))
    if given is None:
        if size == count:
            return torch.arange(count, device="cpu")
        raise ArgumentError(
            f"{about} has rows={count}, and got {size} values. Say which rows they measure with "
            "observe(values, index=ids)."
        )
    try:
        index = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(f"{about} needs a tensor of integers as its index.") from error
    if index.numel() and (
        index.is_floating_point() or index.is_complex() or index.dtype == torch.bool
    ):
        raise ArgumentTypeError(f"{about} needs integers as its index, not {index.dtype}.")
    if index.shape != shape and (index.shape, size) != (shape[:1], index.numel()):
        raise ArgumentError(
            f"{about} has values of shape {shape} but an index of shape {tuple(index.shape)}. "
            "Give one id for each value."
        )
    index = index.reshape(-1).long()
    if len(outside := index[(index < 0) | (index >= count)]):
        raise ArgumentError(
            f"{about} has rows={count}, so its ids run from 0 to {count - 1}, but the index "
            f"holds {int(outside[0])}."
        )
    return index
