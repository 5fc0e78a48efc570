"""What ranks must share so that they all take the same step, or all raise."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._arrays import Array
from .._errors import ArgumentError, CGMError, NonFiniteError
from .devices import dot
from .private import is_sharded, local

_FINE, _NON_FINITE, _FAILED = range(3)


def is_running() -> bool:
    return dist.is_available() and dist.is_initialized()


def require_sharding() -> None:
    if torch.__version__ < "2.8":
        raise CGMError(
            f"A constraint on a sharded model needs torch 2.8 or later, not {torch.__version__}."
        )


def laid_out_like(like: Tensor, part: Tensor) -> Tensor:
    """A copy of this rank's part, with the dtype, strides and sharding of `like`."""
    copy = torch.empty_like(like)
    local(copy).copy_(part)
    return copy


def local_part(whole: Tensor, like: Any) -> Tensor:
    """The part of a full tensor that this rank would hold if it were laid out as `like`."""
    if not is_sharded(like):
        return whole
    require_sharding()
    from torch.distributed.tensor import distribute_tensor

    return local(distribute_tensor(whole, like.device_mesh, like.placements, src_data_rank=None))


def gather_whole(part: Tensor, like: Any) -> Tensor:
    """The inverse of `local_part`. Every rank must call it."""
    if not is_sharded(like):
        return part
    from torch.distributed.tensor import DTensor

    layout = {"shape": like.shape, "stride": like.stride()}
    return DTensor.from_local(part, like.device_mesh, like.placements, **layout).full_tensor()


class Ranks:
    """The processes that train one model. With one process every method is a no-op.

    `size` ranks hold different batches. The `shard_groups` hold different parts of each parameter.
    """

    def __init__(self, params: Sequence[Tensor], group: Any, enabled: bool) -> None:
        self.group = group
        self.device = params[0].device
        self.several = is_running()
        """Whether there may be other ranks, and so wrapped models, averaged over or not."""
        self.size = dist.get_world_size(group) if self.several and enabled else 1
        if self.size < 1:
            raise ArgumentError("This rank is not in process_group. Pass the group that it is in.")
        self.sharded = is_sharded(params[0])
        self.shard_groups = _shard_groups(params[0]) if self.sharded else []

    def check_covers_shards(self) -> None:
        require_sharding()
        if self.size < math.prod(group.size() for group in self.shard_groups):
            raise ArgumentError(
                "The ranks that share a sharded model must average their constraints. Drop "
                "distributed=False, and give a process_group that spans the model's mesh."
            )

    def check_replicas(self, params: Sequence[Tensor]) -> None:
        """Averaging the gradients of different models would be wrong without a sign."""
        if self.size == 1 or self.sharded:
            return
        # Extremes, unlike sums, do not depend on the order of a reduction.
        parts = (local(param).detach() for param in params)
        marks = [(p.shape, p.numel() and torch.stack(p.aminmax()).tolist()) for p in parts]
        if not self._vote(_FINE, _digest(marks))[1]:
            raise CGMError(
                "The ranks hold different values of the constrained parameters, so their "
                "constraints cannot be averaged. Wrap the model in DistributedDataParallel (with "
                "no ZeroRedundancyOptimizer), or pass distributed=False for separate models."
            )

    def together(self, stage: str) -> AbstractContextManager[list[object]]:
        """Run a block. If it raises on any rank, raise on all.

        Whatever the block appends to the yielded list must be the same on every rank.
        """
        return nullcontext([]) if self.size == 1 else self._together(stage)

    @contextmanager
    def _together(self, stage: str) -> Iterator[list[object]]:
        facts: list[object] = [stage]
        try:
            yield facts
        except Exception as error:
            self._vote(_NON_FINITE if isinstance(error, NonFiniteError) else _FAILED, 0)
            raise
        status, agreed = self._vote(_FINE, _digest(facts))
        if status == _NON_FINITE:
            raise NonFiniteError(f"Another rank met a NaN or an infinity in {stage}.")
        if status == _FAILED:
            raise CGMError(f"Another rank failed in {stage}. Its own error gives the cause.")
        if not agreed:
            raise CGMError(
                f"The ranks disagree in {stage}; this one has {facts[1:]}. Every rank must add and "
                "observe the same constraints, with the same shapes and bounds, in the same order. "
                "Use mask= for rows a rank cannot measure, or distributed=False if the ranks "
                "train separate models."
            )

    def _vote(self, status: int, digest: int) -> tuple[int, bool]:
        ballot = torch.tensor([status, digest, -digest], device=self.device)
        dist.all_reduce(ballot, dist.ReduceOp.MAX, self.group)
        worst, highest, negated_lowest = ballot.tolist()
        return worst, highest == -negated_lowest

    def total(self, array: Array) -> Array:
        """The sum over ranks. A tensor is summed in place."""
        if self.size == 1:
            return array
        tensor = array if isinstance(array, Tensor) else torch.tensor(array, device=self.device)
        dist.all_reduce(tensor, group=self.group)
        return tensor if tensor is array else tensor.cpu().numpy()

    def gathered(self, value: Any) -> list[Any]:
        """Every rank's, in their order."""
        found = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(found, value, self.group)
        return found

    def joined(self, vector: Tensor) -> Tensor:
        """Every rank's vector, end to end. They may differ in length."""
        return (
            vector if self.size == 1 else torch.cat(self.gathered(vector.cpu())).to(vector.device)
        )

    def union(self, indices: Sequence[int], count: int) -> tuple[int, ...]:
        """The indices, all below `count`, that any rank names."""
        if self.size == 1:
            return tuple(indices)
        named = np.zeros(count)
        named[list(indices)] = 1
        return tuple(np.flatnonzero(self.total(named)).tolist())

    def average_gradients_(self, matrix: Tensor) -> None:
        """Do what DDP does for `.grad`. FSDP has done it already."""
        if self.size > 1 and not self.sharded:
            dist.all_reduce(matrix.div_(self.size), group=self.group)

    def sum_shards(self, tensor: Tensor) -> Tensor:
        for group in self.shard_groups:
            dist.all_reduce(tensor, group=group)
        return tensor

    def max_shards(self, tensor: Tensor) -> Tensor:
        for group in self.shard_groups:
            dist.all_reduce(tensor, dist.ReduceOp.MAX, group)
        return tensor

    def squares(self, *vectors: Tensor) -> Tensor:
        """The squared lengths of flat vectors that may be spread over shards."""
        return self.sum_shards(torch.stack([dot(vector, vector) for vector in vectors]))

    def norm(self, vector: Tensor) -> Tensor:
        """The Euclidean length of a vector that may be spread over shards."""
        flat = vector.reshape(-1)
        return self.sum_shards(dot(flat, flat)).sqrt()


def sharding(param: Any) -> object:
    """Equal for parameters whose shards are held by the same ranks."""
    if not is_sharded(param):
        return None
    return param.device_mesh, tuple(place.is_replicate() for place in param.placements)


def _digest(facts: object) -> int:
    return zlib.crc32(repr(facts).encode())


def _shard_groups(param: Any) -> list[Any]:
    split = [axis for axis, place in enumerate(param.placements) if not place.is_replicate()]
    return [param.device_mesh.get_group(axis) for axis in split]
