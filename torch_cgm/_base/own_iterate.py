"""Optimizers that keep a copy of the iterate, and would pull a corrected step back to it.

They are found by trial, on a twin with a few made-up weights: push the weights, and see whether the
push lasts.
"""

from __future__ import annotations

import inspect
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._parameters import Group, State
from .base import momentum_of

_STEPS, _PUSHED_AT = 16, 2
_LASTING = 0.9


class Habits(NamedTuple):
    copies: tuple[str, ...] = ()
    """The names of the tensors in its state that must move along with a correction."""
    is_schedule_free: bool = False
    fault: str | None = None
    """Why constraints may fail on it even so."""


class _Walk(NamedTuple):
    weights: Tensor
    state: State
    group: Group
    evaluated: Tensor
    """The weights after `eval()`."""


def habits_of(optimizer: Any, like: Tensor) -> Habits:
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")
        try:
            return _tried(optimizer, like)
        except Exception as error:  # Each library refuses in its own way.
            return Habits(
                fault=f"could not be tried on a twin ({error!r}). It may keep its own copy of the "
                "weights"
            )


def share_of_step(group: Group, last_weight_sum: float) -> float:
    """Schedule-free weights mix z with its average, so they make only this share of z's step."""
    newest = 1 - last_weight_sum / group["weight_sum"] if group["weight_sum"] else 0.0
    return 1 - momentum_of(group) * (1 - newest)


def _tried(optimizer: Any, like: Tensor) -> Habits:
    plain, shifted = _walk(optimizer, like, 0.0), _walk(optimizer, like, 1.0)

    def is_lasting(copies: tuple[str, ...]) -> bool:
        pushed = _walk(optimizer, like, 0.0, copies)
        # Weight decay shrinks a push, but no more than it does a shifted start.
        return _gap(pushed.weights, plain.weights) > _LASTING * _gap(shifted.weights, plain.weights)

    copies: tuple[str, ...] = ()
    if not is_lasting(copies):
        alike = (n for n, v in plain.state.items() if getattr(v, "shape", 0) == plain.weights.shape)
        copies = tuple(n for n in alike if 0.5 < _gap(shifted.state[n], plain.state[n]) < 1.1)
        if not is_lasting(copies):
            return Habits(fault="pulls the weights back to a copy of its own, undoing each step")
    if copies == ("z",) and "weight_sum" in plain.group:
        return Habits(copies, is_schedule_free=True)
    if not torch.equal(plain.evaluated, plain.weights):
        return Habits(copies, fault="swaps in other weights in eval(), which no step has seen")
    return Habits(copies)


def _gap(one: Tensor, other: Tensor) -> float:
    return (one - other).real.float().mean().item()


@torch.no_grad()
def _walk(optimizer: Any, like: Tensor, shift: float, push: tuple[str, ...] | None = None) -> _Walk:
    """If there is a `push`, the weights and the tensors that it names are moved by one midway."""
    torch.default_generator.manual_seed(0)
    start, *gradients = torch.randn(_STEPS + 1, *[4] * like.dim(), device="cpu").to(like)
    weights = torch.nn.Parameter(start + shift)
    twin = _twin(optimizer, weights)
    getattr(twin, "train", lambda: None)()
    for step, gradient in enumerate(gradients):
        if step == _PUSHED_AT and push is not None:
            for tensor in (weights, *(twin.state[weights][name] for name in push)):
                tensor.add_(1.0)
        weights.grad = gradient / 100
        twin.step()
    trained = weights.clone()
    getattr(twin, "eval", lambda: None)()
    return _Walk(trained, twin.state[weights], twin.param_groups[0], weights)


def _twin(optimizer: Any, weights: Tensor) -> Any:
    first, *others = inspect.signature(type(optimizer)).parameters
    known = vars(optimizer) | optimizer.defaults
    if known.get("lr") is not None:
        known["lr"] = float(known["lr"]) or 1e-3
    settings = {name: known[name] for name in others if name in known}
    inner = vars(optimizer).get(first)
    given = _twin(inner, weights) if isinstance(inner, torch.optim.Optimizer) else [weights]
    return type(optimizer)(given, **settings)
