"""Keeping the best weights that met the constraints."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import ArgumentTypeError, CGMError, CGMWarning, CheckpointError
from .._torch import fsdp
from .._torch.private import local
from .report import Report


class KeepBest:
    """Holds one copy of some modules' weights and buffers on the host.

    It is that of the lowest objective among met reports, or while there is none, that of the least
    violation. Choosing among many reports flatters the winner, so test it on data of its own.
    """

    def __init__(self, *modules: nn.Module) -> None:
        if not modules or not all(isinstance(module, nn.Module) for module in modules):
            raise ArgumentTypeError("KeepBest takes one or more torch.nn.Module.")
        self._modules = modules
        self._weights: dict[str, Tensor] | None = None
        self.met, self.violation, self.objective = False, math.inf, math.inf
        """Of the weights that it holds."""

    def update(self, report: Report, objective: float | Tensor) -> bool:
        """Keep the modules' current weights if they are the best so far, and say if they were."""
        objective = float(objective.detach() if isinstance(objective, Tensor) else objective)
        met, violation = report.met, report.violation
        rank = not met, 0.0 if met else violation, objective
        kept = not self.met, 0.0 if self.met else self.violation, self.objective
        if math.isnan(objective) or not (self._weights is None or rank < kept):
            return False
        weights = self._weights = self._weights or {}
        for name, tensor in self._tensors().items():
            weights[name] = tensor.to("cpu", copy=True)
        self.met, self.violation, self.objective = met, violation, objective
        return True

    def restore(self) -> bool:
        """Put the kept weights back. If they met the constraints it gives True, and else warns."""
        if self._weights is None:
            raise CGMError("KeepBest holds no weights. Call update() with a report first.")
        for name, tensor in self._matching(self._weights).items():
            tensor.copy_(self._weights[name])
        fsdp.drop_copies({id(param) for module in self._modules for param in module.parameters()})
        torch.clear_autocast_cache()
        if not self.met:
            kept = f"these are the weights of the least violation, {self.violation:.3g}"
            if not self.violation:
                kept = "these weights are only unclear: they read inside, but it takes more data"
            warnings.warn(f"No report met the constraints, so {kept}.", CGMWarning, stacklevel=2)
        return self.met

    def state_dict(self) -> dict[str, Any]:
        """Under FSDP2 it holds this rank's shards."""
        own = {"met": self.met, "violation": self.violation, "objective": self.objective}
        return own | {"weights": self._weights and dict(self._weights)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (weights := state_dict["weights"]) is not None:
            self._matching(weights)
            weights = {name: tensor.cpu() for name, tensor in weights.items()}
        vars(self).update({name: state_dict[name] for name in ("met", "violation", "objective")})
        self._weights = weights

    def _tensors(self) -> dict[str, Tensor]:
        """Tied weights count once."""
        found: dict[int, tuple[str, Tensor]] = {}
        for number, module in enumerate(self._modules):
            for name, tensor in module.state_dict(keep_vars=True).items():
                if isinstance(tensor, Tensor):
                    found.setdefault(id(tensor), (f"{number}.{name}", tensor))
        return {name: local(tensor.detach()) for name, tensor in found.values()}

    def _matching(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        tensors = self._tensors()
        ours, theirs = ({(n, t.shape) for n, t in each.items()} for each in (tensors, weights))
        if differing := sorted({name for name, _ in ours ^ theirs}):
            raise CheckpointError(f"The kept weights do not fit the modules, at {differing[0]!r}.")
        return tensors
