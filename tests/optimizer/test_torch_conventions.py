"""What code written for torch.optim expects of an optimizer."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as schedules
from torch.optim.swa_utils import SWALR
from torch.utils.checkpoint import checkpoint

from regression_task import (
    BOUNDS,
    LR,
    TARGETS,
    Run,
    assert_same_weights,
    batch,
    batches,
    both_modes,
    flat,
    loss_of,
    network,
    paper_optimizer,
    reference_run,
    reference_step,
)
from torch_cgm import CGM, CGMAdam, ConstraintError

SCHEDULES = {
    "LambdaLR": lambda o: schedules.LambdaLR(o, lambda step: min(step / 3, 1)),
    "MultiplicativeLR": lambda o: schedules.MultiplicativeLR(o, lambda step: 0.9),
    "StepLR": lambda o: schedules.StepLR(o, 2, 0.5),
    "MultiStepLR": lambda o: schedules.MultiStepLR(o, [1, 4]),
    "ConstantLR": lambda o: schedules.ConstantLR(o, total_iters=3),
    "LinearLR": lambda o: schedules.LinearLR(o, 1.0, 0.0, 4),
    "ExponentialLR": lambda o: schedules.ExponentialLR(o, 0.8),
    "PolynomialLR": lambda o: schedules.PolynomialLR(o, 5, 2.0),
    "CosineAnnealingLR": lambda o: schedules.CosineAnnealingLR(o, 3),
    "CosineAnnealingWarmRestarts": lambda o: schedules.CosineAnnealingWarmRestarts(o, 2),
    "CyclicLR": lambda o: schedules.CyclicLR(o, 0.01, 0.1, 2),
    "OneCycleLR": lambda o: schedules.OneCycleLR(o, 0.1, total_steps=8),
    "ReduceLROnPlateau": lambda o: schedules.ReduceLROnPlateau(o, patience=1),
    "SequentialLR": lambda o: schedules.SequentialLR(
        o, [schedules.LinearLR(o), schedules.ExponentialLR(o, 0.8)], [3]
    ),
    "ChainedScheduler": lambda o: schedules.ChainedScheduler(
        [schedules.LinearLR(o), schedules.ExponentialLR(o, 0.8)]
    ),
    "SWALR": lambda o: SWALR(o, 0.01, anneal_epochs=3),
}


def scheduled(name, optimizer, step):
    """Call `step` on six batches under a schedule, and give the rates that it used."""
    schedule, lrs = SCHEDULES[name](optimizer), []
    for pair in batches(6):
        lrs.append(float(optimizer.param_groups[0]["lr"]))
        step(pair)
        schedule.step(*([1.0] if name == "ReduceLROnPlateau" else []))
    assert len(set(lrs)) > 1
    return lrs


def test_every_stock_scheduler_is_listed():
    assert set(schedules.__all__) - set(SCHEDULES) == {"LRScheduler"}


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize(("ours", "theirs"), [(CGM, torch.optim.SGD), (CGMAdam, torch.optim.Adam)])
def test_a_schedule_acts_as_on_torchs_optimizer(name, ours, theirs):
    model, twin = network(), network()
    run = Run(model, ours(model.parameters(), lr=LR, active_set="all"), "observe", upper=100.0)
    plain = theirs(twin.parameters(), lr=LR)

    def plain_step(pair):
        plain.zero_grad()
        loss_of(twin(pair[0]), pair[1]).backward()
        plain.step()

    scheduled(name, plain, plain_step)
    scheduled(name, run.optimizer, lambda pair: run.train([pair]))
    assert_same_weights(model, twin)


@pytest.mark.parametrize("name", sorted(SCHEDULES.keys() - {"CyclicLR", "OneCycleLR"}))
def test_a_schedule_scales_the_constrained_step(name):
    run = Run.exact(network(), "closure")
    lrs = scheduled(name, run.optimizer, lambda pair: run.train([pair]))
    assert_same_weights(run.model, reference_run(network(), batches(6), lrs))


@both_modes
@pytest.mark.parametrize("optimizer", [CGM, CGMAdam])
@pytest.mark.parametrize("name", ["LambdaLR", "OneCycleLR"])
@pytest.mark.long
def test_constraints_are_met_after_a_warm_up(optimizer, mode, name):
    model = network()
    run = Run(model, optimizer(model.parameters(), lr=0.02), mode, **BOUNDS)
    if name == "LambdaLR":
        schedule = SCHEDULES[name](run.optimizer)
        assert_same_weights(run.train(batches(1)).model, network(), 0)
    else:
        schedule = schedules.OneCycleLR(run.optimizer, 0.02, total_steps=120)
    for pair in batches(1) * 100:
        run.train([pair])
        schedule.step()
    assert run.handle.violation.max() < 0.02
    assert run.handle.multiplier[:2].all()


def test_a_tensor_lr_is_scheduled_in_place():
    model = network()
    optimizer = CGM(model.parameters(), torch.tensor(LR), alpha=4.0, active_set="violated")
    run = Run(model, optimizer, "observe", rows=2, equals=TARGETS)
    lrs = scheduled("StepLR", optimizer, lambda pair: run.train([pair]))
    assert_same_weights(model, reference_run(network(), batches(6), lrs))


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(4, 4), nn.Linear(4, 4)
        self.second.weight = self.first.weight

    def forward(self, inputs):
        return self.second(self.first(inputs).tanh())[:, :3]


class Spare(nn.Linear):
    """With a parameter that is empty, one that is frozen and one that gets no gradient."""

    def __init__(self):
        super().__init__(4, 3)
        self.empty, self.unused = nn.Parameter(torch.ones(0, 2)), nn.Parameter(torch.ones(2))
        self.bias.requires_grad_(False)

    def forward(self, inputs):
        return super().forward(inputs) + self.empty.sum()


class Recurrent(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell = cell(2, 3, num_layers=2, batch_first=True)

    def forward(self, inputs):
        return 3 * self.cell(inputs.view(-1, 2, 2))[0][:, -1]


class Checkpointed(nn.Module):
    def __init__(self, reentrant, nested=False):
        super().__init__()
        self.first, self.rest = nn.Linear(4, 4), network()
        self.reentrant, self.nested = reentrant, nested

    def recomputed(self, function, inputs):
        if self.reentrant is None:
            return function(inputs)
        return checkpoint(function, inputs, use_reentrant=self.reentrant)

    def forward(self, inputs):
        inner = lambda hidden: self.recomputed(self.rest, hidden.sin())  # noqa: E731
        return self.recomputed(inner if self.nested else self.rest, self.first(inputs))


def convolution():
    layers = nn.Unflatten(1, (2, 2, 1)), nn.Conv2d(2, 3, 2, padding=1), nn.Flatten()
    model = nn.Sequential(*layers, nn.Linear(18, 3))
    model[1].to(memory_format=torch.channels_last)
    assert not model[1].weight.is_contiguous()
    return model


def attention():
    layer = nn.TransformerEncoderLayer(2, 1, 4, dropout=0.0, batch_first=True, norm_first=True)
    return nn.Sequential(nn.Unflatten(1, (2, 2)), layer, nn.Flatten(), nn.Linear(4, 3))


MODELS = {
    "tied": Tied,
    "spare": Spare,
    "channels_last": convolution,
    "batch_norm": lambda: nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), network()),
    "spectral_norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 3)).eval(),
    "rnn": lambda: Recurrent(nn.RNN),
    "gru": lambda: Recurrent(nn.GRU),
    "lstm": lambda: Recurrent(nn.LSTM),
    "attention": attention,
}


def built(factory, dtype=torch.float64):
    torch.manual_seed(0)
    return factory().to(dtype)


@both_modes
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-5)])
def test_the_step_is_exact_for_any_model(name, mode, dtype, tolerance):
    model, twin, data = built(MODELS[name], dtype), built(MODELS[name], dtype), batches(3, dtype)
    Run.exact(model, mode).train(data)
    assert_same_weights(model, reference_run(twin, data), tolerance)
    assert [p.stride() for p in model.parameters()] == [p.stride() for p in twin.parameters()]


@pytest.mark.parametrize("name", ["tied", "spare", "channels_last"])
def test_adam_is_unchanged_by_a_slack_constraint_on_any_model(name):
    model, twin = built(MODELS[name]), built(MODELS[name])
    optimizer = CGMAdam(model.parameters(), lr=0.02, weight_decay=0.1, active_set="all")
    Run(model, optimizer, "observe", upper=100.0, smoothing=0.9).train(batches(3))
    plain = torch.optim.AdamW(twin.parameters(), lr=0.02, weight_decay=0.1)
    for inputs, targets in batches(3):
        plain.zero_grad()
        loss_of(twin(inputs), targets).backward()
        plain.step()
    assert_same_weights(model, twin)


def test_an_observation_shares_the_losss_dropout_mask():
    def factory():
        return nn.Sequential(nn.Dropout(0.3), network())

    model = Run.exact(built(factory), "observe").train(batches(3)).model
    assert_same_weights(model, reference_run(built(factory), batches(3)))


@pytest.mark.parametrize(
    ("mode", "method", "calls"),
    [
        ("observe", "gradient", 1),
        ("observe", "optimistic", 1),
        ("observe", "extragradient", 2),
        ("closure", "gradient", 2),
        ("closure", "optimistic", 2),
        ("closure", "extragradient", 3),
    ],
)
@pytest.mark.parametrize("refresh", [1, 2])
def test_forward_passes_per_step(mode, method, calls, refresh):
    model = built(MODELS["batch_norm"])
    run = Run.adam(model, mode, refresh=refresh, method=method).train(batches(4))
    run.optimizer.metrics(), run.optimizer.state_dict(), run.handle.value
    assert model[1].num_batches_tracked == 4 * calls


@both_modes
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_activation_checkpointing(mode, reentrant, nested):
    run = Run.exact(built(lambda: Checkpointed(reentrant, nested)), mode).train(batches(3))
    twin = built(lambda: Checkpointed(None, nested))
    assert_same_weights(run.model, reference_run(twin, batches(3)))


@both_modes
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_checkpointed_parameters_of_another_optimizer_keep_their_gradients(mode, reentrant):
    grads = []
    for setting in (reentrant, None):
        model = built(lambda setting=setting: Checkpointed(setting, nested=True))
        Run.exact(model, mode, model.first.parameters()).train(batches(2))
        grads.append([param.grad for param in model.parameters()])
    torch.testing.assert_close(*grads)


def test_reentrant_checkpointing_does_not_set_off_gradient_hooks():
    model, calls = built(lambda: Checkpointed(True)), []
    model.rest[0].weight.register_post_accumulate_grad_hook(calls.append)
    with pytest.raises(ConstraintError, match="use_reentrant=False"):
        Run.exact(model, "observe", model.first.parameters()).train(batches(1))
    assert not calls


def test_reentrant_checkpointing_does_not_hide_a_constraint_on_other_parameters():
    run = Run.exact(built(lambda: Checkpointed(True)), "observe", network().parameters())
    with pytest.raises(ConstraintError, match="none of this optimizer's parameters"):
        run.train(batches(1))


@both_modes
def test_a_group_added_later_joins_the_constraint(mode):
    model, twin = network(), network()
    run = Run.exact(model, mode, model[2].parameters()).train(batches(2))
    run.optimizer.add_param_group({"params": model[0].parameters()})
    run.train(batches(2))
    twin[0].requires_grad_(False)
    reference_run(twin, batches(2))
    assert_same_weights(model, reference_run(twin.requires_grad_(True), batches(2)))


@both_modes
def test_freezing_and_thawing_mid_run(mode):
    run, twin = Run.exact(network(), mode), network()
    for trainable in (True, False, True):
        for model in (run.model, twin):
            model[0].requires_grad_(trainable)
        assert_same_weights(run.train(batches(2)).model, reference_run(twin, batches(2)))


@both_modes
def test_smoothed_gradients_do_not_move_a_frozen_parameter(mode):
    run = Run.adam(network(), mode, smoothing=0.9).train(batches(3))
    frozen = flat(run.model[0].requires_grad_(False))
    assert torch.equal(flat(run.train(batches(3)).model[0]), frozen)
    assert run.handle.multiplier.any()


def test_a_parameter_that_only_the_constraint_uses_moves():
    weight, slack = (nn.Parameter(torch.ones(2, dtype=torch.float64)) for _ in range(2))
    twins = copy.deepcopy([weight, slack])
    optimizer = paper_optimizer([weight, slack])
    optimizer.add_constraint(lambda: weight * slack, equals=0.0)
    weight.square().sum().backward()
    optimizer.step()
    reference_step(twins, twins[0].square().sum(), twins[0] * twins[1])
    torch.testing.assert_close([weight, slack], twins)
    assert slack.grad is None


@both_modes
def test_step_hooks_run_once_around_the_step(mode):
    run, seen = Run.adam(network(), mode, method="extragradient"), []
    run.optimizer.register_step_pre_hook(lambda *_: seen.append(flat(run.model)))
    run.optimizer.register_step_post_hook(lambda *_: seen.append(flat(run.model)))
    run.train(batches(1))
    torch.testing.assert_close(seen, [flat(network()), flat(run.model)], rtol=0, atol=0)


@both_modes
def test_clipping_acts_on_the_losss_gradient_only(mode):
    run = Run.exact(network(), mode)
    for pair in batches(3):
        run.optimizer.zero_grad(set_to_none=False)
        run.loss(*pair).backward()
        assert nn.utils.clip_grad_norm_(run.model.parameters(), 0.1) > 0.1
        run.optimizer.step()
    assert_same_weights(run.model, reference_run(network(), batches(3), clip=0.1))


@both_modes
def test_accumulation_equals_the_joined_batch(mode):
    run = Run.exact(network(), mode)
    for inputs, targets in batches(3):
        run.optimizer.zero_grad()
        for part in zip(inputs.chunk(4), targets.chunk(4)):
            (run.loss(*part) / 4).backward()
        run.inputs = inputs
        run.optimizer.step()
    assert_same_weights(run.model, reference_run(network(), batches(3)))


@both_modes
def test_a_constraint_that_holds_a_gradient(mode):
    def slopes(critic, points):
        points = points.clone().requires_grad_()
        (slope,) = torch.autograd.grad(critic(points).sum(), points, create_graph=True)
        return slope.norm(dim=1).view(2, -1).mean(1)

    model, twin = network(), network()
    optimizer = paper_optimizer(model.parameters())
    closure = (lambda: slopes(model, inputs)) if mode == "closure" else None
    handle = optimizer.add_constraint(closure, equals=1.0)
    for inputs, targets in batches(3):
        optimizer.zero_grad()
        if mode == "observe":
            handle.observe(slopes(model, inputs))
        loss_of(model(inputs), targets).backward()
        optimizer.step()
        reference_step(twin.parameters(), loss_of(twin(inputs), targets), slopes(twin, inputs) - 1)
    assert_same_weights(model, twin)


@both_modes
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, nullcontext])
def test_stepping_with_gradients_off(mode, context):
    run = Run.exact(network(), mode)
    for pair in batches(3):
        run.optimizer.zero_grad()
        run.loss(*pair).backward()
        with context():
            run.optimizer.step()
    assert_same_weights(run.model, reference_run(network(), batches(3)))


def overwriting_backend(graph, inputs):
    """As inductor does, reuse the memory of donated buffers; but with no C++ to compile."""
    from functorch.compile import make_boxed_func
    from torch._dynamo.backends.common import aot_autograd

    def backward_compiler(module, _):
        donated = getattr(torch._guards.TracingContext.get().fw_metadata, "bw_donated_idxs", ())

        def run(*arguments):
            results = module(*arguments)
            for index in donated:
                arguments[index].data.fill_(torch.nan)
            return results

        return make_boxed_func(run)

    compilers = {"fw_compiler": lambda m, _: make_boxed_func(m), "bw_compiler": backward_compiler}
    return aot_autograd(**compilers)(graph, inputs)


@pytest.fixture
def compiled():
    torch.compiler.reset()
    yield lambda function: torch.compile(function, backend=overwriting_backend)
    torch.compiler.reset()


@both_modes
@pytest.mark.skipif(torch.__version__ < "2.6", reason="No buffers are donated before then.")
def test_a_compiled_model_whose_first_backward_pass_was_the_losss(compiled, mode):
    model = compiled(network())
    outputs = model(batch(0)[0])
    outputs.sum().backward()
    assert outputs.grad_fn._forward_cls.metadata.bw_donated_idxs
    # The smaller batch is compiled anew.
    data = [*batches(2), batch(2, size=5)]
    Run.exact(model, mode).train(data)
    assert_same_weights(model, reference_run(network(), data))
    with pytest.raises(RuntimeError, match="donated"):
        model(batch(0)[0]).sum().backward()
        model(batch(0)[0]).sum().backward(retain_graph=True)


@both_modes
def test_free_rows_through_a_compiled_model(compiled, mode):
    run, twin = (Run.adam(model, mode, free=True) for model in (compiled(network()), network()))
    assert_same_weights(run.train(batches(4)).model, twin.train(batches(4)).model, 1e-8)
    assert run.handle.multiplier.any()


def test_a_compiled_training_step(compiled):
    run = Run.exact(network(), "closure")

    @compiled
    def train(inputs, targets):
        run.optimizer.zero_grad()
        run.loss(inputs, targets).backward()
        run.optimizer.step()

    for pair in batches(3):
        train(*pair)
    assert_same_weights(run.model, reference_run(network(), batches(3)))


def test_observing_inside_a_compiled_function(compiled):
    run = Run.exact(network(), "observe")
    run.loss = compiled(run.loss)
    assert_same_weights(run.train(batches(3)).model, reference_run(network(), batches(3)))


def test_a_term_inside_a_compiled_function(compiled):
    run, twin = Run.adam(network(), "term"), Run.adam(network(), "observe")
    run.loss = compiled(run.loss)
    assert_same_weights(run.train(batches(6)).model, twin.train(batches(6)).model, 1e-8)
    assert run.handle.multiplier.any()
