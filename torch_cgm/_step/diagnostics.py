"""Warnings about constraints that are not being enforced or met."""

from __future__ import annotations

from collections.abc import Sequence

from .._constraint.pending import RowModel
from .._constraint.rows import RowState
from .._constraint.set_states import SetState

CONFLICT_STEPS = 20


def warn_of(models: dict[RowState, RowModel | None]) -> None:
    for state, model in models.items():
        if model is None:
            state.warn_once(
                "unobserved",
                f"Constraint {state.name!r} has never been observed, so this step does not enforce "
                "it. Call its observe() before backward(), or give it a closure.",
            )
        elif model.complaint:
            state.warn_once("unmet", f"Constraint {state.name!r} {model.complaint}.")


def warn_of_conflict(
    models: dict[RowState, RowModel],
    culprits: list[RowState],
    sets: Sequence[SetState],
    patience: int,
) -> None:
    due = [state for state in culprits if models[state].history.conflicts + 1 >= patience]
    if unwarned := [state for state in due if "unmet" not in state.warned]:
        names = ", ".join(repr(state.name) for state in culprits)
        within = " within " + ", ".join(repr(state.name) for state in sets) if sets else ""
        unwarned[0].warn_once(
            "unmet",
            f"No step can satisfy the linearised constraints {names}{within}: their rows "
            "contradict each other, or a violated row has a zero gradient. Taking the "
            "least-violating step. Loosen the bounds, or start where the gradient is not zero.",
        )
        for state in culprits:
            state.warned.add("unmet")
