"""Autograd nodes that expect to run once, from the loss's backward pass, and the ways round."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.nn import Parameter

from .._errors import ConstraintError
from .private import overridden, relying, required


def walk(outputs: Iterable[Any]) -> list[Any]:
    """Every node behind the tensors among `outputs`."""
    found = [out.grad_fn for out in outputs if getattr(out, "grad_fn", None) is not None]
    seen = set(found)
    for node in found:
        for parent, _ in node.next_functions:
            if parent is not None and parent not in seen:
                seen.add(parent)
                found.append(parent)
    return found


def leaves_of(nodes: Iterable[Any]) -> list[Tensor]:
    return [node.variable for node in nodes if hasattr(node, "variable")]


def is_reentrant(node: Any) -> bool:
    return type(node).__name__ == "CheckpointFunctionBackward"


def is_torchs_own(node: Any) -> bool:
    return required(node, "_forward_cls", "Checkpointing").__module__ == "torch.utils.checkpoint"


def may_be_float16(node: Any) -> bool:
    if hasattr(node, "_input_metadata"):
        return any(meta.dtype == torch.float16 for meta in node._input_metadata)
    # Older torch shows no dtypes. Any cast may then be to float16, and scaling does no harm.
    return node.name().startswith(("ToCopy", "CopyBackwards", "Compiled"))


def is_compiled(node: Any) -> bool:
    return type(node).__name__ == "CompiledFunctionBackward"


@contextmanager
def repeatable(nodes: list[Any]) -> Iterator[None]:
    """Let a backward pass run through these nodes and leave them fit for another."""
    with ExitStack() as stack:
        with relying("A constraint through a compiled model"):
            for function in {node._forward_cls for node in nodes if is_compiled(node)}:
                # Before 2.6 no buffers are donated.
                if torch.__version__ >= "2.6":
                    run = _on_copies(function._backward_impl)
                    stack.enter_context(overridden(function, _backward_impl=run))
        with relying("A constraint through DDP"):
            for ddp in {n.ddp_weakref() for n in nodes if type(n).__name__ == "_DDPSinkBackward"}:
                # It would reduce `.grad` after this pass, the first, instead of after the loss's.
                if ddp is not None and ddp.static_graph:
                    delayed = overridden(ddp, _static_graph_delay_allreduce_enqueued=True)
                    stack.enter_context(delayed)
        # Kernels such as Liger's write their results over what they saved, unseen by autograd.
        for kind in {type(node) for node in nodes if not (is_compiled(node) or is_reentrant(node))}:
            stack.enter_context(overridden(kind, saved_tensors=property(_saved_copies)))
        yield


def _saved_copies(node: Any) -> tuple[Any, ...]:
    saved = BackwardCFunction.saved_tensors.__get__(node)  # type: ignore[attr-defined]
    return tuple(_copy(each) if _is_activation(each) else each for each in saved)


def is_recomputing() -> bool:
    """Whether a checkpoint is repeating a forward pass, whose first run has built the graph."""
    node = torch._C._current_autograd_node()
    return node is not None and not is_reentrant(node)


def saved_tensors_open_once() -> bool:
    """Whether the hooks in force give a saved tensor back only once, as TRL's offloading does."""
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    if not (hooks := top and top(False)) or getattr(hooks[1], "__module__", "").startswith(
        "torch."
    ):
        return False
    pack, unpack = hooks
    unpack(packed := pack(torch.zeros(1)))
    try:
        unpack(packed)
    except Exception:  # Each library refuses in its own way.
        return True
    return False


def _on_copies(backward: Callable[[Any, list[Any]], Any]) -> Callable[[Any, list[Any]], Any]:
    """A compiled backward pass may overwrite the activations it saved (its donated buffers).

    torch refuses to retain such a graph. Given copies it is harmless, so the check can be waived.
    All activations are copied, because the kernel cache can outdate torch's list of donated ones.
    """

    @relying("A constraint through a compiled model")
    def run(context: Any, arguments: list[Any]) -> Any:
        copies = [_copy(value) if _is_activation(value) else value for value in arguments]
        with torch._functorch.config.patch(donated_buffer=False):
            return backward(context, copies)

    return run


def _is_activation(value: Any) -> bool:
    if not isinstance(value, Tensor) or value.layout != torch.strided or not value.numel():
        return False
    return not isinstance(value if value._base is None else value._base, Parameter)


def _copy(tensor: Tensor) -> Tensor:
    """With the same strides, which compiled kernels rely on, even if padded or overlapping."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    return tensor.as_strided((span,), (1,)).clone().as_strided(tensor.shape, tensor.stride())


class BorrowedGrads(ExitStack):
    """Empties `.grad` of all that a backward pass will reach, and puts it back on leaving.

    Reentrant checkpointing only works through `.backward()`, and shows which tensors it reaches
    only when it recomputes.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name
        self._taken: set[int] = set()

    def take(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            if id(tensor) in self._taken:
                continue
            if required(tensor, "_post_accumulate_grad_hooks", "Reentrant checkpointing"):
                raise ConstraintError(
                    f"Constraint {self._name!r} passes through reentrant activation checkpointing, "
                    "so its gradient would set off the parameters' post-accumulate-grad hooks. Use "
                    "checkpoint(..., use_reentrant=False)."
                )
            self._taken.add(id(tensor))
            self.enter_context(overridden(tensor, grad=None))

    def cover(self, nodes: list[Any], skipped: Iterable[Any] = ()) -> None:
        ids = {id(value) for value in skipped}
        self.take(leaf for leaf in leaves_of(nodes) if id(leaf) not in ids)
        for node in filter(is_reentrant, nodes):
            self.enter_context(overridden(node, run_function=self._covering(node.run_function)))

    def _covering(self, recompute: Callable[..., Any]) -> Callable[..., Any]:
        def run(*inputs: Any) -> Any:
            outputs = recompute(*inputs)
            self.cover(walk([outputs] if isinstance(outputs, Tensor) else outputs), inputs)
            return outputs

        return run
