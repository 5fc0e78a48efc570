"""What a constraint gathers between two steps."""

from __future__ import annotations

from typing import NamedTuple

from .._autodiff.gradients import Gradients
from .._core.arrays import Array, Place, all_moved, moved
from .._core.options import Options
from .._core.parameters import Parameters
from .._estimate.filter import Estimate
from .._measure.samples import SampleMean
from .history import History, Weightings


class Context(NamedTuple):
    """What a measurement needs to know of the optimizer."""

    params: Parameters
    options: Options
    uses_scaler: bool
    free_bytes: float
    sign: float = 0.0
    """The sign with which a term carries this sample's force to `.grad`, or 0 if none does."""


class Pending(NamedTuple):
    """Samples that no step has used yet. Gradients are still this rank's own."""

    history: History
    """As the last step left it, on the route that this one takes."""
    samples: SampleMean
    estimate: Estimate
    wanted: Array
    """Rows whose gradients are worth keeping."""
    gradients: Gradients | None = None
    """Of some rows, or on the free route of the weightings."""
    weightings: Weightings | None = None
    renewed: int | None = None
    """With stored rows, the one whose turn it was."""
    force: Gradients | None = None
    """Jᵀλ̄ of the measured rows whose newest gradients are not at hand."""
    in_force: Array = None
    """Those rows."""
    holds_mean: bool = False
    """Whether `gradients` began as the history's mean, so that the newest are not kept apart."""

    def at(self, history: History, place: Place) -> Pending:
        """The same values on another route, whose gradients are of another kind."""
        values = all_moved(self.samples, place), all_moved(self.estimate, place)
        return Pending(history, *values, moved(self.wanted, place))


class Trial(NamedTuple):
    """Samples at a trial point, and Jᵀλ there. With no multipliers they are ignored."""

    multipliers: Array
    samples: SampleMean | None = None
    force: Gradients | None = None
