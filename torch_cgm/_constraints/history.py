"""What a differentiated constraint carries from one step to the next, and its saved form."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._distributed import gather_whole, local_part
from .._parameters import Layout, Parameters
from .estimate import Estimate
from .gradients import Gradients
from .measurement import Report
from .watchdog import Watchdog


class History(NamedTuple):
    shape: tuple[int, ...]
    estimate: Estimate
    gradients: Gradients | None
    report: Report
    watchdog: Watchdog
    steps: int
    pace: float
    """The last step's lr, as a share of the starting lr."""
    irregular: bool
    """Whether the last step had other than exactly one sample."""
    renewal: tuple[int, int]
    """With `refresh`, the row renewed last and the step at which it was."""

    @classmethod
    def new(cls, shape: tuple[int, ...]) -> History:
        rows = math.prod(shape)
        estimate = Estimate.unknown(rows)
        report = Report(estimate.value, np.zeros(rows), np.zeros(rows))
        return cls(shape, estimate, None, report, Watchdog.new(rows), 0, 1.0, True, (-1, 0))

    def stored_rows(self) -> tuple[ndarray, ndarray]:
        """Which rows have a stored gradient, and which have one that has not expired."""
        stored, current = np.zeros((2, len(self.estimate.value)), dtype=bool)
        if self.gradients:
            stored[self.gradients.rows] = True
            current[self.gradients.rows] = self.gradients.mass > 0
        return stored, current

    def due(self, candidates: ndarray, refresh: int) -> int | None:
        """The row whose turn it is to be renewed, if it is time."""
        last_row, last_step = self.renewal
        rows = np.flatnonzero(candidates)
        if self.steps - last_step < refresh or not len(rows):
            return None
        return int(rows[np.searchsorted(rows, last_row, side="right") % len(rows)])

    def save(self, params: Parameters) -> dict[str, Any]:
        return {
            "shape": list(self.shape),
            "estimate": _pack(self.estimate),
            "gradients": self.gradients and _save_gradients(self.gradients, params),
            "report": _pack(self.report),
            "watchdog": _pack(self.watchdog),
            "steps": self.steps,
            "pace": self.pace,
            "irregular": self.irregular,
            "renewal": list(self.renewal),
        }

    @classmethod
    def load(cls, saved: dict[str, Any], params: Parameters) -> History:
        return cls(
            shape=tuple(saved["shape"]),
            estimate=Estimate(**_unpack(saved["estimate"])),
            gradients=saved["gradients"] and _load_gradients(saved["gradients"], params),
            report=Report(**_unpack(saved["report"])),
            watchdog=Watchdog(**_unpack(saved["watchdog"])),
            steps=saved["steps"],
            pace=saved["pace"],
            irregular=saved["irregular"],
            renewal=tuple(saved["renewal"]),
        )


def saved_sizes(saved: dict[str, Any] | None) -> dict[int, int]:
    """The sizes of the parameters that a saved history has gradients for, by their number."""
    gradients = saved and saved["gradients"]
    return dict(zip(gradients["support"], gradients["sizes"])) if gradients else {}


def _pack(arrays: Estimate | Report | Watchdog) -> dict[str, Tensor]:
    return {name: torch.tensor(array, device="cpu") for name, array in arrays._asdict().items()}


def _unpack(saved: dict[str, Tensor]) -> dict[str, ndarray]:
    return {name: tensor.cpu().numpy().copy() for name, tensor in saved.items()}


def _save_gradients(gradients: Gradients, params: Parameters) -> dict[str, Any]:
    """Rows are saved whole, so that a checkpoint opens under any sharding."""
    if params.ranks.sharded:
        layout = Layout(params, gradients.support)
        rows = [
            [
                gather_whole(v, params.tensors[i]).cpu().flatten()
                for i, v in layout.views(row).items()
            ]
            for row in gradients.matrix
        ]
        matrix = torch.stack([torch.cat(parts) for parts in rows])
    else:
        matrix = gradients.matrix.clone()
    return {
        "rows": gradients.rows.tolist(),
        "support": list(gradients.support),
        "sizes": [params.tensors[index].numel() for index in gradients.support],
        "matrix": matrix,
        "mass": gradients.mass.tolist(),
    }


def _load_gradients(saved: dict[str, Any], params: Parameters) -> Gradients:
    support = tuple(saved["support"])
    matrix = saved["matrix"].to(params.device, params.dtype, copy=True)
    if params.ranks.sharded:
        owners = [params.tensors[index] for index in support]
        sizes = [owner.numel() for owner in owners]
        rows = [
            [local_part(v.view(p.shape), p).flatten() for v, p in zip(row.split(sizes), owners)]
            for row in matrix
        ]
        matrix = torch.stack([torch.cat(parts) for parts in rows])
    return Gradients(np.array(saved["rows"]), support, matrix, np.array(saved["mass"]))
