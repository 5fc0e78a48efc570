"""Evaluating the closure and the constraints at a trial point, and coming back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from .._base.base import Base
from .._constraints.differentiated import RowConstraint
from .._constraints.registry import Listener
from .._errors import NonFiniteError
from .._parameters import Field, Parameters
from .._rows.dense import DenseRows
from .._rows.differentiator import Context
from .._rows.gradients import Gradients, stacked
from .._rows.samples import Given, SampleMean, read_samples
from .._step.field import MeasuredField, read_field
from .._step.linearise import Linearisation, Point
from .._step.run import Run
from .._step.solve import destination
from .._torch.private import overridden

Closure = Callable[[], Any]


class Probe(NamedTuple):
    """At a trial point: F + (J_there − J_here)ᵀλ, and the constraints' values."""

    field: Field
    values: dict[RowConstraint, ndarray]


@contextmanager
def undone(base: Base, params: Parameters) -> Iterator[None]:
    """For a step that only looks ahead, where all parameters are in the workspace."""
    undo = base.snapshot(params)
    try:
        yield
    finally:
        undo()


@contextmanager
def at_destination(
    run: Run, point: Point, linear: Linearisation, listener: Listener
) -> Iterator[None]:
    """Visit x + Δ. What is measured there goes to the `listener`."""
    assert linear.position is not None
    try:
        linear.work.place(destination(point, linear))
        with overridden(run.registry, listener=listener):
            yield
    finally:
        linear.work.place(linear.position)


def evaluate(run: Run, point: Point, closure: Closure) -> MeasuredField:
    with torch.enable_grad():
        loss = closure()
    found = read_field(point.params, run.base, "the step", loss if point.options.adaptive else None)
    found.squares()
    return found


def by_constraint(
    point: Point, linear: Linearisation, own: ndarray
) -> dict[RowConstraint, ndarray]:
    """From a number for each row of the QP to one for each row of each dense constraint."""
    return {
        each: rows.spread(own[linear.blocks.get(each, slice(0))])
        for each, rows in point.drafts.items()
        if isinstance(rows, DenseRows)
    }


def probe(
    run: Run, point: Point, linear: Linearisation, closure: Closure, multipliers: ndarray
) -> Probe:
    """Evaluate everything at x + Δ. Raises `NonFiniteError` where any of it is undefined."""
    params, weights = point.params, by_constraint(point, linear, multipliers)
    samples: dict[RowConstraint, SampleMean] = {}
    there: dict[RowConstraint, Gradients] = {}

    def listen(constraint: RowConstraint, given: Given) -> None:
        if constraint not in weights or given.is_evaluation():
            return
        with params.ranks.together(f"observing constraint {constraint.name!r}"):
            observation = constraint.observation(given, params)
        with torch.no_grad():
            (sample,) = read_samples([(observation, None)], params.ranks)
            constraint.check(sample, against=point.drafts[constraint])
            samples[constraint] = SampleMean.of(sample, samples.get(constraint))
            if weights[constraint].any():
                earlier = there.get(constraint)
                tape = constraint.differentiator.trace(
                    sample, Context(params, point.options), [earlier]
                )
                there[constraint] = tape.product(weights[constraint] * (sample.weight > 0), earlier)

    with at_destination(run, point, linear, listen):
        field = evaluate(run, point, closure).field
        with torch.enable_grad():
            run.registry.measure_closures(params)
    force, here = linear.work.scratch, np.zeros(len(multipliers))
    for constraint, product in there.items():
        params.ranks.average_gradients_(product.matrix)
        if not params.ranks.norm(product.matrix).isfinite():
            raise NonFiniteError(f"Constraint {constraint.name!r} has no finite gradient.")
        here[linear.blocks[constraint]] = multipliers[linear.blocks[constraint]]
    linear.jacobian.add_to_(force.all.zero_(), -here)
    stacked([*there.values()], force.layout, params).add_to_(force.all, np.ones(len(there)))
    force.add_({index: part.to_dense() for index, part in field.items()})
    values = {constraint: pooled.mean for constraint, pooled in samples.items()}
    return Probe(force.layout.views(force.all.clone()), values)
