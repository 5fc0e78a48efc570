"""What a differentiated constraint carries from one step to the next, and its saved form."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._core.distributed import gather_whole, local_part
from .._core.parameters import Layout, Parameters
from .cut import Cut
from .estimate import Estimate
from .multipliers import Multipliers
from .trust import Trust
from .watchdog import Watchdog


class Report(NamedTuple):
    """What the handle shows of the last step."""

    value: ndarray
    excess: ndarray
    slack: ndarray
    """The distance to the nearer bound."""


_PER_ROW: dict[str, Any] = {
    "estimate": Estimate,
    "multipliers": Multipliers,
    "trust": Trust,
    "report": Report,
    "watchdog": Watchdog,
}


class History(NamedTuple):
    shape: tuple[int, ...]
    estimate: Estimate
    multipliers: Multipliers
    trust: Trust
    report: Report
    watchdog: Watchdog
    gradients: Gradients | None = None
    cut: Cut | None = None
    steps: int = 0
    pace: float = 1.0
    """The last step's lr, as a share of the starting lr."""
    irregular: bool = True
    """Whether the last step had other than exactly one sample."""
    renewal: tuple[int, int] = (-1, 0)
    """With `refresh`, the row renewed last and the step at which it was."""
    highest_pace: float = 0.0
    """In the watchdog's current window."""
    conflicts: int = 0
    """For how many steps running the QP could do nothing for a violated row."""

    @classmethod
    def new(cls, shape: tuple[int, ...]) -> History:
        rows = math.prod(shape)
        estimate = Estimate.unknown(rows)
        report = Report(estimate.value, np.zeros(rows), np.zeros(rows))
        multipliers, trust = Multipliers.zero(rows), Trust.initial(rows)
        return cls(shape, estimate, multipliers, trust, report, Watchdog.new(rows))

    def stored_rows(self) -> ndarray:
        stored = np.zeros(len(self.estimate.value), dtype=bool)
        if self.gradients:
            stored[self.gradients.rows] = True
        return stored

    def due(self, candidates: ndarray, refresh: int) -> int | None:
        """The row whose turn it is to be renewed, if it is time."""
        last_row, last_step = self.renewal
        rows = np.flatnonzero(candidates)
        if self.steps - last_step < refresh or not len(rows):
            return None
        return int(rows[np.searchsorted(rows, last_row, side="right") % len(rows)])

    def as_plain_data(self) -> dict[str, Any]:
        """All but the gradients and the cut."""
        return self._asdict() | {name: _pack(getattr(self, name)) for name in _PER_ROW}

    def save(self, params: Parameters) -> dict[str, Any]:
        gradients = self.gradients and _save_gradients(self.gradients, params)
        cut = self.cut and {
            "weights": torch.tensor(self.cut.weights, device="cpu"),
            "gradient": _save_gradients(self.cut.gradient, params),
            "value": float(self.cut.value),
        }
        return self.as_plain_data() | {"gradients": gradients, "cut": cut}

    @classmethod
    def load(cls, saved: dict[str, Any], params: Parameters) -> History:
        fields = saved | {name: kind(**_unpack(saved[name])) for name, kind in _PER_ROW.items()}
        if saved["gradients"]:
            fields["gradients"] = _load_gradients(saved["gradients"], params)
        if cut := saved["cut"]:
            gradient = _load_gradients(cut["gradient"], params)
            fields["cut"] = Cut(cut["weights"].numpy(), gradient, cut["value"])
        return cls(**fields)


def saved_sizes(saved: dict[str, Any] | None) -> dict[int, int]:
    """The sizes of the parameters that a saved history has gradients for, by their number."""
    gradients = saved and (saved["gradients"] or (saved["cut"] and saved["cut"]["gradient"]))
    return dict(zip(gradients["support"], gradients["sizes"])) if gradients else {}


def _pack(arrays: Any) -> dict[str, Tensor]:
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
