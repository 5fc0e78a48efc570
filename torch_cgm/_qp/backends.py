"""Solvers of the least-distance problem: minimise ½‖z‖² subject to lower ≤ A z ≤ upper.

Each returns multipliers λ with z = −Aᵀλ, or None when it has no answer. The caller checks them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import daqp
import numpy as np
import torch
from numpy import ndarray

from .._errors import MissingSolverError

_DAQP_INFINITY = 1e30
# Scaled problems have answers of order one, and a far bound only slows an interior-point method.
_QPTH_FARTHEST_BOUND = 1e6


def solve_daqp(rows: ndarray, lower: ndarray, upper: ndarray, gap: float) -> ndarray | None:
    """An active-set method, so the answer is exact whatever gap is allowed."""
    count, size = rows.shape
    # Equalities go in as two-sided rows: DAQP rejects dependent rows declared as equalities.
    _, _, status, info = daqp.solve(
        np.eye(size),
        np.zeros(size),
        np.ascontiguousarray(rows),
        np.minimum(upper, _DAQP_INFINITY),
        np.maximum(lower, -_DAQP_INFINITY),
        np.zeros(count, dtype=np.intc),
        primal_tol=1e-10,
        iter_limit=1000 + 20 * count,
    )
    return np.array(info["lam"]) if status > 0 else None


def import_qpth() -> Any:
    try:
        from qpth.qp import QPFunction
    except ImportError as error:
        raise MissingSolverError(
            'solver="qpth" needs the qpth package. Install it with '
            '`pip install "torch-cgm[qpth]"` (from a checkout: `pip install ".[qpth]"`), '
            'or use solver="daqp".'
        ) from error
    return QPFunction


def solve_qpth(rows: ndarray, lower: ndarray, upper: ndarray, gap: float) -> ndarray | None:
    """An interior-point method, which stops early when a gap is allowed."""
    count, size = rows.shape
    limits = np.concatenate([upper, -lower])
    near = limits < _QPTH_FARTHEST_BOUND
    solve = import_qpth()(eps=max(gap / 2, 1e-12), verbose=-1, maxIter=50, notImprovedLim=10)
    identity = torch.from_numpy(np.eye(size))
    nothing = identity.new_empty(0)
    # qpth keeps its multipliers on the autograd node, so there has to be one.
    with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
        try:
            answer = solve(
                identity,
                torch.zeros(size, dtype=torch.float64, requires_grad=True),
                torch.from_numpy(np.concatenate([rows, -rows])[near]),
                torch.from_numpy(limits[near]),
                nothing,
                nothing,
            )
        except RuntimeError:
            return None
    if answer is None or answer.grad_fn.lams is None:
        return None
    one_sided = np.zeros(2 * count)
    one_sided[near] = answer.grad_fn.lams[0].numpy()
    multipliers = one_sided[:count] - one_sided[count:]
    # Interior points leave a trace of a multiplier on every slack row.
    reached = rows @ answer.detach()[0].numpy()
    slack = np.where(multipliers > 0, upper - reached, reached - lower)
    return np.where((slack > np.abs(multipliers)) & (gap == 0), 0.0, multipliers)


Backend = Callable[[ndarray, ndarray, ndarray, float], ndarray | None]
BACKENDS: dict[str, Backend] = {"auto": solve_daqp, "daqp": solve_daqp, "qpth": solve_qpth}
