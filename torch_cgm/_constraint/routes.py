"""How a constraint's rows reach the QP, and how `jacobian="auto"` chooses."""

from __future__ import annotations

from typing import NamedTuple

from .._core import constants
from .._core.options import Options

JACOBIANS = ("auto", "dense", "free")


class Settings(NamedTuple):
    """The arguments of `add_constraint` that a checkpoint must agree with."""

    smoothing: float | str = 0.0
    refresh: int = 1
    jacobian: str = "auto"
    rows: int | None = None
    confidence: float | None = None

    @property
    def memory(self) -> float:
        """The longest memory that a row may use."""
        return constants.AUTO_SMOOTHING if isinstance(self.smoothing, str) else self.smoothing


class Route(NamedTuple):
    is_free: bool = False
    """Whether the QP gets a few weightings of the rows, and not each row."""
    refresh: int = 1
    """Above 1, dense rows are stored, and one is renewed every so many steps."""
    calm: int = 0
    """For how many steps a more exact route has been well within reach."""
    stalled: int = 0
    """For how many steps running the free route has left the rows violated."""


class Load(NamedTuple):
    """What dense rows would cost."""

    active: float
    width: int
    """The number of parameters that they touch."""
    outputs: int
    room: float
    """How many such rows fit in memory."""
    is_outside: bool

    @property
    def size(self) -> int:
        return max(self.width, self.outputs, 1)


def next_route(last: Route, load: Load, settings: Settings, options: Options, first: bool) -> Route:
    if (
        settings.jacobian != "auto"
        or options.is_paper
        or options.solver != "auto"
        or options.adaptive
    ):
        return Route(settings.jacobian == "free", settings.refresh)
    # Three weightings cannot solve for a long chain of rows, as in collocation.
    is_small = load.active <= min(constants.STALLED_ENTRIES / load.size, load.room)
    stalled = 0
    if is_small and not (settings.smoothing or settings.rows):
        if last.stalled >= constants.STALLED_STEPS:
            return Route(False, settings.refresh, stalled=last.stalled)
        stalled = (last.stalled + 1) * load.is_outside
    return _affordable(last, load, settings, first)._replace(stalled=stalled)


def _affordable(last: Route, load: Load, settings: Settings, first: bool) -> Route:
    """Leave a route as soon as it costs too much, and return only when it has long been cheap."""
    needed = _most_exact(load, settings)
    if first or _roughness(needed) >= _roughness(last):
        return needed
    roomy = _most_exact(load._replace(active=constants.ROUTE_HEADROOM * load.active), settings)
    if _roughness(roomy) >= _roughness(last):
        return last._replace(calm=0)
    return roomy if last.calm >= constants.ROUTE_PATIENCE else last._replace(calm=last.calm + 1)


def _most_exact(load: Load, settings: Settings) -> Route:
    def fits(entries: float) -> bool:
        most = min(max(entries / load.size, constants.ALWAYS_DENSE), constants.MOST_DENSE_ROWS)
        return load.active <= min(most, load.room)

    if fits(constants.DENSE_ENTRIES):
        return Route(False, settings.refresh)
    # Sampled rows do better with a mean gradient each, however stale, than with none.
    if (settings.smoothing or settings.refresh > 1) and fits(constants.STORED_ENTRIES):
        return Route(False, settings.refresh if settings.refresh > 1 else constants.AUTO_REFRESH)
    return Route(True)


def _roughness(route: Route) -> int:
    return 2 if route.is_free else int(route.refresh > 1)
