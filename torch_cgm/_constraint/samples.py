"""One measurement of a constraint: checked, read to the host, and averaged over ranks."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._core.distributed import Ranks, is_sharded
from .._core.errors import ArgumentError, ArgumentTypeError, ConstraintError, NonFiniteError
from .bounds import broadcasts_to


class Given(NamedTuple):
    """The arguments of `observe`, unchecked."""

    values: Any
    surrogate: Any = None
    mask: Any = None
    weight: Any = None


class Observation(NamedTuple):
    """What the user handed over, flattened and still on the device."""

    shape: tuple[int, ...]
    values: Tensor
    output: Tensor
    weights: Tensor | None


@dataclass
class Sample:
    shape: tuple[int, ...]
    output: Tensor
    """What to differentiate."""
    values: ndarray
    """The weighted mean over ranks; zero where no rank measured the row."""
    weight: ndarray
    share: ndarray
    """This rank's weight relative to the ranks' mean."""
    has_undefined_rows: bool

    def check(self, name: str) -> None:
        if not np.isfinite(self.values).all():
            row = np.flatnonzero(~np.isfinite(self.values))[0]
            raise NonFiniteError(
                f"Constraint {name!r} has the non-finite value {self.values[row]} in row {row}. "
                "Guard its logs, roots and divisions against NaN and infinity, or pass mask= for "
                "rows that a batch cannot measure."
            )
        if not ((self.weight >= 0) & (self.weight < np.inf)).all():
            raise ConstraintError(f"Constraint {name!r} needs finite, non-negative weights.")


class SampleMean(NamedTuple):
    """The weighted mean of each row's samples (NaN if none), and their largest disagreement."""

    mean: ndarray
    weight: ndarray
    spread: ndarray
    samples: int

    @classmethod
    def of(cls, sample: Sample, earlier: SampleMean | None) -> SampleMean:
        seen = sample.weight > 0
        values = np.where(seen, sample.values, np.nan)
        if earlier is None:
            return cls(values, sample.weight, np.zeros(len(values)), 1)
        weight = earlier.weight + sample.weight
        change = np.nan_to_num(values - earlier.mean)
        mean = earlier.mean + change * sample.weight / np.where(seen, weight, 1.0)
        spread = np.maximum(earlier.spread, np.abs(change))
        return cls(np.where(earlier.weight > 0, mean, values), weight, spread, earlier.samples + 1)


def check_observation(name: str, given: Given) -> Observation:
    about, values, surrogate = f"Constraint {name!r}", given.values, given.surrogate
    output = values if surrogate is None else surrogate
    if not isinstance(output, Tensor):
        raise _NotATensor(
            f"{about} gave a {type(output).__name__} to differentiate, not a tensor. Keep the "
            "value a tensor (no .item() or NumPy), and join several with torch.stack."
        )
    if surrogate is not None:
        values = _to_tensor(about, "values", values, output)
    if output.is_complex() or values.is_complex() or output.layout != torch.strided:
        raise ConstraintError(f"{about} is complex or sparse. Give it a dense, real value.")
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


def read_samples(observations: Sequence[Observation], ranks: Ranks) -> list[Sample]:
    """One read from the device and one reduction, however many observations there are."""
    parts = [observation.values for observation in observations]
    parts += [
        observation.weights for observation in observations if observation.weights is not None
    ]
    joined = torch.cat([part.to(ranks.device, torch.float64) for part in parts]).cpu().numpy()
    edges = [0, *accumulate(part.numel() for part in parts)]
    arrays = [joined[start:stop] for start, stop in zip(edges, edges[1:])]
    given = iter(arrays[len(observations) :])
    samples = []
    for observation, values in zip(observations, arrays):
        ones = np.ones(len(values))
        weight, undefined = ones, False
        if observation.weights is not None:
            weight = next(given)
            undefined = not np.isfinite(values[weight == 0]).all()
            values = np.where(weight == 0, 0.0, values)
        samples.append(
            Sample(observation.shape, observation.output, values, weight, ones, undefined)
        )
    if ranks.size > 1:
        _average_over_ranks(samples, ranks)
    return samples


def _average_over_ranks(samples: list[Sample], ranks: Ranks) -> None:
    sums = np.concatenate([np.stack([s.values * s.weight, s.weight]) for s in samples], axis=1)
    edges = np.cumsum([len(sample.values) for sample in samples])[:-1]
    for sample, (total, weight) in zip(samples, np.split(ranks.total(sums), edges, axis=1)):
        divisor = np.where(weight == 0, 1.0, weight)
        sample.share = sample.weight * ranks.size / divisor
        sample.values, sample.weight = total / divisor, weight


class _NotATensor(ConstraintError, TypeError):
    pass


def _whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def _to_tensor(about: str, what: str, given: Any, like: Tensor) -> Tensor:
    if isinstance(given, Tensor):
        return given
    if not isinstance(given, numbers.Real | np.ndarray | np.bool_ | list | tuple):
        raise ArgumentTypeError(f"{about} needs a tensor as {what}, not {type(given).__name__}.")
    return torch.tensor(given, dtype=torch.float64, device=like.device)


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
        tensor = (tensor.bool() if what == "mask" else tensor).to(values.device)
        weights = tensor if weights is None else weights * tensor
    return None if weights is None else weights.expand(values.shape).reshape(-1)
