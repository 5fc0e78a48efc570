"""One measurement of a constraint: checked, read from the device, and averaged over ranks."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, Place, broadcasts_to, every, full, moved, namespace, without_nan
from .._errors import ArgumentError, ArgumentTypeError, ConstraintError, NonFiniteError
from .._settings import Settings
from .._torch.devices import Later, beside
from .._torch.private import is_sharded
from .._torch.ranks import Ranks


@dataclass(frozen=True)
class Measurement:
    """A batch's statistic that brings its own surrogate and weights, and is known to be sampled."""

    value: Tensor
    surrogate: Tensor
    count: Tensor
    """The number of examples behind each row. A row of none is masked."""


class Given(NamedTuple):
    """The arguments of `term` or `observe`."""

    values: Any
    surrogate: Any = None
    mask: Any = None
    weight: Any = None
    ids: Any = None
    measurement: Measurement | None = None

    @classmethod
    def of(cls, values: Any, *others: Any) -> Given:
        if not isinstance(values, Measurement):
            return cls(values, *others)
        if any(other is not None for other in others):
            raise ArgumentError(
                "A rate brings its own surrogate, mask and weight, and has no index. Pass it alone."
            )
        return cls(values.value, values.surrogate, None, values.count, None, values)

    @property
    def output(self) -> Any:
        """What to differentiate."""
        return self.values if self.surrogate is None else self.surrogate

    def is_evaluation(self) -> bool:
        """Trainers evaluate with the code that they train with, but with autograd turned off."""
        output = self.output
        if torch.is_grad_enabled() or not isinstance(output, Tensor) or output.requires_grad:
            return False
        if self.measurement:
            return True
        # A rank that has nothing to measure must still meet the others.
        return all(w is None or torch.as_tensor(w).any() for w in (self.mask, self.weight))


class Observation(NamedTuple):
    """The same, checked and flattened."""

    shape: tuple[int, ...]
    values: Tensor
    output: Tensor
    weights: Tensor | None

    @classmethod
    def of(cls, name: str, given: Given) -> Observation:
        about, values, output = f"Constraint {name!r}", given.values, given.output
        if not isinstance(output, Tensor):
            raise _NotATensor(
                f"{about} gave a {type(output).__name__} to differentiate, not a tensor. Keep the "
                "value a tensor (no .item() or NumPy), and join several with torch.stack."
            )
        values = _to_tensor(about, "values", values, output)
        if output.is_complex() or values.is_complex():
            raise ConstraintError(
                f"{about} is complex, and only real rows have an order. Bound its .abs() or its "
                ".real, or both parts of an equality with torch.view_as_real."
            )
        if output.layout != torch.strided:
            raise ConstraintError(f"{about} is sparse. Give it a dense value.")
        if values.shape != output.shape and (values.numel(), output.numel()) != (1, 1):
            raise ArgumentError(
                f"{about} has values of shape {tuple(values.shape)} but a surrogate of shape "
                f"{tuple(output.shape)}. Give one surrogate for each value."
            )
        weights = _weights(about, given.mask, given.weight, values)
        with torch.enable_grad():
            flat = _flat(output)
        measured = flat if values is output else _flat(values)
        return cls(tuple(values.shape), measured.detach(), flat, weights)

    def check_graph(self, name: str) -> None:
        output, weights = self.output, self.weights
        if not output.requires_grad and output.numel() and (weights is None or weights.any()):
            raise ConstraintError(
                f"Constraint {name!r} is detached: it does not require grad. Compute it from "
                "trainable parameters without .detach() or no_grad(). For a value that has no "
                "gradient, call observe(values, surrogate=...) with a differentiable stand-in."
            )


class Sample(NamedTuple):
    shape: tuple[int, ...]
    output: Tensor
    """What to differentiate."""
    values: Array
    """The weighted mean over ranks; zero where no rank measured the row."""
    weight: Array
    share: Array
    """This rank's weight relative to the ranks' mean."""
    has_undefined_rows: bool
    is_masked: bool
    """Whether the rows' weights may differ."""

    def check(self, name: str, settings: Settings, ids: Tensor | None = None) -> None:
        """`ids` are the rows' numbers, where those are not their places."""
        if not every(finite := namespace(self.values).isfinite(self.values)):
            row = np.flatnonzero(moved(~finite, None))[0]
            raise NonFiniteError(
                f"Constraint {name!r} has the non-finite value {self.values[row]} in row "
                f"{settings.row_name(row if ids is None else int(ids[row]))}. "
                "Guard its logs, roots and divisions against NaN and infinity, or pass mask= for "
                "rows that a batch cannot measure."
            )
        if self.is_masked and not every((self.weight >= 0) & (self.weight < np.inf)):
            raise ConstraintError(f"Constraint {name!r} needs finite, non-negative weights.")

    def at(self, place: Place) -> Sample:
        return Sample(self.shape, self.output, *(moved(field, place) for field in self[2:]))


def read_samples(observed: list[tuple[Observation, Place]], ranks: Ranks) -> list[Sample]:
    """Those bound for the host share one read from the device."""
    queued = [
        [
            Later(part) if place is None else part
            for part in (o.values, o.weights)
            if part is not None
        ]
        for o, place in observed
    ]
    samples = []
    for (observation, place), parts in zip(observed, queued):
        values, *weights = (_placed(part, place) for part in parts)
        weight = ones = full(values.shape[0], 1.0, place)
        xp, is_undefined = namespace(values), False
        if weights:
            (weight,) = weights
            is_undefined = not every(xp.isfinite(values) | (weight != 0))
            values = xp.where(weight == 0, 0.0, values)
        own = values, weight, ones, is_undefined, bool(weights)
        sample = Sample(observation.shape, observation.output, *own)
        samples.append(_averaged(sample, ranks) if ranks.size > 1 else sample)
    return samples


class SampleMean(NamedTuple):
    """The weighted mean of each row's samples (NaN if none), and their largest disagreement."""

    mean: Array
    weight: Array
    spread: Array
    samples: int
    """How many are from this step."""

    @classmethod
    def of(cls, sample: Sample, earlier: SampleMean | None) -> SampleMean:
        xp, values, weight = namespace(sample.values), sample.values, sample.weight
        if sample.is_masked:
            values = xp.where(weight > 0, values, np.nan)
        if earlier is None:
            return cls(values, weight, 0.0 * weight, 1)
        total, change = earlier.weight + weight, values - earlier.mean
        if every(change == change):
            mean = earlier.mean + change * weight / total
        else:
            change = without_nan(change)
            mean = earlier.mean + change * weight / xp.where(weight > 0, total, 1.0)
            mean = xp.where(earlier.weight > 0, mean, values)
        return cls(mean, total, xp.maximum(earlier.spread, abs(change)), earlier.samples + 1)


class _NotATensor(ConstraintError, TypeError):
    pass


def _placed(part: Any, place: Place) -> Array:
    """A copy, because the value may be a view of a parameter."""
    if place is None:
        return moved(part.get(), None).astype(float)
    return moved(part, place).to(place[1], copy=True)


def _averaged(sample: Sample, ranks: Ranks) -> Sample:
    xp = namespace(sample.values)
    own = (
        sample.values * sample.weight,
        sample.weight,
        xp.full_like(sample.weight, sample.is_masked),
    )
    total, weight, masked = ranks.total(xp.stack(own))
    divisor = xp.where(weight == 0, 1.0, weight)
    share = sample.weight * ranks.size / divisor
    return sample._replace(
        values=total / divisor, weight=weight, share=share, is_masked=bool(masked.any())
    )


def _flat(tensor: Any) -> Tensor:
    tensor = tensor.full_tensor() if is_sharded(tensor) else tensor
    return tensor.reshape(-1)


def _to_tensor(about: str, what: str, given: Any, like: Tensor) -> Tensor:
    if isinstance(given, Tensor):
        return given
    if not isinstance(given, numbers.Real | np.ndarray | np.bool_ | list | tuple):
        raise ArgumentTypeError(f"{about} needs a tensor as {what}, not {type(given).__name__}.")
    array = np.array(given, dtype=complex if np.iscomplexobj(np.array(given)) else float)
    return beside(torch.from_numpy(array), like)


def _weights(about: str, mask: Any, weight: Any, values: Tensor) -> Tensor | None:
    weights = None
    for what, given in (("mask", mask), ("weight", weight)):
        if given is None:
            continue
        tensor = _to_tensor(about, what, given, values).detach()
        if not broadcasts_to(tensor.shape, values.shape):
            raise ArgumentError(
                f"{about} has a {what} of shape {tuple(tensor.shape)}, which does not broadcast "
                f"to its shape {tuple(values.shape)}. Give one entry for each row."
            )
        tensor = beside(tensor.bool() if what == "mask" else tensor, values)
        weights = tensor if weights is None else weights * tensor
    return None if weights is None else weights.expand(values.shape).reshape(-1)
