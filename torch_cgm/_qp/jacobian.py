"""Products with a Jacobian that is stored in blocks, each over its own columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

Runs = Sequence[tuple[int, int]]
"""Ascending half-open ranges of a flat vector."""

# Float64 copies are made a piece at a time. On a CPU a piece should fit the cache.
_CPU_PIECE = 2**17
_ACCELERATOR_PIECE = 2**23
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

    def gram(self, metric: Tensor, vector: Tensor) -> tuple[ndarray, ndarray]:
        """J P Jᵀ and J·vector, in one pass over J and one read from the device."""
        both = metric.new_zeros((self.height, self.height + 1), dtype=torch.float64)
        for segment in self._segments:
            count = len(segment.rows)
            whole = count == self.height
            part = both if whole else both.new_zeros((count, count + 1))
            scaled = None
            for columns, piece in _pieces(segment):
                if scaled is None or scaled.shape[1] != piece.shape[1]:
                    scaled = piece.new_empty((count + 1, piece.shape[1]))
                scaled[count].copy_(metric[columns])
                torch.mul(piece, scaled[count], out=scaled[:count])
                scaled[count].copy_(vector[columns])
                part.addmm_(piece, scaled.T)
            if not whole:
                both[segment.rows[:, None], np.append(segment.rows, self.height)] += part
        result = self.sum_shards(both).cpu().numpy()
        return result[:, :-1], result[:, -1]

    def times(self, vector: Tensor) -> ndarray:
        """J·vector for a float64 vector."""
        result = vector.new_zeros(self.height)
        for segment in self._segments:
            result[segment.rows] += sum(piece @ vector[at] for at, piece in _pieces(segment))
        return self.sum_shards(result).cpu().numpy()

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
                target = out[segment.start : segment.stop].unsqueeze(0)
                for share, matrix in zip(shares, segment.matrices):
                    target.addmm_(share.unsqueeze(0), matrix)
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


def _pieces(segment: _Segment) -> Iterator[tuple[slice, Tensor]]:
    """Float64 copies of successive columns. Each is overwritten by the next."""
    count, width = len(segment.rows), segment.stop - segment.start
    first = segment.matrices[0]
    size = max((_CPU_PIECE if first.is_cpu else _ACCELERATOR_PIECE) // (count + 1), 1024)
    buffer = first.new_empty(count * min(size, width), dtype=torch.float64)
    for start in range(0, width, size):
        stop = min(start + size, width)
        piece = buffer[: count * (stop - start)].view(count, -1)
        parts = [matrix[:, start:stop] for matrix in segment.matrices]
        piece.copy_(parts[0] if len(parts) == 1 else torch.cat(parts))
        yield slice(segment.start + start, segment.start + stop), piece
