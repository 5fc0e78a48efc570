"""Batches that the training loop, or a GradScaler, drops without telling the optimizer."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from itertools import islice
from traceback import walk_stack

from torch import Tensor
from torch.amp import GradScaler

from .._errors import NonFiniteError
from .private import is_sharded, local


class AskedByScaler:
    """A GradScaler asks this just before it steps or skips. No call marks a skip."""

    def _before_scaled_step(self, scale: float) -> None:
        raise NotImplementedError

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # It tells an optimizer its scale only if the loop has not unscaled, so it is looked up.
        frames = islice(walk_stack(sys._getframe()), 8)
        callers = (frame.f_locals.get("self") for frame, _ in frames)
        if scaler := next((each for each in callers if isinstance(each, GradScaler)), None):
            self._before_scaled_step(scaler.get_scale())
        return False


class Spoiled:
    """An observation with a NaN. The next step raises it, unless its batch has been dropped.

    A batch is dropped if no backward pass of it is in `.grad`.
    """

    def __init__(self, error: NonFiniteError, params: Sequence[Tensor], is_in_grad: bool) -> None:
        self.error, self.is_in_grad = error.with_traceback(None), is_in_grad
        self._marks: list[tuple[Tensor, int]] | None = _gradient_marks(params)
        """None once its batch is over."""

    def end_batch(self, params: Sequence[Tensor]) -> None:
        if self._marks is not None:
            before = {(id(grad), version) for grad, version in self._marks}
            now = _gradient_marks(params)
            self.is_in_grad |= any((id(grad), version) not in before for grad, version in now)
        self._marks = None

    def note_backward(self, _: Tensor) -> None:
        self.is_in_grad = True

    def note_zero_grad(self, params: Sequence[Tensor]) -> None:
        self.is_in_grad = False
        if self._marks is not None:
            self._marks = _gradient_marks(params)


def _gradient_marks(params: Sequence[Tensor]) -> list[tuple[Tensor, int]]:
    """Each `.grad` and its count of changes in place. A backward pass changes one or the other."""
    grads = [param.grad for param in params if param.grad is not None]
    return [(grad, (local(grad) if is_sharded(grad) else grad)._version) for grad in grads]
