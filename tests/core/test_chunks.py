"""A large model's products are formed in chunks. Here a small one's are, and nothing may change."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import embedding

from regression_task import (
    BOUNDS,
    Run,
    assert_same_weights,
    batches,
    every_mode,
    flat,
    loss_of,
    network,
    reference_run,
)
from torch_cgm import CGM, Box, CGMAdam, Constrained, Simplex
from torch_cgm import _vectors as vectors
from torch_cgm._qp import jacobian
from torch_cgm._torch import graph

OPTIMIZERS = {
    "CGM": partial(CGM, lr=0.02, momentum=0.5),
    "CGMAdam": partial(CGMAdam, lr=0.02),
    "extragradient": partial(CGMAdam, lr=0.02, method="extragradient"),
    "read metric": lambda params: Constrained(torch.optim.RMSprop(params, 0.01)),
    "measured metric": lambda params: Constrained(torch.optim.Adadelta(params)),
}
ROWS = {
    "exact": {},
    "smoothed": {"smoothing": 0.5},
    "stored": {"refresh": 2},
    "free": {"jacobian": "free"},
}
every_optimizer = pytest.mark.parametrize("kind", OPTIMIZERS)


@pytest.fixture
def as_if_large(monkeypatch):
    def switch():
        for name, size in ("_CPU_CHUNK", 14), ("_DEVICE_CHUNK", 14), ("_LANE", 3):
            monkeypatch.setattr(jacobian, name, size)
        monkeypatch.setattr(vectors, "_SMALL_WIDTH", 0)
        monkeypatch.setattr(graph, "_WIDEST_BATCHED", 0)

    return switch


@pytest.fixture
def assert_unchanged(as_if_large):
    def check(train):
        whole = train()
        as_if_large()
        assert_same_weights(train(), whole, 1e-8)

    return check


@every_mode
def test_the_papers_step_is_still_the_closed_form(mode, as_if_large):
    as_if_large()
    ours = Run.exact(network(), mode).train(batches(6)).model
    assert_same_weights(ours, reference_run(network(), batches(6)))


@every_optimizer
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("mode", ["observe", "term"])
@pytest.mark.long
def test_each_route_and_metric(kind, rows, mode, assert_unchanged):
    def train():
        model = network()
        optimizer = OPTIMIZERS[kind](model.parameters())
        return Run(model, optimizer, mode, **BOUNDS, **ROWS[rows]).train(batches(12)).model

    assert_unchanged(train)


@every_optimizer
@pytest.mark.parametrize("with_sets", [False, True])
@pytest.mark.long
def test_rows_on_some_parameters_and_far_from_their_bounds(kind, with_sets, assert_unchanged):
    def train():
        model = network()
        optimizer = OPTIMIZERS[kind](model.parameters())
        optimizer.add_constraint(lambda: model[0].weight.norm(), lower=4.0)
        optimizer.add_constraint(lambda: model[0].bias.sum() + model[2].bias.sum(), upper=-2.0)
        if with_sets:
            optimizer.add_constraint(Box(model[0].weight, -1.5, 1.5))
            optimizer.add_constraint(Simplex(model[2].weight, dim=1))
        return Run(model, optimizer, "term", **BOUNDS).train(batches(8)).model

    assert_unchanged(train)


@pytest.mark.parametrize("kind", ["CGMAdam", "read metric"])
def test_terms_of_uneven_steps_on_channels_last_weights(kind, assert_unchanged):
    def train():
        torch.manual_seed(0)
        layers = nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 4, 1), nn.Conv2d(4, 3, 2), nn.Flatten()
        model = nn.Sequential(*layers).double().to(memory_format=torch.channels_last)
        optimizer = OPTIMIZERS[kind](model.parameters())
        handle = optimizer.add_constraint(**BOUNDS, smoothing=0.8)
        for step in range(10):
            optimizer.zero_grad()
            for inputs, targets in batches(1 + step % 3, start=step):
                outputs = model(inputs)
                (loss_of(outputs, targets) + handle.term(outputs.mean(0))).backward()
            optimizer.step()
        return model

    assert_unchanged(train)


@pytest.mark.parametrize("free", [False, True])
def test_rows_that_sit_steps_out(assert_unchanged, free):
    def train():
        run, passes = Run.adam(network(), "term", smoothing=0.5, free=free), []
        for each in batches(80):
            passes.append(run.train([each]).optimizer.metrics()["backward_passes"])
        assert passes.count(0) > 8
        return run.model

    assert_unchanged(train)


def test_sparse_and_unused_parameters(assert_unchanged):
    def train():
        torch.manual_seed(0)
        model = nn.ParameterList(torch.randn(size).double() for size in [(9, 4), (4,), (5,)])
        table, scale, shift = model
        optimizer = CGM(model.parameters(), lr=0.1)
        handle = optimizer.add_constraint(equals=0.5)
        for step in range(6):
            optimizer.zero_grad()
            found = embedding(torch.tensor([step, 8]), table, sparse=True) @ scale
            handle.observe(found.sum() + (shift.sum() if step % 2 == 0 else 0))
            (scale.square().sum() + shift.square().sum()).backward()
            optimizer.step()
        return model

    assert_unchanged(train)


def test_a_backward_pass_inside_a_rows_gets_true_gradients(assert_unchanged):
    """Implicit layers call autograd from a hook."""

    def train():
        model = network()
        weight, optimizer = model[0].weight, CGM(model.parameters(), lr=0.1)
        handle = optimizer.add_constraint(equals=0.5)
        for inputs, targets in batches(4):
            optimizer.zero_grad()
            outputs, side = model(inputs), weight.square().sum()
            slope = partial(torch.autograd.grad, side, weight, retain_graph=True)
            outputs.register_hook(lambda grad, slope=slope: grad * (1 + slope()[0].norm()))
            handle.observe(outputs.mean())
            loss_of(outputs, targets).backward()
            optimizer.step()
        assert not torch.equal(flat(model), flat(network()))
        return model

    assert_unchanged(train)
