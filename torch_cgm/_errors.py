"""Everything the package raises or warns with."""


class CGMError(RuntimeError):
    """Base class of the package's errors. A step that raises one has changed nothing."""


class ConstraintError(CGMError):
    """A constraint's values cannot be used or differentiated."""


class NonFiniteError(CGMError):
    """A value or a gradient is NaN or infinite."""


class SolverError(CGMError):
    """No solver gave an answer that passed the optimality check."""


class CheckpointError(CGMError, ValueError):
    """A checkpoint does not fit the optimizer it is loaded into."""


class ArgumentError(CGMError, ValueError):
    """An argument has a value that cannot work."""


class ArgumentTypeError(CGMError, TypeError):
    """An argument has a type that cannot work."""


class MissingSolverError(CGMError, ImportError):
    """The chosen QP solver is not installed."""


class CGMWarning(UserWarning):
    """Training goes on, but a constraint is not being met."""
