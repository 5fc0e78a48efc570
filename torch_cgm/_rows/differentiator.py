"""Turns samples into gradients: finds their support, and checks that they fit in memory."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._errors import CGMError, CGMWarning, ConstraintError
from .._parameters import Parameters, size_of
from .._settings import Options
from .._torch.graph import Graph, silence_masked_rows
from .._torch.nodes import saved_tensors_open_once
from .gradients import Gradients
from .samples import Sample

# A dense step with more rows than this, or more multiplications in its Gram matrix, takes seconds.
_SLOW_ROWS, _SLOW_PRODUCTS = 1024, 5e10


class Context(NamedTuple):
    """What a measurement needs to know of the optimizer."""

    params: Parameters
    options: Options
    uses_scaler: bool = False
    free_bytes: float = 0.0
    """What other constraints leave of `max_jacobian_bytes`."""
    sign: float = 0.0
    """The sign with which a term carries this sample's force to `.grad`, or 0 if none does."""


@dataclass
class Differentiator:
    """One for each constraint."""

    name: str
    is_checked: bool = False
    """Whether the constraint has been seen to depend on the parameters."""
    width: int = 0
    """How many parameters it was last seen to depend on, over all shards."""
    stored_bytes: int = 0
    passes: int = 0
    """Backward passes since the last step."""
    has_warned: bool = False
    has_float16: bool = False

    def trace(self, sample: Sample, context: Context, earlier: Iterable[Gradients | None]) -> Tape:
        """The support of `earlier` gradients is included, so that new ones can join them."""
        params, ranks = context.params, context.params.ranks
        graph = Graph(self.name, sample.output, ranks)
        if not self.is_checked:
            self.has_float16 = graph.computes_in_float16()
            if saved_tensors_open_once():
                raise ConstraintError(
                    f"Constraint {self.name!r} needs a backward pass of its own, but hooks such as "
                    "activation offloading let this graph run only once. Turn that off, or use "
                    "gradient checkpointing in its place, or give the constraint a closure."
                )
        is_half = sample.output.dtype == torch.float16
        graph.float16 = context.uses_scaler or self.has_float16 or is_half
        if sample.has_undefined_rows:
            silence_masked_rows(sample.output)
        with ranks.together(f"tracing constraint {self.name!r}") as facts:
            own = graph.reaches(params.tensors, params.index_of)
            if ranks.several:
                self._check_layout(graph, own, sample, params)
                # Under FSDP every rank takes part in each backward pass.
                facts.append(own if ranks.sharded else len(params.tensors))
        if not (support := ranks.union(own, len(params.tensors))):
            raise ConstraintError(
                f"Constraint {self.name!r} depends on none of this optimizer's parameters. "
                "Give the optimizer the parameters it is computed from, or add it to the "
                "optimizer that has them. DeepSpeed's ZeRO replaces them, and is not supported."
            )
        if not self.is_checked:
            ranks.check_replicas([params.tensors[index] for index in support])
        self.is_checked = True
        support = tuple(sorted(set(support).union(*(each.support for each in earlier if each))))
        self.width = sum([size_of(params.tensors[index]) for index in support])
        return Tape(self, sample, graph, support, context)

    def _check_layout(
        self, graph: Graph, support: list[int], sample: Sample, params: Parameters
    ) -> None:
        params.check_together(support)
        if not params.ranks.sharded:
            return
        params.ranks.check_covers_shards()
        is_direct = any(id(leaf) in params.index_of for leaf in graph.leaves)
        if is_direct and (abs(sample.share[sample.weight > 0] - 1) > 1e-5).any():
            raise ConstraintError(
                f"Constraint {self.name!r} is computed from sharded weights directly, so every "
                "rank must give it the same mask and weight. Drop them, or use a closure."
            )

    def check_size(self, height: int, width: int, context: Context) -> None:
        needed, left = height * width * context.params.dtype.itemsize, context.free_bytes
        rank = min(height, width)
        is_slow = rank > _SLOW_ROWS or height * rank * width > _SLOW_PRODUCTS
        about = f"Constraint {self.name!r} needs a dense Jacobian of {height} active rows"
        advice = (
            'Use jacobian="free", Box or Simplex for bounds on parameters, or merge rows with '
            "smooth_max"
        )
        if needed > left:
            raise CGMError(
                f"{about} by {width} parameters, {needed / 2**20:,.1f} MiB of memory, and the "
                f"limit max_jacobian_bytes leaves {max(left, 0) / 2**20:,.1f} MiB. {advice}; or "
                "raise the limit."
            )
        if is_slow and not self.has_warned:
            message = f"{about} by {width} parameters, so a step may take minutes. {advice}."
            warnings.warn(message, CGMWarning, stacklevel=2)
            self.has_warned = True
        self.stored_bytes = needed


@dataclass
class Tape:
    """A sample while its graph exists. The gradients that it gives are this rank's own."""

    owner: Differentiator
    sample: Sample
    graph: Graph
    support: tuple[int, ...]
    context: Context

    def __post_init__(self) -> None:
        params = self.params = self.context.params
        self._inputs = [params.tensors[index] for index in self.support]
        self._width = sum([params.local[index].numel() for index in self.support])
        self._stage = f"differentiating constraint {self.owner.name!r}"

    def rows(self, rows: ndarray, kept: int) -> Gradients:
        """The gradients of some rows, out of `kept` that must fit in memory."""
        with self.params.ranks.together(f"allocating for constraint {self.owner.name!r}"):
            self.owner.check_size(kept, self._width, self.context)
            matrix = self._empty(len(rows))
        with self.params.ranks.together(self._stage):
            self.graph.fill_rows(matrix, rows, self.sample.share[rows], self._inputs)
        self.owner.passes += len(rows)
        return Gradients(rows, self.support, matrix, self.sample.weight[rows])

    def product(self, weights: ndarray, earlier: Gradients | None) -> Gradients:
        """Jᵀ·weights as a single row, averaged with that of the step's earlier samples."""
        product = Gradients.single(self.support, self._empty(1)[0])
        with self.params.ranks.together(self._stage):
            self.graph.vjp(weights * self.sample.share, self._inputs, product.matrix[0])
        self.owner.passes += 1
        return earlier.mean_with(product, self.params, True) if earlier else product

    def products(self, weights: Tensor) -> Gradients:
        """Jᵀw for each row w of `weights`, which are on the device."""
        sample, matrix = self.sample, self._empty(len(weights))
        self.owner.stored_bytes = matrix.nbytes
        *sizes, mass = torch.cat([weights.abs().amax(1), sample.weight.mean()[None]]).tolist()
        with self.params.ranks.together(self._stage):
            for row, own, size in zip(matrix, weights, sizes):
                if not size:
                    row.zero_()
                    continue
                self.owner.passes += 1
                # Half precision has too little range for weights of any size.
                size = size if self.graph.float16 else 1.0
                self.graph.vjp(own * (sample.share / size), self._inputs, row)
                if size != 1:
                    row.mul_(size)
        return Gradients(np.arange(len(weights)), self.support, matrix, np.full(len(weights), mass))

    def _empty(self, height: int) -> Tensor:
        return torch.empty(height, self._width, dtype=self.params.dtype, device=self.params.device)
