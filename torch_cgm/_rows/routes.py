"""How `jacobian="auto"` chooses between dense, stored and free rows."""

from __future__ import annotations

from typing import NamedTuple

from .. import _constants as constants
from .._settings import Options, Settings

DENSE, STORED, FREE = ROUTES = "dense", "stored", "free"
"""From the most exact to the roughest."""


class Load(NamedTuple):
    """What dense rows would cost."""

    active: float
    size: int
    """The number of parameters that they touch, or of the constraint's rows if that is larger."""
    room: float
    """How many such rows fit in memory."""
    is_outside: bool
    """Whether the free route has left exact rows violated."""
    is_sampled: bool

    def fits(self, entries: float, always: int = constants.FEW_ROWS) -> bool:
        most = min(max(entries / self.size, always), constants.MOST_DENSE_ROWS)
        return self.active <= min(most, self.room)


class Choice(NamedTuple):
    route: str = DENSE
    calm: int = 0
    """For how many steps a more exact route has been within reach."""
    stalled: int = 0
    """For how many steps running the free route has left the rows violated."""

    @classmethod
    def given(cls, settings: Settings) -> Choice:
        """The route that the user asked for, or the most exact one."""
        return cls(
            FREE if settings.jacobian == "free" else STORED if settings.refresh > 1 else DENSE
        )

    def next(self, load: Load, settings: Settings, options: Options, is_first: bool) -> Choice:
        given, needs_exact = Choice.given(settings), options.solver != "auto" or not options.learns
        if settings.jacobian != "auto" or needs_exact:
            return given
        # Three weightings cannot solve for a long chain of rows, as in collocation.
        stalled, is_small = 0, load.active <= min(constants.STALLED_ENTRIES / load.size, load.room)
        if is_small and not (load.is_sampled or settings.rows):
            if self.stalled >= constants.STALLED_STEPS:
                return Choice(given.route, 0, self.stalled)
            stalled = (self.stalled + 1) * load.is_outside
        # Sampled rows do as well with a mean gradient each, however stale, and worse with none.
        can_store = load.is_sampled or settings.refresh > 1
        needed = STORED if can_store and load.fits(constants.STORED_ENTRIES) else FREE
        if load.fits(constants.DENSE_ENTRIES, 1 if can_store else constants.FEW_ROWS):
            needed = given.route
        # Leave a route as soon as it costs too much, and return only when it has long been cheap.
        is_finer = ROUTES.index(needed) < ROUTES.index(self.route)
        if is_finer and not is_first and self.calm < constants.ROUTE_PATIENCE:
            return Choice(self.route, self.calm + 1, stalled)
        return Choice(needed, 0, stalled)
