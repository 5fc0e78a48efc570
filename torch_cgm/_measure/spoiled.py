"""An observation with a NaN. The next step raises it, unless the loop has dropped its batch."""

from __future__ import annotations

from torch import Tensor

from .._core.errors import NonFiniteError
from .._core.internals.tensors import gradient_marks
from .._core.parameters import Parameters


class Spoiled:
    """A batch is dropped if no backward pass of it is in `.grad`."""

    def __init__(self, error: NonFiniteError, params: Parameters, is_in_grad: bool) -> None:
        self.error, self.is_in_grad = error.with_traceback(None), is_in_grad
        self._marks: list[tuple[Tensor, int]] | None = gradient_marks(params.tensors)
        """None once its batch is over."""

    def end_batch(self, params: Parameters) -> None:
        if self._marks is not None:
            before = {(id(grad), version) for grad, version in self._marks}
            now = gradient_marks(params.tensors)
            self.is_in_grad |= any((id(grad), version) not in before for grad, version in now)
        self._marks = None

    def note_backward(self, _: Tensor) -> None:
        self.is_in_grad = True

    def note_zero_grad(self, params: Parameters) -> None:
        self.is_in_grad = False
        if self._marks is not None:
            self._marks = gradient_marks(params.tensors)
