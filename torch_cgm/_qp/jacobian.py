"""Products with a Jacobian that is stored in blocks, each over its own columns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import linear

from .._core.arrays import moved
from .._core.devices import Later, fetch, has_float64
from .._core.vectors import Runs, section, total
from . import kernels

_FLOAT32_SAFE = 1e30
Pieces = Iterable[tuple[slice, Tensor]]
"""A vector, as successive columns and their entries."""


def in_one_piece(vector: Tensor) -> Pieces:
    return [(slice(0, len(vector)), vector)]


class _Segment(NamedTuple):
    """A range of columns, and the blocks that are not zero there."""

    start: int
    stop: int
    rows: ndarray
    matrices: list[Tensor]


class Jacobian:
    """Blocks stacked by rows. `sum_shards` adds up a small tensor over the column shards.

    `cuts` are rows that repeat others by design, and so do not call for more precision.
    """

    def __init__(
        self,
        blocks: Sequence[tuple[Tensor, Runs]],
        width: int,
        sum_shards: Callable[[Tensor], Tensor] | None = None,
        cuts: Sequence[int] = (),
    ) -> None:
        self.height = sum([matrix.shape[0] for matrix, _ in blocks])
        self.width = width
        self.sharded = sum_shards is not None
        self.sum_shards = sum_shards or (lambda tensor: tensor)
        self._blocks, self._segments = blocks, _cut(blocks)
        self._host: Jacobian | None = None
        self.cuts = cuts
        self.is_rounded = False
        """Whether the last Gram matrix was summed in float32."""

    def with_on_host(self, *tensors: Tensor) -> tuple[Jacobian, list[Tensor]]:
        """This matrix and the tensors on the host, in one read."""
        if self._host is not None:
            return self._host, fetch(*tensors)
        fetched, count = fetch(*(m for m, _ in self._blocks), *tensors), len(self._blocks)
        blocks = [(matrix, runs) for matrix, (_, runs) in zip(fetched, self._blocks)]
        self._host = Jacobian(blocks, self.width)
        return self._host, fetched[count:]

    def belongs_on_host(self, like: Tensor) -> bool:
        """For work in float64: if the device has none, or one read is cheaper than the work."""
        if like.is_cpu or self.sharded:
            return False
        is_small = self.height * self.width <= kernels.SMALL_ENTRIES
        return is_small or self._host is not None or not has_float64(like.device)

    def grams(
        self, metric: Pieces, vector: Tensor, squared: bool = False, may_round: bool = False
    ) -> list[ndarray]:
        """[J P Jᵀ, J·vector], and if `squared` the same for P², in one read from the device.

        If it `may_round`, a large float32 matrix is first tried in float32.
        """
        if may_round and self._gains_by_rounding(vector):
            found = self._grams(metric, vector, squared, vector.dtype)
            own = np.delete(np.arange(self.height), list(self.cuts))
            self.is_rounded = bool(np.isfinite(found[0]).all()) and _survives_rounding(
                found[0][own][:, own]
            )
            if self.is_rounded:
                return found
        if self.belongs_on_host(vector):
            whole = torch.cat([part.clone() for _, part in metric])
            jacobian, (vector, whole) = self.with_on_host(vector, whole)
            return jacobian.grams(in_one_piece(whole), vector, squared)
        return self._grams(metric, vector, squared, torch.float64)

    def _grams(
        self, metric: Pieces, vector: Tensor, squared: bool, dtype: torch.dtype
    ) -> list[ndarray]:
        parts = []
        for columns, entries in metric:
            own, part = self.within(columns), section(vector, columns)
            metrics = [entries, entries * entries] if squared else [entries]
            parts.append([own._gram(each, part, dtype) for each in metrics])
        sums = [self.sum_shards(total(each)) for each in zip(*parts)]
        return [moved(tensor, None) for tensor in fetch(*sums)]

    def _gains_by_rounding(self, vector: Tensor) -> bool:
        if vector.dtype != torch.float32:
            return False
        is_large = self.height * self.width > kernels.SMALL_ENTRIES
        if vector.is_cpu:
            is_wide = self.width >= kernels.PIECE_COLUMNS * (self.height + 1)
            return is_large and is_wide and not self.sharded
        # Shards differ in width, and must all choose alike.
        return is_large or self.sharded

    def _whole(self) -> list[Tensor] | None:
        """The blocks, if each has every column."""
        if len(self._segments) == 1:
            start, stop, rows, matrices = self._segments[0]
            if (len(rows), stop - start) == (self.height, self.width):
                return matrices
        return None

    def _gram(self, metric: Tensor, vector: Tensor, dtype: torch.dtype) -> Tensor:
        is_small = dtype == torch.float64 and self.height * self.width <= kernels.SMALL_ENTRIES
        if is_small and (whole := self._whole()):
            # One plain product has a fraction of the general route's fixed cost.
            rows = (whole[0] if len(whole) == 1 else torch.cat(whole)).double()
            return linear(rows, torch.cat([rows * metric.double(), vector.double()[None]]))
        both = metric.new_zeros((self.height, self.height + 1), dtype=dtype)
        for start, stop, rows_there, matrices in self._segments:
            part = kernels.gram_of(matrices, metric[start:stop], vector[start:stop], dtype)
            if len(part) == self.height:
                both += part
            else:
                both[rows_there[:, None], np.append(rows_there, self.height)] += part
        return both

    def times(self, vector: Tensor) -> ndarray:
        """J·vector, at the vector's precision."""
        return moved(self.times_later(vector).get(), None)

    def times_later(self, vector: Tensor) -> Later:
        result = vector.new_zeros(self.height)
        for start, stop, rows, matrices in self._segments:
            part = torch.cat([kernels.times(matrix, vector[start:stop]) for matrix in matrices])
            if len(part) == self.height:
                result += part
            else:
                result[rows] += part
        return Later(self.sum_shards(result))

    def combine(self, weights: ndarray, out: Tensor, exact: bool = False) -> Tensor:
        """Write Jᵀ·weights to `out`, summed at the precision of `out`, or in float64 if `exact`."""
        if not self._segments:
            return out.zero_()
        exact = exact or not _is_in_range(weights)
        if exact and self.belongs_on_host(out):
            result = torch.empty_like(out, device="cpu")
            return out.copy_(self.with_on_host()[0].combine(weights, result, exact))
        is_plain = not exact and out.dtype == self._blocks[0][0].dtype
        if is_plain and (whole := self._whole()) and len(whole) == 1:
            kernels.add_rows_(out, weights, whole[0], keep=False)
            return out
        out.zero_()
        for start, stop, rows, matrices in self._segments:
            if not (own := weights[rows]).any():
                continue
            if is_plain:
                for matrix in matrices:
                    kernels.add_rows_(out[start:stop], own[: len(matrix)], matrix)
                    own = own[len(matrix) :]
            else:
                wide = torch.from_numpy(own).to(out.device)
                for columns, piece in kernels.pieces(matrices):
                    out[start:stop][columns] = wide @ piece
        return out

    def factors(
        self, metric: Pieces, weights: ndarray, exact: bool
    ) -> Iterator[tuple[slice, float, Tensor, Tensor]]:
        """Successive columns, and a number and two vectors whose product is P Jᵀ·weights there.

        A lone row is used as it is. Others are summed in pieces that suit the cache.
        """
        whole = self._whole() if self.height == 1 and _is_in_range(weights) else None
        for given, entries in metric:
            if whole:
                yield given, weights.item(), section(whole[0][0], given), entries
                continue
            width, size = given.stop - given.start, kernels.piece_bytes(entries) // entries.itemsize
            room = entries.new_empty(min(size, width))
            for start in range(0, max(width, 1), size):
                stop = min(start + size, width)
                columns = slice(given.start + start, given.start + stop)
                force = section(room, slice(0, stop - start))
                self.within(columns).combine(weights, force, exact)
                yield columns, 1.0, force, section(entries, slice(start, stop))

    def within(self, columns: slice) -> Jacobian:
        """Some of its columns."""
        start, stop = columns.start, columns.stop
        if stop - start == self.width:
            return self
        blocks = []
        for matrix, runs in self._blocks:
            skipped = sum(max(min(b, start) - a, 0) for a, b in runs)
            inside = [(max(a, start) - start, min(b, stop) - start) for a, b in runs]
            inside = [(a, b) for a, b in inside if a < b]
            blocks.append((matrix[:, skipped : skipped + sum(b - a for a, b in inside)], inside))
        return Jacobian(blocks, stop - start)

    def dense(self) -> ndarray:
        """The whole matrix, which must be on the host, for when it has more rows than columns."""
        result = np.zeros((self.height, self.width))
        for segment in self._segments:
            block = torch.cat(segment.matrices).numpy()
            result[segment.rows, segment.start : segment.stop] = block
        return result


def _cut(blocks: Sequence[tuple[Tensor, Runs]]) -> list[_Segment]:
    if len(blocks) == 1 and len(blocks[0][1]) == 1:
        matrix, ((start, stop),) = blocks[0]
        return [_Segment(start, stop, np.arange(matrix.shape[0]), [matrix])] if start < stop else []
    edges = sorted({edge for _, runs in blocks for run in runs for edge in run})
    place = {edge: index for index, edge in enumerate(edges)}
    spans = list(pairwise(edges))
    members: list[list[tuple[ndarray, Tensor]]] = [[] for _ in spans]
    first_row = 0
    for matrix, runs in blocks:
        rows = np.arange(first_row, first_row + len(matrix))
        first_row += len(matrix)
        column = 0
        for start, stop in runs:
            for index in range(place[start], place[stop]):
                size = spans[index][1] - spans[index][0]
                part = matrix if size == matrix.shape[1] else matrix[:, column : column + size]
                members[index].append((rows, part))
                column += size
    return [
        _Segment(*span, np.concatenate([rows for rows, _ in found]), [part for _, part in found])
        for span, found in zip(spans, members)
        if found
    ]


def _is_in_range(weights: ndarray) -> bool:
    return max(map(abs, weights.tolist())) < _FLOAT32_SAFE


def _survives_rounding(gram: ndarray) -> bool:
    """Whether a Gram matrix summed in float32 is in range, and its rows far from dependent."""
    squares = gram.diagonal()
    if not squares.min() > 1e-24:
        return False
    lengths = np.sqrt(squares)
    return len(gram) == 1 or bool(np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] > 1e-3)
