"""Nothing grows with the number of steps, and no graph outlives its step."""

import gc
import sys
import weakref
from contextlib import nullcontext

import pytest
import torch

from regression_task import Run, batch, batches, both_modes, loss_of, network
from torch_cgm import CGM, CGMAdam, NonFiniteError


@pytest.fixture
def no_collector():
    """A graph held by a reference cycle would linger until the collector happens to run."""
    gc.disable()
    yield
    gc.enable()


class Tracked(torch.autograd.Function):
    """The identity, with an autograd node that can be counted while it lives."""

    alive = weakref.WeakSet()

    @staticmethod
    def forward(context, tensor):
        Tracked.alive.add(context)
        return tensor.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient


def tracked_network():
    model = network()
    model[0].register_forward_hook(lambda module, inputs, outputs: Tracked.apply(outputs))
    return model


@both_modes
@pytest.mark.parametrize(
    "options",
    [{}, {"smoothing": 0.9, "refresh": 2}, {"method": "extragradient", "average": "uniform"}],
    ids=["plain", "refresh", "extragradient"],
)
def test_no_graph_outlives_its_step(mode, options, no_collector):
    run = Run.adam(tracked_network(), mode, **options).train(batches(4))
    assert not Tracked.alive
    kept = run.measure()
    assert len(Tracked.alive) == 1
    del kept


@pytest.mark.parametrize("poison", [0.0, torch.nan])
def test_an_observation_keeps_no_graph_while_it_waits(poison, no_collector):
    run = Run.adam(tracked_network(), "observe")
    for inputs, _ in batches(3):
        run.handle.observe(run.model(inputs).mean(0) + poison)
        assert not Tracked.alive
    with pytest.raises(NonFiniteError) if poison else nullcontext():
        run.optimizer.step()


def test_adaptive_steps_keep_no_graph(no_collector):
    model = tracked_network()
    Run(model, CGM(model.parameters(), adaptive=True), "closure", equals=0.3).train([batch(0)] * 9)
    assert not Tracked.alive


def footprint():
    """Python's live allocations, and the bytes of all tensors."""
    gc.collect()
    tensors = [found for found in gc.get_objects() if type(found) is torch.Tensor]
    dense = (t for t in tensors if t.layout == torch.strided and torch._C._has_storage(t))
    return sys.getallocatedblocks(), sum(t.untyped_storage().nbytes() for t in dense)


@pytest.mark.long
def test_memory_is_flat_over_ten_thousand_steps():
    torch.manual_seed(0)
    model, data = torch.nn.Linear(4, 3, bias=False).double(), batches(50)
    optimizer = CGMAdam(model.parameters(), lr=0.01, average="uniform")
    observed = optimizer.add_constraint(equals=0.0, smoothing=0.9)

    def train(steps):
        for step in range(steps):
            inputs, targets = data[step % len(data)]
            optimizer.zero_grad()
            outputs = model(inputs)
            observed.observe(outputs.square().mean() - 0.1)
            loss_of(outputs, targets).backward()
            optimizer.step()
        return footprint()

    (blocks, size), (later_blocks, later_size) = train(500), train(9_500)
    assert later_size <= size
    # One object kept in every twentieth step would show.
    assert later_blocks - blocks < 475
    assert observed.multiplier != 0
