"""`Constrained` around torch's optimizers, and around one that it does not know."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from torch import nn, optim

from regression_task import (
    BOUNDS,
    Run,
    assert_same_weights,
    batches,
    both_modes,
    loss_of,
    network,
)
from support import descend, device_type, untouched
from torch_cgm import CGM, Box, CGMAdam, CheckpointError, Constrained, NonFiniteError, Simplex


class SignMomentum(optim.Optimizer):
    """Every coordinate moves by lr, so no metric describes it. It also overwrites `.grad`."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            for param in (param for param in group["params"] if param.grad is not None):
                if not self.state[param]:
                    self.state[param]["average"] = torch.zeros_like(param)
                mean = self.state[param]["average"].lerp_(param.grad, 0.3)
                param.sub_(param.grad.copy_(mean).sign_(), alpha=group["lr"])


def where_torch_has(name):
    return getattr(optim, name, None) or pytest.skip(f"This torch has no {name}.")


BASES = {
    "SGD": partial(optim.SGD, lr=0.1),
    "SGD with momentum": partial(optim.SGD, lr=0.02, momentum=0.9, nesterov=True),
    "AdamW": partial(optim.AdamW, lr=0.05, weight_decay=0),
    "fused AdamW": partial(optim.AdamW, lr=0.05, weight_decay=0, fused=True),
    "NAdam": partial(optim.NAdam, lr=0.05),
    "RAdam": partial(optim.RAdam, lr=0.2),
    "Adamax": partial(optim.Adamax, lr=0.1),
    "RMSprop": partial(optim.RMSprop, lr=0.03),
    "centred RMSprop": partial(optim.RMSprop, lr=0.02, momentum=0.5, centered=True),
    "Adagrad": partial(optim.Adagrad, lr=0.5),
    "Adadelta": partial(optim.Adadelta, lr=10.0),
    "Adafactor": lambda params: where_torch_has("Adafactor")(params, lr=0.1),
    "Muon": lambda params: where_torch_has("Muon")(params, lr=0.1, weight_decay=0),
    "unknown": partial(SignMomentum, lr=0.03),
}
every_base = pytest.mark.parametrize("base", BASES)


def matrix_and_target():
    torch.manual_seed(0)
    return nn.Parameter(torch.rand(6, 4) / 2), torch.randn(6, 4)


def minimise_distance(optimizer, w, target, steps=250):
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        descend(optimizer, lambda: (w - target).square().sum() / 2)
        schedule.step()


@every_base
@pytest.mark.long
def test_the_nearest_point_of_a_ball(base):
    w, target = matrix_and_target()
    optimizer = Constrained(BASES[base]([w]))
    radius = optimizer.add_constraint(w.norm, upper=2.0)
    minimise_distance(optimizer, w, target)
    assert torch.dist(w, 2 * target / target.norm()) < 5e-3
    assert radius.multiplier.item() == pytest.approx(target.norm().item() - 2, rel=0.05)


@every_base
@pytest.mark.long
def test_the_nearest_matrix_of_spectral_norm_one(base):
    w, target = matrix_and_target()
    left, values, right = torch.linalg.svd(target, full_matrices=False)
    optimizer = Constrained(BASES[base]([w]))
    optimizer.add_constraint(lambda: torch.linalg.matrix_norm(w, 2), upper=1.0)
    minimise_distance(optimizer, w, target)
    assert torch.linalg.matrix_norm(w, 2) < 1.02
    # Muon works in bfloat16, and rounding alone moves its result between 1.007 and 1.017.
    assert torch.dist(w, target) < 1.025 * torch.dist(left * values.clamp(max=1) @ right, target)


@every_base
@pytest.mark.long
def test_the_nearest_point_of_a_simplex(base):
    w, target = matrix_and_target()
    level = ((target.sort(1, descending=True)[0].cumsum(1) - 2) / torch.arange(1, 5)).amax(1, True)
    optimizer = Constrained(BASES[base]([w]))
    optimizer.add_constraint(Simplex(w, dim=1, total=2.0))
    minimise_distance(optimizer, w, target, steps=400)
    assert (w - (target - level).clamp(min=0)).abs().max() < 0.02


def weights_only(model):
    return [model[0].weight, model[2].weight]


def run_of(base, mode, seed=0, **options):
    model = network(torch.float32, seed)
    optimizer = Constrained(BASES[base](weights_only(model)), **options)
    optimizer.add_constraint(Box(model[0].weight, -0.4, 0.4), name="box")
    return Run(model, optimizer, mode, **BOUNDS)


def data(count):
    return batches(count, torch.float32)


@every_base
@pytest.mark.parametrize("constraint", [None, "inactive"])
def test_with_nothing_to_enforce_it_is_the_optimizer_it_wraps(base, constraint):
    model, twin = network(torch.float32), network(torch.float32)
    ours, theirs = Constrained(BASES[base](weights_only(model))), BASES[base](weights_only(twin))
    if constraint:
        ours.add_constraint(model[0].weight.sum, upper=1e3)
    for net, optimizer in (model, ours), (twin, theirs):
        schedule = optim.lr_scheduler.StepLR(optimizer, 2, 0.5)
        for inputs, targets in data(6):
            descend(optimizer, partial(lambda n, x, y: loss_of(n(x), y), net, inputs, targets))
            schedule.step()
    assert_same_weights(model, twin, 0)


@both_modes
@pytest.mark.parametrize(
    ("ours", "theirs", "settings"),
    [
        (CGM, optim.SGD, {}),
        (CGM, optim.SGD, {"momentum": 0.8, "dampening": 0.2, "maximize": True}),
        (CGMAdam, optim.AdamW, {"weight_decay": 0.1, "amsgrad": True, "betas": (0.8, 0.99)}),
    ],
)
@pytest.mark.parametrize("method", ["gradient", "optimistic", "extragradient"])
def test_it_takes_the_step_of_the_builtin_optimizers(ours, theirs, settings, mode, method):
    model, twin = network(), network()
    wrapped = Constrained(theirs(model.parameters(), lr=0.02, **settings), method=method)
    builtin = ours(twin.parameters(), lr=0.02, method=method, **settings)
    runs = [
        Run(m, o, mode, **BOUNDS).train(batches(8)) for m, o in [(model, wrapped), (twin, builtin)]
    ]
    assert_same_weights(model, twin, 1e-9)
    assert runs[0].handle.multiplier.any()
    assert wrapped.metrics() == pytest.approx(builtin.metrics(), abs=1e-7)


@every_base
@pytest.mark.parametrize("options", [{}, {"method": "optimistic", "average": "linear"}], ids=str)
@pytest.mark.long
def test_a_resumed_run_is_bit_identical(base, options):
    unbroken, resumed = (
        run_of(base, "observe", **options).train(data(4)),
        run_of(base, "observe", 1),
    )
    file = io.BytesIO()
    torch.save(unbroken.optimizer.state_dict(), file)
    resumed.model.load_state_dict(unbroken.model.state_dict())
    resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    copies = [copy.deepcopy(unbroken), pickle.loads(pickle.dumps(unbroken))]
    unbroken.train(data(4))
    for run in (resumed, *copies):
        assert_same_weights(run.train(data(4)).model, unbroken.model, 0)
        assert run.optimizer.param_groups is run.optimizer.base.param_groups
        assert run.optimizer.state is run.optimizer.base.state
    if options:
        with unbroken.optimizer.averaged_parameters(), resumed.optimizer.averaged_parameters():
            assert_same_weights(resumed.model, unbroken.model, 0)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("base", ["AdamW", "Muon"])
def test_torch_distributed_checkpoint(base, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint import state_dict as api

    unbroken, resumed = (run_of(base, "observe", average="uniform") for _ in range(2))
    resumed.model.load_state_dict(unbroken.train(data(3)).model.state_dict())
    dcp.save(
        api.get_optimizer_state_dict(unbroken.model, unbroken.optimizer), checkpoint_id=tmp_path
    )
    state = api.get_optimizer_state_dict(resumed.model, resumed.optimizer)
    dcp.load(state, checkpoint_id=tmp_path)
    api.set_optimizer_state_dict(resumed.model, resumed.optimizer, state)
    assert_same_weights(resumed.train(data(3)).model, unbroken.train(data(3)).model, 0)


def test_it_loads_its_base_optimizers_checkpoint_and_no_others():
    model = network(torch.float32)
    plain = BASES["NAdam"](weights_only(model))
    descend(plain, lambda: model(data(1)[0][0]).sum(), 3)
    optimizer = run_of("NAdam", "observe").optimizer
    optimizer.load_state_dict(plain.state_dict())
    torch.testing.assert_close(optimizer.base.state_dict()["state"], plain.state_dict()["state"])
    other = run_of("RMSprop", "observe").train(data(1)).optimizer
    with untouched(other), pytest.raises(CheckpointError, match="another kind.*RMSprop"):
        other.load_state_dict(plain.state_dict())


@pytest.mark.parametrize("schedule", ["OneCycleLR", "CosineAnnealingWarmRestarts", "warm-up"])
@pytest.mark.parametrize("on", ["wrapper", "base"])
@pytest.mark.long
def test_a_schedule_may_be_on_either_optimizer(schedule, on):
    run = run_of("AdamW", "closure")
    target = run.optimizer if on == "wrapper" else run.optimizer.base
    scheduler = {
        "OneCycleLR": lambda: optim.lr_scheduler.OneCycleLR(target, 0.05, total_steps=90),
        "CosineAnnealingWarmRestarts": lambda: optim.lr_scheduler.CosineAnnealingWarmRestarts(
            target, 40
        ),
        "warm-up": lambda: optim.lr_scheduler.LambdaLR(target, lambda step: min(step / 20, 0.4)),
    }[schedule]()
    for pair in data(1) * 80:
        run.train([pair])
        scheduler.step()
    assert run.handle.violation.max() < 0.01 and run.handle.multiplier[:2].all()


@pytest.mark.parametrize("base", ["AdamW", "fused AdamW", "Muon"])
def test_a_scaler_changes_nothing_and_a_skipped_step_leaves_no_trace(base):
    run, twin = run_of(base, "observe"), run_of(base, "observe").train(data(3))
    scaler = torch.amp.GradScaler(device_type(), init_scale=256.0)
    for pair, factor in zip([data(1)[0], *data(3)], [torch.inf, 1.0, 1.0, 1.0]):
        run.model.zero_grad()
        scaler.scale(run.loss(*pair) * factor).backward()
        scaler.step(run.optimizer)
        scaler.update()
    assert scaler.get_scale() == 128
    assert_same_weights(run.model, twin.model, 1e-6)


@every_base
@pytest.mark.parametrize("fault", ["field", "value", "gradient"])
def test_bad_input_is_caught_before_the_base_optimizer_steps(base, fault):
    run = run_of(base, "closure").train(data(2))
    w = run.model[2].weight
    closures = {
        "value": lambda: w.sum() * torch.nan,
        "gradient": lambda: (w - w.detach()).sum().sqrt() + 1,
    }
    if fault == "field":
        w.grad[0, 0] = torch.inf
    else:
        run.optimizer.add_constraint(closures[fault])
    with untouched(run.optimizer), pytest.raises(NonFiniteError):
        run.optimizer.step()


def test_the_users_gradients_and_a_later_group():
    run = run_of("unknown", "closure").train(data(3))
    run.optimizer.add_param_group({"params": [run.model[2].bias], "lr": 0.01})
    before = run.model[2].bias.clone()
    run.model.zero_grad()
    run.loss(*data(1)[0]).backward()
    grads = [param.grad.clone() for param in weights_only(run.model)]
    run.optimizer.step()
    torch.testing.assert_close([param.grad for param in weights_only(run.model)], grads)
    assert len(run.optimizer.base.param_groups) == 2 and (run.model[2].bias != before).all()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda p: Constrained(optim.LBFGS(p)), ValueError, "LBFGS cannot be constrained"),
        (lambda p: Constrained(CGMAdam(p)), ValueError, "CGMAdam takes constraints already"),
        (Constrained, TypeError, "wraps an optimizer, not a list"),
        (lambda p: Constrained(optim.SGD(p), adaptive=True), ValueError, "adaptive"),
        (lambda p: Constrained(optim.SGD(p), lr=0.1), TypeError, "no option 'lr'"),
        (lambda p: Constrained(optim.SGD(p), alpha=-1), ValueError, "alpha"),
        (lambda p: Constrained(optim.SGD([{"params": p, "alpha": 1}])), ValueError, "whole"),
    ],
)
def test_what_cannot_work_is_refused_by_name(build, error, message):
    with pytest.raises(error, match=message):
        build([nn.Parameter(torch.ones(2))])
