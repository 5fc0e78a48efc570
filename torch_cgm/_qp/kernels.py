"""Products with one wide matrix, in pieces that suit the cache and the threads."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from numpy import ndarray
from torch import Tensor

from .._core.arrays import every
from .._core.devices import exact_products

# Copies are made a piece at a time. On a CPU a piece should fit the cache.
_CPU_PIECE_BYTES = 2**20
_ACCELERATOR_PIECE_BYTES = 2**26
PIECE_COLUMNS = 4096
SMALL_ENTRIES = 2**16
_LANES = 4
_ALIGNMENT = 16


def piece_bytes(like: Tensor) -> int:
    return _CPU_PIECE_BYTES if like.is_cpu else _ACCELERATOR_PIECE_BYTES


def gram_of(matrices: list[Tensor], metric: Tensor, vector: Tensor, dtype: torch.dtype) -> Tensor:
    """[J P Jᵀ, J·vector], where J is the matrices one above the other."""
    count, room, both = sum(map(len, matrices)), metric[:0], metric[:0]
    if count == 1 and matrices[0].dtype == dtype:
        return _gram_of_row(matrices[0][0], metric, vector)
    with exact_products():
        for columns, piece in pieces(matrices, dtype):
            # Short lanes stay in the cache between being scaled and being multiplied.
            lanes = max(piece.shape[1] // PIECE_COLUMNS, _LANES)
            if not columns.start:
                room = piece.new_empty((count + 1) * piece.shape[1])
                both = piece.new_zeros((lanes, count + 1, count))
            given = piece, metric[columns], vector[columns]
            for rows, scale, last in _lanes(*given, lanes=lanes):
                shape = torch.Size([len(rows), count + 1, rows.shape[2]])
                scaled = room[: shape.numel()].view(shape)
                # The last row holds the metric and then the vector, as mixing dtypes is slow.
                scale = scale if metric.dtype == dtype else scaled[:, -1:].copy_(scale)
                torch.mul(rows, scale, out=scaled[:, :-1])
                scaled[:, -1:].copy_(last)
                both[: len(rows)].baddbmm_(scaled, rows.mT)
    return both.sum(0).T


def _gram_of_row(row: Tensor, metric: Tensor, vector: Tensor) -> Tensor:
    """Dot products take half the time of a matrix product with one row."""
    size = piece_bytes(row) // row.itemsize
    sums = []
    for part, scale, other in zip(row.split(size), metric.split(size), vector.split(size)):
        sums += [part.dot(part * scale), part.dot(other)]
    return torch.stack(sums).view(-1, 2).sum(0, keepdim=True)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.numel() <= SMALL_ENTRIES and matrix.is_cpu:
        return torch.mv(matrix.to(vector.dtype), vector, out=vector.new_empty(len(matrix)))
    totals = vector.new_zeros((_LANES, 1, len(matrix)))
    with exact_products():
        for rows, part in _lanes(matrix.to(vector.dtype), vector):
            totals[: len(rows)].baddbmm_(part, rows.mT)
    return totals.sum((0, 1))


def add_rows_(out: Tensor, weights: ndarray, matrix: Tensor, keep: bool = True) -> None:
    """Add weights·matrix to the flat vector `out`. Unless `keep`, its old values are dropped."""
    if len(weights) == 1 and abs(weight := float(weights[0])) < 1e38:
        row = matrix[0]
        out.add_(row, alpha=weight) if keep else torch.mul(row, weight, out=out)
        return
    shares = torch.from_numpy(weights).to(out)
    with exact_products():
        if matrix.numel() <= SMALL_ENTRIES:
            out.addmv_(matrix.T, shares) if keep else torch.mv(matrix.T, shares, out=out)
            return
        if not every(weights):
            used = spanning(weights)
            shares, matrix = shares[used], matrix[used]
        for rows, part in _lanes(matrix, out):
            # On MPS, beta=0 would pass on a NaN from the memory that it is to ignore.
            each = shares.expand(len(rows), 1, -1)
            part.baddbmm_(each, rows) if keep else torch.bmm(each, rows, out=part)


def spanning(chosen: ndarray) -> slice:
    """Evenly spaced rows that include the chosen ones. Unlike a list of them, it copies nothing."""
    rows = chosen.nonzero()[0].tolist() or [0]
    return slice(rows[0], rows[-1] + 1, math.gcd(*(row - rows[0] for row in rows)) or 1)


def _lanes(matrix: Tensor, *vectors: Tensor, lanes: int = _LANES) -> Iterator[list[Tensor]]:
    """Views shaped (lane, row, column), and then those of any columns left over.

    A wide, flat product does not split over threads well. A batch of narrower ones does.
    """
    width, unit = matrix.shape[1], _ALIGNMENT * lanes
    split = width // unit * unit if width >= PIECE_COLUMNS else 0
    for start, stop, count in ((0, split, lanes), (split, width, 1)):
        if start < stop:
            parts = (t if stop - start == width else t[..., start:stop] for t in (matrix, *vectors))
            yield [part.view(-1, count, (stop - start) // count).transpose(0, 1) for part in parts]


def pieces(
    matrices: list[Tensor], dtype: torch.dtype = torch.float64
) -> Iterator[tuple[slice, Tensor]]:
    """Successive columns of the matrices, few enough for the cache, in reused memory."""
    count, width = sum(map(len, matrices)), matrices[0].shape[1]
    budget = piece_bytes(matrices[0]) * min((count + 1) * 4 // dtype.itemsize, _LANES)
    size = max(budget // dtype.itemsize // (count + 1) // PIECE_COLUMNS, 1) * PIECE_COLUMNS
    is_whole = len(matrices) == 1 and matrices[0].dtype == dtype
    buffer = matrices[0].new_empty(0 if is_whole else count * min(size, width), dtype=dtype)
    for start in range(0, width, size):
        columns = slice(start, start + size)
        if is_whole:
            yield columns, matrices[0][:, columns]
            continue
        piece = buffer[: count * min(size, width - start)].view(count, -1)
        for rows, matrix in zip(piece.split([len(m) for m in matrices]), matrices):
            rows.copy_(matrix[:, columns])
        yield columns, piece
