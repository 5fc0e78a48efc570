"""Products with a Jacobian that is stored in blocks, each over its own columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._core.parameters import Runs

# Copies are made a piece at a time. On a CPU a piece should fit the cache.
_CPU_PIECE_BYTES = 2**21
_ACCELERATOR_PIECE_BYTES = 2**26
_PIECE_COLUMNS = 4096
_SMALL_ENTRIES = 2**16
_LANES = 4
_ALIGNMENT = 16 * _LANES
_FLOAT32_SAFE = 1e30


class _Segment(NamedTuple):
    """A range of columns, and the blocks that are not zero there."""

    start: int
    stop: int
    rows: ndarray
    matrices: list[Tensor]


class Jacobian:
    """Blocks stacked by rows. `sum_shards` adds up a small tensor over the column shards."""

    def __init__(
        self,
        blocks: Sequence[tuple[Tensor, Runs]],
        width: int,
        sum_shards: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.height = sum(len(matrix) for matrix, _ in blocks)
        self.width = width
        self.sharded = sum_shards is not None
        self.sum_shards = sum_shards or (lambda tensor: tensor)
        self._segments = _cut(blocks)

    def gram(
        self, metric: Tensor, vector: Tensor, scratch: Tensor | None = None
    ) -> tuple[ndarray, ndarray]:
        """J P Jᵀ and J·vector, in one pass over J and one read from the device.

        Given `scratch` as long as the vector, a large float32 matrix is first tried in float32.
        """
        if self._is_small_and_whole():
            rows = torch.cat(self._segments[0].matrices).double()
            scaled = torch.cat([rows * metric, vector[None].double()])
            result = self.sum_shards(rows @ scaled.T).cpu().numpy()
            return result[:, :-1], result[:, -1]
        both = None
        if scratch is not None and self._may_round(scratch):
            both = self._gram(metric, vector, scratch)
        if both is None or not _survives_rounding(both[:, :-1]):
            both = self._gram(metric, vector, None)
        return both[:, :-1], both[:, -1]

    def _is_small_and_whole(self) -> bool:
        """Whether one plain product does, at a fraction of the general route's fixed cost."""
        if len(self._segments) != 1 or self.height * self.width > _SMALL_ENTRIES:
            return False
        segment = self._segments[0]
        return (len(segment.rows), segment.stop - segment.start) == (self.height, self.width)

    def _may_round(self, scratch: Tensor) -> bool:
        large = self.width >= _PIECE_COLUMNS * (self.height + 1) and not self.sharded
        return large and scratch.dtype == torch.float32 and scratch.is_cpu and _float32_is_exact()

    def _gram(self, metric: Tensor, vector: Tensor, scratch: Tensor | None) -> ndarray:
        dtype = torch.float64 if scratch is None else scratch.dtype
        both = metric.new_zeros((self.height, self.height + 1), dtype=dtype)
        for segment in self._segments:
            part = _segment_gram(segment, metric, vector, dtype, scratch)
            if len(part) == self.height:
                both += part
            else:
                both[segment.rows[:, None], np.append(segment.rows, self.height)] += part
        return self.sum_shards(both).cpu().numpy().astype(np.float64, copy=False)

    def times(self, vector: Tensor) -> ndarray:
        """J·vector, at the vector's precision."""
        result = vector.new_zeros(self.height)
        for segment in self._segments:
            part = vector[segment.start : segment.stop]
            result[segment.rows] += torch.cat([_times(m, part) for m in segment.matrices])
        return self.sum_shards(result).cpu().numpy().astype(np.float64, copy=False)

    def combine(self, weights: ndarray, out: Tensor, exact: bool = False) -> Tensor:
        """Write Jᵀ·weights to `out`, summed at the precision of `out`, or in float64 if `exact`."""
        out.zero_()
        for segment in self._segments:
            part = weights[segment.rows]
            largest = np.abs(part).max()
            if largest == 0:
                continue
            if out.dtype == segment.matrices[0].dtype and largest < _FLOAT32_SAFE and not exact:
                shares = torch.from_numpy(part).to(out).split([len(m) for m in segment.matrices])
                for share, matrix in zip(shares, segment.matrices):
                    add_rows_(out[segment.start : segment.stop], share, matrix)
            else:
                wide = torch.from_numpy(part).to(out.device)
                for columns, piece in _pieces(segment):
                    out[columns] = wide @ piece
        return out

    def dense(self) -> ndarray:
        """The whole matrix on the host, for when it has more rows than columns."""
        result = np.zeros((self.height, self.width))
        for segment in self._segments:
            block = torch.cat(segment.matrices).cpu().numpy()
            result[segment.rows, segment.start : segment.stop] = block
        return result


def _cut(blocks: Sequence[tuple[Tensor, Runs]]) -> list[_Segment]:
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


def _segment_gram(
    segment: _Segment, metric: Tensor, vector: Tensor, dtype: torch.dtype, room: Tensor | None
) -> Tensor:
    """[J P Jᵀ, J·vector] over one segment."""
    count = len(segment.rows)
    gram, drift = (metric.new_zeros((_LANES, height, count), dtype=dtype) for height in (count, 1))
    for columns, piece in _pieces(segment, dtype, room):
        if room is None or len(room) < piece.numel():
            room = piece.new_empty(piece.numel())
        for rows, scale, part in _lanes(piece, metric[columns], vector[columns].to(dtype)):
            scaled = torch.mul(rows, scale, out=room[: rows.numel()].view(rows.shape))
            drift[: len(rows)].baddbmm_(part, rows.mT)
            gram[: len(rows)].baddbmm_(scaled, rows.mT)
    return torch.cat([gram, drift], dim=1).sum(0).T


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    totals = vector.new_zeros((_LANES, 1, len(matrix)))
    for rows, part in _lanes(matrix.to(vector.dtype), vector):
        totals[: len(rows)].baddbmm_(part, rows.mT)
    return totals.sum((0, 1))


def add_rows_(out: Tensor, weights: Tensor, matrix: Tensor) -> None:
    """Add weights·matrix to the flat vector `out`."""
    if matrix.numel() <= _SMALL_ENTRIES:
        out.addmv_(matrix.T, weights)
        return
    for rows, part in _lanes(matrix, out):
        part.baddbmm_(weights.expand(len(rows), 1, -1), rows)


def _lanes(matrix: Tensor, *vectors: Tensor) -> Iterator[list[Tensor]]:
    """Views shaped (lane, row, column), and then those of any columns left over.

    A wide, flat product does not split over threads well. A batch of narrower ones does.
    """
    width = matrix.shape[1]
    split = width // _ALIGNMENT * _ALIGNMENT if width >= _PIECE_COLUMNS else 0
    for start, stop, lanes in ((0, split, _LANES), (split, width, 1)):
        if start < stop:
            parts = (t if stop - start == width else t[..., start:stop] for t in (matrix, *vectors))
            yield [part.view(-1, lanes, (stop - start) // lanes).transpose(0, 1) for part in parts]


def _pieces(
    segment: _Segment, dtype: torch.dtype = torch.float64, room: Tensor | None = None
) -> Iterator[tuple[slice, Tensor]]:
    """Successive columns of the segment's rows, few enough to be copied cheaply, or to `room`."""
    count, width = len(segment.rows), segment.stop - segment.start
    budget = _CPU_PIECE_BYTES if segment.matrices[0].is_cpu else _ACCELERATOR_PIECE_BYTES
    if room is not None and len(segment.matrices) == 1:
        budget = min(2 * budget, room.nbytes)
    size = max(budget // dtype.itemsize // (count + 1) // _ALIGNMENT * _ALIGNMENT, _PIECE_COLUMNS)
    for start in range(0, width, size):
        stop = min(start + size, width)
        parts = segment.matrices if width <= size else [m[:, start:stop] for m in segment.matrices]
        piece = parts[0] if len(parts) == 1 else torch.cat(parts)
        yield slice(segment.start + start, segment.start + stop), piece.to(dtype)


def _float32_is_exact() -> bool:
    try:
        return torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # It was set per backend.
        return False


def _survives_rounding(gram: ndarray) -> bool:
    """Whether a Gram matrix summed in float32 is in range, and its rows far from dependent."""
    squares = gram.diagonal()
    if not (np.isfinite(gram).all() and squares.min() > 1e-24):
        return False
    lengths = np.sqrt(squares)
    return bool(np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] > 1e-3)
