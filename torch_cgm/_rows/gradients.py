"""The gradients of some of a constraint's rows, and their running means."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._arrays import every, moved, packed, some
from .._parameters import Parameters, size_of
from .._qp.jacobian import Jacobian
from .._torch.devices import exact_products
from .._torch.ranks import gather_whole, local_part
from .._vectors import Layout


class Gradients(NamedTuple):
    """`matrix[i]` is the gradient of row `rows[i]` over the parameters in `support`.

    `mass[i]` is the weight of the measurements in it.
    """

    rows: ndarray
    support: tuple[int, ...]
    matrix: Tensor
    mass: ndarray

    @classmethod
    def single(cls, support: tuple[int, ...], vector: Tensor) -> Gradients:
        return cls(np.zeros(1, dtype=int), support, vector[None], np.ones(1))

    def times(self, vector: Tensor) -> Tensor:
        """Over this rank's shard."""
        with exact_products():
            return self.matrix @ vector

    def combined(self, weights: ndarray) -> Gradients:
        """Jᵀ·weights as a single row."""
        width = self.matrix.shape[1]
        whole = Jacobian([(self.matrix, [(0, width)])], width)
        return Gradients.single(self.support, whole.add_to_(self.matrix.new_zeros(width), weights))

    def over(self, support: tuple[int, ...], params: Parameters) -> Gradients:
        """With zero columns for the further parameters in `support`."""
        if support == self.support:
            return self
        layout = Layout(params, support)
        wide, runs = (
            self.matrix.new_zeros((len(self.rows), layout.width)),
            layout.runs(self.support),
        )
        for (start, stop), part in zip(runs, self.matrix.split([b - a for a, b in runs], dim=1)):
            wide[:, start:stop] = part
        return Gradients(self.rows, support, wide, self.mass)

    def only(self, wanted: ndarray) -> Gradients | None:
        kept = np.flatnonzero(wanted[self.rows])
        if len(kept) in (0, len(self.rows)):
            return self if len(kept) else None
        return Gradients(self.rows[kept], self.support, self.matrix[kept], self.mass[kept])

    def mean_with(
        self, newer: Gradients, params: Parameters, in_place: bool, wanted: ndarray | None = None
    ) -> Gradients:
        """The weighted mean, over the newer rows and those of these that are `wanted`.

        It takes the memory of `newer`, or if `in_place` this one's, where either has every row.
        """
        own = self.rows if wanted is None else self.rows[wanted[self.rows]]
        rows = own if own.tolist() == newer.rows.tolist() else np.union1d(own, newer.rows)
        if len(rows) == len(newer.rows):
            return newer._absorb(self.over(newer.support, params)) if some(self.mass) else newer
        older = self.over(newer.support, params)
        if not (in_place and np.array_equal(rows, self.rows)):
            matrix = newer.matrix.new_zeros((len(rows), newer.matrix.shape[1]))
            older = Gradients(rows, newer.support, matrix, 0.0 * rows)._absorb(older)
        return older._absorb(newer)

    def _absorb(self, other: Gradients) -> Gradients:
        """Average in, in place, the rows that both have."""
        if self.rows.tolist() == other.rows.tolist() and every(mass := self.mass + other.mass):
            shares, place = other.mass / mass, (self.matrix.device, self.matrix.dtype)
            is_even = len(set(shares.tolist())) == 1
            self.matrix.lerp_(other.matrix, shares[0] if is_even else moved(shares[:, None], place))
            return Gradients(self.rows, self.support, self.matrix, mass)
        mass = self.mass.copy()
        _, ours, theirs = np.intersect1d(self.rows, other.rows, True, return_indices=True)
        for here, there in zip(ours.tolist(), theirs.tolist()):
            if added := other.mass[there]:
                mass[here] += added
                self.matrix[here].lerp_(other.matrix[there], added / mass[here])
        return Gradients(self.rows, self.support, self.matrix, mass)

    def save(self, params: Parameters) -> dict[str, Any]:
        """Rows are saved whole, so that a checkpoint opens under any sharding."""
        owners = [params.tensors[index] for index in self.support]
        if params.ranks.sharded:
            shards = (Layout(params, self.support).views(row).values() for row in self.matrix)
            parts = (map(gather_whole, row, owners) for row in shards)
            matrix = torch.stack([torch.cat([p.cpu().flatten() for p in row]) for row in parts])
        else:
            matrix = packed(self.matrix)
        return {
            "rows": self.rows.tolist(),
            "support": list(self.support),
            "sizes": [size_of(owner) for owner in owners],
            "matrix": matrix,
            "mass": self.mass.tolist(),
        }

    @classmethod
    def load(cls, saved: dict[str, Any] | None, params: Parameters) -> Gradients | None:
        if not saved:
            return None
        support, place = tuple(saved["support"]), (params.device, params.dtype)
        owners = [params.tensors[index] for index in support]

        def shard_of(row: Tensor) -> Tensor:
            # A parameter at a time, as whole rows may not fit on one rank's device.
            parts = zip(row.split([owner.numel() for owner in owners]), owners)
            own = (local_part(part.view(p.shape).to(*place), p) for part, p in parts)
            return torch.cat([part.flatten().clone() for part in own])

        if params.ranks.sharded:
            matrix = torch.stack([*map(shard_of, saved["matrix"])])
        else:
            matrix = saved["matrix"].to(*place, copy=True)
        return cls(np.array(saved["rows"]), support, matrix, np.array(saved["mass"]))


def stacked(
    parts: list[Gradients], layout: Layout, params: Parameters, cuts: list[int] | None = None
) -> Jacobian:
    blocks = [(part.matrix, layout.runs(part.support)) for part in parts]
    shards = params.ranks.sum_shards if params.ranks.sharded else None
    return Jacobian(blocks, layout.width, shards, cuts or ())
