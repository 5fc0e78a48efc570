"""A picture of a run."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

from .._errors import ArgumentError


def plot(history: Iterable[Mapping[str, Any]], path: str | os.PathLike[str] | None = None) -> Any:
    """Draw each constraint's value against its bound, over its multiplier. It needs matplotlib.

    Args:
        history: the logged `metrics()`, in order. A "step" in them is used, and entries with no
            constraint are passed over, so `Trainer`'s `state.log_history` will do.
        path: a file to save the figure to.

    Returns:
        The matplotlib figure.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("torch_cgm.plot needs matplotlib: pip install matplotlib") from error

    entries = list(history)
    keys = dict.fromkeys(key for entry in entries for key in entry)
    if not (
        names := [key.removesuffix("/multiplier") for key in keys if key.endswith("/multiplier")]
    ):
        raise ArgumentError("The history holds no constraint. Log optimizer.metrics() after steps.")

    def draw(axes: Any, key: str, **style: Any) -> None:
        points = [(e.get("step", at), float(e[key])) for at, e in enumerate(entries) if key in e]
        if points:
            axes.plot(*zip(*points), marker="." if len(points) == 1 else None, **style)

    options = {"sharex": True, "squeeze": False, "layout": "constrained"}
    figure, panels = pyplot.subplots(2, len(names), figsize=(1 + 4 * len(names), 5), **options)  # type: ignore[call-overload]
    for name, above, below in zip(names, *panels):
        # Rows with different bounds share only their distance from them.
        has_bound = f"{name}/lower" in keys or f"{name}/upper" in keys
        for key in ("value", "lowest", "highest") if has_bound else ("violation",):
            draw(above, f"{name}/{key}", color="C0", linewidth=1)
        for key in ("lower", "upper"):
            draw(above, f"{name}/{key}", color="C3", linestyle="--", linewidth=1)
        draw(below, f"{name}/multiplier", color="C2", linewidth=1)
        is_single = f"{name}/value" in keys
        label = "Value" if is_single else "Lowest and highest row"
        above.set_ylabel(f"{label}, and bound" if has_bound else "Worst violation")
        above.set_title(name, parse_math=False, usetex=False)
        below.set(xlabel="Step", ylabel="Multiplier" if is_single else "Largest multiplier")
    if path is not None:
        figure.savefig(path)
        pyplot.close(figure)
    return figure
