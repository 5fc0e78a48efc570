"""Saving, loading and copying."""

import copy
import io
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from checkpoint_recipes import RECIPES, sgd, with_sets
from regression_task import (
    Run,
    assert_same_weights,
    batches,
    both_modes,
    flat,
    loss_of,
    network,
)
from support import untouched
from torch_cgm import CGM, CGMAdam, CGMError, CGMWarning, CheckpointError


def through_a_file(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def saved(run):
    return through_a_file(
        {"model": run.model.state_dict(), "optimizer": run.optimizer.state_dict()}
    )


def restore(run, checkpoint):
    run.model.load_state_dict(checkpoint["model"])
    run.optimizer.load_state_dict(checkpoint["optimizer"])
    return run


def assert_identical(ours, theirs):
    assert_same_weights(ours.model, theirs.model, 0)
    assert ours.optimizer.metrics() == theirs.optimizer.metrics()
    states = [run.optimizer.state_dict()["state"] for run in (ours, theirs)]
    torch.testing.assert_close(*states, rtol=0, atol=0)


@both_modes
@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("stop", [0, 5])
def test_a_resumed_run_is_bit_identical(recipe, mode, stop):
    data = batches(1) * 9 if recipe == "adaptive" else batches(9)
    unbroken = RECIPES[recipe](network(), mode).train(data[:stop])
    resumed = restore(RECIPES[recipe](network(seed=1), mode), saved(unbroken))
    assert_identical(resumed.train(data[stop:]), unbroken.train(data[stop:]))
    assert resumed.handle.multiplier.any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_state_is_not_rounded_to_the_parameters_dtype(dtype):
    data = batches(8, dtype)
    unbroken = RECIPES["smoothing"](network(dtype), "observe").train(data[:4])
    resumed = restore(RECIPES["smoothing"](network(dtype), "observe"), saved(unbroken))
    assert_identical(resumed.train(data[4:]), unbroken.train(data[4:]))


def test_a_step_with_no_observation_continues_from_the_saved_one():
    unbroken = Run.adam(network(), "observe").train(batches(3))
    resumed = restore(Run.adam(network(), "observe"), saved(unbroken))
    resumed.mode = unbroken.mode = "unmeasured"
    assert_identical(resumed.train(batches(2)), unbroken.train(batches(2)))
    assert resumed.handle.multiplier.any()


def test_loading_rewinds_a_run_that_has_moved_on():
    run = with_sets(network(), "observe").train(batches(3))
    checkpoint = saved(run)
    expected = flat(run.train(batches(3)).model)
    for _ in range(2):
        run.loss(*batches(1)[0])
        assert torch.equal(flat(restore(run, checkpoint).train(batches(3)).model), expected)


def test_bounds_options_and_order_come_from_the_checkpoint():
    def build(names, **options):
        run = Run.adam(network(), "observe", **options)
        for name in names:
            weight = run.model[{"a": 0, "b": 2}[name]].weight
            run.optimizer.add_constraint(lambda w=weight: w.square().sum(), upper=1, name=name)
        return run

    unbroken = build("ab", alpha=3.0, method="optimistic").train(batches(3))
    unbroken.optimizer.constraints["a"].upper = torch.tensor(0.5)
    resumed = restore(build("ba"), saved(unbroken))
    assert resumed.optimizer.constraints["a"].upper == 0.5
    assert_identical(resumed.train(batches(3)), unbroken.train(batches(3)))


def test_a_schedule_resumes():
    def build():
        run = Run.adam(network(), "observe", smoothing=0.9)
        return run, torch.optim.lr_scheduler.OneCycleLR(run.optimizer, 0.05, total_steps=10)

    def train(run, schedule, data):
        for pair in data:
            run.train([pair])
            schedule.step()
        return run

    (unbroken, first), (resumed, second) = build(), build()
    restore(resumed, saved(train(unbroken, first, batches(5))))
    second.load_state_dict(first.state_dict())
    assert_identical(train(resumed, second, batches(4)), train(unbroken, first, batches(4)))


def wider(model):
    model[0], model[2] = nn.Linear(4, 6).double(), nn.Linear(6, 3).double()
    return model


def altered(change):
    run = Run.adam(network(), "observe")
    change(run)
    return run


MISMATCHES = {
    "'means' is only in the checkpoint": lambda: altered(lambda run: run.handle.remove()),
    "'extra' is only in the optimizer": lambda: altered(
        lambda run: run.optimizer.add_constraint(name="extra")
    ),
    "kind 'closure' here and 'observed' there": lambda: Run.adam(network(), "closure"),
    "smoothing 0.5 here and 0.0 there": lambda: Run.adam(network(), "observe", smoothing=0.5),
    "refresh 2 here and 1 there": lambda: Run.adam(network(), "observe", refresh=2),
    r"shape \(2,\) here and \(3,\) there": lambda: Run(
        model := network(), CGMAdam(model.parameters()), "observe", rows=2
    ).train(batches(1)),
    r"sizes \[4\], and the optimizer \[2\]": lambda: Run.adam(network()[:1], "observe"),
    r"has shape \(5, 4\)": lambda: Run.adam(wider(network()), "observe"),
    "another kind of optimizer": lambda: sgd(network(), "observe"),
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_a_mismatch_is_named_and_changes_nothing(message):
    checkpoint = saved(Run.adam(network(), "observe").train(batches(2)))["optimizer"]
    optimizer = MISMATCHES[message]().optimizer
    with untouched(optimizer), pytest.raises(CheckpointError, match=message):
        optimizer.load_state_dict(checkpoint)


def test_stored_gradients_of_another_model_are_refused():
    checkpoint = saved(sgd(network(), "observe").train(batches(2)))["optimizer"]
    optimizer = sgd(wider(network()), "observe").optimizer
    with untouched(optimizer), pytest.raises(CheckpointError, match="size 24 here and 20 there"):
        optimizer.load_state_dict(checkpoint)


def test_a_later_format_is_refused():
    optimizer = Run.adam(network(), "observe").train(batches(1)).optimizer
    checkpoint = optimizer.state_dict()
    checkpoint["param_groups"][0]["cgm_state"][0]["format_version"] = 99
    with untouched(optimizer), pytest.raises(CheckpointError, match="version 99"):
        optimizer.load_state_dict(checkpoint)


def descend(model, optimizer, data):
    for inputs, targets in data:
        optimizer.zero_grad()
        loss_of(model(inputs), targets).backward()
        optimizer.step()
    return optimizer


@pytest.mark.parametrize(
    ("plain", "ours"),
    [
        (torch.optim.Adam, CGMAdam),
        (partial(torch.optim.AdamW, weight_decay=0.1), CGMAdam),
        (partial(torch.optim.SGD, momentum=0.9, dampening=0.5), CGM),
        (torch.optim.SGD, CGM),
    ],
    ids=["Adam", "AdamW", "momentum", "SGD"],
)
@pytest.mark.filterwarnings("ignore:The checkpoint may be from Adam")
def test_a_plain_checkpoint_seeds_a_constrained_run(plain, ours):
    model = network()
    original = descend(model, plain(model.parameters(), lr=0.03), batches(4))
    twin = copy.deepcopy(model)
    run = Run(twin, ours(twin.parameters()), "observe", upper=100.0)
    run.optimizer.load_state_dict(through_a_file(original.state_dict()))
    descend(model, original, batches(4))
    assert_same_weights(run.train(batches(4)).model, model)
    run.handle.upper = -0.5
    assert run.train(batches(1) * 80).measure().max() < -0.45


@pytest.mark.parametrize(
    ("plain", "ours"),
    [(torch.optim.Adamax, CGMAdam), (torch.optim.NAdam, CGMAdam), (torch.optim.RMSprop, CGM)],
)
def test_other_optimizers_checkpoints_are_refused(plain, ours):
    model = network()
    checkpoint = descend(model, plain(model.parameters()), batches(1)).state_dict()
    optimizer = ours(model.parameters())
    with untouched(optimizer), pytest.raises(CheckpointError):
        optimizer.load_state_dict(checkpoint)


def test_adams_coupled_decay_is_warned_of():
    model = network()
    checkpoint = torch.optim.Adam(model.parameters(), weight_decay=0.1).state_dict()
    with pytest.warns(CGMWarning, match="AdamW"):
        CGMAdam(model.parameters()).load_state_dict(checkpoint)


def test_hooks_see_the_whole_checkpoint_and_the_loaded_optimizer():
    unbroken = Run.adam(network(), "observe", smoothing=0.9).train(batches(3))
    resumed, seen = Run.adam(network(), "observe", smoothing=0.9), []
    unbroken.optimizer.register_state_dict_post_hook(lambda _, state: {"in": copy.deepcopy(state)})
    resumed.optimizer.register_load_state_dict_pre_hook(lambda _, state: state["in"])
    resumed.optimizer.register_load_state_dict_post_hook(
        lambda optimizer: seen.append((optimizer.metrics(), len(optimizer.state)))
    )
    restore(resumed, saved(unbroken))
    assert seen == [(unbroken.optimizer.metrics(), 4)]
    assert_same_weights(resumed.train(batches(3)).model, unbroken.train(batches(3)).model, 0)


@pytest.mark.skipif(torch.__version__ < "2.6", reason="Optimizers take no names before then.")
def test_parameter_names_are_saved_and_used_in_errors():
    model = network()
    checkpoint = descend(model, CGMAdam(model.named_parameters()), batches(1)).state_dict()
    optimizer = CGMAdam(model.parameters())
    optimizer.load_state_dict(through_a_file(checkpoint))
    assert optimizer.param_groups[0]["param_names"] == list(model.state_dict())
    with pytest.raises(CheckpointError, match="'0.weight'"):
        CGMAdam(wider(model).named_parameters()).load_state_dict(checkpoint)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("recipe", ["sgd", "adaptive", "optimistic", "extragradient", "sets"])
@pytest.mark.parametrize("route", ["files", "full"])
def test_torch_distributed_checkpoint_in_one_process(recipe, route, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint import state_dict as api

    data = batches(1) * 3
    unbroken = RECIPES[recipe](network(), "closure").train(data)
    resumed = RECIPES[recipe](copy.deepcopy(unbroken.model), "closure")
    resumed.model.zero_grad()
    options = api.StateDictOptions(full_state_dict=route == "full")
    state = api.get_optimizer_state_dict(unbroken.model, unbroken.optimizer, options=options)
    if route == "files":
        dcp.save(state, checkpoint_id=tmp_path)
        state = api.get_optimizer_state_dict(resumed.model, resumed.optimizer)
        dcp.load(state, checkpoint_id=tmp_path)
    api.set_optimizer_state_dict(resumed.model, resumed.optimizer, state, options=options)
    assert_identical(resumed.train(data), unbroken.train(data))


@both_modes
@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))],
    ids=["copy", "pickle"],
)
def test_a_copy_trains_on_by_itself(duplicate, mode):
    original = with_sets(network(), mode).train(batches(3))
    twin, before = duplicate(original), flat(original.model)
    twin.train(batches(3))
    assert torch.equal(flat(original.model), before)
    assert_identical(twin, original.train(batches(3)))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickle.dumps])
def test_a_lambda_cannot_be_copied(duplicate):
    weight = nn.Parameter(torch.ones(2))
    optimizer = CGM([weight])
    optimizer.add_constraint(lambda: weight.sum(), name="total")
    with pytest.raises(CGMError, match="'total'.*state_dict"):
        duplicate(optimizer)


def test_numpys_numbers_and_names_do_not_reach_a_checkpoint():
    """A safe load refuses them, and NumPy 2 gives them where NumPy 1 gave Python's."""

    def build():
        x = torch.ones(2, requires_grad=True)
        optimizer = CGM([x], lr=0.1, active_set=np.str_("all"))
        name, route, smoothing = np.array(["sum", "dense", "auto"])
        optimizer.add_constraint(x.sum, name=name, jacobian=route, smoothing=smoothing)
        return x, optimizer

    (x, optimizer), (_, resumed) = build(), build()
    x.square().sum().backward()
    optimizer.step()
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert resumed.metrics() == optimizer.metrics()
    assert {type(figure) for figure in optimizer.metrics().values()} == {float}
