"""A constraint that autograd differentiates: what it gives a step, and keeps of it."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from torch import Tensor

from .._constraint.bounds import Shapes
from .._constraint.state import Reading, Summary
from .._core.arrays import Array, every, some
from .._core.options import Options
from .._core.parameters import Parameters
from .._measure.terms import tally
from .._routes.history import History, Rest
from .._routes.pending import Pending
from .._routes.route import Force, RowModel, Solved
from .._warnings.complaints import Seen
from . import probing, resting
from .intake import Intake
from .probing import Start
from .readings import Shown, reported
from .saving import differences, load_history, save_history

# For so many steps running a row may conflict with others before the user is told.
_PATIENCE = 20
# Terms that carry up to so many times the held force differ only by their batches' weights.
_UNEVEN = 4.0


class RowState(Intake):
    def _tallied(
        self, history: History, params: Parameters, loss_scale: float
    ) -> tuple[History, Array]:
        """With the weight of this step's terms, and the multipliers whose force they carried."""
        if not self.terms:
            return history, None
        multipliers = history.multipliers
        weight, carried = tally(self.name, self.terms, multipliers.held, params.ranks, loss_scale)
        if history.smoothing and carried is not multipliers.held:
            # A batch's uneven share is noise like any other. Made up, it would escape clipping.
            held = multipliers.held
            is_near = (carried * held > 0) & (abs(carried) < _UNEVEN * abs(held))
            carried = held if every(is_near | (carried == held)) else carried
        multipliers = multipliers.weighed(weight, history.gradient_memory)
        return history._replace(multipliers=multipliers), carried

    def rest(self, params: Parameters, loss_scale: float) -> tuple[History, list[Force]]:
        """Its history after a step that it sits out, and its force unless terms carry it all."""
        assert self.history and self.history.rest and self.pooled
        history, carried = self._tallied(self.history, params, loss_scale)
        rest = self.history.rest
        rest = rest._replace(steps=rest.steps + 1, samples=self.pooled._replace(samples=0))
        is_whole = carried is history.multipliers.held
        forces = [] if is_whole else self.route_of(history).forces(history, None, carried)
        return history._replace(rest=rest, rested=history.rested + 1), forces

    def linearise(
        self, params: Parameters, options: Options, loss_scale: float
    ) -> tuple[RowModel, list[Force]] | None:
        """Its values and its force. With no samples, it carries on from the last measurement."""
        if self.pending is None and self.history and self.history.rest:
            history, pooled = resting.woken(self.history, self.route_of(self.history), None, params)
            self.pending = pooled and self._estimated(history, pooled, options)
        if (pending := self.pending) is not None:
            irregular = pending.samples.samples != 1
            history = pending.history._replace(estimate=pending.estimate, irregular=irregular)
            for matrix in self.new_gradients():
                params.ranks.average_gradients_(matrix)
        elif self.history is not None:
            history = self.history._replace(irregular=True, rest=None)
            if not history.gradients and some(history.multipliers.solved):
                self.warn_once(
                    "no gradient",
                    f"Constraint {self.name!r} has not been observed since a step that failed or "
                    "was skipped, so it has no gradient, and is not enforced. Observe it again.",
                )
        else:
            self.warn_once(
                "unobserved",
                f"Constraint {self.name!r} has never been observed, so this step does not enforce "
                "it. Call its term() or observe() before backward() and outside no_grad(), or "
                "give it a closure.",
            )
            return None
        history, carried = self._tallied(history, params, loss_scale)
        route, (lower, upper) = self.route_of(history), self.limits(history.shape, history.place)
        history = self._watched(reported(history, pending, lower, upper), pending, options)
        active = self._active(history, history.estimate, options)
        strayed = resting.strayed(self.history, pending)
        rested = 0 if strayed is None else self._rested
        model = RowModel(history, route, lower, upper, active, carried, rested, strayed)
        return model, route.forces(history, pending, carried)

    def new_gradients(self) -> list[Tensor]:
        parts = [self.pending.gradients, self.pending.force] if self.pending else []
        return [part.matrix for part in parts if part]

    def with_gradients(self, model: RowModel, params: Parameters, in_place: bool) -> RowModel:
        """Use up the pending samples. If `in_place`, the last step's gradients go with them."""
        pending, self.pending = self.pending, None
        if pending is None:
            return model
        if in_place and self.history:
            self.history = self.history._replace(
                gradients=None, weightings=None, lag=None, baseline=None
            )
        model = model._replace(history=model.route.merge(model, pending, params, in_place))
        return probing.tested(model, params) if model.history.baseline else model

    def _watched(self, history: History, pending: Pending | None, options: Options) -> History:
        is_whole, last = not self.settings.rows, self.history
        by_row = is_whole and self.route_of(history).keeps_rows
        # A closure's value is always current, so only the loop's can answer late.
        can_lag = self.fn is None and last and (last.shape, last.place) == (history.shape, None)
        seen = Seen(
            history.estimate,
            pending and pending.samples.mean,
            history.report.excess,
            *self.limits(history.shape, history.place),
            history.multipliers.held,
            history.smoothing,
            history.steps + history.rested,
            self._rested,
            history.pace,
            can_end=options.learns,
            distance=history.trust.distance if by_row else None,
            is_whole=is_whole,
            before=(last.report.value, last.estimate) if last and can_lag else None,
        )
        watch, complaints = history.watch.watched(seen)
        for topic, text in complaints.items():
            self.warn_once(topic, f"Constraint {self.name!r} {text}.")
        return history._replace(watch=watch)

    def may_warn_of_conflict(self, model: RowModel, options: Options) -> bool:
        """With no trust region each step is meant to be exact, so the first that is not is news."""
        lasted = model.history.conflicts + 1 >= _PATIENCE or options.restore_factor == math.inf
        return lasted and "unmet" not in self.warned

    def advanced(
        self, model: RowModel, solved: Solved | None, follow: float, options: Options
    ) -> History:
        if solved:
            return model.route.advance(model, solved)
        history, zeros = model.history, 0 * model.history.scale
        follow = model.route.follow_rate(follow, options.learns)
        return history._replace(
            estimate=history.estimate.stepped(zeros, zeros),
            multipliers=history.multipliers.following(zeros, zeros, follow),
        )

    def probed(
        self, history: History, model: RowModel, solved: Solved | None, start: Start | None
    ) -> History:
        """Go on finding out whether it is sampled, unless that is known or has no bearing."""
        if history.smoothing or self.settings.smoothing is not None or self.settings.rows:
            return history
        if not (solved and start and (gradients := history.gradients)):
            return history._replace(baseline=None)
        return probing.concluded(history, model, solved, partial(start, gradients.support))

    def ready_to_rest(
        self, history: History, model: RowModel, solved: Solved | None, params: Parameters
    ) -> History:
        """Call this after the parameters have moved."""
        if not (self.terms and history.smoothing) or self.settings.rows:
            return history
        if not (length := resting.rest_length(history, model, solved)):
            return history
        level, active = resting.level_of(history, params), model.route.count_active(model)
        return history._replace(rest=Rest(level, active, length))

    def commit(self, history: History) -> None:
        """Keep what a step made of the linearisation's history."""
        kept = history.gradients if self.route_of(history).keeps_gradients(history) else None
        self.differentiator.stored_bytes = kept.matrix.nbytes if kept else 0
        self.history = history if kept else history._replace(gradients=None, weightings=None)

    def visit_share(self, history: History) -> float:
        """The share of steps on which a row pushes. The rarer, the harder it must push then."""
        return 1.0

    def shown(self) -> Shown | None:
        history = self.history
        return history and Shown(history.shape, history.report, history.multipliers.solved)

    def reading(self, what: Reading, params: Parameters) -> Tensor | None:
        return shown.reading(what, params) if (shown := self.shown()) else None

    def summary(self, params: Parameters) -> Summary | None:
        if not ((shown := self.shown()) and (history := self.history)):
            return None
        if not math.prod(shown.shape):
            return Summary(0.0, 0.0, 0.0)
        margin = self._widest_margin(history) if history.confidence else math.nan
        return shown.summary(history.sample_violation if self.smoothing else math.nan, margin)

    def _widest_margin(self, history: History) -> float:
        return float(history.estimate.margin.max())

    def shapes(self, params: Parameters) -> Shapes:
        return [self.history.shape] if self.history and self.settings.memory else []

    def save(self, params: Parameters) -> dict[str, Any]:
        history = self.history and save_history(self.history, params)
        own = {"warned": sorted(self.warned), "history": history}
        return super().save(params) | self.settings._asdict() | own

    def differences(self, saved: dict[str, Any]) -> list[str]:
        shape = None if self.settings.rows else self.history and self.history.shape
        return super().differences(saved) or differences(self.name, self.settings, shape, saved)

    def load(self, saved: dict[str, Any], params: Parameters) -> None:
        super().load(saved, params)
        self.discard()
        self.warned = set(saved["warned"])
        self.history = saved["history"] and load_history(saved["history"], self.settings, params)
