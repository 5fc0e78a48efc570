"""Where a step's time goes, phase by phase."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.timing import Action
from examples.paper_quadratic_game import QuadraticGame
from torch_cgm import Constraint
from torch_cgm._base.builtin import Builtin
from torch_cgm._constraints.differentiated import RowConstraint
from torch_cgm._optimizer.optimizer import ConstrainedOptimizer
from torch_cgm._qp import problem
from torch_cgm._qp.jacobian import Jacobian
from torch_cgm._rows.differentiator import Tape

FORWARD = "Forward, loss's backward"
PHASES = {
    FORWARD: [(QuadraticGame, "constraint")],
    "Rows' backward": [(torch.autograd, "grad")],
    "Storing rows": [
        (Tape, "rows"),
        (Tape, "product"),
        (Tape, "products"),
        (RowConstraint, "merge"),
    ],
    "Base step": [(Builtin, "step"), (Builtin, "propose")],
    "Gram": [(Jacobian, "grams")],
    "QP": [(problem, "solve")],
    "Jᵀλ": [(Jacobian, "add_to_")],
    "Bookkeeping": [
        (ConstrainedOptimizer, "_take_step"),
        (Constraint, "observe"),
        (Constraint, "term"),
    ],
}


def phase_times(action: Action, seconds: float) -> dict[str, float]:
    """Seconds per call spent in each phase itself, without the phases that it calls."""
    totals: dict[str, float] = defaultdict(float)
    stack: list[str] = []

    def timed(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            stack.append(phase)
            start = time.perf_counter()
            try:
                return function(*args, **kwargs)
            finally:
                spent = time.perf_counter() - start
                totals[stack.pop()] += spent
                if stack:
                    totals[stack[-1]] -= spent

        return run

    calls, whole = 0, timed(FORWARD, action)
    with ExitStack() as patches:
        for phase, targets in PHASES.items():
            for owner, name in targets:
                patches.enter_context(patch.object(owner, name, timed(phase, getattr(owner, name))))
        end = time.perf_counter() + seconds
        while time.perf_counter() < end or calls % 4:
            whole()
            calls += 1
    return {phase: totals[phase] / calls for phase in PHASES}
