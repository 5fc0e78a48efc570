"""Turns samples into gradients: finds their support, and owns the memory they go into."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._autodiff.graph import Graph
from .._core.errors import CGMError, ConstraintError
from .._core.parameters import Parameters
from .samples import Sample


class Differentiator:
    def __init__(self, name: str) -> None:
        self.name = name
        self.spare: Tensor | None = None
        """A matrix no longer in use. Reusing it saves the page faults of a new one."""
        self.stored_bytes = 0
        self.checked = False
        """Whether the constraint has been seen to depend on the parameters."""
        self._batching = True
        self._float16 = False

    def trace(
        self, sample: Sample, params: Parameters, earlier: Iterable[Gradients | None], scaled: bool
    ) -> tuple[Graph, tuple[int, ...]]:
        """The sample's graph, and the parameters that it or the earlier gradients touch."""
        graph = Graph(self.name, sample.output, params)
        graph.batching = self._batching
        if not self.checked:
            self._float16 = graph.computes_in_float16()
        graph.float16 = scaled or self._float16 or sample.output.dtype == torch.float16
        graph.has_undefined_rows = sample.has_undefined_rows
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
                "optimizer that has them."
            )
        if not self.checked:
            params.ranks.check_replicas([params.tensors[index] for index in support])
        self.checked = True
        others = (index for gradients in earlier if gradients for index in gradients.support)
        return graph, tuple(sorted({*support, *others}))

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

    def rows(
        self,
        graph: Graph,
        support: tuple[int, ...],
        sample: Sample,
        kept: ndarray,
        fresh: ndarray,
        free_bytes: float,
    ) -> Gradients:
        """Room for the `kept` rows, with the `fresh` ones differentiated."""
        rows = np.flatnonzero(kept)
        places = np.flatnonzero(fresh[rows])
        ranks = graph.params.ranks
        with ranks.together(f"allocating for constraint {self.name!r}"):
            matrix = self._allocate(len(rows), support, graph.params, free_bytes)
        with ranks.together(f"differentiating constraint {self.name!r}"):
            graph.fill_rows(matrix, places, rows[places], sample.share[rows[places]], support)
        self._batching = graph.batching
        if len(places) < len(rows):
            matrix[np.flatnonzero(~fresh[rows])] = 0
        return Gradients(rows, support, matrix, np.where(fresh, sample.weight, 0.0)[rows])

    def vjp(
        self,
        graph: Graph,
        support: tuple[int, ...],
        sample: Sample,
        weights: ndarray,
        earlier: Gradients | None,
    ) -> Gradients:
        """Jᵀ·weights as a single row, averaged with that of the step's earlier samples."""
        params = graph.params
        out = torch.empty((1, _width(support, params)), dtype=params.dtype, device=params.device)
        with params.ranks.together(f"differentiating constraint {self.name!r}"):
            graph.vjp(weights * sample.share, support, out[0])
        product = Gradients(np.zeros(1, dtype=int), support, out, np.ones(1))
        return product.absorb(earlier, earlier.mass, params) if earlier else product

    def _allocate(
        self, height: int, support: tuple[int, ...], params: Parameters, free_bytes: float
    ) -> Tensor:
        width = _width(support, params)
        needed = height * width * params.dtype.itemsize
        if needed > free_bytes:
            raise CGMError(
                f"Constraint {self.name!r} needs a dense Jacobian of {height} active rows by "
                f"{width} parameters, {needed / 2**20:,.1f} MiB of memory, and the limit "
                f"max_jacobian_bytes leaves {max(free_bytes, 0) / 2**20:,.1f} MiB. Use Box or "
                "Simplex for bounds on parameters, merge rows with smooth_max, or raise the limit."
            )
        self.stored_bytes = needed
        spare, self.spare = self.spare, None
        if spare is not None and (spare.dtype, spare.device) == (params.dtype, params.device):
            if spare.untyped_storage().nbytes() >= needed:
                return spare.resize_(height, width)
            del spare
        return torch.empty((height, width), dtype=params.dtype, device=params.device)


def _width(support: tuple[int, ...], params: Parameters) -> int:
    return sum(params.local[index].numel() for index in support)
