"""Products with a Jacobian that is stored in blocks, each over its own columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import linear

from .._arrays import moved, some
from .._torch.devices import Later, exact_products, fetch, has_float64
from .._vectors import Runs

# Copies are made a chunk of so many entries at a time. On a CPU that should fit the cache.
_CPU_CHUNK, _DEVICE_CHUNK = 2**17, 2**23
# Sums run over so many columns. Longer ones lose digits in float32, and do not split over threads.
_LANE = 2**11
# Up to so many entries, float64 costs no more than float32.
_SMALL = 2**16
_FLOAT32_SAFE = 1e30


class Grams(NamedTuple):
    gram: ndarray
    """J P Jᵀ."""
    squared: ndarray
    """J P² Jᵀ, which gives the length of a correction before it is formed."""
    product: ndarray
    """J·vector."""
    is_rounded: bool
    """Whether they were summed in float32."""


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
        self.height, self.width = sum([matrix.shape[0] for matrix, _ in blocks]), width
        self.sharded, self.cuts = sum_shards is not None, cuts
        self.sum_shards = sum_shards or (lambda tensor: tensor)
        self._blocks, self._segments = blocks, _segments(blocks)
        self._host: Jacobian | None = None

    def grams(self, metric: Tensor, vector: Tensor, may_round: bool = False) -> Grams:
        """In one read from the device. If it `may_round`, a large one is first tried in float32."""
        # Shards differ in width, and must all choose alike.
        is_large = self.sharded or self.height * self.width > _SMALL
        if may_round and is_large and vector.dtype == torch.float32:
            found = self._grams(metric, vector, torch.float32)
            if _survives_rounding(found, self.cuts):
                return found
        if self.belongs_on_host(vector):
            jacobian, (metric, vector) = self.with_on_host(metric, vector)
            return jacobian.grams(metric, vector)
        return self._grams(metric, vector, torch.float64)

    def _grams(self, metric: Tensor, vector: Tensor, dtype: torch.dtype) -> Grams:
        parts = []
        with exact_products():
            for segment in self._segments:
                sums = [
                    _sums(rows, _part(metric, columns, dtype), _part(vector, columns, dtype))
                    for columns, rows in _chunks(segment, dtype)
                ]
                parts.append(sums[0] if len(sums) == 1 else torch.stack(sums).sum(0))
        table = np.zeros((2 * self.height + 1, self.height))
        for (_, _, own, _), part in zip(self._segments, fetch(*parts)):
            if len(own) == self.height:
                table += part.numpy()
            else:
                table[np.r_[own, own + self.height, -1][:, None], own] += part.numpy()
        found = [table[: self.height], table[self.height : -1], table[-1]]
        if self.sharded:
            sums = [self.sum_shards(torch.from_numpy(each).to(vector.device)) for each in found]
            found = [each.numpy() for each in fetch(*sums)]
        return Grams(found[0], found[1], found[2], dtype == torch.float32)

    def times(self, vector: Tensor) -> Later:
        """J·vector, at the vector's precision."""
        result = vector.new_zeros(self.height)
        with exact_products():
            for segment in self._segments:
                own = slice(None) if len(segment.rows) == self.height else segment.rows
                for columns, rows in _chunks(segment, vector.dtype):
                    result[own] += rows @ vector[columns]
        return Later(self.sum_shards(result))

    def add_to_(
        self, out: Tensor, weights: ndarray, metric: Tensor | None = None, exact: bool = False
    ) -> Tensor:
        """Add Jᵀ·weights to `out`, times the `metric` if given. If `exact`, sum it in float64."""
        exact = exact or max(map(abs, weights.tolist()), default=0.0) >= _FLOAT32_SAFE
        if exact and self.belongs_on_host(out):
            total = torch.zeros_like(out, device="cpu")
            self.with_on_host()[0].add_to_(total, weights, exact=True)
            total = total.to(out.device)
            return out.add_(total) if metric is None else out.addcmul_(total, metric)
        with exact_products():
            for columns, force, size in self._combined(
                weights, torch.float64 if exact else out.dtype
            ):
                target = _part(out, columns, out.dtype)
                if metric is None:
                    target.add_(force, alpha=size)
                else:
                    target.addcmul_(force, _part(metric, columns, metric.dtype), value=size)
        return out

    def square(self, weights: ndarray, dtype: torch.dtype) -> Later:
        """‖Jᵀ·weights‖²."""
        with exact_products():
            parts = [
                force.dot(force) * size**2 for _, force, size in self._combined(weights, dtype)
            ]
        return Later(self.sum_shards(sum(parts, self._blocks[0][0].new_zeros(()))))

    def _combined(
        self, weights: ndarray, dtype: torch.dtype
    ) -> Iterator[tuple[slice, Tensor, float]]:
        """Successive columns, and a vector and a number whose product is Jᵀ·weights there."""
        for segment in self._segments:
            if some(own := weights[segment.rows]):
                shares = None if len(own) == 1 else moved(own, (segment.matrices[0].device, dtype))
                for columns, rows in _chunks(segment, dtype):
                    yield (
                        (columns, rows[0], own.item())
                        if shares is None
                        else (columns, shares @ rows, 1.0)
                    )

    def belongs_on_host(self, like: Tensor) -> bool:
        """For work in float64: if the device has none, or one read is cheaper than the work."""
        if like.is_cpu or self.sharded:
            return False
        is_small = self.height * self.width <= _SMALL
        return is_small or self._host is not None or not has_float64(like.device)

    def with_on_host(self, *tensors: Tensor) -> tuple[Jacobian, list[Tensor]]:
        """This matrix and the tensors on the host, in one read."""
        if self._host is not None:
            return self._host, fetch(*tensors)
        fetched, count = fetch(*(m for m, _ in self._blocks), *tensors), len(self._blocks)
        blocks = [(matrix, runs) for matrix, (_, runs) in zip(fetched, self._blocks)]
        self._host = Jacobian(blocks, self.width)
        return self._host, fetched[count:]

    def dense(self) -> ndarray:
        """The whole matrix, which must be on the host, for when it has more rows than columns."""
        result = np.zeros((self.height, self.width))
        for start, stop, rows, matrices in self._segments:
            result[rows, start:stop] = torch.cat(matrices).numpy()
        return result


def _segments(blocks: Sequence[tuple[Tensor, Runs]]) -> list[_Segment]:
    """Constraints on different layers then cost only what their own columns do."""
    edges = sorted({edge for _, runs in blocks for run in runs for edge in run})
    place, spans = {edge: index for index, edge in enumerate(edges)}, list(pairwise(edges))
    members: list[tuple[list[int], list[Tensor]]] = [([], []) for _ in spans]
    first_row = 0
    for matrix, runs in blocks:
        column, (height, width) = 0, matrix.shape
        for index in (i for start, stop in runs for i in range(place[start], place[stop])):
            (start, stop), (rows, parts) = spans[index], members[index]
            rows += range(first_row, first_row + height)
            parts.append(
                matrix if stop - start == width else matrix.narrow(1, column, stop - start)
            )
            column += stop - start
        first_row += height
    return [_Segment(*s, np.array(rows), parts) for s, (rows, parts) in zip(spans, members) if rows]


def _chunks(segment: _Segment, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
    """Successive columns, and the segment's rows there."""
    start, stop, rows, matrices = segment
    entries = _CPU_CHUNK if matrices[0].is_cpu else _DEVICE_CHUNK
    edges = [start, stop]
    if len(rows) * (stop - start) > min(entries, _SMALL):
        # Whole lanes, and then the columns that are left over.
        size, end = max(entries // len(rows) // _LANE, 1) * _LANE, stop - (stop - start) % _LANE
        edges = sorted({*range(start, end, size), end, stop})
    for low, high in pairwise(edges):
        parts = [m[:, low - start : high - start] for m in matrices] if len(edges) > 2 else matrices
        chunk = parts[0] if len(parts) == 1 else torch.cat(parts)
        yield slice(low, high), chunk if chunk.dtype == dtype else chunk.to(dtype)


def _part(vector: Tensor, columns: slice, dtype: torch.dtype) -> Tensor:
    """On a small model, slicing costs as much as arithmetic does."""
    part = vector if columns.stop - columns.start == vector.shape[0] else vector[columns]
    return part if part.dtype == dtype else part.to(dtype)


def _sums(rows: Tensor, metric: Tensor, vector: Tensor) -> Tensor:
    """The three products of `Grams`, one above the other."""
    scaled, vector = rows * metric, vector[None]
    if rows.shape[1] % _LANE:
        return torch.cat([linear(scaled, rows), linear(scaled, scaled), linear(vector, rows)])
    rows, scaled, vector = (
        t.view(len(t), -1, _LANE).transpose(0, 1) for t in (rows, scaled, vector)
    )
    return torch.cat([scaled @ rows.mT, scaled @ scaled.mT, vector @ rows.mT], dim=1).sum(0)


def _survives_rounding(found: Grams, cuts: Sequence[int]) -> bool:
    """Whether sums in float32 are in range, and the rows far from dependent."""
    own = np.delete(np.arange(len(found.gram)), list(cuts))
    gram = found.gram[own][:, own]
    squares = np.concatenate([gram.diagonal(), found.squared.diagonal()[own]])
    if not (all(np.isfinite(part).all() for part in found) and squares.min() > 1e-30):
        return False
    lengths = np.sqrt(gram.diagonal())
    return len(gram) == 1 or bool(np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] > 1e-3)
