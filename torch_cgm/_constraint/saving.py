"""A constraint's history as plain data, which opens on any device and under any sharding."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._core.arrays import Place, all_moved, moved
from .._core.distributed import gather_whole, local_part
from .._core.parameters import Layout, Parameters
from .cut import Cut
from .estimate import Estimate
from .history import History, Report, Weightings
from .lateness import Lateness
from .multipliers import Multipliers
from .routes import Route
from .trust import Trust
from .watchdog import Watchdog

_PER_ROW: dict[str, Any] = {"estimate": Estimate, "multipliers": Multipliers, "report": Report}
_ON_HOST: dict[str, Any] = {"trust": Trust, "watchdog": Watchdog, "lateness": Lateness}


def pack_values(history: History) -> dict[str, Any]:
    """All but the gradients and the cut."""
    records = {name: _pack(getattr(history, name)) for name in _PER_ROW | _ON_HOST}
    others = {
        "scale": _tensor(history.scale),
        "route": history.route._asdict(),
        "weightings": history.weightings and _pack(history.weightings),
    }
    return history._asdict() | records | others


def save_history(history: History, params: Parameters) -> dict[str, Any]:
    saved = pack_values(history)
    for name in ("gradients", "lag"):
        saved[name] = saved[name] and _save_gradients(saved[name], params)
    if cut := history.cut:
        gradient = _save_gradients(cut.gradient, params)
        saved["cut"] = {
            "weights": _tensor(cut.weights),
            "gradient": gradient,
            "value": float(cut.value),
        }
    return saved


def load_history(saved: dict[str, Any], params: Parameters) -> History:
    route = Route(**saved["route"])
    place: Place = (params.device, params.dtype) if route.is_free else None
    fields: dict[str, Any] = saved | {"route": route, "scale": moved(saved["scale"], place)}
    fields |= {name: all_moved(kind(**saved[name]), place) for name, kind in _PER_ROW.items()}
    fields |= {name: all_moved(kind(**saved[name]), None) for name, kind in _ON_HOST.items()}
    for name in ("gradients", "lag"):
        fields[name] = saved[name] and _load_gradients(saved[name], params)
    if cut := saved["cut"]:
        gradient = _load_gradients(cut["gradient"], params)
        fields["cut"] = Cut(moved(cut["weights"], None), gradient, cut["value"])
    if weightings := saved["weightings"]:
        held = moved(weightings["held"], None)
        fields["weightings"] = all_moved(Weightings(**weightings), place)._replace(held=held)
    return History(**fields)


def saved_sizes(saved: dict[str, Any] | None) -> dict[int, int]:
    """The sizes of the parameters that a saved history has gradients for, by their number."""
    gradients = saved and (
        saved["gradients"] or saved["lag"] or (saved["cut"] or {}).get("gradient")
    )
    return dict(zip(gradients["support"], gradients["sizes"])) if gradients else {}


def _pack(record: Any) -> dict[str, Any]:
    fields = record._asdict().items()
    return {name: _tensor(v) if isinstance(v, Tensor | np.ndarray) else v for name, v in fields}


def _tensor(array: Any) -> Tensor:
    return (
        array.to("cpu", copy=True) if isinstance(array, Tensor) else torch.from_numpy(array.copy())
    )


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
        matrix = _tensor(gradients.matrix)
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
