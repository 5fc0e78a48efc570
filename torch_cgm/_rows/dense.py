"""Rows that have a gradient each: renewed at every step, or stored and renewed in turn."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .. import _constants as constants
from .._arrays import Array, count, every, joined, moved, packed, some
from .._parameters import Parameters
from .._settings import Options
from .differentiator import Tape
from .gradients import Gradients
from .records import Force, Outcome, Rates, RowData, Trust
from .routes import STORED
from .rows import Rows


class Cut(NamedTuple):
    """The aggregate cut of bundle methods: earlier inequalities, summed by their multipliers.

    At a kink one gradient cannot balance the field, but a mean of gradients can. Momentum takes
    such a mean. A base optimizer that has none gets this one further row in its QP.
    """

    weights: ndarray
    gradient: Gradients
    value: float
    """What this linear model of weights·g gives at the current point."""


class DenseRows(Rows):
    has_own_gradients = True
    cut: Cut | None = None
    is_stored = False
    """Whether only one row is renewed at a time. Jᵀλ̄ is still the true one, from a term or from
    one backward pass, so the step's fixed points are still the solutions."""
    renewal = -1, 0
    """The stored row that was renewed last, and the step at which it was."""

    # The rest belongs to the step in hand.
    _due: int | None = None
    _force: Gradients | None = None
    _in_force: Array = None
    """Jᵀλ̄ of the measured rows that are not renewed, and which rows those are."""

    def least_root(self, options: Options) -> float:
        return constants.LEAST_ROOT if options.restore_factor < math.inf else 0.0

    def follow_rate(self, usual: float, options: Options) -> float:
        # Stored gradients are stale, so multipliers are held even where the options hold none.
        return usual if options.learns or self.is_stored else 0.0

    def modelled(self) -> ndarray:
        return self.multipliers.binding | self._has_gradient()

    def _has_gradient(self) -> ndarray:
        return self.spread(np.ones(self.count, dtype=bool))

    def spread(self, own: ndarray) -> ndarray:
        """From a number for each of the `gradients` to one for each row, zero for the others."""
        rows = self.gradients.rows if self.gradients else own[:0].astype(int)
        if len(rows) == self.count:
            return own[..., : len(rows)]
        whole = np.zeros((*own.shape[:-1], self.count), own.dtype)
        whole[..., rows] = own[..., : len(rows)]
        return whole

    def change_of_rows(self, products: ndarray) -> ndarray:
        return self.spread(products)

    def choose_active(self, options: Options) -> None:
        super().choose_active(options)
        if self.new:
            self.wanted = self.wanted.copy()
            self.wanted[self.new.rows] = True

    def differentiate(self, tape: Tape) -> None:
        chosen, is_kept = self.wanted & (tape.sample.weight > 0), self._has_gradient()
        if self.is_stored:
            reused = chosen & is_kept
            if self.samples and self.samples.samples == 1:
                self._due = self._next_due(reused)
            needs_force = self.settings.refresh > 1 or not tape.context.sign
            if needs_force and some(weights := reused * self.multipliers.held):
                self._force = tape.product(weights, self._force)
                self._in_force = reused if self._in_force is None else reused | self._in_force
            chosen = chosen & (~reused | (np.arange(self.count) == self._due))
        if some(chosen):
            new = tape.rows(chosen.nonzero()[0], count(chosen | (self.wanted & is_kept)))
            self.new = self.new.mean_with(new, tape.params, in_place=True) if self.new else new

    def _next_due(self, candidates: ndarray) -> int | None:
        (last_row, last_step), rows = self.renewal, np.flatnonzero(candidates)
        if self.steps - last_step < self.settings.refresh or not len(rows):
            return None
        return int(rows[np.searchsorted(rows, last_row, side="right") % len(rows)])

    def new_gradients(self) -> list[Gradients]:
        return [each for each in (self.new, self._force) if each]

    def forces(self) -> list[Force]:
        held, found = self.multipliers.held, []
        carried = np.zeros(len(held)) if self.carried is None else self.carried
        left = self.wanted.copy() if self.samples else np.ones(len(held), dtype=bool)
        if self._force:
            # Where terms have carried a part, only the rows' own gradients can make up the rest.
            is_carried = some(carried * left)
            if not is_carried or every((carried == held)[left]):
                found.append(Force(self._force, np.ones(1), np.full(1, float(is_carried))))
                held, carried = held * ~self._in_force, carried * ~self._in_force
        for gradients in (self.new, self.gradients):
            if gradients and some(own := left[rows := gradients.rows]):
                found.append(Force(gradients, held[rows] * own, carried[rows] * own))
                left[rows] = False
        return found

    def merge(self, params: Parameters, in_place: bool, rounding: float) -> None:
        new, stored = self.new, self.gradients
        if new and stored:
            # A value is moved along with each step and a gradient is not, so it fades faster.
            # Skipped QPs bring no gradients, and counting them would leave a mean of only a few.
            fading = self.gradient_memory ** (self.prior.age[stored.rows] / (1 + self.skipped))
            if len(new.rows) < self.count:
                fading[~np.isin(stored.rows, new.rows)] = 1.0
            faded = Gradients(stored.rows, stored.support, stored.matrix, stored.mass * fading)
            new = faded.mean_with(new, params, in_place, self.wanted)
        self.gradients = new or (stored and stored.only(self.wanted))
        if self._due is not None:
            self.renewal = self._due, self.steps
        if self.gradients and self._force and self.settings.refresh > 1:
            self.gradients = self._matched(
                self.gradients.over(self._force.support, params), in_place
            )
        self.new = self._force = self._in_force = self._due = None
        if self.cut and not self._holds(self.cut, rounding):
            self.cut = None

    def _matched(self, stale: Gradients, in_place: bool) -> Gradients:
        """A secant update: shift the held rows alike, so that their force nears the true one.

        Without it, rows that are renewed more seldom than one a step can diverge.
        """
        assert self._force is not None
        weights = (self.multipliers.held * self._in_force)[stale.rows]
        error = self._force.matrix.sub_(stale.combined(weights).matrix)
        rate = (1 - self.gradient_memory**self.settings.refresh) / abs(weights).sum()
        shares = moved(rate * np.sign(weights)[:, None], (error.device, error.dtype))
        matrix = stale.matrix if in_place else stale.matrix.clone()
        return stale._replace(matrix=matrix.addcmul_(shares, error))

    def _holds(self, cut: Cut, rounding: float) -> bool:
        """A convex row never lies under its model. Any other could be held short of a solution."""
        used = cut.weights != 0
        weights, bounds = cut.weights[used], np.where(cut.weights > 0, self.upper, self.lower)[used]
        return bool(
            (self.gradients and self.gradients.support == cut.gradient.support)
            and every((self.estimate.age[used] == 0) & np.isfinite(bounds))
            and cut.value <= weights @ self.estimate.value[used] + rounding * abs(weights).sum()
        )

    def parts(self) -> list[Gradients]:
        return (
            [self.gradients, self.cut.gradient] if self.gradients and self.cut else super().parts()
        )

    def table(self, pace: float) -> ndarray:
        assert self.gradients is not None
        estimate, (solved, held, *_), rows = self.estimate, self.multipliers, self.gradients.rows
        equality = unheeded = 0.0
        if self.smoothing and some(is_equality := self.lower == self.upper):
            # Where another player undoes each move, J·u foretells little, and would only swing λ.
            equality, unheeded = is_equality, is_equality * estimate.lost_memory(self.smoothing)
        whole = RowData(
            above_lower=estimate.value - self.lower,
            below_upper=self.upper - estimate.value,
            violation=abs(self.report.excess),
            active=self.active,
            fresh=estimate.age == 0,
            held=held,
            carried=0.0 if self.carried is None else self.carried,
            last_multipliers=solved,
            smoothing=self.smoothing,
            # The drift falls with lr. It is not taken to rise with it, which would magnify noise.
            drift=estimate.drift * (pace / self.pace) if pace < self.pace else estimate.drift,
            margin=estimate.margin,
            ridge=equality,
            unheeded=unheeded,
            skipped=self.skipped,
            strayed=self.strayed if self.skipped else 0.0,
        ).table(self.trust, self.count)
        table = whole if len(rows) == self.count else whole[:, rows]
        if not (cut := self.cut):
            return table
        used = cut.weights != 0
        room = (
            cut.weights[used] @ np.where(cut.weights > 0, self.upper, self.lower)[used] - cut.value
        )
        # The cut is trusted as far as the row that weighs most in it.
        trust = whole[len(RowData._fields) :, abs(cut.weights).argmax()]
        return np.hstack([table, RowData(np.inf, room, max(-room, 0.0)).table(trust, 1)])

    def advance(self, outcome: Outcome, follow: float, rates: Rates, options: Options) -> None:
        assert self.gradients is not None
        rows, own = self.gradients.rows, (outcome.multipliers, outcome.held, outcome.reached)
        solved, held, change, drift = self.spread(np.array([*own, outcome.drift]))
        # Most of a far row's λ is for the way back. Held quickly, that would carry it far inside.
        # All rows share one rate, or the multipliers of rows that nearly repeat would not cancel.
        if every(outcome.is_far[: len(rows)]):
            follow = min(follow, constants.ROUGH_FOLLOW_RATE)
        cut = None
        if options.learns and not (rates.momentum or self._averages or self.settings.rows):
            cut, solved = self._next_cut(outcome, solved, change)
        # Conflicting rows share the shortfall. A cut repeats its rows, and would favour them.
        self.cut = None if some(outcome.shortfall) else cut
        self.estimate = self.estimate.stepped(change, drift)
        if self.smoothing and rates.pace:
            slope = np.sqrt((outcome.factor**2).sum(1) / rates.pace)
            self.estimate = self.estimate.with_slope(self.spread(slope))
        self.multipliers = self.multipliers.following(solved, held, follow, 1 + self.skipped)
        trust = outcome.trust[:, : len(rows)]
        if len(rows) < self.count:
            (whole := np.array(self.trust))[:, rows] = trust
            trust = whole
        self.trust = Trust(*trust)

    def _next_cut(
        self, outcome: Outcome, solved: ndarray, change: ndarray
    ) -> tuple[Cut | None, ndarray]:
        """Also gives the rows' multipliers with their shares of the last cut's."""
        assert self.gradients is not None
        fresh, rows = None, self.gradients.rows
        # An equality is convex on one side at most, so its old gradients bound nothing.
        if some(weights := solved * (self.lower < self.upper)):
            value = float(weights[rows] @ (self.estimate.value + change)[rows])
            fresh = Cut(weights, self.gradients.combined(weights[rows]), value)
        if not (last := self.cut) or not (share := outcome.multipliers[-1]):
            return fresh, solved
        solved, old_weights = solved + share * last.weights, share * last.weights
        if fresh and some(old_weights * weights < 0):
            return fresh, solved  # A row has changed sides.
        vector, value = last.gradient.matrix[0] * share, share * (last.value + outcome.reached[-1])
        if fresh:
            vector, value = vector.add_(fresh.gradient.matrix[0]), value + fresh.value
        gradient = Gradients.single(last.gradient.support, vector)
        return Cut(old_weights + weights, gradient, float(value)), solved

    @property
    def _averages(self) -> bool:
        """Whether new gradients join the stored ones. Otherwise they replace them."""
        return bool(self.smoothing or self.is_stored)

    def put_away(self, is_observed: bool) -> None:
        if self.smoothing:
            self.cut = None
        if not (is_observed or self._averages):
            self.gradients = None

    def binding_combination(self, usable: Array) -> tuple[ndarray, Array]:
        assert self.gradients is not None
        weights = self.multipliers.held * (usable & self._has_gradient())
        return weights[self.gradients.rows], weights

    def count_active(self) -> int:
        return count(self.active[self.gradients.rows]) if self.gradients else 0

    def append(self, other: Rows) -> None:
        super().append(other)
        self.trust = joined(self.trust, other.trust)
        if self._in_force is not None:
            self._in_force = np.append(self._in_force, np.zeros(other.count, dtype=bool))

    def keep_only(self, rows: Any) -> None:
        super().keep_only(rows)
        self.trust = Trust(*(field[rows] for field in self.trust))
        self.gradients = self.gradients and self.gradients._replace(rows=np.arange(len(rows)))

    def save(self, params: Parameters) -> dict[str, Any]:
        saved = super().save(params) | {"cut": None, "renewal": self.renewal}
        if cut := self.cut:
            gradient = cut.gradient.save(params)
            saved["cut"] = {
                "weights": packed(cut.weights),
                "gradient": gradient,
                "value": cut.value,
            }
        return saved

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self.renewal = saved.get("renewal", self.renewal)
        self.is_stored = saved["choice"]["route"] == STORED
        if (cut := saved.get("cut")) and (gradient := Gradients.load(cut["gradient"], params)):
            self.cut = Cut(moved(cut["weights"], None), gradient, cut["value"])
        self.put_away(is_observed=True)
