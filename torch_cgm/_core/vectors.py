"""Flat vectors over some of the parameters, whole or a piece at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from .allocation import allocate
from .internals.tensors import add_all_, copy_all_
from .parameters import Field, Parameters

Runs = Sequence[tuple[int, int]]
"""Ascending half-open ranges of a flat vector."""
Cuts = dict[int, Any]
"""By parameter number, a slice of its first dimension, or `...` for all of it."""
# Up to this width a vector is kept for the next step.
_SMALL_WIDTH = 2**16
# Pieces cost time, so only a longer vector than this is formed in them, in about so many.
_WIDEST_WHOLE, _PIECES = 2**20, 16


def is_long(width: int) -> bool:
    """Whether a vector is worth the time that it takes to avoid a whole copy of it."""
    return width > _WIDEST_WHOLE


class Layout:
    """Where each of some parameters lies in a flat vector."""

    def __init__(self, params: Parameters, indices: Sequence[int]) -> None:
        self.indices, self._all = indices, tuple(indices)
        self.shapes = [params.local[index].shape for index in indices]
        self.sizes = [shape.numel() for shape in self.shapes]
        self.width = sum(self.sizes)
        edges = [0, *accumulate(self.sizes)]
        self.spans = dict(zip(indices, zip(edges, edges[1:])))

    def views(self, flat: Tensor) -> dict[int, Tensor]:
        parts = flat.split(self.sizes)
        return {i: part.view(shape) for i, part, shape in zip(self.indices, parts, self.shapes)}

    def runs(self, indices: Iterable[int]) -> Runs:
        """The ranges these parameters occupy, with neighbours joined."""
        if indices == self._all:
            return [(0, self.width)]
        runs: list[tuple[int, int]] = []
        for index in indices:
            start, stop = self.spans[index]
            if runs and runs[-1][1] == start:
                start = runs.pop()[0]
            runs.append((start, stop))
        return runs

    @cached_property
    def windows(self) -> list[tuple[slice, Cuts]]:
        """Successive ranges of a few parameters each. A long tensor is cut between its rows."""
        if not is_long(self.width):
            return [(slice(0, self.width), dict.fromkeys(self.indices, ...))]
        most = max(_WIDEST_WHOLE // 4, self.width // _PIECES)
        found: list[tuple[slice, Cuts]] = []
        cuts: Cuts = {}
        start = stop = 0
        for index, shape, size in zip(self.indices, self.shapes, self.sizes):
            parts: list[tuple[Any, int]] = [(..., size)]
            if size > most:
                count, each = min(-(-size // most), shape[0]), size // shape[0]
                edges = [shape[0] * number // count for number in range(count + 1)]
                parts = [(slice(a, b), (b - a) * each) for a, b in pairwise(edges)]
            for cut, length in parts:
                if cuts and (stop + length - start > most or index in cuts):
                    found.append((slice(start, stop), cuts))
                    cuts, start = {}, stop
                cuts[index] = cut
                stop += length
        return [*found, (slice(start, stop), cuts)]


class Flat:
    """A vector over a layout, with a view for each parameter."""

    def __init__(self, layout: Layout, params: Parameters) -> None:
        self.layout, self.columns = layout, slice(0, layout.width)
        self.all = allocate((layout.width,), params.dtype, params.device)
        self.of = layout.views(self.all)

    def cut(self, parts: Field) -> Field:
        """What it covers of these."""
        return {index: parts[index] for index in self.of if index in parts}

    def add_(self, parts: Field) -> None:
        if covered := self.cut(parts):
            add_all_([self.of[index] for index in covered], list(covered.values()))

    def copy_(self, parts: Field) -> None:
        if covered := self.cut(parts):
            copy_all_([self.of[index] for index in covered], list(covered.values()))


class Piece(Flat):
    """Some `columns` of a vector, in memory that the other pieces share."""

    def __init__(
        self, layout: Layout, window: tuple[slice, Cuts], room: Tensor, like: Field
    ) -> None:
        self.layout, (self.columns, self._cuts) = layout, window
        self.all = room[: self.columns.stop - self.columns.start]
        shapes = [part.shape for part in self.cut(like).values()]
        parts = self.all.split([shape.numel() for shape in shapes])
        self.of = {i: part.view(shape) for i, part, shape in zip(self._cuts, parts, shapes)}

    def cut(self, parts: Field) -> Field:
        return {
            index: parts[index] if cut is ... else parts[index][cut]
            for index, cut in self._cuts.items()
            if index in parts
        }


class Piecewise:
    """A vector that `write` forms anew, a piece at a time, whenever it is read."""

    def __init__(self, pieces: Sequence[Flat], write: Callable[[Flat], None]) -> None:
        self._pieces, self._write = pieces, write
        self._whole: Tensor | None = None
        if len(pieces) == 1:
            write(pieces[0])
            self._whole = pieces[0].all

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        if self._whole is not None:
            yield slice(0, self._whole.shape[0]), self._whole
            return
        for piece in self._pieces:
            self._write(piece)
            yield piece.columns, piece.all

    @property
    def whole(self) -> Tensor:
        if self._whole is None:
            whole = self._pieces[0].all.new_empty(self._pieces[0].layout.width)
            for columns, piece in self:
                whole[columns] = piece
            self._whole = whole
        return self._whole


class Workspace:
    """The vectors of one step, over the parameters that constraints touch.

    Large ones take memory only while they are in use, and small ones are reused.
    """

    def __init__(self, params: Parameters, indices: Sequence[int]) -> None:
        params.check_together(indices)
        self.layout = Layout(params, indices)
        self.params, self.parameters = params, {index: params.local[index] for index in indices}

    def reused(self, params: Parameters, indices: Sequence[int]) -> Workspace | None:
        """For another step, if it fits."""
        parameters = {index: params.local[index] for index in indices}
        if (indices, params.dtype, params.device, [p.shape for p in parameters.values()]) != (
            self.layout.indices,
            self.params.dtype,
            self.params.device,
            self.layout.shapes,
        ):
            return None
        self.params, self.parameters = params, parameters
        return self

    def release(self, *names: str) -> None:
        for name in names if self.layout.width > _SMALL_WIDTH else ():
            vars(self).pop(name, None)

    @cached_property
    def step(self) -> Flat:
        """The base optimizer's step u, and then Δ."""
        return Flat(self.layout, self.params)

    @cached_property
    def gradient(self) -> Flat:
        """The base optimizer's gradient, where `.grad` cannot hold it."""
        return Flat(self.layout, self.params)

    @cached_property
    def pieces(self) -> Sequence[Flat]:
        """For what need never be whole: in turn the held force, the metric and the residual.

        A lone piece is the gradient's vector.
        """
        params, windows = self.params, self.layout.windows
        if len(windows) == 1:
            return [self.gradient]
        widest = max(columns.stop - columns.start for columns, _ in windows)
        room = torch.empty(widest, dtype=params.dtype, device=params.device)
        return [Piece(self.layout, window, room, self.parameters) for window in windows]

    def give_up_step(self) -> Flat:
        """That vector, for the caller to keep."""
        return vars(self).pop("step")

    def reuse_gradient(self) -> None:
        """Once the base optimizer has read that vector, it saves forming the others in pieces."""
        self.pieces = [self.gradient]

    def read(self, out: Flat) -> Flat:
        """Copy the parameters to a vector."""
        out.copy_(self.parameters)
        return out

    def place(self, position: Tensor) -> None:
        copy_all_(list(self.parameters.values()), list(self.layout.views(position).values()))
        # Inside one autocast region the next forward pass would reuse casts of the old weights.
        torch.clear_autocast_cache()


def section(tensor: Tensor, columns: slice) -> Tensor:
    """Some of the last dimension. On a small model, slicing costs as much as arithmetic does."""
    is_whole = columns.start == 0 and columns.stop >= tensor.shape[-1]
    return tensor if is_whole else tensor[..., columns]


def total(parts: Iterable[Tensor]) -> Tensor:
    first, *others = parts
    return torch.stack([first, *others]).sum(0) if others else first
