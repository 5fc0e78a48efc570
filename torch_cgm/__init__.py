"""A drop-in PyTorch optimizer for training under constraints."""

import sys

from . import rates as rates
from ._checkpoint.first_pickles import OldModules as _OldModules
from ._closures import ball, smooth_max
from ._constraints.handle import Constraint
from ._errors import (
    CGMError,
    CGMWarning,
    CheckpointError,
    ConstraintError,
    NonFiniteError,
    SolverError,
)
from ._optimizer.builtin import CGM, CGMAdam
from ._optimizer.constrained import Constrained
from ._optimizer.theorems import (
    TheoremSettings,
    monotone_settings,
    strongly_convex_settings,
    strongly_monotone_settings,
)
from ._report.keep_best import KeepBest
from ._report.plot import plot
from ._report.report import Report
from ._sets.box import Box
from ._sets.simplex import Simplex

__version__ = "0.4.0"

__all__ = [
    "CGM",
    "Box",
    "CGMAdam",
    "CGMError",
    "CGMWarning",
    "CheckpointError",
    "Constrained",
    "Constraint",
    "ConstraintError",
    "KeepBest",
    "NonFiniteError",
    "Report",
    "Simplex",
    "SolverError",
    "TheoremSettings",
    "ball",
    "monotone_settings",
    "plot",
    "smooth_max",
    "strongly_convex_settings",
    "strongly_monotone_settings",
]

# Pickles then name the package, so that they outlive any move of its private modules.
for _name in __all__:
    globals()[_name].__module__ = __name__
sys.meta_path.append(_OldModules({name: globals()[name] for name in __all__}))
