"""The scalar that `Constraint.term` returns, and the account of the force that it carried."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, every, joined, moved, namespace, nonzero, place_of, some
from .._errors import ConstraintError
from .._parameters import working_dtype
from .._torch.devices import fetch
from .._torch.graph import silence_masked_rows
from .._torch.ranks import Ranks
from .samples import Sample

# Terms that carry up to so many times the held force differ only by their batches' weights.
_UNEVEN = 4.0


class Term(NamedTuple):
    """One call of `term`, on this rank."""

    weight: Array
    """Each row's weight in this sample."""
    force: Array
    """The multipliers whose force its gradient is."""
    factors: list[Tensor]
    """For each backward pass through it, the factor on it in the loss: 1/n under accumulation."""

    def erase(self) -> None:
        """Note that `.grad` has been emptied of what it has carried so far."""
        self.factors[:] = [torch.zeros_like(factor) for factor in self.factors]


class _Carrier(torch.autograd.Function):
    """Zero, with the gradient Σ cotangent·∇rows."""

    @staticmethod
    def forward(context: Any, rows: Tensor, cotangent: Tensor, factors: list[Tensor]) -> Tensor:
        context.cotangent, context.factors, context.dtype = cotangent, factors, rows.dtype
        return cotangent.new_zeros(())

    @staticmethod
    def backward(context: Any, factor: Tensor) -> tuple[Tensor, None, None]:
        context.factors.append(factor.detach())
        return (factor * context.cotangent).to(context.dtype), None, None


def plain_zero(like: object) -> Tensor:
    return torch.zeros((), device=like.device if isinstance(like, Tensor) else None)


def new_term(
    sample: Sample, held: Array, usual: Array, sign: float, ranks: Ranks
) -> tuple[Tensor, Term]:
    """A step's terms add up to Jᵀ·held if their weights, times their factors, add up to `usual`.

    `sign` is −1 where the optimizer maximises, and 0 where the term must carry nothing.
    """
    xp, output = namespace(held), sample.output
    weight = sample.weight * sample.share
    divisor = usual if every(usual) else xp.where(usual != 0, usual, nonzero(sample.weight))
    term = Term(weight, abs(sign) * held * (weight / divisor), [])
    cotangent = moved(sign * term.force, (output.device, working_dtype(output.dtype)))
    # An idle row costs no backward pass, and cannot spoil the loss's. DDP needs the same graph
    # at every step, though.
    is_idle = not sign or (isinstance(held, np.ndarray) and not some(term.force))
    if (is_idle and not ranks.several) or not output.requires_grad:
        output = torch.zeros_like(cotangent, requires_grad=True)
    elif sample.has_undefined_rows:
        silence_masked_rows(output)
    return _Carrier.apply(output, cotangent, term.factors), term


def tally(
    name: str, terms: Sequence[Term], held: Array, ranks: Ranks, loss_scale: float, is_sampled: bool
) -> tuple[Array, Array]:
    """The rows' total weight in the step's terms, and the multipliers whose force is in `.grad`."""
    xp, place, sums = namespace(held), place_of(held), []
    factors = iter(fetch(*[factor for term in terms for factor in term.factors]))
    for term in terms:
        factor = sum([next(factors).item() for _ in term.factors]) / loss_scale
        sums.append([factor * _padded(moved(each, place), held) for each in term[:2]])
    weight, carried = (sum(others, first) for first, *others in zip(*sums))
    # A term with no backward pass beside one with is from a batch that the loop has dropped.
    is_lost = not any(term.factors for term in terms)
    if ranks.size > 1:
        own = xp.stack([weight, carried, 0 * held + is_lost])
        weight, carried, lost = ranks.total(own) / ranks.size
        is_lost = is_lost or some(lost)
    if is_lost:
        raise ConstraintError(
            f"A term of constraint {name!r} was never back-propagated. Add it to the loss before "
            "backward(), as in loss = loss + limit.term(values), or call observe() in its place."
        )
    if every(is_whole := abs(carried - held) <= 1e-6 * abs(held)):
        return weight, held
    # A sampled batch's uneven share is noise like any other. Made up, it would escape clipping.
    is_near = (carried * held > 0) & (abs(carried) < _UNEVEN * abs(held))
    is_noise = is_sampled and every(is_whole | is_near)
    return weight, held if is_noise else xp.where(is_whole, held, carried)


def _padded(array: Array, like: Array) -> Array:
    """Rows by index join as the step's samples come in."""
    return array if len(array) == len(like) else joined(array, 0 * like[len(array) :])
