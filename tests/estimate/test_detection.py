"""With no `smoothing` given, a constraint finds out whether it is sampled."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import torch

from benchmarks.problems.curved import KINDS
from nearest_task import Nearest, every_route, report
from support import descend, parameter
from torch_cgm import CGM, CGMAdam


def is_sampled(optimizer):
    return any(key.endswith("/sample_violation") for key in optimizer.metrics())


def train(rows, size, steps, entry="observe", every=1, **settings):
    """Draws x to 1, against some rows. Gives the optimizer, the handle and x."""
    torch.manual_seed(0)
    optimizer = CGMAdam([x := torch.zeros(size, requires_grad=True)], lr=0.02)
    limit = optimizer.add_constraint((lambda: rows(x)) if entry == "closure" else None, **settings)
    for step in range(steps):
        optimizer.zero_grad()
        is_due = entry != "closure" and step % every == 0
        ((x - 1).square().sum() + (report(entry, limit, rows(x)) if is_due else 0)).backward()
        optimizer.step()
    return optimizer, limit, x.detach()


@pytest.mark.parametrize("entry", ["term", "observe", "closure"])
@pytest.mark.parametrize("route", [{}, {"jacobian": "free"}, {"refresh": 2}], ids=str)
def test_noise_is_found_and_averaged(entry, route):
    optimizer, limit, x = train(lambda x: x + 0.3 * torch.randn(3), 3, 150, entry, **route)
    assert is_sampled(optimizer)
    # One sample errs by 0.3, and holding each would keep x about that far inside.
    assert (limit.value - x).abs().mean() < 0.1 and x.abs().mean() < 0.12


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_row_that_is_observed_now_and_then(noise, every):
    optimizer, *_ = train(lambda x: x @ x + noise * torch.randn(()), 4, 90, every=every, upper=0.1)
    assert is_sampled(optimizer) == bool(noise)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_kinked_and_curved_rows_take_the_very_steps_of_exact_ones(kind):
    def ending(**settings):
        problem = KINDS[kind](np.random.default_rng(3))
        optimizer = CGMAdam([x := parameter(problem.start, torch.float32)], lr=0.02)
        optimizer.add_constraint(lambda: problem.rows(x), **problem.bounds, **settings)
        descend(optimizer, lambda: problem.loss(x), 90)
        return x

    assert torch.equal(ending(), ending(smoothing=0))


def test_a_function_that_is_changed_now_and_then_stays_exact():
    optimizer, shift = CGM([x := parameter([0.0])], lr=0.1), [0.0]
    optimizer.add_constraint(lambda: x + shift[0], upper=0.0)
    for shift[0] in (0.0, 0.5, -0.3, 0.2, 0.4, 0.0):
        descend(optimizer, lambda: (x - 1).square().sum(), 15)
    assert not is_sampled(optimizer)


def test_noise_that_begins_late_is_found():
    calls = iter(range(1000))
    optimizer, *_ = train(lambda x: x + (next(calls) > 100) * 0.1 * torch.randn(1), 1, 130)
    assert is_sampled(optimizer)


@pytest.mark.parametrize("options", [{"alpha": 2.0, "active_set": "violated"}, {}], ids=str)
def test_the_papers_setting_and_a_smoothing_of_zero_never_average(options):
    rng, optimizer = np.random.default_rng(0), CGM([x := parameter([0.0])], lr=0.1, **options)
    limit = optimizer.add_constraint(equals=0.0, **{} if options else {"smoothing": 0})
    for _ in range(30):
        limit.observe(sample := x + rng.normal())
        descend(optimizer, x.sum)
        assert limit.value.item() == sample.item()


LAYOUTS = {
    "flat": lambda errors: errors,
    "joined": lambda errors: torch.cat([errors, -errors - 0.05]),
    "stacked": lambda errors: torch.stack([errors, -errors - 0.05]),
    "columns": lambda errors: torch.stack([errors, -errors - 0.05], dim=1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("batch", [8, 48])
@pytest.mark.long
def test_a_shuffled_batchs_examples_are_never_averaged(layout, batch):
    optimizer, *_ = train(lambda x: LAYOUTS[layout](torch.randn(batch, 3) @ x), 3, 120, upper=0.5)
    assert not is_sampled(optimizer)


TIED = pytest.mark.xfail(reason="Two batches whose sums happen to agree look like shares")


@pytest.mark.parametrize(
    ("batches", "batch"), [(2, 32), pytest.param(2, 200, marks=TIED), (3, 32), (3, 200)]
)
def test_nor_are_those_of_a_few_batches_that_are_taken_in_turn(batches, batch):
    torch.manual_seed(1)
    loader = itertools.cycle(torch.randn(batches, batch, 40) / 4)
    assert not is_sampled(train(lambda x: next(loader) @ x, 40, 120, upper=0.2)[0])


ORDERS = {
    "flat": torch.flatten,
    "batch last": torch.t,
    "output by output": lambda errors: errors.T.flatten(),
    "flat and joined": lambda errors: torch.cat([errors.flatten(), errors[:7, 0]]),
}


@pytest.mark.parametrize(("batch", "outputs"), [(32, 3), (8, 10), (16, 12)])
@pytest.mark.parametrize("layout", ORDERS.values(), ids=ORDERS)
def test_examples_with_several_outputs_hold_wherever_the_batch_lies(layout, batch, outputs):
    def errors(x, size):
        order = torch.arange(outputs)
        return (torch.randn(size, outputs, 3) * x.view(-1, 3)).sum(2) * (1 + order) - order % 3 / 3

    optimizer, _, x = train(lambda x: layout(errors(x, batch)), 3 * outputs, 60, upper=0.5)
    # Were only the means held, 35% or more would be outside.
    assert not is_sampled(optimizer) and (errors(x, 2000) > 0.5).float().mean() < 0.2


@pytest.mark.parametrize("entry", ["term", "observe", "closure"])
@pytest.mark.parametrize("count", [5, 24])
def test_groups_at_one_bound_are_told_apart_by_their_gradients(count, entry):
    optimizer, _, x = train(lambda x: x + 0.3 * torch.randn(count), count, 120, entry, upper=0.0)
    # Holding each sample would keep x about 0.3 inside.
    assert is_sampled(optimizer) and abs(x.mean()) < 0.08


def test_so_are_many_groups_that_share_a_small_batchs_examples():
    torch.manual_seed(1)
    groups = torch.randn(3, 20)

    def mean_errors(x):
        inputs = torch.randn(32, 3)
        members = (inputs @ groups > 0).float()
        errors = inputs @ x[:3] + x[3] + torch.randn(32)
        return errors @ members / members.sum(0).clamp(min=1)

    optimizer, _, x = train(mean_errors, 4, 150, lower=0.0, upper=0.0)
    assert is_sampled(optimizer) and x.abs().max() < 0.2


@pytest.mark.parametrize("count", [8, 40])
@pytest.mark.parametrize("kind", ["distinct", "gaps"])
def test_many_groups_are_averaged_if_they_differ_or_add_up_to_a_constant(kind, count):
    def rows(x):
        rates = x + 0.1 * torch.randn(count)
        return rates - rates.mean() if kind == "gaps" else rates - torch.arange(count) % 2

    assert is_sampled(train(rows, count, 60, upper=0.01)[0])


@pytest.mark.parametrize("entry", ["term", "observe"])
def test_a_constraint_that_was_found_sampled_may_still_change_its_shape(entry):
    sizes = iter([3] * 61 + [2] * 3)
    rows = lambda x: (x + 0.3 * torch.randn(3))[: next(sizes)]  # noqa: E731
    assert train(rows, 3, 64, entry)[1].value.shape == (2,)


@every_route
@pytest.mark.parametrize("saved_after", [1, 2, 3, 5, 30])
@pytest.mark.host_only
@pytest.mark.long
def test_a_run_resumes_bit_for_bit_before_and_after_it_knows(saved_after, jacobian):
    run, resumed = (Nearest(jacobian=jacobian) for _ in range(2))
    unpickled = pickle.loads(pickle.dumps(run.train(saved_after, decay=False)))
    resumed.x.data.copy_(run.x)
    resumed.rng = copy.deepcopy(run.rng)
    resumed.optimizer.load_state_dict(run.optimizer.state_dict())
    for each in (run, resumed, unpickled):
        each.train(25, decay=False)
    assert torch.equal(run.x, resumed.x) and torch.equal(run.x, unpickled.x)
    assert is_sampled(resumed.optimizer)


@pytest.mark.parametrize("rows", [None, 3])
@pytest.mark.parametrize("smoothing", [0, 0.9, "auto"])
def test_a_checkpoint_opens_into_a_program_that_has_dropped_smoothing(smoothing, rows):
    run, resumed = Nearest(smoothing=smoothing, rows=rows).train(30), Nearest(rows=rows)
    resumed.optimizer.load_state_dict(run.optimizer.state_dict())
    assert torch.equal(resumed.limit.value, run.limit.value)
    assert is_sampled(resumed.train(1).optimizer) == bool(smoothing)


def test_confidence_alone_says_that_a_row_is_sampled():
    assert is_sampled(Nearest(confidence=0.9).train(1).optimizer)
