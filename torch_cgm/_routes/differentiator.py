"""Turns samples into gradients: finds their support, and checks that they fit in memory."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._autodiff.graph import Graph, silence_masked_rows
from .._core.allocation import allocate
from .._core.errors import CGMError, CGMWarning, ConstraintError
from .._core.internals.nodes import saved_tensors_open_once
from .._core.parameters import Parameters, size_of
from .._measure.samples import Sample

# A dense step with more rows than this, or more multiplications in its Gram matrix, takes seconds.
_SLOW_ROWS, _SLOW_PRODUCTS = 1024, 5e10
# The most entries of new gradients that wait beside their mean, unless one row has more.
_GROUP_ENTRIES = 2**20


class Traced(NamedTuple):
    sample: Sample
    graph: Graph
    support: tuple[int, ...]
    """The parameters that the sample or the earlier gradients touch."""


class Differentiator:
    def __init__(self, name: str) -> None:
        self.name = name
        self.stored_bytes = 0
        self.checked = False
        """Whether the constraint has been seen to depend on the parameters."""
        self.width = 0
        """How many parameters it was last seen to depend on, over all shards."""
        self.passes = 0
        """Backward passes since the last step."""
        self._batching = True
        self._warned = False
        self._float16 = False

    def trace(
        self, sample: Sample, params: Parameters, earlier: Iterable[Gradients | None], scaled: bool
    ) -> Traced:
        graph = Graph(self.name, sample.output, params)
        graph.batching = self._batching
        if not self.checked:
            self._float16 = graph.computes_in_float16()
            if saved_tensors_open_once():
                raise ConstraintError(
                    f"Constraint {self.name!r} needs a backward pass of its own, but hooks such as "
                    "activation offloading let this graph run only once. Turn that off, or use "
                    "gradient checkpointing in its place, or give the constraint a closure."
                )
        graph.float16 = scaled or self._float16 or sample.output.dtype == torch.float16
        if sample.has_undefined_rows:
            silence_masked_rows(sample.output)
        with params.ranks.together(f"tracing constraint {self.name!r}") as facts:
            own = graph.support()
            if params.ranks.several:
                self._check_layout(graph, own, sample)
                # Under FSDP every rank takes part in each backward pass.
                facts.append(own if params.ranks.sharded else len(params.tensors))
        support = params.ranks.union(own, len(params.tensors))
        if not support:
            raise ConstraintError(
                f"Constraint {self.name!r} depends on none of this optimizer's parameters. "
                "Give the optimizer the parameters it is computed from, or add it to the "
                "optimizer that has them. DeepSpeed's ZeRO replaces them, and is not supported."
            )
        if not self.checked:
            params.ranks.check_replicas([params.tensors[index] for index in support])
        self.checked = True
        others = (index for gradients in earlier if gradients for index in gradients.support)
        support = tuple(sorted({*support, *others}))
        self.width = sum(size_of(params.tensors[index]) for index in support)
        return Traced(sample, graph, support)

    def _check_layout(self, graph: Graph, support: list[int], sample: Sample) -> None:
        params = graph.params
        params.check_together(support)
        if not params.ranks.sharded:
            return
        params.ranks.check_covers_shards()
        direct = any(id(leaf) in params.index_of for leaf in graph.leaves)
        if direct and not np.allclose(sample.share[sample.weight > 0], 1):
            raise ConstraintError(
                f"Constraint {self.name!r} is computed from sharded weights directly, so every "
                "rank must give it the same mask and weight. Drop them, or use a closure."
            )

    def groups(self, rows: ndarray, mean: Gradients | None) -> list[ndarray]:
        """Split the rows that are in the `mean`, so that only a few are held twice at a time."""
        size = max(_GROUP_ENTRIES // max(self.width, 1), 1)
        if not mean or len(rows) <= size:
            return [rows]
        is_known = np.isin(rows, mean.rows)
        groups = *np.split(rows[is_known], range(size, is_known.sum(), size)), rows[~is_known]
        return [group for group in groups if len(group)]

    def rows(self, traced: Traced, rows: ndarray, kept: int, free_bytes: float) -> Gradients:
        """The gradients of some rows, out of `kept` that must fit in memory."""
        sample, graph, support = traced
        params = graph.params
        with params.ranks.together(f"allocating for constraint {self.name!r}"):
            self._check_size(kept, width := _width(support, params), params, free_bytes)
            matrix = _empty(len(rows), width, params)
        with params.ranks.together(f"differentiating constraint {self.name!r}"):
            graph.fill_rows(matrix, rows, sample.share[rows], support)
        self._batching, self.stored_bytes = graph.batching, kept * width * params.dtype.itemsize
        self.passes += len(rows)
        return Gradients(rows, support, matrix, sample.weight[rows])

    def vjp(self, traced: Traced, weights: ndarray, earlier: Gradients | None) -> Gradients:
        """Jᵀ·weights as a single row, averaged with that of the step's earlier samples."""
        sample, graph, support = traced
        params = graph.params
        out = _empty(1, _width(support, params), params)
        with params.ranks.together(f"differentiating constraint {self.name!r}"):
            graph.vjp(weights * sample.share, support, out[0])
        self.passes += 1
        product = Gradients(np.zeros(1, dtype=int), support, out, np.ones(1))
        return product.absorb(earlier, earlier.mass, params) if earlier else product

    def weighted(self, traced: Traced, weights: Tensor, last: Gradients | None = None) -> Gradients:
        """Jᵀw for each row w of `weights`. If the `last` one is given, it takes no pass."""
        sample, graph, support = traced
        params, count = graph.params, len(weights)
        matrix = _empty(count, _width(support, params), params)
        self.stored_bytes = matrix.nbytes
        *sizes, mass = torch.cat([weights.abs().amax(1), sample.weight.mean()[None]]).tolist()
        with params.ranks.together(f"differentiating constraint {self.name!r}"):
            for number, (row, size) in enumerate(zip(matrix, sizes)):
                if last and number == count - 1:
                    row.copy_(last.over(support, params)[0])
                elif not size:
                    row.zero_()
                else:
                    self.passes += 1
                    # Half precision has too little range for weights of any size.
                    size = size if graph.float16 else 1.0
                    graph.vjp(weights[number] * (sample.share / size), support, row)
                    if size != 1:
                        row.mul_(size)
        return Gradients(np.arange(count), support, matrix, np.full(count, mass))

    def _check_size(self, height: int, width: int, params: Parameters, free_bytes: float) -> None:
        about = f"Constraint {self.name!r} needs a dense Jacobian of {height} active rows"
        about += f" by {width} parameters"
        advice = (
            'Use jacobian="free", Box or Simplex for bounds on parameters, or merge rows with '
            "smooth_max"
        )
        needed = height * width * params.dtype.itemsize
        if needed > free_bytes:
            raise CGMError(
                f"{about}, {needed / 2**20:,.1f} MiB of memory, and the limit max_jacobian_bytes "
                f"leaves {max(free_bytes, 0) / 2**20:,.1f} MiB. {advice}; or raise the limit."
            )
        slow = (
            min(height, width) > _SLOW_ROWS or height * min(height, width) * width > _SLOW_PRODUCTS
        )
        if slow and not self._warned:
            warnings.warn(
                f"{about}, so a step may take minutes. {advice}.", CGMWarning, stacklevel=2
            )
            self._warned = True


def _empty(height: int, width: int, params: Parameters) -> Tensor:
    return allocate((height, width), params.dtype, params.device)


def _width(support: tuple[int, ...], params: Parameters) -> int:
    return sum(params.local[index].numel() for index in support)
