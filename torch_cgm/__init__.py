"""A drop-in PyTorch optimizer for training under constraints."""

from ._cgm import CGM
from ._cgm_adam import CGMAdam
from ._constraints.handle import Constraint
from ._constraints.sets import Box, Simplex
from ._errors import (
    CGMError,
    CGMWarning,
    CheckpointError,
    ConstraintError,
    NonFiniteError,
    SolverError,
)
from ._paper import (
    TheoremSettings,
    ball,
    monotone_settings,
    smooth_max,
    strongly_convex_settings,
    strongly_monotone_settings,
)

__version__ = "0.1.0"

__all__ = [
    "CGM",
    "Box",
    "CGMAdam",
    "CGMError",
    "CGMWarning",
    "CheckpointError",
    "Constraint",
    "ConstraintError",
    "NonFiniteError",
    "Simplex",
    "SolverError",
    "TheoremSettings",
    "ball",
    "monotone_settings",
    "smooth_max",
    "strongly_convex_settings",
    "strongly_monotone_settings",
]
