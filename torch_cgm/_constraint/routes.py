"""How a constraint's rows reach the QP, and how `jacobian="auto"` chooses."""

from __future__ import annotations

from typing import NamedTuple

from .._core import constants
from .._core.options import Options

JACOBIANS = ("auto", "dense", "free")


class Settings(NamedTuple):
    """The arguments of `add_constraint` that a checkpoint must agree with."""

    smoothing: float = 0.0
    refresh: int = 1
    jacobian: str = "auto"
    rows: int | None = None
    confidence: float | None = None


class Route(NamedTuple):
    is_free: bool = False
    """Whether the QP gets a few weightings of the rows, and not each row."""
    refresh: int = 1
    """Above 1, dense rows are stored, and one is renewed every so many steps."""
    calm: int = 0
    """For how many steps a more exact route has been well within reach."""


class Load(NamedTuple):
    """What dense rows would cost."""

    active: float
    width: int
    """The number of parameters that they touch."""
    outputs: int
    room: float
    """How many such rows fit in memory."""


def next_route(last: Route, load: Load, settings: Settings, options: Options, first: bool) -> Route:
    """Leave a route as soon as it costs too much, and return only when it has long been cheap."""
    if (
        settings.jacobian != "auto"
        or options.is_paper
        or options.solver != "auto"
        or options.adaptive
    ):
        return Route(settings.jacobian == "free", settings.refresh)
    needed = _most_exact(load, settings)
    if first or _roughness(needed) >= _roughness(last):
        return needed
    roomy = _most_exact(load._replace(active=constants.ROUTE_HEADROOM * load.active), settings)
    if _roughness(roomy) >= _roughness(last):
        return last._replace(calm=0)
    return roomy if last.calm >= constants.ROUTE_PATIENCE else last._replace(calm=last.calm + 1)


def _most_exact(load: Load, settings: Settings) -> Route:
    def fits(entries: float) -> bool:
        affordable = entries / max(load.width, load.outputs, 1)
        most = min(max(affordable, constants.ALWAYS_DENSE), constants.MOST_DENSE_ROWS)
        return load.active <= min(most, load.room)

    if fits(constants.DENSE_ENTRIES):
        return Route(False, settings.refresh)
    # Sampled rows do better with a mean gradient each, however stale, than with none.
    if (settings.smoothing or settings.refresh > 1) and fits(constants.STORED_ENTRIES):
        return Route(False, settings.refresh if settings.refresh > 1 else constants.AUTO_REFRESH)
    return Route(True)


def _roughness(route: Route) -> int:
    return 2 if route.is_free else int(route.refresh > 1)
