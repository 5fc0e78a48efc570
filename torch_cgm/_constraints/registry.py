"""An optimizer's constraints."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _fsdp
from .._errors import ArgumentError, ArgumentTypeError
from .._options import Options, check_integer, check_number
from .._parameters import Parameters
from .functional import FunctionConstraint
from .handle import Bound, Constraint
from .samples import check_offer, read_offers
from .sets import Box, BoxConstraint, SetConstraint, Simplex, SimplexConstraint
from .tracker import Tracker


class Registry:
    def __init__(self, optimizer: torch.optim.Optimizer, options: Options) -> None:
        self._optimizer = optimizer
        self.options = options
        self.constraints: dict[str, Constraint] = {}
        self.uses_scaler = False
        self.scaler_is_deciding = False
        """Set from when a GradScaler asks about the optimizer until the step, if one comes."""

    def parameters(self) -> Parameters:
        options = self.options
        return Parameters(self._optimizer.param_groups, options.process_group, options.distributed)

    @property
    def functions(self) -> list[FunctionConstraint]:
        return [c for c in self.constraints.values() if isinstance(c, FunctionConstraint)]

    @property
    def trackers(self) -> list[Tracker]:
        return [constraint._tracker for constraint in self.functions]

    @property
    def sets(self) -> list[SetConstraint]:
        return [c for c in self.constraints.values() if isinstance(c, SetConstraint)]

    def add(
        self,
        fn: Callable[[], Tensor] | Box | Simplex | None,
        bounds: tuple[Bound, Bound, Bound],
        name: str | None,
        smoothing: float,
        refresh: int,
    ) -> Constraint:
        name = self._check_name(name, fn)
        smoothing = check_number(f"smoothing of constraint {name!r}", smoothing, "[0, 1)")
        refresh = check_integer(f"refresh of constraint {name!r}", refresh, 1)
        lower, upper, equals = bounds
        approximate = smoothing > 0 or refresh > 1
        constraint: Constraint
        if isinstance(fn, Box | Simplex):
            if approximate or any(bound is not None for bound in bounds):
                raise ArgumentError(
                    f"Constraint {name!r} is a {type(fn).__name__}, which is exact and holds its "
                    "own bounds. Drop lower, upper, equals, smoothing and refresh."
                )
            constraint = self._new_set(name, fn)
        elif fn is None or callable(fn):
            if approximate and self.options.adaptive:
                raise ArgumentError(
                    f"Constraint {name!r} has smoothing or refresh, but adaptive=True needs exact "
                    "values and gradients. Drop one or the other."
                )
            if equals is not None and (lower is not None or upper is not None):
                raise ArgumentError(
                    f"Constraint {name!r} takes equals, or lower and upper; not both."
                )
            if equals is not None:
                lower = upper = equals
            constraint = FunctionConstraint(self, name, fn, smoothing, refresh)
            constraint.set_bounds(lower, 0.0 if lower is None and upper is None else upper)
        else:
            raise ArgumentTypeError(
                f"Constraint {name!r} must be a callable, a Box or a Simplex, not a "
                f"{type(fn).__name__}. Wrap an expression as `lambda: ...`."
            )
        self.constraints[name] = constraint
        return constraint

    def measure_closures(self, params: Parameters) -> None:
        """Call every closure once, at the current parameters."""
        if not params.ranks.several:
            return self._measure_closures(params)
        with _fsdp.no_copies_left(params.index_of):
            self._measure_closures(params)

    def _measure_closures(self, params: Parameters) -> None:
        closures = [(c, c._fn) for c in self.functions if c._fn is not None]
        if not closures:
            return
        with params.ranks.together("the constraint closures") as facts, torch.enable_grad():
            offers = [check_offer(c.name, fn(), None, None, None) for c, fn in closures]
            for (constraint, _), offer in zip(closures, offers):
                facts += constraint._facts(offer.shape, params)
        for (constraint, _), sample in zip(closures, read_offers(offers, params.ranks)):
            constraint._tracker.take(sample, params)

    def discard_samples(self) -> None:
        for tracker in self.trackers:
            tracker.discard()

    def note_scaler(self) -> None:
        """A GradScaler is about to take a step or to skip it."""
        self.forget_skipped_step()
        self.uses_scaler = self.scaler_is_deciding = True

    def forget_skipped_step(self) -> None:
        """Drop observations made for a step that a GradScaler then skipped."""
        if self.scaler_is_deciding:
            self.scaler_is_deciding = False
            for tracker in self.trackers:
                tracker.pending = tracker.poison = None

    def free_bytes(self, asking: Tracker) -> float:
        used = sum(t.differentiator.held_bytes for t in self.trackers if t is not asking)
        return self.options.max_jacobian_bytes - used

    def _check_name(self, name: Any, fn: object) -> str:
        if name is None:
            stem = type(fn).__name__.lower() if isinstance(fn, Box | Simplex) else "constraint"
            names = (f"{stem}_{number}" for number in itertools.count())
            return next(name for name in names if name not in self.constraints)
        if not isinstance(name, str):
            raise ArgumentTypeError(f"A constraint's name must be a string, not {name!r}.")
        if name in self.constraints:
            raise ArgumentError(
                f"There is already a constraint named {name!r}. Choose another name, or remove() "
                "the first."
            )
        return name

    def _new_set(self, name: str, spec: Box | Simplex) -> SetConstraint:
        new: SetConstraint
        if isinstance(spec, Box):
            new = BoxConstraint(self, name, spec)
        else:
            new = SimplexConstraint(self, name, spec)
        for other in self.sets:
            if shared := set(other._indices) & set(new._indices):
                raise ArgumentError(
                    f"Constraints {other.name!r} and {name!r} overlap on "
                    f"{self.parameters().describe(min(shared))}, and a parameter takes one Box or "
                    "Simplex. Merge the boxes, or write one of the two as a closure."
                )
        return new
