"""Ready-made rates of a classifier, for `term`, `observe` or a closure to take alone.

    parity = optimizer.add_constraint(lower=-0.05, upper=0.05)
    loss = loss + parity.term(rates.selection(logits, groups=members, gap=True))

Each is the true rate of the decisions `logits > 0`, and a smooth step lends it a gradient.
`groups`, a boolean matrix of examples by groups, gives a row for each group, and an empty group is
masked. `gap=True` takes everyone's rate off.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softsign

from ._errors import ArgumentError, ArgumentTypeError
from ._parameters import working_dtype
from ._rows.samples import Measurement

__all__ = ["Rate", "error", "false_positive", "mean", "precision", "recall", "selection"]


@dataclass(frozen=True)
class Rate(Measurement):
    """A batch's rate. It keeps its examples' outcomes, so that a report can count them."""

    outcomes: Tensor
    counted: Tensor
    """Which examples the rate is over."""
    groups: Tensor
    is_gap: bool
    is_binary: bool


def selection(logits: Tensor, *, groups: Tensor | None = None, gap: bool = False) -> Rate:
    """The share of examples that are accepted. Its gap is demographic parity."""
    decisions, scores = _decided(logits)
    return _rate(decisions, scores, None, groups, gap)


def recall(
    logits: Tensor, labels: Tensor, *, groups: Tensor | None = None, gap: bool = False
) -> Rate:
    """The share of positives that are accepted. Its gap is equal opportunity."""
    decisions, scores = _decided(logits)
    return _rate(decisions, scores, _positives(labels, scores), groups, gap)


def false_positive(
    logits: Tensor, labels: Tensor, *, groups: Tensor | None = None, gap: bool = False
) -> Rate:
    """The share of negatives that are accepted. With `recall`, its gap is equalised odds."""
    decisions, scores = _decided(logits)
    return _rate(decisions, scores, 1 - _positives(labels, scores), groups, gap)


def precision(
    logits: Tensor, labels: Tensor, *, groups: Tensor | None = None, gap: bool = False
) -> Rate:
    """The share of accepted examples that are positive."""
    decisions, scores = _decided(logits)
    hits = _positives(labels, scores)
    return _rate(hits + 0 * decisions, hits, decisions.nan_to_num(1.0), groups, gap, scores)


def error(
    logits: Tensor, labels: Tensor, *, groups: Tensor | None = None, gap: bool = False
) -> Rate:
    """The share of wrong decisions. With a logit for each class, `labels` are class numbers."""
    if isinstance(logits, Tensor) and logits.dim() == 2 and logits.shape[1] > 1:
        logits = logits.to(working_dtype(logits.dtype))
        labels = _per_example("labels", labels, logits[:, 0])
        if ((labels < 0) | (labels >= logits.shape[1]) | (labels != labels.long())).any():
            raise ArgumentError(f"labels must be class numbers from 0 to {logits.shape[1] - 1}.")
        right = logits.softmax(1).gather(1, labels.long()[:, None])[:, 0]
        return _rate(
            (logits.argmax(1) != labels) + 0 * right.detach(), 1 - right, None, groups, gap
        )
    decisions, scores = _decided(logits)
    positives = _positives(labels, scores)
    wrong = (positives + (1 - 2 * positives) * each for each in (decisions, scores))
    return _rate(next(wrong), next(wrong), None, groups, gap)


def mean(values: Tensor, *, groups: Tensor | None = None, gap: bool = False) -> Rate:
    """The mean of one value for each example, such as its loss. Truth values count as events."""
    flat = _per_example("values", values)
    flat = flat.to(working_dtype(flat.dtype))
    return _rate(flat.detach(), flat, None, groups, gap, is_binary=values.dtype == torch.bool)


def _rate(
    outcomes: Tensor,
    smooth: Tensor,
    counted: Tensor | None,
    groups: Tensor | None,
    gap: bool,
    smoothly_counted: Tensor | None = None,
    is_binary: bool = True,
) -> Rate:
    if gap and groups is None:
        raise ArgumentError("gap=True compares groups with everyone, so it needs groups=.")
    members = _members(groups, outcomes)
    counted = torch.ones_like(outcomes) if counted is None else counted

    def ratio(numbers: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        # Sums and not matrix products, which autocast would round.
        count, weighted = (members * weights[:, None]).sum(0), numbers * weights
        own, total = (members * weighted[:, None]).sum(0) / (count + (count == 0)), weights.sum()
        return own - weighted.sum() / (total + (total == 0)) if gap else own, count

    value, count = ratio(outcomes, counted)
    surrogate, _ = ratio(smooth, counted if smoothly_counted is None else smoothly_counted)
    shape = () if groups is None else groups.shape[1:]
    value, surrogate = value.masked_fill(count == 0, torch.nan).view(shape), surrogate.view(shape)
    return Rate(value, surrogate, count.view(shape), outcomes, counted > 0, members, gap, is_binary)


def _decided(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The decisions and a smooth step. A NaN stays one in both, so that it is not missed."""
    flat = _per_example("logits", logits)
    finite = flat.to(working_dtype(flat.dtype)).clamp(-1e30, 1e30)  # softsign(inf) is NaN.
    # A rate moves with the examples at the threshold. A sigmoid is too wide: its mean can stand
    # still while a small group's recall swings. A steeper one would soon have no gradient.
    scores = 0.5 + 0.5 * softsign(finite)
    return (flat > 0) + 0 * scores.detach(), scores


def _positives(labels: Tensor, like: Tensor) -> Tensor:
    labels = _per_example("labels", labels, like)
    if labels.dtype != torch.bool and ((labels != 0) & (labels != 1)).any():
        raise ArgumentError("labels must be 0 or 1. For one class of many, pass labels == k.")
    return labels.to(like.dtype)


def _per_example(what: str, given: Tensor, like: Tensor | None = None) -> Tensor:
    if not isinstance(given, Tensor):
        raise ArgumentTypeError(f"{what} must be a tensor, not a {type(given).__name__}.")
    if given.shape[1:] not in ((), (1,)) or not given.dim():
        raise ArgumentError(
            f"{what} must have one number for each example, not the shape {tuple(given.shape)}. "
            "For two logits an example, pass logits[:, 1] - logits[:, 0]."
        )
    if like is not None and len(given) != len(like):
        raise ArgumentError(f"There are {len(like)} examples, but {len(given)} {what}.")
    return given.reshape(-1).to(given.device if like is None else like.device)


def _members(groups: Tensor | None, like: Tensor) -> Tensor:
    if groups is None:
        return like.new_ones(len(like), 1, dtype=torch.bool)
    if not isinstance(groups, Tensor):
        raise ArgumentTypeError(f"groups must be a tensor, not a {type(groups).__name__}.")
    is_matrix = groups.dim() == 2 or (groups.dim() == 1 and groups.dtype == torch.bool)
    if not is_matrix or (groups.dtype != torch.bool and ((groups != 0) & (groups != 1)).any()):
        raise ArgumentError(
            "groups must be a boolean matrix of examples by groups. From group numbers, make one "
            "with torch.nn.functional.one_hot(numbers, number_of_groups)."
        )
    if len(groups) != len(like):
        raise ArgumentError(f"There are {len(like)} examples, but groups has {len(groups)} rows.")
    return (groups if groups.dim() == 2 else groups[:, None]).to(like.device, torch.bool)
