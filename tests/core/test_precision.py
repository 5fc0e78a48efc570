"""Half-precision parameters, autocast and GradScaler."""

import copy
import inspect

import pytest
import torch
from torch import nn

from regression_task import (
    TARGETS,
    Run,
    assert_same_weights,
    batches,
    both_modes,
    flat,
    loss_of,
    network,
    paper_optimizer,
    reference_run,
)
from support import device_type
from torch_cgm import Box, CGMAdam, CGMError, NonFiniteError

halves = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=["bf16", "fp16"])
SINGLE = torch.float32


@halves
@both_modes
def test_half_parameters_take_the_exact_step_to_rounding(dtype, mode):
    model = network(dtype)
    twin = reference_run(copy.deepcopy(model).double(), batches(3))
    Run.exact(model, mode).train(batches(3, dtype))
    assert_same_weights(model, twin, torch.finfo(dtype).eps)
    assert {param.dtype for param in model.parameters()} == {dtype}


@halves
@both_modes
def test_adam_meets_its_bounds_with_half_parameters(dtype, mode):
    run = Run.adam(network(dtype), mode, smoothing=0.5, average="uniform")
    run.optimizer.add_constraint(Box(run.model[2].weight, -0.5, 0.5))
    run.train(batches(1, dtype) * 60)
    assert run.measure()[:2].tolist() == pytest.approx([0.4, -0.6], abs=0.03)
    assert run.model[2].weight.abs().max() <= 0.5
    states = run.optimizer.state.values()
    assert {v.dtype for s in states for v in s.values() if torch.is_tensor(v)} == {SINGLE}


class Mixed(nn.Module):
    def __init__(self, first, second):
        super().__init__()
        self.layers = network(torch.bfloat16)
        self.layers[0].to(first), self.layers[2].to(second)

    def forward(self, inputs):
        for layer in self.layers:
            inputs = layer(inputs.to(getattr(layer, "weight", inputs).dtype))
        return inputs.double()


@both_modes
@pytest.mark.parametrize(
    "dtypes",
    [(torch.bfloat16, SINGLE), (SINGLE, torch.float64), (torch.float64, torch.float16)],
    ids=str,
)
def test_mixed_dtypes(dtypes, mode):
    model, twin = Mixed(*dtypes), Mixed(torch.float64, torch.float64)
    Run.exact(model, mode).train(batches(3))
    rounding = max(torch.finfo(dtype).eps for dtype in dtypes)
    assert_same_weights(model, reference_run(twin, batches(3)), rounding)
    run = Run.adam(model, mode, method="optimistic").train(batches(1) * 60)
    assert run.handle.violation.max() < 0.03
    assert tuple(layer.weight.dtype for layer in model.layers[::2]) == dtypes


@halves
@both_modes
@pytest.mark.parametrize("method", ["gradient", "extragradient"])
def test_a_whole_run_inside_one_autocast_region(dtype, mode, method):
    """Autocast caches its casts of the weights, and they go stale with each move."""
    run, twin = (Run.exact(network(SINGLE), mode, method=method) for _ in range(2))
    with torch.autocast(device_type(), dtype):
        run.train(batches(5, SINGLE))
    with torch.autocast(device_type(), dtype, cache_enabled=False):
        twin.train(batches(5, SINGLE))
    assert_same_weights(run.model, twin.model, 0)
    exact = Run.exact(network(), mode, method=method).train(batches(5))
    assert_same_weights(run.model, exact.model, torch.finfo(dtype).eps)


@both_modes
@pytest.mark.parametrize("size", [1e-8, 1.0, 1e3])
def test_float16_gradients_neither_underflow_nor_overflow(mode, size):
    model = network(SINGLE)
    optimizer = paper_optimizer(model.parameters())

    def means():
        with torch.autocast(device_type(), torch.float16):
            outputs = model(inputs)
        return size * (outputs.float().mean(0)[:2] - torch.tensor(TARGETS))

    handle = optimizer.add_constraint(means if mode == "closure" else None, equals=0.0)
    for inputs, targets in batches(2, SINGLE):
        optimizer.zero_grad()
        if mode == "observe":
            handle.observe(means())
        loss_of(model(inputs), targets).backward()
        optimizer.step()
    assert_same_weights(model, reference_run(network(), batches(2)), 5e-3)


def train_scaled(run, data, scaler=None, clip=None):
    scaler = scaler or torch.amp.GradScaler(device_type(), init_scale=256.0)
    for pair in data:
        run.optimizer.zero_grad()
        with torch.autocast(device_type(), torch.float16):
            loss = run.loss(*pair)
        scaler.scale(loss).backward()
        if clip:
            scaler.unscale_(run.optimizer)
            nn.utils.clip_grad_norm_(run.model.parameters(), clip)
        scaler.step(run.optimizer)
        scaler.update()
    return scaler


@both_modes
@pytest.mark.parametrize("clip", [None, 0.1])
def test_a_scaler_leaves_the_step_as_it_is(mode, clip):
    run = Run.exact(network(SINGLE), mode)
    train_scaled(run, batches(3, SINGLE), clip=clip)
    assert_same_weights(run.model, reference_run(network(), batches(3), clip=clip), 1e-3)


@both_modes
def test_free_rows_under_a_scaler_in_float16(mode):
    run = Run.adam(network(SINGLE), mode, free=True)
    train_scaled(run, [overflowing("values"), *batches(1, SINGLE) * 60])
    assert run.handle.value[:2].tolist() == pytest.approx([0.4, -0.6], abs=0.01)


@halves
def test_free_rows_on_half_parameters(dtype):
    run = Run.adam(network(dtype), "observe", free=True).train(batches(1, dtype) * 60)
    assert run.measure()[:2].tolist() == pytest.approx([0.4, -0.6], abs=0.03)


def overflowing(where):
    inputs, targets = batches(1, SINGLE, start=9)[0]
    return (inputs, targets * 1e9) if where == "loss" else (inputs * torch.inf, targets)


@both_modes
@pytest.mark.parametrize("where", ["loss", "values"])
@pytest.mark.parametrize("position", [0, 2])
def test_a_skipped_step_leaves_no_trace(mode, where, position):
    run, twin = (Run.adam(network(SINGLE), mode, smoothing=0.9) for _ in range(2))
    data = batches(4, SINGLE)
    with_overflows = [*data[:position], overflowing(where), overflowing(where), *data[position:]]
    assert train_scaled(run, with_overflows).get_scale() == 64
    train_scaled(twin, data)
    assert_same_weights(run.model, twin.model, 1e-4)
    assert run.optimizer.metrics() == pytest.approx(twin.optimizer.metrics(), abs=1e-3)


def test_a_skipped_observation_is_dropped_though_none_follows():
    run, twin = (Run.adam(network(SINGLE), "observe") for _ in range(2))
    train_scaled(run, [*batches(2, SINGLE), overflowing("values")])
    train_scaled(twin, batches(2, SINGLE))
    for one in (run, twin):
        one.mode = "unmeasured"
        train_scaled(one, batches(1, SINGLE))
    assert_same_weights(run.model, twin.model, 0)


def test_a_nan_that_the_scaler_does_not_see_still_raises():
    run = Run.exact(network(SINGLE), "observe")
    scaler, (pair,) = torch.amp.GradScaler(device_type()), batches(1, SINGLE)
    loss = run.loss(*pair)
    run.handle.observe(run.model(pair[0]).mean(0)[:2] * torch.nan)
    scaler.scale(loss).backward()
    with pytest.raises(NonFiniteError):
        scaler.step(run.optimizer)


def test_inspecting_the_optimizer_is_not_taken_for_a_skipped_step():
    run = Run.exact(network(), "observe")
    inputs, targets = batches(1)[0]
    for part in zip(inputs.chunk(2), targets.chunk(2)):
        (run.loss(*part) / 2).backward()
        inspect.getmembers(run.optimizer)
    run.optimizer.step(lambda: None)
    assert_same_weights(run.model, reference_run(network(), batches(1)))


def test_a_scaled_run_resumes_bit_for_bit():
    unbroken, resumed = (Run.adam(network(SINGLE), "observe", smoothing=0.9) for _ in range(2))
    scaler = train_scaled(unbroken, batches(3, SINGLE))
    resumed.model.load_state_dict(unbroken.model.state_dict())
    resumed.optimizer.load_state_dict(unbroken.optimizer.state_dict())
    for run in (unbroken, resumed):
        train_scaled(run, batches(3, SINGLE), copy.deepcopy(scaler))
    assert torch.equal(flat(resumed.model), flat(unbroken.model))


def test_a_closure_under_a_scaler_is_refused():
    weight, scaler = nn.Parameter(torch.ones(2)), torch.amp.GradScaler(device_type())
    optimizer = CGMAdam([weight])
    scaler.scale(weight.sum()).backward()
    with pytest.raises(CGMError, match="no closure"):
        scaler.step(optimizer, lambda: scaler.scale(weight.sum()).backward())
    assert weight.tolist() == [1, 1]


def test_extragradient_under_a_scaler_is_refused():
    run = Run.adam(network(SINGLE), "observe", method="extragradient")
    with pytest.raises(CGMError, match='method="optimistic"'):
        train_scaled(run, batches(1, SINGLE))
