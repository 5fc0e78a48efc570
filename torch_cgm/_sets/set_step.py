"""The sets' part in one step, from their held force to the point where it lands."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from .._base import extras
from .._base.base import Base
from .._core.arrays import moved, some
from .._core.devices import Later
from .._core.vectors import Flat, Workspace
from .._qp.projection import Problem, share_within
from .limit import Limit
from .set_state import Outcome, SetRules, SetState

SetLimits = dict[SetState, list[Limit]]


class SetEffects(NamedTuple):
    outcomes: dict[SetState, Outcome]
    force: Tensor
    """What the sets' own rows add to the field."""


def held_set_force(base: Base, sets: Sequence[SetState], work: Workspace) -> Tensor | None:
    """Projecting in a metric that is not the base optimizer's own would rest off the solution.

    So there a set's force is held, just as a row's is.
    """
    if base.has_exact_metric or not sets:
        return None
    covered = [index for state in sets for index in state.indices]
    force = Flat(work.layout, work.params)
    force.all.zero_()
    force.add_(extras.stored(base, work.params, covered, "set_force"))
    return force.all


def limits_of(
    sets: Sequence[SetState],
    work: Workspace,
    position: Tensor,
    metric: Tensor,
    held: Tensor | None,
    rules: SetRules,
) -> SetLimits:
    """Each set's part of the QP. The sets' `held` force is taken back out of u."""
    if held is not None:
        work.step.all.addcmul_(metric, held)
    given = work.params, work.layout, position, metric, rules
    return {state: state.limits(*given) for state in sets}


def correct_within_sets_(
    work: Workspace,
    position: Tensor,
    problem: Problem,
    joint_step: Tensor | None,
    change: ndarray,
    sets: SetLimits,
    radius: float,
) -> tuple[float, ndarray, SetEffects]:
    """Turn u into Δ. Gives the share of the correction that it took, and J·Δ.

    The correction is counted from u's projection, so any share of it stays in the sets.
    """
    step, metric = problem.base_step, problem.metric.whole
    base_step, share = step.clone(), 1.0
    if joint_step is None or radius < math.inf:
        for limit in problem.sets:
            (limit if joint_step is None else copy.copy(limit)).project_(step, metric)
    # J·Δ is linear in the share, so its two ends can come with the read that finds the share.
    times, ends = problem.jacobian.times_later, []
    if joint_step is not None:
        ends = [times(joint_step), *([times(step)] if radius < math.inf else [])]
        if radius < math.inf:
            own, length = Later(work.params.ranks.squares(step, joint_step - step).sqrt()).numbers()
            share = share_within(max(radius, own), length)
        step.copy_(joint_step if share == 1 else step.lerp(joint_step, share))
    own_force = base_step.sub_(step).div_(metric).nan_to_num_(0.0, 0.0, 0.0)
    if some(change):
        cancels = problem.products.cancel(change)
        own_force.sub_(
            problem.jacobian.combine(change, torch.empty_like(step), cancels), alpha=share
        )
    outcomes = {
        state: state.outcome_of(limits, position, step, metric, own_force)
        for state, limits in sets.items()
    }
    reached = sum(
        (w * moved(end.get(), None) for w, end in zip((share, 1 - share), ends)), 0 * change
    )
    return share, reached, SetEffects(outcomes, own_force)


def commit_sets(
    base: Base, work: Workspace, effects: SetEffects, held: Tensor | None, follow: float
) -> None:
    parts = {} if held is None else work.layout.views(held.lerp(effects.force, follow))
    for state, outcome in effects.outcomes.items():
        state.commit(outcome, work.params)
        for index in state.indices if parts else ():
            extras.extra(base, work.params, index, "set_force").copy_(parts[index])
