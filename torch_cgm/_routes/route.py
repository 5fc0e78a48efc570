"""What every route can do. A constraint has one object for each, and its history names one."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from numpy import ndarray

from .._autodiff.gradients import Gradients
from .._constraint.settings import Settings
from .._core import constants
from .._core.arrays import Array, Place
from .._core.options import Options
from .._core.parameters import Parameters
from .._estimate.detection import Evidence
from .._estimate.trust import Trust
from .differentiator import Differentiator, Traced
from .history import History
from .pending import Context, Pending


class Force(NamedTuple):
    """A part of Jᵀλ̄. The arrays have a weight for each row of `gradients`."""

    gradients: Gradients
    held: ndarray
    carried: ndarray
    """What terms have put into `.grad` already."""


class RowModel(NamedTuple):
    """A constraint's values and gradients, ready for a step."""

    history: History
    """With the new measurements in it."""
    route: Route
    lower: Array
    upper: Array
    active: Array
    carried: Array
    """The multipliers whose force is in `.grad` already, or None with no terms."""
    rested: int
    """How many steps it has just sat out."""
    strayed: Array
    """What those steps have added to each row, or None if there were none."""
    verdict: Callable[[], Evidence] | None = None
    """What this measurement says of its being sampled. Call it once the QP is solved."""


class Solved(NamedTuple):
    """What a step made of one constraint's rows of the QP."""

    held: ndarray
    multipliers: ndarray
    reached: ndarray
    """J·Δ."""
    unaided: ndarray
    """J·u."""
    drift: ndarray
    factor: ndarray
    """Of J P Jᵀ."""
    ordinary: float
    """The length in the metric of an ordinary step."""
    trust: Trust
    has_shortfall: bool
    follow: float
    pace: float
    needs_cut: bool


Table: TypeAlias = ndarray | list[ndarray]
COLUMNS = (
    "above_lower",
    "below_upper",
    "active",
    "smoothing",
    "rested",
    "strayed",
    "fresh",
    "visiting",
    "sampled_equality",
    "unheeded",
    "held",
    "carried",
    "last_multipliers",
    "drift",
    "margin",
    "violation",
)
"""What the QP is told of each of its rows. `Stack` explains them."""


class Route(ABC):
    keeps_rows = True
    """Whether each row has a gradient, a trust and a watchdog of its own."""

    def __init__(self, settings: Settings, differentiator: Differentiator, observed: bool) -> None:
        self.settings, self.differentiator, self.is_observed = settings, differentiator, observed

    def least_root(self, options: Options) -> float:
        """The floor under Adam's root of the second moment, as a share of its mean."""
        return constants.LEAST_ROOT if options.restore_factor < math.inf else 0.0

    def place(self, params: Parameters) -> Place:
        """Where its numbers for each row live."""
        return None

    @abstractmethod
    def follow_rate(self, usual: float, learns: bool) -> float:
        """The share of the way that λ̄ moves towards λ."""

    @abstractmethod
    def modelled_rows(self, history: History) -> Array:
        """The rows whose last step was predicted by a gradient of their own."""

    @abstractmethod
    def differentiate(
        self, pending: Pending, traced: Traced, limits: tuple[Array, Array], context: Context
    ) -> Pending:
        """Take the gradients that the step will need from a sample's graph."""

    @abstractmethod
    def forces(self, history: History, pending: Pending | None, carried: Array) -> list[Force]:
        """Jᵀλ̄ by the newest gradients, so that it damps the base step as a penalty would."""

    @abstractmethod
    def merge(
        self, model: RowModel, pending: Pending, params: Parameters, in_place: bool
    ) -> History:
        """Join the new gradients with the stored ones, which may be overwritten if `in_place`."""

    @abstractmethod
    def table(self, model: RowModel, pace: float) -> Table:
        """`COLUMNS` and the fields of `Trust`, one above the other, for its rows of the QP."""

    @abstractmethod
    def advance(self, model: RowModel, solved: Solved) -> History:
        """Move the estimates and the multipliers along with the step."""

    @abstractmethod
    def change_of_rows(self, history: History, reached: ndarray) -> Array:
        """What a move does to each row, from its product with each of the history's gradients."""

    @abstractmethod
    def binding_combination(self, history: History, usable: Array) -> tuple[ndarray, Array]:
        """Multipliers for the `usable` rows: one for each gradient, and the same for each row."""

    @abstractmethod
    def count_active(self, model: RowModel) -> int: ...

    def with_room(self, pending: Pending, rested: int) -> Pending:
        """The step in hand with no gradients in its history, if it can do without them there."""
        return pending._replace(history=pending.history._replace(gradients=None, weightings=None))

    def averages_gradients(self, history: History) -> bool:
        """Whether new gradients join the stored ones. Otherwise they replace them."""
        return False

    def keeps_gradients(self, history: History) -> bool:
        """Whether a later step can use them."""
        return self.is_observed or self.averages_gradients(history)
