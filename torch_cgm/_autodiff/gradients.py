"""The gradients of some of a constraint's rows, and their weighted averages."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._core.arrays import every, some
from .._core.parameters import Parameters
from .._core.vectors import Flat, Layout, total
from .._qp.kernels import add_rows_, times


class Gradients(NamedTuple):
    """`matrix[i]` is the gradient of row `rows[i]` over the parameters in `support`.

    `mass[i]` is the weight of the measurements in it. At zero mass it is to be replaced.
    """

    rows: ndarray
    support: tuple[int, ...]
    matrix: Tensor
    mass: ndarray

    def absorb(self, other: Gradients, other_mass: ndarray, params: Parameters) -> Gradients:
        """Average in the rows that `other` shares, in place. Its support must lie in ours."""
        source = other.over(self.support, params)
        if self.rows.tolist() == other.rows.tolist() and every(self.mass):
            mass = self.mass + other_mass
            _blend(self.matrix, source, other_mass / mass)
            return Gradients(self.rows, self.support, self.matrix, mass)
        _, ours, theirs = np.intersect1d(self.rows, other.rows, True, return_indices=True)
        mass = self.mass.copy()
        mass[ours] += other_mass[theirs]
        empty = self.mass[ours] == 0
        # Rows that are neighbours on both sides move together, which avoids gathering a copy.
        apart = (np.diff(ours) != 1) | (np.diff(theirs) != 1) | (empty[1:] != empty[:-1])
        edges = [0, *(np.flatnonzero(apart) + 1), len(ours)] if len(ours) else []
        for start, stop in zip(edges, edges[1:]):
            here = slice(ours[start], ours[stop - 1] + 1)
            there = slice(theirs[start], theirs[stop - 1] + 1)
            if empty[start]:
                self.matrix[here].copy_(source[there])
            else:
                _blend(self.matrix[here], source[there], other_mass[there] / mass[here])
        return self._replace(mass=mass)

    def joined(
        self,
        mass: ndarray,
        newer: Gradients,
        params: Parameters,
        in_place: bool,
        wanted: ndarray | None = None,
    ) -> Gradients:
        """The mean with `newer`, in which these count as `mass`, over the `wanted` rows of both.

        It reuses the memory of `newer`, or if `in_place` this one's, where either has every row.
        """
        own = self.rows if wanted is None else self.rows[wanted[self.rows]]
        rows = newer.rows if own.tolist() == newer.rows.tolist() else np.union1d(own, newer.rows)
        if len(rows) == len(newer.rows):
            return newer.absorb(self, mass, params) if some(mass) else newer
        older = self._replace(mass=mass)
        if not (in_place and newer.support == self.support and np.array_equal(rows, self.rows)):
            matrix = newer.matrix.new_empty((len(rows), newer.matrix.shape[1]))
            older = Gradients(rows, newer.support, matrix, 0.0 * rows).absorb(self, mass, params)
        return older.absorb(newer, newer.mass, params)

    def over(self, support: tuple[int, ...], params: Parameters) -> Tensor:
        """The matrix, with zero columns for the further parameters in `support`."""
        if support == self.support:
            return self.matrix
        layout = Layout(params, support)
        wide = self.matrix.new_zeros((len(self.rows), layout.width))
        runs = layout.runs(self.support)
        for (start, stop), part in zip(runs, self.matrix.split([b - a for a, b in runs], dim=1)):
            wide[:, start:stop] = part
        return wide

    def add_to_(self, flat: Flat, weights: ndarray) -> None:
        """Add Jᵀ·weights to a vector, or a piece of one. Each row that is kept has a weight."""
        first, last, skipped = flat.columns.start, flat.columns.stop, 0
        for start, stop in flat.layout.runs(self.support) if some(weights) else ():
            if (low := max(start, first)) < (high := min(stop, last)):
                part = self.matrix[:, skipped + low - start : skipped + high - start]
                add_rows_(flat.all[low - first : high - first], weights, part)
            skipped += stop - start

    def times_position(self, params: Parameters, origin: Tensor | None = None) -> Tensor:
        """J·(x − origin), over this rank's shard."""
        products = []
        for columns, cuts in Layout(params, self.support).windows:
            parts = [params.local[index][cut].reshape(-1) for index, cut in cuts.items()]
            piece = torch.cat(parts).to(params.dtype)
            piece = piece if origin is None else piece.sub_(origin[columns])
            products.append(times(self.matrix[:, columns], piece))
        return total(products)

    def combined(self, weights: ndarray) -> Gradients:
        """Jᵀ·weights as a single row. There is a weight for each row that is kept."""
        matrix = torch.empty_like(self.matrix[:1])
        add_rows_(matrix[0], weights, self.matrix, keep=False)
        return Gradients(np.zeros(1, dtype=int), self.support, matrix, np.ones(1))

    def matched_(
        self, product: Gradients, weights: ndarray, rate: float, params: Parameters
    ) -> Gradients:
        """A secant update: shift the weighted rows alike, so that Jᵀ·weights nears `product`.

        It overwrites that too.
        """
        support = tuple(sorted({*self.support, *product.support}))
        matrix, own = self.over(support, params), weights[self.rows]
        error = product.over(support, params)[0]
        add_rows_(error, -own, matrix)
        shares = torch.from_numpy(np.sign(own) * (rate / np.abs(own).sum())).to(matrix)
        return self._replace(support=support, matrix=matrix.addcmul_(shares[:, None], error))

    def only(self, wanted: ndarray) -> Gradients | None:
        kept = np.flatnonzero(wanted[self.rows])
        if len(kept) == len(self.rows):
            return self
        if not len(kept):
            return None
        return Gradients(self.rows[kept], self.support, self.matrix[kept], self.mass[kept])


def _blend(target: Tensor, source: Tensor, shares: ndarray) -> None:
    if len(distinct := set(shares.tolist())) > 1:
        target.lerp_(source, torch.from_numpy(shares[:, None]).to(target))
    elif share := distinct.pop():
        target.lerp_(source, share)
