"""What is known of a constraint's rows. `DenseRows` and `FreeRows` add their gradients."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeVar

from numpy import ndarray

from .. import _constants as constants
from .._arrays import Array, Place, excess, full, joined, moved, packed, without_nan
from .._parameters import Parameters
from .._settings import Options, Settings
from .._torch.devices import relocated
from .confidence import with_error, with_margin
from .differentiator import Tape
from .estimate import Estimate, Multipliers
from .gradients import Gradients
from .records import Force, Outcome, Rates, Trust
from .samples import SampleMean

R = TypeVar("R", bound="Rows")


class Report(NamedTuple):
    """What the handle shows of the last step."""

    value: Array
    excess: Array
    slack: Array
    """The distance to the nearer bound."""


_RECORDS: dict[str, Any] = {"estimate": Estimate, "multipliers": Multipliers, "report": Report}
_NUMBERS = "shape", "smoothing", "steps", "pace", "kappa", "irregular", "sample_violation"


class Rows(ABC):
    """A step works on a `draft`, and replaces arrays whole. So a failed step leaves no trace.

    It calls `measure` and `differentiate` for each sample, then `linearise`, `forces`, `merge`,
    `table` and `update`.
    """

    has_own_gradients: bool
    """Whether each row has a gradient and a trust region of its own."""
    gradients: Gradients | None = None
    trust: Trust
    steps = 0
    """Those in which it took part in the QP, or was inactive."""
    pace, kappa = 1.0, constants.KAPPA
    irregular = True
    """Whether the last step had other than exactly one sample."""
    sample_violation = 0.0
    """With smoothing, the worst violation in the last measurement itself."""

    # The rest belongs to the step in hand.
    prior: Estimate
    """Before this step's samples."""
    lower: Array
    upper: Array
    samples: SampleMean | None = None
    active: Array
    wanted: Array
    """Rows whose gradients are worth having: the active ones, and any that may yet turn so."""
    new: Gradients | None = None
    """This step's gradients, until `merge`."""
    carried: Array = None
    """The multipliers whose force terms have put into `.grad`, or None with no terms."""
    skipped = 0
    strayed: Array = None
    """How many QPs it has just skipped, and what those steps have added to each row."""

    def __init__(self, shape: tuple[int, ...], settings: Settings, place: Place) -> None:
        self.shape, self.settings, self.place = shape, settings, place
        self.smoothing = settings.memory
        self.estimate, zeros = Estimate.unknown(self.count, place), full(self.count, 0.0, place)
        self.multipliers = Multipliers(zeros, zeros, zeros, zeros)
        self.report = Report(self.estimate.value, zeros, zeros)
        self.scale = zeros
        """A guess at the length of each row's gradient, which only the free route makes."""
        self.trust = Trust.initial(self.count if self.has_own_gradients else 1)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def gradient_memory(self) -> float:
        return min(self.smoothing, constants.GRADIENT_MEMORY)

    @property
    def follows_noise(self) -> bool:
        """Whether each row's memory and aim are chosen from its noise."""
        is_given = self.settings.smoothing not in ("auto", None)
        return bool(self.smoothing) and not (is_given or self.settings.rows)

    def copy(self: R) -> R:
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        return twin

    def draft(self: R) -> R:
        """For the next step."""
        draft = self.copy()
        draft.prior, draft.skipped = self.estimate, 0
        draft.samples = draft.carried = draft.strayed = None
        return draft

    def measure(self, samples: SampleMean, options: Options) -> None:
        """Estimate the rows from all of this step's samples so far, and say which are active."""
        settings, smoothing, limits = self.settings, self.smoothing, (self.lower, self.upper)
        modelled = options.learns and self.modelled()
        prior = self.prior.with_extremes(samples) if smoothing and not self.skipped else self.prior
        estimate = prior.measured(samples, smoothing, modelled, 1 + self.skipped)
        if self.follows_noise:
            estimate = estimate.with_patience(*limits).with_band_margin(*limits)
        if settings.confidence:
            estimate = with_error(estimate, self.prior, samples.weight)
            estimate = with_margin(estimate, settings.confidence, smoothing, self.kappa, limits)
        self.samples, self.estimate = samples, estimate
        self.choose_active(options)

    def aims(self) -> tuple[Array, Array]:
        if not (self.smoothing or self.settings.confidence):
            return self.lower, self.upper
        return self.lower + self.estimate.margin, self.upper - self.estimate.margin

    def choose_active(self, options: Options) -> None:
        rule, binding = options.active_set, self.multipliers.binding
        self.active = self.wanted = self.estimate.active(
            rule, *self.aims(), self.smoothing, binding
        )

    def linearise(self) -> None:
        """All of the step's samples are in."""
        estimate, samples, limits = self.estimate, self.samples, (self.lower, self.upper)
        self.irregular = not samples or samples.samples != 1
        missed = without_nan(excess(estimate.value, *limits))
        self.report = Report(estimate.value, missed, abs(estimate.slack(*limits)))
        if samples and self.smoothing and len(missed):
            self.sample_violation = float(without_nan(abs(excess(samples.mean, *limits))).max())

    def update(self, outcome: Outcome | None, rates: Rates, options: Options) -> None:
        """Move the estimates and the multipliers along with the step."""
        follow = self.follow_rate(rates.follow, options)
        if outcome:
            self.advance(outcome, follow, rates, options)
        else:
            zeros = 0 * self.scale
            self.estimate = self.estimate.stepped(zeros, zeros)
            self.multipliers = self.multipliers.following(zeros, zeros, follow)
        self.steps, self.pace = self.steps + 1, rates.pace
        self.kappa = rates.sampled_kappa if self.smoothing else rates.kappa

    def on_route(self, kind: type[R], place: Place) -> R:
        """A draft of another kind. Values and multipliers carry over, and gradients cannot."""
        other = kind(self.shape, self.settings, place)
        in_step = "prior", "lower", "upper", "samples", "active", "wanted", "skipped", "strayed"
        for name in (*_RECORDS, *_NUMBERS, *in_step, "scale"):
            setattr(other, name, moved(getattr(self, name), place))
        return other

    def append(self, other: Rows) -> None:
        """Take in hand further rows, which this step has not measured yet."""
        self.shape = (self.count + other.count,)
        for name in (*_RECORDS, "scale"):
            setattr(self, name, joined(getattr(self, name), getattr(other, name)))
        self.prior, zeros = joined(self.prior, other.estimate), 0 * other.scale
        if self.samples:
            self.samples = joined(self.samples, SampleMean(zeros * math.nan, zeros, zeros, 0))

    def keep_only(self, rows: Any) -> None:
        for name, kind in _RECORDS.items():
            setattr(self, name, kind(*(field[rows] for field in getattr(self, name))))
        self.scale = self.scale[rows]
        self.shape = (len(self.scale),)

    def relocate(self, params: Parameters) -> None:
        """Follow a model that has moved."""
        self.place = self.place and (params.device, params.dtype)
        for name, value in vars(self).items():
            setattr(self, name, relocated(value, params.device, params.dtype))

    def save(self, params: Parameters) -> dict[str, Any]:
        own = {
            name: packed(getattr(self, name)) for name in (*_RECORDS, *_NUMBERS, "scale", "trust")
        }
        gradients = self.gradients and self.gradients.save(params)
        return own | {"gradients": gradients, "confidence": self.settings.confidence}

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        """What is not there stays as it starts."""
        vars(self).update({name: saved[name] for name in _NUMBERS if name in saved})
        for name in _RECORDS:
            setattr(self, name, moved(getattr(self, name)._replace(**saved[name]), self.place))
        self.scale = moved(saved.get("scale", self.scale), self.place)
        self.trust = moved(self.trust._replace(**saved.get("trust", {})), None)
        self.gradients = Gradients.load(saved["gradients"], params)
        # With no smoothing given, a constraint goes on as what it was told or found to be.
        was_sampled = self.settings.smoothing is None and self.smoothing
        self.smoothing = constants.AUTO_SMOOTHING if was_sampled else self.settings.memory
        zeros, confidence = 0 * self.scale, self.settings.confidence
        if saved.get("confidence") != confidence:
            self.estimate = self.estimate._replace(peak_noise=zeros, margin=zeros)
        if not self.follows_noise:
            margin = self.estimate.margin if confidence else zeros
            self.estimate = self.estimate._replace(patience=zeros, margin=margin)

    def parts(self) -> list[Gradients]:
        """Its rows of the QP, or before `merge` those of the last one."""
        return [self.gradients] if self.gradients else []

    def forget_gradients(self) -> None:
        self.gradients = None

    def new_gradients(self) -> list[Gradients]:
        return [self.new] if self.new else []

    @abstractmethod
    def least_root(self, options: Options) -> float:
        """The floor under Adam's root of the second moment, as a share of its mean."""

    @abstractmethod
    def follow_rate(self, usual: float, options: Options) -> float:
        """The share of the way that λ̄ moves towards λ."""

    @abstractmethod
    def modelled(self) -> Array:
        """The rows whose last step was predicted by a gradient of their own."""

    @abstractmethod
    def differentiate(self, tape: Tape) -> None:
        """Take the gradients that the step will need from a sample's graph."""

    @abstractmethod
    def forces(self) -> list[Force]:
        """Jᵀλ̄ by the newest gradients, so that it damps the base step as a penalty would."""

    @abstractmethod
    def merge(self, params: Parameters, in_place: bool, rounding: float) -> None:
        """Join the new gradients with the stored ones, which may be overwritten if `in_place`."""

    @abstractmethod
    def table(self, pace: float) -> ndarray:
        """`RowData.table` for its rows of the QP."""

    @abstractmethod
    def advance(self, outcome: Outcome, follow: float, rates: Rates, options: Options) -> None: ...

    @abstractmethod
    def put_away(self, is_observed: bool) -> None:
        """After a step, let go of gradients that no later one can use."""

    @abstractmethod
    def change_of_rows(self, products: ndarray) -> Array:
        """What a move does to each row, from its product with each of the `gradients`."""

    @abstractmethod
    def binding_combination(self, usable: Array) -> tuple[ndarray, Array]:
        """Multipliers for the `usable` rows: one for each gradient, and the same for each row."""

    @abstractmethod
    def count_active(self) -> int: ...
