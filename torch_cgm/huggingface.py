"""For Hugging Face's `Trainer`, and those of TRL."""

from __future__ import annotations

import math
from typing import Any

from transformers import Trainer, TrainerCallback

from ._errors import CGMError

__all__ = ["LogConstraints"]


class LogConstraints(TrainerCallback):
    """Logs the optimizer's `metrics()` whenever the trainer logs its loss.

    Add it as `trainer.add_callback(LogConstraints(trainer))`. It logs through the trainer, because
    a callback's additions to an entry come too late for TensorBoard and the like.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer

    def on_log(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if "loss" not in given["logs"]:
            return
        optimizer: Any = self._trainer.optimizer
        while not hasattr(optimizer, "add_constraint"):
            if (optimizer := getattr(optimizer, "optimizer", None)) is None:
                raise CGMError(
                    "LogConstraints needs a constrained optimizer. In create_optimizer, wrap the "
                    "trainer's own in Constrained."
                )
        # The trainer saves its logs as JSON, which has no infinity.
        self._trainer.log({k: v for k, v in optimizer.metrics().items() if math.isfinite(v)})
