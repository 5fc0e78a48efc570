"""A constraint's history as plain data, which opens on any device and under any sharding."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autodiff.gradients import Gradients
from .._constraint.settings import Settings
from .._core import constants
from .._core.arrays import Place, all_moved, moved
from .._core.distributed import gather_whole, local_part
from .._core.parameters import Parameters, size_of
from .._core.vectors import Layout
from .._estimate.detection import Baseline, Evidence
from .._estimate.filter import Estimate
from .._estimate.multipliers import Multipliers
from .._estimate.trust import Trust
from .._measure.samples import SampleMean
from .._routes.choice import FREE, Choice
from .._routes.cut import Cut
from .._routes.history import History, Report, Rest, Weightings
from .._warnings.complaints import Watch
from .._warnings.lateness import Lateness
from .._warnings.watchdog import Watchdog

_PER_ROW: dict[str, Any] = {"estimate": Estimate, "multipliers": Multipliers, "report": Report}


def pack_values(history: History) -> dict[str, Any]:
    """All but the long vectors."""
    own = history._asdict()
    records = {
        name: _pack(own[name]) for name in (*_PER_ROW, "trust", "choice", "watch", "evidence")
    }
    others = {name: own[name] and _pack(own[name]) for name in ("weightings", "rest")}
    return own | records | others | {"scale": _tensor(history.scale)}


def save_history(history: History, params: Parameters) -> dict[str, Any]:
    saved = pack_values(history)
    for name in ("gradients", "lag"):
        saved[name] = saved[name] and _save_gradients(saved[name], params)
    if baseline := history.baseline:
        position = _save_gradients(baseline.position, params)
        saved["baseline"] = _pack(baseline._replace(position=position))  # type: ignore[arg-type]
    if cut := history.cut:
        gradient = _save_gradients(cut.gradient, params)
        saved["cut"] = {
            "weights": _tensor(cut.weights),
            "gradient": gradient,
            "value": float(cut.value),
        }
    return saved


def load_history(saved: dict[str, Any], settings: Settings, params: Parameters) -> History:
    # With no smoothing given, a constraint goes on as what it was told or found to be.
    was_sampled = settings.smoothing is None and saved["smoothing"]
    smoothing = constants.AUTO_SMOOTHING if was_sampled else settings.memory
    if smoothing != saved["smoothing"] or settings.smoothing is not None:
        saved = saved | {"smoothing": smoothing, "baseline": None}
    saved = saved | {"cut" if smoothing else "rest": None}
    choice, watch = Choice(**saved["choice"]), saved["watch"]
    place: Place = (params.device, params.dtype) if choice.route == FREE else None
    fields: dict[str, Any] = saved | {"choice": choice, "scale": moved(saved["scale"], place)}
    fields |= {name: all_moved(kind(**saved[name]), place) for name, kind in _PER_ROW.items()}
    fields["trust"] = _on_host(Trust, {name: saved["trust"][name] for name in Trust._fields})
    # Rows by index are watched as one, on the host.
    watchdog = all_moved(Watchdog(**watch["watchdog"]), None if settings.rows else place)
    lateness = _on_host(Lateness, watch["lateness"])
    fields["watch"] = Watch(**watch | {"watchdog": watchdog, "lateness": lateness})
    for name in ("gradients", "lag"):
        fields[name] = saved[name] and _load_gradients(saved[name], params)
    if rest := saved["rest"]:
        level, samples = rest["level"], rest["samples"]
        if fields["gradients"] and len(level) == len(fields["scale"]):
            level = level[fields["gradients"].rows]  # It may list rows with no gradient too.
        samples = samples and all_moved(SampleMean(**samples), place)
        fields["rest"] = _on_host(Rest, rest | {"level": level, "samples": samples})
    fields["evidence"] = _on_host(Evidence, saved["evidence"])
    if baseline := saved["baseline"]:
        position = _load_gradients(baseline["position"], params)
        fields["baseline"] = all_moved(Baseline(**baseline | {"position": position}), place)
    if cut := saved["cut"]:
        gradient = _load_gradients(cut["gradient"], params)
        fields["cut"] = Cut(moved(cut["weights"], None), gradient, cut["value"])
    if weightings := saved["weightings"]:
        held = moved(weightings["held"], None)
        fields["weightings"] = all_moved(Weightings(**weightings), place)._replace(held=held)
    return History(**fields)


def saved_sizes(saved: dict[str, Any] | None) -> dict[int, int]:
    """The sizes of the parameters that a saved history has gradients for, by their number."""
    if not saved:
        return {}
    cut, baseline = saved["cut"] or {}, saved["baseline"] or {}
    gradients = (
        saved["gradients"] or saved["lag"] or cut.get("gradient") or baseline.get("position")
    )
    return dict(zip(gradients["support"], gradients["sizes"])) if gradients else {}


def differences(
    name: str, settings: Settings, shape: tuple[int, ...] | None, saved: dict[str, Any]
) -> list[str]:
    # A resumed run may choose its route and its confidence anew.
    ours = {key: getattr(settings, key) for key in ("smoothing", "refresh", "rows")}
    theirs = {key: saved[key] for key in ours}
    pair = ours["smoothing"], theirs["smoothing"]
    if None in pair or ("auto" in pair and all(pair)):
        del ours["smoothing"]
    if shape is not None and saved["history"]:
        ours["shape"], theirs["shape"] = shape, tuple(saved["history"]["shape"])
    return [
        f"{name!r} has {key} {ours[key]} here and {theirs[key]} there"
        for key in ours
        if ours[key] != theirs[key]
    ]


def _on_host(kind: Any, saved: dict[str, Any]) -> Any:
    return all_moved(kind(**saved), None)


def _pack(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return _tensor(value)
    if hasattr(value, "_fields"):
        return {name: _pack(field) for name, field in value._asdict().items()}
    return value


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
        "sizes": [size_of(params.tensors[index]) for index in gradients.support],
        "matrix": matrix,
        "mass": gradients.mass.tolist(),
    }


def _load_gradients(saved: dict[str, Any], params: Parameters) -> Gradients:
    support = tuple(saved["support"])
    matrix = saved["matrix"]
    if not params.ranks.sharded:
        matrix = matrix.to(params.device, params.dtype, copy=True)
    else:
        # A parameter at a time, as whole rows may not fit on one rank's device.
        owners = [params.tensors[index] for index in support]
        sizes = [owner.numel() for owner in owners]
        rows = [
            [
                local_part(v.view(p.shape).to(params.device, params.dtype), p).flatten().clone()
                for v, p in zip(row.split(sizes), owners)
            ]
            for row in matrix
        ]
        matrix = torch.stack([torch.cat(parts) for parts in rows])
    return Gradients(np.array(saved["rows"]), support, matrix, np.array(saved["mass"]))
