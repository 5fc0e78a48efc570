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

from .._arrays import Array, Place, count, excess, moved, namespace, place_of
from .._bounds import BoundsByIndex, digest_of
from .._errors import ArgumentError, ArgumentTypeError
from .._parameters import Parameters
from .._rows.estimate import Estimate, Multipliers
from .._rows.rows import Report, Rows
from .._rows.samples import Given, Observation, Sample
from .._settings import Settings
from .._torch.devices import relocated
from .differentiated import RowConstraint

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


class IndexedConstraint(RowConstraint):
    bounds: BoundsByIndex

    def __init__(self, name: str, fn: Callable[[], Tensor] | None, settings: Settings) -> None:
        assert settings.rows is not None
        self.count = settings.rows
        self._table: Tensor | None = None
        self._kept_ids = torch.zeros(0, dtype=torch.long, device="cpu")
        """The ids of the rows in `rows`."""
        self._batch = self.count
        """How many examples the last step measured."""
        super().__init__(name, fn, settings)
        self.bounds = BoundsByIndex(name, self.count)

    @property
    def _columns(self) -> tuple[str, ...]:
        smoothing = self.rows.smoothing if self.rows else self.settings.memory
        columns = _EXACT_COLUMNS + _SMOOTHING_COLUMNS * bool(smoothing)
        return columns + _CONFIDENCE_COLUMNS * bool(self.settings.confidence)

    def discard(self) -> None:
        super().discard()
        self._in_hand, self._new_batch = self._kept_ids, 0

    def watch_bounds(self) -> None:
        self._bounds_in_hand = self.bounds.at(self._in_hand)

    def facts(self, shape: tuple[int, ...]) -> list[object]:
        return [self.name, *self.settings]

    def relocate(self, params: Parameters) -> None:
        super().relocate(params)
        self._table, self._kept_ids, self._in_hand = (
            relocated(each, params.device, params.dtype)
            for each in (self._table, self._kept_ids, self._in_hand)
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
        observation = Observation.of(self.name, given)
        self._index = checked_index(self.name, given.ids, observation.shape, self.count)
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

    def check(self, sample: Sample, against: Rows | None = None) -> None:
        self.check_names((self.count,))
        sample.check(self.name, self.settings, self._in_hand)

    def _drafted(self, shape: tuple[int, ...], params: Parameters) -> Rows:
        """The gather: rows that are new in hand come from the table."""
        last = self.draft or self.rows
        rows = super()._drafted(last.shape if last else (0,), params)
        assert self._table is not None
        ids, share = self._in_hand[rows.count :], self.visit_share(rows)
        found = dict(zip(self._columns, moved(self._table[ids].T.contiguous(), rows.place)))
        # The table's ages count from step 0, so that they need no update.
        found["age"] = found["age"] + rows.steps
        new = self._blank((len(ids),), params)
        new.estimate = new.estimate._replace(
            **{n: found[n] for n in Estimate._fields if n in found}
        )
        solved, held = found["solved"] / share, found["held"] / share
        new.multipliers = new.multipliers._replace(solved=solved, held=held, idle=found["idle"])
        new.report, new.scale = new.report._replace(value=found["value"]), found["scale"]
        rows.append(new)
        return rows

    def _kept(self, rows: Rows) -> Rows:
        """The scatter: all go back to the table. Those with a gradient also stay in hand."""
        assert self._table is not None
        share, (solved, held, idle, _) = self.visit_share(rows), rows.multipliers
        found = rows.estimate._asdict() | {
            "value": rows.report.value,
            "age": rows.estimate.age - rows.steps,
            "solved": solved * share,
            "held": held * share,
            "idle": idle,
            "scale": rows.scale,
        }
        columns = namespace(held).stack([found[name] for name in self._columns])
        self._table[self._in_hand] = moved(columns, place_of(self._table)).T
        self._batch = self._new_batch or self._batch
        stored = rows.gradients.rows if rows.gradients and rows.has_own_gradients else slice(0)
        self._kept_ids = self._in_hand[stored]
        rows.keep_only(stored)
        return rows

    def visit_share(self, rows: Rows) -> float:
        return 1.0 if rows.has_own_gradients else min(self._batch / self.count, 1.0)

    def _load_of(self, rows: Rows) -> float:
        """Rows that are violated or held would stay in hand if dense, so count every batch."""
        wanted = count(rows.wanted)
        if rows.steps and rows.has_own_gradients:
            return wanted
        staying = (rows.estimate.slack(rows.lower, rows.upper) <= 0) | rows.multipliers.binding
        return max(wanted, count(staying) * self.count / max(len(staying), 1))

    def _moved(self, rows: Rows, kind: type[Rows], place: Place) -> Rows:
        other = super()._moved(rows, kind, place)
        factor, (solved, held, *rest) = (
            self.visit_share(rows) / self.visit_share(other),
            other.multipliers,
        )
        other.multipliers = Multipliers(factor * solved, factor * held, *rest)
        return other

    def shown(self) -> tuple[tuple[int, ...], Report, Array, Array] | None:
        if self.rows is None or self._table is None:
            return None
        found = dict(zip(self._columns, self._table.T))
        value = found["value"]
        lower, upper = self._placed(self.bounds.at(None), self.count, place_of(value))
        slack = torch.minimum(upper - value, value - lower).abs()
        report = Report(value, excess(value, lower, upper).nan_to_num(), slack)
        return (self.count,), report, found["solved"], found.get("margin")

    def save(self, params: Parameters) -> dict[str, Any]:
        table = None if self._table is None or not self.rows else self._table.to("cpu", copy=True)
        return super().save(params) | {
            "table": table,
            "kept": self._kept_ids.cpu(),
            "batch": self._batch,
        }

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        self._kept_ids, self._batch = saved["kept"].to(params.device), saved["batch"]
        super().load(saved, params)
        table = saved["table"]
        if table is not None:
            # The last columns come and go with confidence.
            table = table.to(params.device, params.dtype, copy=True)[:, : len(self._columns)]
            table = torch.nn.functional.pad(table, (0, len(self._columns) - table.shape[1]))
        self._table = table


def checked_index(name: str, given: Any, shape: tuple[int, ...], count: int) -> Tensor:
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
