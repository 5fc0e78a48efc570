"""Flat vectors over some of the parameters."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ._parameters import Field, Parameters
from ._torch.private import add_all_, copy_all_

Runs = Sequence[tuple[int, int]]
"""Ascending half-open ranges of a flat vector."""
# Up to this width a vector is kept for the next step, since making its views costs most.
_SMALL_WIDTH = 2**16


class Layout:
    """Where each of some parameters lies in a flat vector."""

    def __init__(self, params: Parameters, indices: Iterable[int]) -> None:
        self.indices = tuple(indices)
        self.shapes = [params.local[index].shape for index in self.indices]
        self.sizes = [shape.numel() for shape in self.shapes]
        self.width = sum(self.sizes)
        self.spans = dict(zip(self.indices, pairwise([0, *accumulate(self.sizes)])))

    def views(self, flat: Tensor) -> Field:
        parts = flat.split(self.sizes)
        return {i: part.view(shape) for i, part, shape in zip(self.indices, parts, self.shapes)}

    def runs(self, indices: Iterable[int]) -> Runs:
        """The ranges these parameters occupy, with neighbours joined."""
        if indices == self.indices:
            return [(0, self.width)]
        runs: list[tuple[int, int]] = []
        for index in indices:
            start, stop = self.spans[index]
            if runs and runs[-1][1] == start:
                start = runs.pop()[0]
            runs.append((start, stop))
        return runs


class Flat:
    """A vector over a layout, with a view for each parameter."""

    def __init__(self, layout: Layout, params: Parameters) -> None:
        self.layout = layout
        self.all = torch.empty(layout.width, dtype=params.dtype, device=params.device)
        self.of = layout.views(self.all)

    def add_(self, parts: Field) -> None:
        if shared := [index for index in self.of if index in parts]:
            add_all_([self.of[index] for index in shared], [parts[index] for index in shared])

    def copy_(self, parts: Field) -> Tensor:
        if shared := [index for index in self.of if index in parts]:
            copy_all_([self.of[index] for index in shared], [parts[index] for index in shared])
        return self.all


class Workspace:
    """A step's two vectors over the parameters that constraints touch."""

    def __init__(self, params: Parameters, indices: Sequence[int], last: Workspace | None) -> None:
        """It takes over what the `last` step's has kept, if that fits."""
        self.params, self.parameters = params, {index: params.local[index] for index in indices}
        shapes = [param.shape for param in self.parameters.values()]
        self._key: object = indices, shapes, params.dtype, params.device
        if last and last._key == self._key:
            self.layout: Layout = last.layout
            vars(self).update({n: v for n, v in vars(last).items() if isinstance(v, Flat)})
        else:
            params.check_together(indices)
            self.layout = Layout(params, indices)

    @cached_property
    def step(self) -> Flat:
        """The base optimizer's step u, and then Δ."""
        return Flat(self.layout, self.params)

    @cached_property
    def scratch(self) -> Flat:
        """In turn the held force, the base optimizer's gradient, the metric and the residual."""
        return Flat(self.layout, self.params)

    def release(self, name: str) -> None:
        if self.layout.width > _SMALL_WIDTH:
            vars(self).pop(name, None)

    def place(self, position: Tensor) -> None:
        copy_all_(list(self.parameters.values()), list(self.layout.views(position).values()))
        # Inside one autocast region the next forward pass would reuse casts of the old weights.
        torch.clear_autocast_cache()


def flattened(params: Parameters, indices: Iterable[int]) -> Tensor:
    """A copy of some parameters, end to end."""
    parts = [params.local[index].detach().reshape(-1) for index in indices]
    return torch.cat(parts).to(params.dtype)


def take(flat: Tensor, runs: Runs) -> Tensor:
    parts = [flat[start:stop] for start, stop in runs]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def put(flat: Tensor, runs: Runs, values: Tensor) -> None:
    parts = values.reshape(-1).split([stop - start for start, stop in runs])
    for (start, stop), part in zip(runs, parts):
        flat[start:stop] = part
