"""All that the package knows of FSDP2's internals.

FSDP computes with gathered copies of the parameters, and a backward pass reduces the copies'
gradients into the shards' `.grad`. It has no public way to ask for a gradient on the side.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from .._errors import ConstraintError
from .private import overridden, relying, required


class Unit(NamedTuple):
    """Parameters that FSDP gathers and reduces together."""

    state: Any
    group: Any

    def holds(self, ids: Container[int]) -> bool:
        return any(id(param.sharded_param) in ids for param in self.group.fsdp_params)

    def gathered(self) -> list[Any]:
        """Its parameters that have been gathered at least once."""
        return [param for param in self.group.fsdp_params if hasattr(param, "_unsharded_param")]


@relying("FSDP2")
def units() -> list[Unit]:
    """Those of every model in the process, in the order they were made."""
    module = sys.modules.get("torch.distributed._composable_state")
    found = required(module, "_module_state_mapping", "FSDP2").values() if module else ()
    # Older torch holds the states themselves.
    states = dict.fromkeys(each() if isinstance(each, weakref.ref) else each for each in found)
    return [Unit(state, group) for state in states for group in _groups(state) if group]


def _groups(state: Any) -> list[Any]:
    if hasattr(state, "_fsdp_param_groups"):
        return state._fsdp_param_groups
    is_fsdp = type(state).__name__ == "FSDPState"
    return [required(state, "_fsdp_param_group", "FSDP2")] if is_fsdp else []


def is_flat_parameter(leaf: Tensor) -> bool:
    """Of FSDP1."""
    return getattr(leaf, "_is_flat_param", False)


def refuse_if_flattened(param: Tensor) -> None:
    """FSDP1 leaves each rank a flat piece of it, under `use_orig_params` too."""
    if is_flat_parameter(param) or getattr(param, "_fsdp_flattened", False):
        raise ConstraintError(
            "The model is wrapped in FullyShardedDataParallel, which is not supported. Shard it "
            "with fully_shard (FSDP2)."
        )


@relying("FSDP2")
def shards_of_copies() -> dict[int, Tensor]:
    """The sharded parameter behind each gathered copy, by the copy's id."""
    return {id(p._unsharded_param): p.sharded_param for unit in units() for p in unit.gathered()}


@relying("FSDP2")
def drop_copies(ids: Container[int]) -> None:
    """Call this when the parameters with these ids change.

    A copy outlives a forward pass that no backward pass follows, and FSDP would use it again.
    """
    for unit in units():
        if unit.group.is_unsharded and unit.holds(ids):
            unit.group.reshard()


@contextmanager
def no_copies_left(ids: Container[int] | None) -> Iterator[None]:
    """On leaving, drop the copies of these parameters, and any others that the block gathered."""
    with relying("FSDP2"):
        idle = [u for u in units() if not u.group.is_unsharded or u.holds(ids)] if ids else []
    try:
        yield
    finally:
        for unit in idle:
            if unit.group.is_unsharded:
                unit.group.reshard()


@relying("FSDP2")
def backward_aside(
    output: Tensor, cotangent: Tensor, leaves: list[Tensor], shards: list[Tensor]
) -> list[Tensor | None]:
    """The gradients of `shards`, averaged over ranks. `leaves` stand for them in the graph.

    Gradients that the loss has accumulated, reduced or not, stay as they were.
    """
    ids = {id(shard) for shard in shards}
    involved = [unit for unit in units() if unit.holds(ids)]
    with ExitStack() as stack:
        for shard in shards:
            stack.enter_context(overridden(shard, grad=None))
        for unit in involved:
            _set_aside(unit, stack)
        for unit in units():
            # Whatever was gathered may be in use by a forward pass or by the loss's graph.
            keep = unit.group.is_unsharded
            stack.enter_context(overridden(unit.group, reshard_after_backward=not keep))
        output.backward(cotangent, retain_graph=True, inputs=leaves)
        for unit in involved:
            # A copy that was used outside its module's forward pass sets off no reduction.
            if any(param._unsharded_param.grad is not None for param in unit.gathered()):
                unit.state._root_post_backward_final_callback()
        return [shard.grad for shard in shards]


def _set_aside(unit: Unit, stack: ExitStack) -> None:
    stack.enter_context(overridden(unit.state._state_ctx, is_last_backward=True))
    plain_mean = {
        "reduce_grads": True,
        "all_reduce_grads": True,
        "gradient_divide_factor": None,
        "_partial_reduce_output": None,
    }
    stack.enter_context(overridden(unit.group, **plain_mean))
    for param in unit.gathered():
        stack.enter_context(overridden(param, unsharded_accumulated_grad=None))
        stack.enter_context(overridden(param._unsharded_param, grad=None))
        stack.enter_context(overridden(param.sharded_param, grad=None))
