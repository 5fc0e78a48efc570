"""One measurement of a constraint: checked, put where its rows live, and averaged over ranks."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import Array, Place, broadcasts_to, every, full, moved, namespace, without_nan
from .._core.devices import beside, fetch
from .._core.distributed import Ranks
from .._core.errors import ArgumentError, ArgumentTypeError, ConstraintError, NonFiniteError
from .._core.internals.tensors import is_sharded


class Given(NamedTuple):
    """The arguments of `observe`, unchecked."""

    values: Any
    surrogate: Any = None
    mask: Any = None
    weight: Any = None
    index: Any = None

    @property
    def output(self) -> Any:
        """What to differentiate."""
        return self.values if self.surrogate is None else self.surrogate

    def is_evaluation(self) -> bool:
        """Trainers evaluate with the code that they train with, but with autograd turned off."""
        output = self.output
        if torch.is_grad_enabled() or not isinstance(output, Tensor) or output.requires_grad:
            return False
        # A rank that has nothing to measure must still meet the others.
        return all(w is None or torch.as_tensor(w).any() for w in (self.mask, self.weight))


class Observation(NamedTuple):
    """What the user handed over, flattened and still on the device."""

    shape: tuple[int, ...]
    values: Tensor
    output: Tensor
    weights: Tensor | None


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

    def at(self, place: Place) -> Sample:
        arrays = {name: moved(getattr(self, name), place) for name in ("values", "weight", "share")}
        return self._replace(**arrays)

    def check(self, name: str, ids: Tensor | None = None) -> None:
        """`ids` are the rows' numbers, where those are not their places."""
        finite = namespace(self.values).isfinite(self.values)
        if not every(finite):
            row = np.flatnonzero(moved(~finite, None))[0]
            raise NonFiniteError(
                f"Constraint {name!r} has the non-finite value {self.values[row]} in row "
                f"{row if ids is None else int(ids[row])}. "
                "Guard its logs, roots and divisions against NaN and infinity, or pass mask= for "
                "rows that a batch cannot measure."
            )
        if self.is_masked and not ((self.weight >= 0) & (self.weight < np.inf)).all():
            raise ConstraintError(f"Constraint {name!r} needs finite, non-negative weights.")


class SampleMean(NamedTuple):
    """The weighted mean of each row's samples (NaN if none), and their largest disagreement."""

    mean: Array
    weight: Array
    spread: Array
    samples: int

    @classmethod
    def of(cls, sample: Sample, earlier: SampleMean | None) -> SampleMean:
        xp, values = namespace(sample.values), sample.values
        if sample.is_masked:
            values = xp.where(sample.weight > 0, values, np.nan)
        if earlier is None:
            return cls(values, sample.weight, 0.0 * sample.weight, 1)
        weight = earlier.weight + sample.weight
        change = without_nan(values - earlier.mean)
        mean = earlier.mean + change * sample.weight / xp.where(sample.weight > 0, weight, 1.0)
        spread = xp.maximum(earlier.spread, abs(change))
        return cls(xp.where(earlier.weight > 0, mean, values), weight, spread, earlier.samples + 1)


def check_observation(name: str, given: Given) -> Observation:
    about, values, surrogate = f"Constraint {name!r}", given.values, given.surrogate
    output = given.output
    if not isinstance(output, Tensor):
        raise _NotATensor(
            f"{about} gave a {type(output).__name__} to differentiate, not a tensor. Keep the "
            "value a tensor (no .item() or NumPy), and join several with torch.stack."
        )
    if surrogate is not None:
        values = _to_tensor(about, "values", values, output)
    if output.is_complex() or values.is_complex():
        raise ConstraintError(
            f"{about} is complex, and only real rows have an order. Bound its .abs() or its .real, "
            "or both parts of an equality with torch.view_as_real."
        )
    if output.layout != torch.strided:
        raise ConstraintError(f"{about} is sparse. Give it a dense value.")
    if values.shape != output.shape and (values.numel(), output.numel()) != (1, 1):
        raise ArgumentError(
            f"{about} has values of shape {tuple(values.shape)} but a surrogate of shape "
            f"{tuple(output.shape)}. Give one surrogate for each value."
        )
    weights = _weights(about, given.mask, given.weight, values)
    if not output.requires_grad and output.numel() and (weights is None or weights.any()):
        raise ConstraintError(
            f"{about} is detached: it does not require grad. Compute it from trainable parameters "
            "without .detach() or no_grad(). For a value that has no gradient, call "
            "observe(values, surrogate=...) with a differentiable stand-in."
        )
    with torch.enable_grad():
        flat = _whole(output).reshape(-1)
    measured = flat if surrogate is None else _whole(values).reshape(-1)
    return Observation(tuple(values.shape), measured.detach(), flat, weights)


def read_samples(
    observations: Sequence[Observation], places: Sequence[Place], ranks: Ranks
) -> list[Sample]:
    """Those bound for the host share one read from the device."""
    for_host = [each for each, place in zip(observations, places) if place is None]
    parts = [part for each in for_host for part in (each.values, each.weights) if part is not None]
    fetched, samples = iter(fetch(*parts)), []

    def placed(part: Tensor, place: Place) -> Array:
        # A copy, because the value may be a view of a parameter.
        return (
            moved(next(fetched), None).astype(float)
            if place is None
            else moved(part, place).to(place[1])
        )

    for each, place in zip(observations, places):
        values = placed(each.values, place)
        xp, masked, undefined = namespace(values), each.weights is not None, False
        weight = ones = full(values.shape[0], 1.0, place)
        if each.weights is not None:
            weight = placed(each.weights, place)
            undefined = not (xp.isfinite(values) | (weight != 0)).all()
            values = xp.where(weight == 0, 0.0, values)
        samples.append(Sample(each.shape, each.output, values, weight, ones, undefined, masked))
    return [_averaged(sample, ranks) for sample in samples] if ranks.size > 1 else samples


def _averaged(sample: Sample, ranks: Ranks) -> Sample:
    xp = namespace(sample.values)
    masked = xp.full_like(sample.weight, sample.is_masked)
    total, weight, masked = ranks.total(
        xp.stack([sample.values * sample.weight, sample.weight, masked])
    )
    divisor = xp.where(weight == 0, 1.0, weight)
    share = sample.weight * ranks.size / divisor
    return sample._replace(
        values=total / divisor, weight=weight, share=share, is_masked=bool(masked.any())
    )


class _NotATensor(ConstraintError, TypeError):
    pass


def _whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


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
