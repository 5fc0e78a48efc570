"""Hugging Face Accelerate, against the same steps taken by hand."""

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState

from regression_task import Run, assert_same_weights, batches, both_modes, network, reference_run
from torch_cgm import Box

SINGLE = torch.float32


@pytest.fixture(autouse=True)
def fresh_state():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def prepare(accelerator, run):
    run.model, run.optimizer = accelerator.prepare(run.model, run.optimizer)
    return run


def train(accelerator, run, data, clip=None):
    for pair in data:
        with accelerator.accumulate(run.model):
            accelerator.backward(run.loss(*pair))
            if clip:
                accelerator.clip_grad_norm_(run.model.parameters(), clip)
            run.optimizer.step()
            run.optimizer.zero_grad()
    return run


@both_modes
@pytest.mark.parametrize("clip", [None, 0.1])
def test_a_prepared_optimizer_keeps_its_constraints(mode, clip):
    accelerator = Accelerator(cpu=True)
    run = train(accelerator, prepare(accelerator, Run.exact(network(), mode)), batches(3), clip)
    assert_same_weights(run.model, reference_run(network(), batches(3), clip=clip))
    assert run.optimizer.optimizer.constraints["means"] is run.handle


def test_accumulation():
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    parts = [part for x, y in batches(3) for part in zip(x.chunk(2), y.chunk(2))]
    run = train(accelerator, prepare(accelerator, Run.exact(network(), "observe")), parts)
    assert_same_weights(run.model, reference_run(network(), batches(3)))


@both_modes
def test_bfloat16(mode):
    accelerator = Accelerator(cpu=True, mixed_precision="bf16")
    run = prepare(accelerator, Run.exact(network(SINGLE), mode))
    train(accelerator, run, batches(3, SINGLE))
    assert_same_weights(run.model, reference_run(network(), batches(3)), 5e-3)


@both_modes
@pytest.mark.parametrize("clip", [None, 0.1])
def test_float16_with_a_skipped_step(mode, clip):
    accelerator = Accelerator(cpu=True, mixed_precision="fp16")
    # Accelerate makes a scaler only on an accelerator.
    accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=256.0)
    accelerator.native_amp = True
    run, data = prepare(accelerator, Run.exact(network(SINGLE), mode)), batches(4, SINGLE)
    data[1][1].mul_(1e9)
    assert train(accelerator, run, data[:2], clip).optimizer.step_was_skipped
    assert not train(accelerator, run, data[2:], clip).optimizer.step_was_skipped
    taken = [pair for number, pair in enumerate(batches(4)) if number != 1]
    assert_same_weights(run.model, reference_run(network(), taken, clip=clip), 1e-3)


@both_modes
def test_save_state_and_load_state(mode, tmp_path):
    def start(seed):
        accelerator, run = Accelerator(cpu=True), Run.adam(network(seed=seed), mode, smoothing=0.9)
        run.optimizer.add_constraint(Box(run.model.parameters(), -0.4, 0.4))
        return accelerator, prepare(accelerator, run)

    (first, unbroken), (second, resumed) = start(0), start(1)
    train(first, unbroken, batches(3))
    first.save_state(tmp_path)
    second.load_state(tmp_path)
    train(first, unbroken, batches(3)), train(second, resumed, batches(3))
    assert_same_weights(resumed.model, unbroken.model, 0)
