"""One step: field → base step → active rows → QP → update."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._constraints.registry import Registry
from ._constraints.sets import Outcome, Rules, SetConstraint
from ._field import Field, corrected, read_field, restrain_
from ._linearisation import Linearisation
from ._notices import warn_conflict, warn_unmet, warn_unobserved
from ._options import check_number
from ._parameters import Workspace
from ._progress import KeptGram, Memory, Progress, choose_kappa
from ._qp import dense, projection
from ._restraint import Leash, Restraint
from ._rule import Rule, Stride
from ._states import State, States

# From this many entries, `refresh` also reuses the Gram matrix between renewals.
_COSTLY_JACOBIAN = 2**18


@dataclass
class Move:
    """A solved QP. Δ and Jᵀλ are in the workspace until the next one is solved."""

    field: Field
    reduced: projection.Products
    solution: projection.Solution
    restraint: Restraint
    outcomes: dict[SetConstraint, Outcome]
    total_force: Tensor | None = None
    """With sets: Jᵀλ plus the sets' own force."""


class Step:
    """Everything before `commit` leaves parameters and state as they were."""

    def __init__(
        self, registry: Registry, rule: Rule, stored: dict[Tensor, State], memory: Memory
    ) -> None:
        self.registry, self.rule, self.memory = registry, rule, memory
        self.options = registry.options
        self.params = params = registry.parameters()
        self.states = States(stored, params, rule, self.options)
        self.lrs = [float(group["lr"]) for group in params.groups]
        if not all(0 <= lr < math.inf for lr in self.lrs):
            for number, lr in enumerate(self.lrs):
                check_number(f"lr of group {number}", lr, "[0, inf)")
        shared = registry.constraints or params.ranks.sharded or self.options.looks_ahead
        self.stage = "the step" if shared else None
        self.field, self.squares = read_field(params, rule, self.stage)
        lr = max(self.lrs)
        self.reference_lr = memory.progress.reference_for(params.groups, lr)
        self.pace = lr / self.reference_lr if lr else 0.0
        self.kappa = choose_kappa(self.options, lr, self.pace)
        self.stationarity = 0.0
        self.gram: KeptGram | None = None

    def linearise(self) -> None:
        """Measure the constraints, and set aside the parameters that go through the QP."""
        params = self.params
        momentum = max(map(self.rule.momentum, params.groups))
        self.model = Linearisation(self.registry, params, momentum, self.pace)
        self.sets = self.registry.sets
        self.staleness = self.model.corrections
        self.too_stale = restrain_(self.staleness, self.squares, params)
        if self.staleness:
            self.field = corrected(self.field, self.staleness, params, self.options.looks_ahead)
        touched = self.model.support.union(*(constraint._indices for constraint in self.sets))
        if self.options.looks_ahead:
            touched.update(filter(params.can_move, range(len(params.tensors))))
        self.touched = sorted(touched)
        if not touched:
            return
        self.moving = [index for index in self.touched if params.can_move(index)]
        self.frozen = sorted(touched.difference(self.moving))
        work = self.memory.workspace
        if work is None or not work.fits(params, self.touched):
            work = self.memory.workspace = None
            work = self.memory.workspace = Workspace(params, self.touched)
        self.work = work
        self.jacobian = self.model.jacobian(work.layout)
        if self.sets or self.options.looks_ahead:
            self.position = work.position(params)
        if self.sets:
            with params.ranks.together("checking the parameters"):
                for constraint in self.sets:
                    constraint._check_finite(params, work.layout, self.position)

    def solve(self, field: Field, restoring: float | None = None, cautious: bool = True) -> Move:
        """Project the base step for `field`. `restoring` overrides κ for violated rows."""
        work, model, options = self.work, self.model, self.options
        restoring = self.kappa if restoring is None else restoring
        cautious = cautious and model.is_cautious

        stride, pinned = self._base_step(field)
        reduced = self._reduce(stride)
        model.check_finite(reduced.lengths, reduced.drift)

        bounds = model.bounds(restoring, 1.0 if options.adaptive else self.kappa, cautious)
        leash, restraint = None, self.memory.progress.restraint
        if options.restore_factor < math.inf and dense.excess(reduced.drift, *bounds).any():
            leash = Leash(restraint, options.restore_factor, stride, self.kappa, work, self.params)
            bounds = leash.hold_back(bounds, reduced.lengths, -model.rooms.min(0))
        rules = Rules(restoring, options.active_set == "violated", pinned)
        limits = {
            each: each._limits(self.params, work.layout, self.position, work.metric, rules)
            for each in self.sets
        }
        sets = [limit for parts in limits.values() for limit in parts]

        base = work.step.clone() if sets else None
        gap = max(self.lrs) * options.qp_tolerance / 2
        settings = dense.Settings(options.solver, gap, dense.noise_of(work.step.dtype))
        qp = projection.Problem(work.metric, self.jacobian, reduced, bounds, sets)
        solution = projection.project_(work.step, work.force, qp, model.last_multipliers, settings)
        if cautious and (solution.shortfall.any() or (leash and leash.is_strained())):
            # Margins can leave no room where the bounds themselves do. And a long move for a
            # margin's sake would add prediction error, and so widen the margin.
            return self.solve(field, restoring, cautious=False)

        move = Move(field, reduced, solution, leash.restraint if leash else restraint.relaxed(), {})
        if base is not None:
            self._record_sets(move, base, limits)
        if leash and (factor := leash.shorten(sets)) < 1:
            move.solution = solution._replace(reached=solution.reached * factor)
        return move

    def _base_step(self, field: Field) -> tuple[Stride, bool]:
        """Write u and P to the workspace. Also says whether P has zeros."""
        work, params, frozen, moving = self.work, self.params, self.frozen, self.moving
        for index in frozen:
            work.metric_of[index].zero_()
        batches = self.states.batches(moving, self._completed(field, moving), self.lrs)
        stride = self.rule.preview(batches, work, params.ranks)
        # As in torch, momentum and decay leave a parameter with no gradient alone.
        for index in self.touched:
            if index not in field:
                work.step_of[index].zero_()
        for index in frozen:
            work.metric_of[index].zero_()
        return stride, bool(frozen) or min(self.lrs) == 0

    def _reduce(self, stride: Stride) -> projection.Products:
        """The QP in the rows' own dimension."""
        work, model, kept = self.work, self.model, self.memory.progress.gram
        owners = tuple(tracker.name for tracker, _ in model.blocks)
        gram = kept.scaled_for(owners, stride.stiffness) if kept and model.is_unrenewed else None
        if gram is not None:
            self.gram = kept
            return projection.Products.of_gram(gram, self.jacobian.times(work.step))
        reduced = projection.products(work.step, work.metric, self.jacobian, work.force)
        costly = self.jacobian.height * sum(work.whole_sizes.values()) >= _COSTLY_JACOBIAN
        if costly and model.is_stored and not reduced.factored:
            self.gram = KeptGram(owners, stride.stiffness, tuple(reduced.matrix.ravel().tolist()))
        return reduced

    def _completed(self, field: Field, indices: list[int]) -> Field:
        """The field at the workspace's precision, and zero where there is no gradient."""
        dtype, like = self.work.step.dtype, self.work.step_of
        parts = ((i, field[i] if i in field else torch.zeros_like(like[i])) for i in indices)
        return {index: part if part.dtype == dtype else part.to(dtype) for index, part in parts}

    def _record_sets(
        self, move: Move, base: Tensor, limits: dict[SetConstraint, list[Any]]
    ) -> None:
        work = self.work
        move.total_force = base.sub_(work.step).div_(work.metric).nan_to_num_(0.0, 0.0, 0.0)
        own = move.total_force - work.force if self.model.blocks else move.total_force
        for constraint, parts in limits.items():
            outcome = constraint._result(parts, self.position, work.step, work.metric, own)
            move.outcomes[constraint] = outcome

    def measure_stationarity(self, move: Move) -> None:
        """Note ‖F + Jᵀλ‖ over the touched parameters. This overwrites the workspace's metric."""
        work = self.work
        work.metric.copy_(work.force if move.total_force is None else move.total_force)
        for index in self.frozen:
            work.metric_of[index].zero_()
        if driven := [index for index in self.touched if index in self.field]:
            torch._foreach_add_(
                [work.metric_of[i] for i in driven], [self.field[i] for i in driven]
            )
        self.stationarity = float(self.params.ranks.norm(work.metric))

    def destination(self) -> Tensor:
        """x + Δ as a flat vector."""
        target = self.position + self.work.step
        if self.options.active_set != "violated":
            for constraint in self.sets:
                constraint._settle(self.work.layout, self.position, target)
        return target

    def commit(self, field: Field, move: Move | None) -> None:
        """Update parameters and state. Parameters outside the QP take the base step for `field`."""
        params, progress = self.params, self.memory.progress
        warn_unobserved(self.model)
        if move and self.kappa and move.solution.shortfall.any():
            warn_conflict(self.model, move.solution.shortfall, self.work, params, self.sets)
        if self.options.average:
            self.states.average_in(progress.steps)
        touched = set(self.touched)
        free = [index for index in field if index not in touched]
        for batch in self.states.batches(free, field, self.lrs):
            self.rule.accumulate(batch, batch.field)
            self.rule.descend(batch)
        moved = self._apply(move) if move else []
        if self.options.method == "optimistic":
            self.states.remember_field(self.field)
        self.states.commit(free + moved)
        torch.clear_autocast_cache()
        self.memory.progress = Progress(
            reference_lr=self.reference_lr,
            steps=progress.steps + 1,
            kappa=self.kappa,
            restraint=move.restraint if move else progress.restraint.relaxed(),
            stationarity=math.hypot(self.stationarity, math.sqrt(self.squares[free].sum())),
            active_rows=int(self.model.active.sum()),
            gram=self.gram,
        )
        nothing = np.zeros(0)
        multipliers = self.model.split(move.solution.multipliers if move else nothing)
        changes = self.model.split(move.solution.reached if move else nothing)
        for constraint, outcome in move.outcomes.items() if move else ():
            constraint._commit(outcome, params)
        eps = torch.finfo(params.dtype).eps
        complaints = {
            tracker: tracker.commit(reading, multipliers[tracker], changes[tracker], self.pace, eps)
            for tracker, reading in self.model.readings.items()
        }
        if self.too_stale:
            for tracker in self.model.readings:
                tracker.expire_rows()
        warn_unmet(complaints)

    def _apply(self, move: Move) -> list[int]:
        work, params = self.work, self.params
        binding = self.model.owners(move.solution.multipliers != 0)
        pulled = {i for owner, rows in self.model.blocks if owner in binding for i in rows.support}
        moved = [index for index in self.moving if index in move.field or index in pulled]
        field = self._completed(move.field, moved)
        if self.rule.uses_residual and moved:
            work.force.mul_(_share_for_moment(move, all(owner.smoothing for owner in binding)))
            torch._foreach_add_([work.force_of[i] for i in moved], [field[i] for i in moved])
        for batch in self.states.batches(moved, field, self.lrs):
            self.rule.accumulate(batch, [work.force_of[index] for index in batch.indices])
        if self.sets:
            work.place(params, self.destination())
        else:
            torch._foreach_add_(
                [params.local[i] for i in self.touched], list(work.step_of.values())
            )
        return moved


def _share_for_moment(move: Move, sampled: bool) -> float:
    """How much of the force Jᵀλ to add to the field for a second moment.

    The part that restores feasibility stays out: it scales with the moment, so it would feed on
    itself. Nor may the rest cancel the field, or the moment would fade at a solution and the steps
    grow until they rattle. Sampling noise does most of that job where there is any.
    """
    multipliers = move.solution.multipliers
    balancing = abs(multipliers @ move.reduced.drift)
    restoring = max(-multipliers @ move.solution.reached, 0.0)
    share = float(balancing / (balancing + restoring)) if restoring else 1.0
    return share * (0.9 if sampled else 0.5)
