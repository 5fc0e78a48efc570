"""How `jacobian="auto"` chooses a route."""

from __future__ import annotations

from typing import NamedTuple

from .._constraint.settings import Settings
from .._core import constants
from .._core.options import Options

DENSE, STORED, FREE = ROUTES = "dense", "stored", "free"
"""From the most exact to the roughest."""


class Choice(NamedTuple):
    route: str = DENSE
    calm: int = 0
    """For how many steps a more exact route has been within reach."""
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
    """Whether the free route has left exact rows violated."""
    is_sampled: bool

    @property
    def size(self) -> int:
        return max(self.width, self.outputs, 1)


def given_route(settings: Settings) -> str:
    """The route that the user asked for, or the most exact one."""
    return FREE if settings.jacobian == "free" else STORED if settings.refresh > 1 else DENSE


def choose(last: Choice, load: Load, settings: Settings, options: Options, first: bool) -> Choice:
    needs_exact = options.is_paper or options.solver != "auto" or options.adaptive
    if settings.jacobian != "auto" or needs_exact:
        return Choice(given_route(settings))
    # Three weightings cannot solve for a long chain of rows, as in collocation.
    is_small = load.active <= min(constants.STALLED_ENTRIES / load.size, load.room)
    stalled = 0
    if is_small and not (load.is_sampled or settings.rows):
        if last.stalled >= constants.STALLED_STEPS:
            return Choice(given_route(settings), stalled=last.stalled)
        stalled = (last.stalled + 1) * load.is_outside
    return _affordable(last, load, settings, first)._replace(stalled=stalled)


def _affordable(last: Choice, load: Load, settings: Settings, first: bool) -> Choice:
    """Leave a route as soon as it costs too much, and return only when it has long been cheap."""
    needed, roughness = _most_exact(load, settings), ROUTES.index
    if first or roughness(needed) >= roughness(last.route):
        return Choice(needed)
    is_time = last.calm >= constants.ROUTE_PATIENCE
    return Choice(needed) if is_time else Choice(last.route, last.calm + 1)


def _most_exact(load: Load, settings: Settings) -> str:
    def fits(entries: float, always: int = constants.FEW_ROWS) -> bool:
        most = min(max(entries / load.size, always), constants.MOST_DENSE_ROWS)
        return load.active <= min(most, load.room)

    # Sampled rows do as well with a mean gradient each, however stale, and worse with none.
    can_store = load.is_sampled or settings.refresh > 1
    if fits(constants.DENSE_ENTRIES, 1 if can_store else constants.FEW_ROWS):
        return given_route(settings)
    return STORED if can_store and fits(constants.STORED_ENTRIES) else FREE
