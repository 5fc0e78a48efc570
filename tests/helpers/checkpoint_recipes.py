"""Runs that exercise every saved field. They use public names only."""

from functools import partial

import torch

import torch_cgm
from regression_task import BOUNDS, Run, batches
from torch_cgm import CGM, Box, Simplex

SAVED_AFTER, FOLLOWED_FOR = 40, 10


def sgd(model, mode, smoothing=0.0, refresh=1, **options):
    optimizer = CGM(model.parameters(), lr=0.1, **options)
    return Run(model, optimizer, mode, smoothing=smoothing, refresh=refresh, **BOUNDS)


def with_sets(model, mode):
    run = Run.adam(model, mode, smoothing=0.9, average="linear")
    run.optimizer.add_constraint(Box(model[0].parameters(), -0.4, 0.4), name="box")
    run.optimizer.add_constraint(Simplex(model[2].weight, dim=1), name="simplex")
    return run


def with_confidence(model, mode):
    run = Run.adam(model, mode)
    total = partial(torch.sum, model[2].weight)
    run.optimizer.add_constraint(total, lower=0.5, smoothing=0.5, confidence=0.9, name="sum")
    return run


def with_helpers(model, mode):
    run = Run.adam(model, mode)
    balls = torch_cgm.ball(model[0].weight, 1.0), torch_cgm.ball(model[2].weight, 1.5)
    run.optimizer.add_constraint(torch_cgm.smooth_max(*balls, sharpness=5.0), name="balls")
    settings = torch_cgm.strongly_monotone_settings(mu=1.0)
    run.keepsakes = settings, settings.scheduler(torch.optim.SGD([torch.zeros(1)], lr=1.0))
    return run


class ByExample(Run):
    """Each batch's first outputs also stand for eight of forty examples."""

    def loss(self, inputs, targets):
        index = (1000 * inputs[:, 0]).long() % 40
        for name in ("dense examples", "free examples"):
            self.optimizer.constraints[name].observe(self.model(inputs)[:, 2], index=index)
        return super().loss(inputs, targets)


def by_example(model, mode):
    run = ByExample.adam(model, mode)
    for jacobian in ("dense", "free"):
        run.optimizer.add_constraint(
            upper=0.1, rows=40, jacobian=jacobian, name=f"{jacobian} examples"
        )
    return run


def wrapped(model, mode):
    optimizer = torch_cgm.Constrained(torch.optim.Adadelta(model.parameters()), average="uniform")
    optimizer.add_constraint(Box(model[0].weight, -0.4, 0.4), name="box")
    return Run(model, optimizer, mode, **BOUNDS)


def with_terms(model, mode):
    return Run.adam(model, "term" if mode == "observe" else mode, smoothing="auto")


RECIPES = {
    "sgd": sgd,
    "paper": partial(Run.exact, average="uniform"),
    "nesterov": partial(sgd, momentum=0.9, nesterov=True, weight_decay=0.01, smoothing=0.5),
    "adaptive": partial(sgd, adaptive=True),
    "adam": Run.adam,
    "smoothing": partial(Run.adam, smoothing=0.9, average="linear"),
    "refresh": partial(Run.adam, smoothing=0.9, refresh=3),
    "optimistic": partial(Run.adam, method="optimistic", smoothing=0.9),
    "extragradient": partial(Run.adam, method="extragradient", average="uniform"),
    "sets": with_sets,
    "helpers": with_helpers,
    "confidence": with_confidence,
    "free": partial(Run.adam, free=True),
    "free_smoothed": partial(Run.adam, free=True, smoothing=0.9, method="optimistic"),
    "indexed": by_example,
    "wrapped": wrapped,
    "term": with_terms,
}


def data_for(recipe, count, start=0):
    return batches(1) * count if recipe == "adaptive" else batches(count, start=start)
