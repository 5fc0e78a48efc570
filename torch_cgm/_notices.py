"""Warnings about constraints that a step cannot enforce."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray

from ._constraints.handle import Constraint
from ._constraints.tracker import Tracker
from ._linearisation import Linearisation
from ._parameters import Parameters, Workspace


def warn_unobserved(model: Linearisation) -> None:
    for tracker in model.unobserved:
        tracker.warn_once(
            "unobserved",
            f"Constraint {tracker.name!r} has never been observed, so this step does not enforce "
            "it. Call its observe() before backward(), or give it a closure.",
        )


def warn_unmet(complaints: dict[Tracker, str | None]) -> None:
    for tracker, complaint in complaints.items():
        if complaint:
            tracker.warn_once("unmet", f"Constraint {tracker.name!r} {complaint}.")


def warn_conflict(
    model: Linearisation,
    shortfall: ndarray,
    work: Workspace,
    params: Parameters,
    sets: Sequence[Constraint],
) -> None:
    if all("unmet" in tracker.warned for tracker in model.owners(shortfall > 0)):
        return
    # Rows that repeat one another disagree by their rounding error, which is no conflict.
    size = float(params.ranks.norm(work.position(params)) + params.ranks.norm(work.step))
    gram, _ = model.jacobian(work.layout).gram(torch.ones_like(work.step), work.step)
    eps = max(torch.finfo(params.tensors[index].dtype).eps for index in work.layout.indices)
    culprits = model.owners(shortfall > 4 * eps * size * np.sqrt(gram.diagonal()))
    if unwarned := [tracker for tracker in culprits if "unmet" not in tracker.warned]:
        names = ", ".join(repr(tracker.name) for tracker in culprits)
        within = " within " + ", ".join(repr(each.name) for each in sets) if sets else ""
        unwarned[0].warn_once(
            "unmet",
            f"No step can satisfy the linearised constraints {names}{within}: their rows "
            "contradict each other, or a violated row has a zero gradient. Taking the "
            "least-violating step. If it persists, check that the bounds can be met together.",
        )
        for tracker in unwarned:
            tracker.warned.add("unmet")
