"""What each of two ranks runs for test_distributed.py.

Most cases compare the ranks, each on half of every batch, with one process on the whole of it.
"""

import copy
import json
import os
import sys
import traceback
import warnings
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.utils.checkpoint import checkpoint

from regression_task import (
    BOUNDS,
    TARGETS,
    Run,
    assert_same_weights,
    batch,
    batches,
    flat,
    loss_of,
    network,
    paper_optimizer,
    reference_run,
    reference_step,
)
from torch_cgm import (
    CGM,
    Box,
    CGMAdam,
    CGMError,
    CGMWarning,
    Constrained,
    KeepBest,
    NonFiniteError,
    Simplex,
    rates,
)

CASES = {}
MODES = ("closure", "observe")
STEPS = 4


def case(*axes):
    """Register a function once for each combination of the axes' values."""

    def register(function):
        combinations = [()]
        for axis in axes:
            combinations = [(*done, value) for done in combinations for value in axis]
        for values in combinations:
            CASES["-".join([function.__name__, *map(str, values)])] = partial(function, *values)
        return function

    return register


def halves(data):
    return [tuple(tensor.chunk(2)[dist.get_rank()] for tensor in pair) for pair in data]


def shard(model, **options):
    """Five and three rows over two ranks are uneven. The root keeps the last layer."""
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.fsdp import fully_shard

    options.setdefault("mesh", DeviceMesh.from_group(dist.group.WORLD, "cpu"))
    fully_shard(model[0], **options)
    return fully_shard(model, **options)


def hybrid(model):
    from torch.distributed.device_mesh import init_device_mesh

    return shard(model, mesh=init_device_mesh("cpu", (2, 1), mesh_dim_names=("copy", "shard")))


WRAPPERS = {"ddp": DDP, "fsdp": shard}


def assert_ranks_identical(model):
    gathered = [None, None]
    dist.all_gather_object(gathered, flat(model))
    assert torch.equal(*gathered)


def assert_matches(run, alone, tolerance=1e-9):
    assert_ranks_identical(run.model)
    assert_same_weights(run.model, alone.model, tolerance)
    assert run.optimizer.metrics() == pytest.approx(alone.optimizer.metrics(), abs=1e3 * tolerance)


def sgd(model, mode, **options):
    return Run(model, CGM(model.parameters(), lr=0.1, **options), mode, **BOUNDS)


def boxed(model, mode, **options):
    run = Run.adam(model, mode, **options)
    run.optimizer.add_constraint(Box(model.parameters(), -0.4, 0.4))
    return run


def wrapped(base, model, mode, **options):
    run = Run(model, Constrained(base(model.parameters(), lr=0.02), **options), mode, **BOUNDS)
    run.optimizer.add_constraint(Box(model.parameters(), -0.4, 0.4))
    return run


RECIPES = {
    "sgd": sgd,
    "free": partial(Run.adam, free=True),
    "free_smoothed_box": partial(boxed, free=True, smoothing=0.9),
    "wrapped_adamw": partial(wrapped, torch.optim.AdamW),
    "wrapped_rmsprop": partial(wrapped, torch.optim.RMSprop),
    "wrapped_adadelta": partial(wrapped, torch.optim.Adadelta),
    "adam": Run.adam,
    "momentum": partial(sgd, momentum=0.8),
    "smoothing": partial(Run.adam, smoothing=0.9),
    "refresh": partial(Run.adam, smoothing=0.9, refresh=2),
    "optimistic": partial(Run.adam, method="optimistic"),
    "extragradient": partial(Run.adam, method="extragradient"),
    "adaptive": partial(sgd, adaptive=True),
    "box": boxed,
}


@case(WRAPPERS, MODES)
def takes_the_closed_form_step(wrapper, mode):
    run = Run.exact(WRAPPERS[wrapper](network()), mode).train(halves(batches(STEPS)))
    assert_same_weights(run.model, reference_run(network(), batches(STEPS)))


@case(WRAPPERS, ["adam", "wrapped_adamw", "free", "smoothing", "free_smoothed_box"])
def a_term_equals_one_process(wrapper, recipe):
    # Smoothed rows begin to rest once their held multipliers have built up.
    data = batches(48 if "smooth" in recipe else STEPS)
    run = RECIPES[recipe](WRAPPERS[wrapper](network()), "term").train(halves(data))
    alone = RECIPES[recipe](network(), "term", distributed=False).train(data)
    assert_matches(run, alone)
    assert "smooth" not in recipe or alone.handle._state.skipped_qps


@case()
def a_term_that_one_rank_leaves_out_raises_on_both():
    run = Run.adam(DDP(network()), "term")
    outputs = run.model(batch(dist.get_rank())[0])
    zero = run.handle.term(outputs.mean(0))
    (outputs.sum() + (zero if dist.get_rank() else 0)).backward()
    with pytest.raises(CGMError, match="never back-propagated"):
        run.optimizer.step()


@case(WRAPPERS, MODES, RECIPES)
def equals_one_process(wrapper, mode, recipe):
    data = batches(1) * STEPS if recipe == "adaptive" else batches(STEPS)
    run = RECIPES[recipe](WRAPPERS[wrapper](network()), mode).train(halves(data))
    alone = RECIPES[recipe](network(), mode, distributed=False).train(data)
    assert alone.handle.multiplier.any()
    assert_matches(run, alone)


@case(MODES, ("find_unused_parameters", "static_graph", "gradient_as_bucket_view"))
def ddp_option(mode, option):
    def build():
        model = network()
        if option == "find_unused_parameters":
            model.unused = nn.Parameter(torch.ones(2, dtype=torch.float64))
        return model

    run = Run.exact(DDP(build(), **{option: True}), mode).train(halves(batches(STEPS)))
    assert_same_weights(run.model, reference_run(build(), batches(STEPS)))


@case(MODES)
def ddp_with_batch_norm_stays_identical(mode):
    model = DDP(nn.Sequential(nn.BatchNorm1d(4, dtype=torch.float64), network()))
    run = Run.adam(model, mode).train(halves(batches(STEPS)))
    assert run.handle.multiplier.any()
    assert_ranks_identical(model)


@case()
def ddp_ranks_use_different_parameters():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.heads = nn.ModuleList([network(seed=0), network(seed=1)])

        def forward(self, inputs):
            return self.heads[dist.get_rank()](inputs)

    model, alone = DDP(Branches(), find_unused_parameters=True), Branches()
    Run.exact(model, "observe").train(halves(batches(2)))
    alone.forward = lambda x: torch.cat([head(y) for head, y in zip(alone.heads, x.chunk(2))])
    assert_same_weights(model, reference_run(alone, batches(2)))


@case(("ddp", "fsdp", "fsdp_kept_gathered", "fsdp_mixed", "hybrid"))
def accumulates_without_sync(wrapper):
    from torch.distributed.fsdp import MixedPrecisionPolicy

    mixed = MixedPrecisionPolicy(param_dtype=torch.float32, reduce_dtype=torch.float64)
    wrap = {"ddp": DDP, "hybrid": hybrid, "fsdp_mixed": partial(shard, mp_policy=mixed)}
    model = wrap.get(wrapper, shard)(network())
    run = Run.exact(model, "observe")
    for inputs, targets in halves(batches(3)):
        run.optimizer.zero_grad()
        for last, part in enumerate(zip(inputs.chunk(2), targets.chunk(2))):
            if wrapper == "hybrid":
                model.set_requires_all_reduce(bool(last))
            elif wrapper != "ddp":
                model.set_requires_gradient_sync(bool(last))
                model.set_is_last_backward(bool(last))
                model.set_reshard_after_backward(bool(last) or wrapper != "fsdp_kept_gathered")
            with model.no_sync() if wrapper == "ddp" and not last else nullcontext():
                (run.loss(*part) / 2).backward()
        run.optimizer.step()
    tolerance = 1e-6 if wrapper == "fsdp_mixed" else 1e-10
    assert_same_weights(model, reference_run(network(), batches(3)), tolerance)


@case(WRAPPERS)
def weighs_group_means_by_their_counts(wrapper):
    # Rank 0 has no sample of the second group, so its mean there is 0/0.
    members = nn.functional.one_hot(torch.tensor([0, 0, 0, 0, 0, 1, 1, 1])).double()
    own = members.chunk(2)[dist.get_rank()]
    model, alone = WRAPPERS[wrapper](network()), network()
    optimizer = paper_optimizer(model.parameters())
    handle = optimizer.add_constraint(equals=TARGETS)
    for whole, (inputs, targets) in zip(batches(3), halves(batches(3))):
        optimizer.zero_grad()
        outputs, counts = model(inputs), own.sum(0)
        handle.observe(outputs[:, 0] @ own / counts, mask=counts > 0, weight=counts)
        loss_of(outputs, targets).backward()
        optimizer.step()
        outputs = alone(whole[0])
        errors = outputs[:, 0] @ members / members.sum(0) - outputs.new_tensor(TARGETS)
        reference_step(alone.parameters(), loss_of(outputs, whole[1]), errors)
    assert_same_weights(model, alone)


@case(WRAPPERS, ("dense", "free"))
def each_rank_reports_its_own_examples(wrapper, jacobian):
    def train(model, parts, **options):
        optimizer = CGMAdam(model.parameters(), lr=0.02, **options)
        handle = optimizer.add_constraint(upper=-0.2, rows=20, jacobian=jacobian)
        for number, (inputs, targets) in enumerate(batches(5)):
            # The ranks report different numbers of examples, and share one id.
            ids = (torch.tensor([0, 1, 2, 3, 3, 5, 6, 7]) + 6 * number) % 20
            mine = torch.cat([torch.arange(8).chunk(2)[part] for part in parts])
            optimizer.zero_grad()
            outputs = model(inputs[mine])
            handle.observe(outputs[mine < 7, 0], index=ids[mine[mine < 7]])
            loss_of(outputs, targets[mine]).backward()
            optimizer.step()
        return SimpleNamespace(model=model, optimizer=optimizer, handle=handle)

    alone = train(network(), [0, 1], distributed=False)
    assert alone.handle.multiplier.any()
    assert_matches(train(WRAPPERS[wrapper](network()), [dist.get_rank()]), alone)


@case()
def a_bad_id_on_one_rank_raises_on_both():
    model = DDP(network())
    handle = CGMAdam(model.parameters()).add_constraint(rows=5)
    with pytest.raises(CGMError, match="holds 5" if dist.get_rank() else "Another rank"):
        handle.observe(model(batch(0)[0])[:1, 0], index=[4 + dist.get_rank()])


@case(WRAPPERS)
def a_rank_with_nothing_to_measure(wrapper):
    model, alone = WRAPPERS[wrapper](network()), network()
    optimizer = paper_optimizer(model.parameters())
    handle = optimizer.add_constraint(equals=0.3)
    (inputs, targets), whole = halves(batches(1))[0], batch(0)
    outputs = model(inputs)
    value, mask = (outputs.mean(), True) if dist.get_rank() else (torch.tensor(0.0), False)
    # Under FSDP a rank with no graph cannot join the backward pass.
    with pytest.raises(CGMError, match="ranks disagree") if wrapper == "fsdp" else nullcontext():
        handle.observe(value, mask=mask)
    if wrapper == "ddp":
        loss_of(outputs, targets).backward()
        optimizer.step()
        outputs = alone(whole[0])
        reference_step(
            alone.parameters(), loss_of(outputs, whole[1]), outputs[4:].mean()[None] - 0.3
        )
        assert_same_weights(model, alone)


@case(WRAPPERS, MODES, (0.25, -0.25))
def ranks_would_disagree_on_the_active_set(wrapper, mode, mean):
    def run_with(model, data, shift, **options):
        optimizer = paper_optimizer(model.parameters(), **options)

        def value():
            return model(data[0]).mean() / 100 + shift

        handle = optimizer.add_constraint(value if mode == "closure" else None)
        if mode == "observe":
            handle.observe(value())
        loss_of(model(data[0]), data[1]).backward()
        optimizer.step()
        assert bool(handle.multiplier) == (mean > 0)
        return model

    own_shift = mean + (-1, 1)[dist.get_rank()]
    model = run_with(WRAPPERS[wrapper](network()), halves(batches(1))[0], own_shift)
    assert_same_weights(model, run_with(network(), batch(0), mean, distributed=False))


@case()
def a_constraint_that_is_no_mean_is_averaged():
    model, alone = DDP(network()), network()
    optimizer = paper_optimizer(model.parameters())
    (inputs, targets), whole = halves(batches(1))[0], batch(0)
    optimizer.add_constraint(lambda: model(inputs).max(), equals=0.3)
    loss_of(model(inputs), targets).backward()
    optimizer.step()
    outputs = alone(whole[0])
    maxima = torch.stack([half.max() for half in outputs.chunk(2)])
    reference_step(alone.parameters(), loss_of(outputs, whole[1]), maxima.mean()[None] - 0.3)
    assert_same_weights(model, alone)


@case(WRAPPERS, MODES, ("value", "gradient", "field"))
def a_nan_on_one_rank_raises_on_both(wrapper, mode, place):
    model = WRAPPERS[wrapper](network())
    optimizer, poisoned = paper_optimizer(model.parameters()), False

    def means():
        values = model(inputs).mean(0)[:2]
        if poisoned and place == "gradient":
            values.register_hook(lambda grad: grad * torch.nan)
        return values + (torch.nan if poisoned and place == "value" else 0.0)

    handle = optimizer.add_constraint(means if mode == "closure" else None, equals=TARGETS)
    for number, (inputs, targets) in enumerate(halves(batches(3))):
        poisoned = number == 1 and dist.get_rank() == 1
        optimizer.zero_grad()
        if mode == "observe":
            handle.observe(means())
        loss_of(model(inputs), targets).backward()
        if poisoned and place == "field":
            grad = next(model.parameters()).grad
            getattr(grad, "_local_tensor", grad).fill_(torch.nan)
        with pytest.raises(NonFiniteError) if number == 1 else nullcontext():
            optimizer.step()
    assert_same_weights(model, reference_run(network(), batches(3)[::2]))


@case(("shape", "bound", "name", "exception", "detached"))
def a_fault_on_one_rank_raises_on_both(fault):
    model, odd = DDP(network()), {fault} if dist.get_rank() else set()
    optimizer = paper_optimizer(model.parameters())

    def means():
        values = model(batch(0)[0]).mean(0)[: 1 if "shape" in odd else 2]
        if "exception" in odd:
            raise KeyError("the user's own")
        return values.detach() if "detached" in odd else values

    optimizer.add_constraint(means, upper=float("bound" in odd), name="b" if "name" in odd else "a")
    message = "own|detached|Another rank" if fault in ("exception", "detached") else "disagree"
    with pytest.raises(KeyError if "exception" in odd else CGMError, match=message):
        optimizer.step()
    assert_same_weights(model, network(), 0)


@case(MODES, ("off", "own_group"))
def separate_models(mode, how):
    groups = [dist.new_group([rank]) for rank in range(2)] if how == "own_group" else None
    options = {"process_group": groups[dist.get_rank()]} if groups else {"distributed": False}
    # Different step counts would hang if anything were shared.
    data = batches(2 + dist.get_rank())
    run = Run.exact(network(seed=dist.get_rank()), mode, **options).train(data)
    assert_same_weights(run.model, reference_run(network(seed=dist.get_rank()), data))


@case()
def a_named_group_is_averaged_over():
    group = dist.new_group([0, 1])
    run = Run.exact(DDP(network(), process_group=group), "observe", process_group=group)
    assert_same_weights(run.train(halves(batches(3))).model, reference_run(network(), batches(3)))
    with pytest.raises(CGMError, match="process group"):
        copy.deepcopy(run.optimizer)


@case()
def a_rank_outside_the_group_is_refused():
    run = Run.exact(network(), "observe", process_group=dist.new_group([0]))
    with pytest.raises(ValueError, match="not in") if dist.get_rank() else nullcontext():
        run.train(batches(1))


@case(MODES)
def different_models_are_not_averaged(mode):
    with pytest.raises(CGMError, match="distributed=False"):
        Run.exact(network(seed=dist.get_rank()), mode).train(batches(1))


@case(WRAPPERS, MODES, (False, True))
def activation_checkpointing(wrapper, mode, reentrant):
    model = network()
    model.forward = lambda x: checkpoint(model[1:], model[0](x), use_reentrant=reentrant)
    run = Run.exact(WRAPPERS[wrapper](model), mode)
    with pytest.raises(CGMError, match="use_reentrant=False") if reentrant else nullcontext():
        run.train(halves(batches(2)))
    assert_same_weights(model, reference_run(network(), batches(0 if reentrant else 2)))


@case()
def the_first_fsdp_is_refused():
    from torch.distributed.fsdp import FullyShardedDataParallel

    model = FullyShardedDataParallel(network(), device_id=torch.device("cpu"))
    with pytest.raises(CGMError, match="fully_shard"):
        Run.exact(model, "observe").train(halves(batches(1)))


@case()
def so_are_its_original_parameters():
    from torch.distributed.fsdp import FullyShardedDataParallel

    model = FullyShardedDataParallel(network(), device_id=torch.device("cpu"), use_orig_params=True)
    optimizer = CGMAdam(model.parameters())
    with pytest.raises(CGMError, match="fully_shard"):
        Simplex(model.module[0].weight, dim=-1)
    optimizer.add_constraint(lambda: model.module[0].weight.square().sum(), upper=1.0)
    model(batch(0)[0]).sum().backward()
    with pytest.raises(CGMError, match="fully_shard"):
        optimizer.step()


@case(WRAPPERS)
def a_scaler_skips_on_both_ranks(wrapper):
    run = Run.exact(WRAPPERS[wrapper](network(torch.float32)), "observe")
    scaler = torch.amp.GradScaler("cpu")
    for number, (inputs, targets) in enumerate(halves(batches(3, torch.float32))):
        run.optimizer.zero_grad()
        overflow = torch.inf if (number, dist.get_rank()) == (1, 1) else 1.0
        scaler.scale(run.loss(inputs, targets) * overflow).backward()
        scaler.step(run.optimizer)
        scaler.update()
    assert_same_weights(run.model, reference_run(network(), batches(3)[::2]), 1e-6)


@case(MODES)
def fsdp_with_every_row_inactive(mode):
    model, alone = shard(network()), network()
    optimizer = CGMAdam(model.parameters(), lr=0.02)
    Run(model, optimizer, mode, upper=100.0).train(halves(batches(STEPS)))
    adam = torch.optim.Adam(alone.parameters(), lr=0.02)
    for inputs, targets in batches(STEPS):
        adam.zero_grad()
        loss_of(alone(inputs), targets).backward()
        adam.step()
    assert_same_weights(model, alone)


@case(("closure", "after_another_closure", "observe", "observe_after_forward"))
def fsdp_constraint_on_the_weights(how):
    """After a forward pass the root's weight is a gathered copy, and the first layer's a shard."""

    def sizes(model):
        parts = [model[0].weight.square().sum(), model[2].weight.square().sum()]
        return torch.stack([p.full_tensor() if hasattr(p, "full_tensor") else p for p in parts])

    model, alone = shard(network()), network()
    optimizer = paper_optimizer(model.parameters())
    if how == "after_another_closure":
        optimizer.add_constraint(lambda: model(inputs).mean(), upper=100.0)
    handle = optimizer.add_constraint(None if "observe" in how else lambda: sizes(model), equals=1)
    for whole, (inputs, targets) in zip(batches(3), halves(batches(3))):
        optimizer.zero_grad()
        if how == "observe":
            handle.observe(sizes(model))
        loss = loss_of(model(inputs), targets)
        if how == "observe_after_forward":
            handle.observe(sizes(model))
        loss.backward()
        optimizer.step()
        reference_step(alone.parameters(), loss_of(alone(whole[0]), whole[1]), sizes(alone) - 1)
    assert_same_weights(model, alone)


@case()
def fsdp_closure_returns_a_sharded_tensor():
    model, alone = shard(network()), network()
    optimizer = paper_optimizer(model.parameters())
    optimizer.add_constraint(lambda: model[2].weight.square().sum(1), equals=0.5)
    inputs, targets = halves(batches(1))[0]
    loss_of(model(inputs), targets).backward()
    optimizer.step()
    errors = alone[2].weight.square().sum(1) - 0.5
    reference_step(alone.parameters(), loss_of(alone(batch(0)[0]), batch(0)[1]), errors)
    assert_same_weights(model, alone)


@case()
def fsdp_observes_inside_the_forward_pass():
    model = network()

    def forward(inputs):
        outputs = nn.Sequential.forward(model, inputs)
        run.handle.observe(outputs.mean(0)[:2])
        return outputs

    model.forward = forward
    run = Run.exact(shard(model), "inside")
    assert_same_weights(run.train(halves(batches(3))).model, reference_run(network(), batches(3)))


@case(MODES)
def fsdp_rank_with_an_empty_shard(mode):
    def build():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(4, 1), nn.Tanh(), nn.Linear(1, 3)).double()

    run = boxed(shard(build()), mode, smoothing=0.5).train(halves(batches(3)))
    run.optimizer.load_state_dict(run.optimizer.state_dict())
    alone = boxed(build(), mode, smoothing=0.5, distributed=False).train(batches(4))
    assert_matches(run.train(halves(batches(1, start=3))), alone)


@case(MODES, WRAPPERS)
def a_sharded_critic_keeps_its_gradients(mode, wrapper):
    def critic():
        torch.manual_seed(1)
        return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)).double()

    def train(generator, judge, data, **options):
        optimizer = paper_optimizer(generator.parameters(), **options)
        other = torch.optim.SGD(judge.parameters(), lr=0.1)
        run = Run(nn.Sequential(generator, judge), optimizer, mode, rows=2, equals=TARGETS)
        for inputs, targets in data:
            run.model.zero_grad()
            run.loss(inputs, targets).backward()
            optimizer.step()
            other.step()
        return run.model

    model = train(WRAPPERS[wrapper](network()), shard(critic()), halves(batches(3)))
    assert_same_weights(model, train(network(), critic(), batches(3), distributed=False))


@case(MODES)
def fsdp_model_split_between_optimizers(mode):
    def train(model, data, **options):
        weights, biases = ([p for p in model.parameters() if p.dim() == n] for n in (2, 1))
        run, other = Run.exact(model, mode, weights, **options), torch.optim.SGD(biases, lr=0.1)
        for pair in data:
            other.zero_grad()
            run.train([pair])
            other.step()
        return model

    model = train(shard(network()), halves(batches(3)))
    assert_same_weights(model, train(network(), batches(3), distributed=False))


@case(MODES, ("bfloat16", "float16"))
def fsdp_mixed_precision(mode, dtype):
    from torch.distributed.fsdp import MixedPrecisionPolicy

    policy = MixedPrecisionPolicy(param_dtype=getattr(torch, dtype), reduce_dtype=torch.float32)
    run = Run.exact(shard(network(torch.float32), mp_policy=policy), mode)
    run.train(halves(batches(3, torch.float32)))
    assert_same_weights(run.model, reference_run(network(), batches(3)), 3e-3)


@case()
def fsdp_averaged_parameters():
    run = Run.adam(shard(network()), "observe", average="uniform")
    alone = Run.adam(network(), "observe", average="uniform", distributed=False)
    seen = []
    for one, data in ((run, halves(batches(4))), (alone, batches(4))):
        one.train(data[:3])
        with torch.no_grad():
            seen.append([one.model(batch(9)[0])])
            with one.optimizer.averaged_parameters():
                seen[-1].append(one.model(batch(9)[0]))
        one.train(data[3:])
    torch.testing.assert_close(*seen)
    assert_matches(run, alone)


@case()
def fsdp_keeps_constraint_gradients_sharded():
    from torch.utils._python_dispatch import TorchDispatchMode

    sizes = []

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.namespace in ("c10d", "_c10d_functional"):
                sizes.extend(t.numel() for t in torch.utils._pytree.tree_leaves(args[0]))
            return func(*args, **(kwargs or {}))

    run = Run.exact(shard(network()), "observe").train(halves(batches(1)))
    run.loss(*halves(batches(1))[0]).backward()
    with Recorder():
        run.optimizer.step()
    assert 0 < max(sizes) <= 2 * 3
    own = sum(param.to_local().numel() for param in run.model.parameters())
    assert run.handle._state.rows.gradients.matrix.shape == (2, own)


@case()
def a_report_pools_ranks_with_uneven_numbers_of_batches():
    values = torch.randn(5, 40, generator=torch.Generator().manual_seed(0))

    def evaluated(own, **options):
        optimizer = CGM([torch.zeros(1)], **options)
        mean, rate = (optimizer.add_constraint(upper=0.9) for _ in range(2))
        each = optimizer.add_constraint(upper=9.0, rows=5)
        with optimizer.evaluating() as report:
            for number in own:
                mean.observe(values[number].mean())
                rate.observe(rates.selection(values[number]))
                each.observe(values[number, :1], index=[number])
        return report

    together, alone = (
        evaluated(range(dist.get_rank(), 5, 2)),
        evaluated(range(5), distributed=False),
    )
    assert together.met and str(together) == str(alone)


@case()
def fsdp_keeps_the_best_shards():
    run = Run.exact(shard(network()), "closure").train(halves(batches(2)))
    run.optimizer.add_constraint(Box(run.model[0].weight, upper=-5.0), name="box")
    best, before = KeepBest(run.model), run.measure().detach()
    with run.optimizer.evaluating() as report:
        pass
    assert report["box"].value == run.model[0].weight.full_tensor().max() + 5
    best.update(report, 0.0)
    run.train(halves(batches(2)))
    with pytest.warns(CGMWarning, match="least violation"):
        best.restore()
    assert torch.equal(run.measure(), before)


@case(("distributed_off", "plain_first", "plain_last", "simplex", "unequal_weights"))
def fsdp_refuses(what):
    model, scale = shard(network()), nn.Parameter(torch.ones((), dtype=torch.float64))
    params = {"plain_first": [scale], "plain_last": [*model.parameters(), scale]}.get(what, [])
    params = list(dict.fromkeys([*params, *model.parameters()]))
    optimizer = CGM(params, distributed=what != "distributed_off")
    message = {"distributed_off": "Drop distributed=False", "simplex": "split across"}
    message["unequal_weights"] = "same mask and weight"
    with pytest.raises(CGMError, match=message.get(what, "sharded over the same ranks")):
        if what == "simplex":
            optimizer.add_constraint(Simplex(model[0].weight, dim=0))
        elif what == "unequal_weights":
            optimizer.add_constraint().observe(model[0].weight.sum(), weight=1 + dist.get_rank())
        else:
            optimizer.add_constraint(lambda: model(batch(0)[0]).mean() * scale, equals=1.0)
        optimizer.step()


def resumable(model, mode, **options):
    return boxed(model, mode, smoothing=0.9, average="linear", **options)


@case(("ddp", "fsdp"), ("ddp", "fsdp"), MODES)
def distributed_checkpoint(source, target, mode):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    def state(run):
        return dict(zip(("model", "optimizer"), get_state_dict(run.model, run.optimizer)))

    data, folder = halves(batches(6)), Path(sys.argv[1], f"{source}-{target}-{mode}")
    first = resumable(WRAPPERS[source](network()), mode).train(data[:3])
    dcp.save(state(first), checkpoint_id=folder)
    second = resumable(WRAPPERS[target](network(seed=1)), mode)
    loaded = state(second)
    dcp.load(loaded, checkpoint_id=folder)
    parts = {"model_state_dict": loaded["model"], "optim_state_dict": loaded["optimizer"]}
    set_state_dict(second.model, second.optimizer, **parts)
    assert_matches(second.train(data[3:]), first.train(data[3:]), 0 if source == target else 1e-9)


@case(("everywhere", "from_rank_0", "flattened"))
def fsdp_full_state_dict(how):
    from torch.distributed.checkpoint.state_dict import (
        StateDictOptions,
        get_state_dict,
        set_model_state_dict,
        set_optimizer_state_dict,
    )

    options = StateDictOptions(
        full_state_dict=how != "flattened",
        cpu_offload=how == "from_rank_0",
        broadcast_from_rank0=how == "from_rank_0",
        flatten_optimizer_state_dict=how == "flattened",
    )
    data = halves(batches(6))
    first = resumable(shard(network()), "observe").train(data[:3])
    weights, state = copy.deepcopy(get_state_dict(first.model, first.optimizer, options=options))
    second = resumable(shard(network(seed=1)), "observe")
    set_model_state_dict(second.model, weights, options=options)
    set_optimizer_state_dict(second.model, second.optimizer, state, options=options)
    assert_matches(second.train(data[3:]), first.train(data[3:]), 0)


@case()
def the_example_with_fsdp():
    from examples.distributed import train

    settings = SimpleNamespace(seed=0, fsdp=True, quick=True)
    gaps, _ = train("CGMAdam", settings, dist.get_rank(), torch.device("cpu"))
    assert abs(gaps[-1]) < 0.1


@case(MODES)
def lightning_ddp(mode):
    from tests.integrations.test_lightning import Regression, fit

    module = Regression(mode)
    fit(module, halves(batches(3)), devices=2, strategy="ddp", use_distributed_sampler=False)
    assert_same_weights(module, reference_run(network(), batches(3)))


@case(MODES)
def lightning_fsdp(mode):
    from lightning.pytorch.strategies import ModelParallelStrategy

    from tests.integrations.test_lightning import Regression, fit

    class Sharded(Regression):
        def configure_model(self):
            shard(self.model)

    module, strategy = Sharded(mode), ModelParallelStrategy(2, 1)
    fit(module, halves(batches(3)), devices=2, strategy=strategy, use_distributed_sampler=False)
    assert all(hasattr(param, "placements") for param in module.parameters())
    assert_same_weights(module, reference_run(network(), batches(3)))


@case()
def accelerate_ddp():
    from accelerate import Accelerator

    from tests.integrations.test_accelerate import prepare, train

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    parts = [part for x, y in halves(batches(3)) for part in zip(x.chunk(2), y.chunk(2))]
    run = train(accelerator, prepare(accelerator, Run.exact(network(), "observe")), parts)
    assert isinstance(run.model, DDP)
    assert_same_weights(run.model, reference_run(network(), batches(3)))


@case()
def accelerate_fsdp():
    from accelerate import Accelerator, DistributedType, FullyShardedDataParallelPlugin
    from accelerate.state import AcceleratorState

    from tests.integrations.test_accelerate import prepare, train

    # Accelerate chooses FSDP only on an accelerator, so here it is chosen for it.
    accelerator = Accelerator(cpu=True)
    accelerator.state.distributed_type = DistributedType.FSDP
    accelerator.state.fsdp_plugin = FullyShardedDataParallelPlugin(fsdp_version=2)
    try:
        run = Run.exact(network(), "observe")
        run.optimizer.add_constraint(Box(run.model[0].weight, -99.0, 99.0))
        train(accelerator, prepare(accelerator, run), halves(batches(3)))
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
    assert all(hasattr(param, "placements") for param in run.model.parameters())
    assert_same_weights(run.model, reference_run(network(), batches(3)))


def main(folder, *prefixes):
    rank, results = int(os.environ["RANK"]), {}
    warnings.simplefilter("error", CGMWarning)
    store = dist.FileStore(str(Path(folder, "store")), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(0, 30))
    for name, function in CASES.items():
        if not name.startswith(prefixes or ""):
            continue
        try:
            function()
            results[name] = None
        except (Exception, pytest.fail.Exception):
            results[name] = traceback.format_exc()
        Path(folder, f"rank{rank}.json").write_text(json.dumps(results))
        dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
