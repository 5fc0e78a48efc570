"""An observation with a NaN. The next step raises it, unless the loop has skipped its batch."""

from __future__ import annotations

from .._core.errors import NonFiniteError
from .._core.internals.tensors import local_gradient
from .._core.parameters import Parameters


class Spoiled:
    def __init__(self, error: NonFiniteError, params: Parameters) -> None:
        self.error = error.with_traceback(None)
        self.zeroings = 0
        """Calls of `zero_grad` since."""
        self.was_skipped: bool | None = None
        """Whether no backward pass followed. None until its batch is over."""
        self._before = _gradient_lengths(params)

    def end_batch(self, params: Parameters) -> None:
        if self.was_skipped is None:
            now = _gradient_lengths(params)
            # A sharded `.grad` does not show every backward pass.
            self.was_skipped = not params.ranks.sharded and (now == self._before or not any(now))


def _gradient_lengths(params: Parameters) -> list[float]:
    grads = (param.grad for param in params.tensors)
    return [0.0 if g is None else local_gradient(g).to_dense().norm().item() for g in grads]
