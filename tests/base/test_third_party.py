"""`Constrained` around optimizers from other libraries, and around some with odd habits."""

import copy
import io
import warnings
from functools import partial

import pytest
import pytorch_optimizer as zoo
import schedulefree
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from torch import nn, optim

from support import descend, untouched
from torch_cgm import Box, CGMWarning, CheckpointError, Constrained, Simplex
from torch_cgm._base import wrapped
from torch_cgm._base.own_iterate import Habits


class Master(optim.SGD):
    """Steps a copy of each weight, and overwrites the weight with it."""

    def __init__(self, params, lr):
        super().__init__(params, lr=lr)

    def copies(self, param):
        return self.state[param]

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            for param in group["params"]:
                master = self.copies(param).setdefault("master", param.clone())
                param.copy_(master.sub_(param.grad, alpha=group["lr"]))


class Secretive(Master):
    def copies(self, param):
        return vars(self).setdefault("hidden", {}).setdefault(param, {})


class Swapping(optim.SGD):
    def __init__(self, params, lr):
        super().__init__(params, lr=lr)

    def eval(self):
        self.param_groups[0]["params"][0].data.mul_(2)


SCHEDULE_FREE = {
    "AdamW": partial(schedulefree.AdamWScheduleFree, lr=0.05, warmup_steps=5),
    "SGD": partial(schedulefree.SGDScheduleFree, lr=0.1),
    "RAdam": partial(schedulefree.RAdamScheduleFree, lr=0.3),
    "another AdamW": partial(zoo.ScheduleFreeAdamW, lr=0.05),
}
WITH_A_COPY = {
    "MADGRAD": partial(zoo.MADGRAD, lr=0.03),
    "Lookahead": lambda params: zoo.Lookahead(optim.Adam(params, 0.05)),
    "Ranger": partial(zoo.Ranger, lr=0.2, use_gc=False),
    "master weights": partial(Master, lr=0.1),
}


def problem(make, **options):
    torch.manual_seed(0)
    weights, target = nn.Parameter(torch.full((6, 4), 0.25)), torch.randn(6, 4)
    optimizer = Constrained(make([weights]), **options)
    getattr(optimizer, "train", lambda: None)()
    return weights, target, optimizer


def distance_from_the_optimum(make, decays):
    """Under uneven weights the optimum is on no straight line from the start to the target."""
    weights, target, optimizer = problem(make)
    scale, multiplier = 0.3 + 2 * torch.rand(6, 4), 3.0
    best = scale * target / (scale + multiplier)
    optimizer.add_constraint(lambda: weights.square().sum(), upper=best.square().sum().item())
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, 500 if decays else 10**9)
    for _ in range(500):
        descend(optimizer, lambda: (scale * (weights - target).square()).sum() / 2)
        schedule.step()
    getattr(optimizer, "eval", lambda: None)()
    return (torch.dist(weights, best) / best.norm()).item()


@pytest.mark.parametrize("name", [*SCHEDULE_FREE, *WITH_A_COPY])
@pytest.mark.long
def test_an_optimizer_with_its_own_iterate_reaches_the_optimum(name):
    make = (SCHEDULE_FREE | WITH_A_COPY)[name]
    assert distance_from_the_optimum(make, decays=name in WITH_A_COPY) < 0.01


def test_madgrad_needs_its_copy_moved(monkeypatch):
    monkeypatch.setattr(wrapped, "habits_of", lambda *_: Habits())
    assert distance_from_the_optimum(WITH_A_COPY["MADGRAD"], decays=True) > 0.02


@pytest.mark.parametrize("name", SCHEDULE_FREE)
@pytest.mark.parametrize("kind", ["simplex", "box"])
@pytest.mark.long
def test_schedule_frees_final_weights_are_in_the_set_under_noise(name, kind):
    weights, target, optimizer = problem(SCHEDULE_FREE[name])
    best = target.clamp(0, 0.5)
    if kind == "simplex":
        levels = (target.sort(1, descending=True)[0].cumsum(1) - 1) / torch.arange(1, 5)
        best = (target - levels.amax(1, True)).clamp(min=0)
    optimizer.add_constraint(Simplex(weights, dim=1) if kind == "simplex" else Box(weights, 0, 0.5))
    descend(optimizer, lambda: (weights - target - torch.randn(6, 4)).square().sum() / 2, 600)
    optimizer.eval()
    assert weights.min() > -1e-5
    assert (weights.sum(1) - 1).abs().max() < 1e-5 if kind == "simplex" else weights.max() < 0.50001
    assert (weights - best).abs().mean() < 0.04


@pytest.mark.parametrize(("kind", "message"), [(Secretive, "copy of its own"), (Swapping, "eval")])
def test_what_cannot_be_made_right_is_named_once(kind, message):
    weights, target, optimizer = problem(partial(kind, lr=0.1))
    optimizer.add_constraint(weights.norm, upper=1.0)
    with pytest.warns(CGMWarning, match=f"{kind.__name__} .*{message}") as caught:
        descend(optimizer, lambda: (weights - target).square().sum(), 3)
    assert len(caught) == 1


def test_the_trial_leaves_the_random_numbers_alone():
    weights, _, optimizer = problem(WITH_A_COPY["MADGRAD"])
    optimizer.add_constraint(weights.norm, upper=1.0)
    before = torch.get_rng_state()
    descend(optimizer, weights.sum)
    assert torch.equal(torch.get_rng_state(), before)


def trained(make, steps, **options):
    weights, target, optimizer = problem(make, **options)
    optimizer.add_constraint(weights.norm, upper=1.0)

    def train(steps):
        def closure():
            optimizer.zero_grad()
            (weights - target).square().sum().backward()

        for _ in range(steps):
            optimizer.step(closure)
        return weights.detach()

    train(steps)
    return weights, optimizer, train


@pytest.mark.parametrize("name", [*SCHEDULE_FREE, *WITH_A_COPY])
def test_a_resumed_run_is_bit_identical(name):
    make = (SCHEDULE_FREE | WITH_A_COPY)[name]
    weights, optimizer, train = trained(make, 7, average="uniform")
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    twin_weights, twin, train_twin = trained(make, 0)
    twin_weights.data.copy_(weights)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(train_twin(9), train(9))
    with optimizer.averaged_parameters(), twin.averaged_parameters():
        assert torch.equal(twin_weights, weights)


@pytest.mark.parametrize("name", ["MADGRAD", "Lookahead"])
def test_the_base_optimizers_own_checkpoint_loads_and_anothers_does_not(name):
    _, optimizer, _ = trained(WITH_A_COPY[name], 7)
    _, fresh, _ = trained(WITH_A_COPY[name], 0)
    fresh.load_state_dict(saved := copy.deepcopy(optimizer.base.state_dict()))
    for key in saved.keys() & {"state", "lookahead_state"}:
        torch.testing.assert_close(fresh.base.state_dict()[key], saved[key])
    _, other, _ = trained(optim.RMSprop, 2)
    with untouched(other), pytest.raises(CheckpointError, match="another kind"):
        other.load_state_dict(saved)


def test_a_look_ahead_leaves_no_trace_in_a_nested_or_shared_count():
    assert trained(WITH_A_COPY["MADGRAD"], 3, method="extragradient")[1].state["k"] == 3
    weights, optimizer, _ = trained(WITH_A_COPY["Lookahead"], 3, method="extragradient")
    assert optimizer.base.optimizer.state[weights]["step"] == 3


@pytest.mark.host_only
def test_train_and_eval_exist_exactly_when_the_base_has_them():
    plain = Constrained(optim.SGD([torch.zeros(1)]))
    assert not hasattr(plain, "train") and not hasattr(plain, "eval")
    base = schedulefree.AdamWScheduleFree([nn.Parameter(torch.zeros(1))])
    optimizer = Accelerator(cpu=True).prepare(Constrained(base))
    AcceleratorState._reset_state(reset_partial_state=True)
    for method, mode in (optimizer.train, True), (optimizer.eval, False):
        method()
        assert base.param_groups[0]["train_mode"] is mode


def test_stepping_the_base_optimizer_alone_is_named_once():
    weights = nn.Parameter(torch.ones(2))
    base = optim.Adam([weights])
    first, second = Constrained(base), Constrained(base)
    descend(base, weights.sum)
    first.add_constraint(weights.norm, upper=1.0, name="norm")
    descend(first, weights.sum)
    descend(second, weights.sum)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        descend(base, weights.sum, 2)
    (only,) = caught
    assert "ignores the constraints ['norm']" in str(only.message)
    with pytest.warns(CGMWarning, match="base optimizer"):
        copy.deepcopy(first).base.step()
