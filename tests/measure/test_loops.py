"""Loops that scale, clip or drop their batches."""

import pytest
import torch

from nearest_task import STYLES, Nearest, report
from regression_task import Run, assert_same_weights, batches, network
from support import device_type, parameter, untouched
from torch_cgm import Constrained, NonFiniteError


@pytest.mark.parametrize("unscales", [False, True])
@pytest.mark.parametrize(("factor", "parts"), [(8.0, 1), (0.5, 2), (3.0, 2)])
@pytest.mark.parametrize("smoothing", [0, "auto"])
@pytest.mark.long
def test_a_scaler_does_not_change_a_run_whatever_the_losss_factor(
    smoothing, factor, parts, unscales
):
    def train(enabled):
        run = Run.adam(network(torch.float32), "term", smoothing=smoothing)
        scaler = torch.amp.GradScaler(device_type(), 64.0, growth_interval=7, enabled=enabled)
        for inputs, targets in batches(30, torch.float32):
            run.optimizer.zero_grad()
            for part in zip(inputs.chunk(parts), targets.chunk(parts)):
                scaler.scale(factor * run.loss(*part)).backward()
            if unscales:
                scaler.unscale_(run.optimizer)
            scaler.step(run.optimizer)
            scaler.update()
        return run.model

    assert_same_weights(train(True), train(False), 1e-5)


def test_a_weighted_terms_force_is_clipped_with_the_loss():
    torch.manual_seed(0)
    base, seen = torch.optim.Adam([x := parameter([0.0])], lr=0.01), []
    base.register_step_pre_hook(lambda *_: seen.append(x.grad.abs().item()))
    optimizer = Constrained(base)
    limit = optimizer.add_constraint(upper=0.0)
    for weight in torch.randint(2, 24, (200,)):
        optimizer.zero_grad()
        (limit.term(x + 0.1 * torch.randn(1), weight=weight) - 50 * x.sum()).backward()
        torch.nn.utils.clip_grad_norm_([x], 1.0)
        optimizer.step()
    assert max(seen[20:]) < 1 + 1e-6 and abs(x.item()) < 0.1


@pytest.mark.parametrize("zeroes", ["first", "before backward", "last"])
@pytest.mark.parametrize("style", STYLES)
def test_a_batch_with_a_nan_that_the_loop_passes_over_leaves_no_trace(style, zeroes):
    def train(spoiled):
        run = Run.adam(network(), style, smoothing="auto")
        for number, (inputs, targets) in enumerate(batches(40)):
            for factor in [torch.nan] * (spoiled and number % 9 == 4) + [1.0]:
                if zeroes == "first":
                    run.optimizer.zero_grad()
                loss = run.loss(factor * inputs, targets)
                if not loss.isfinite():
                    continue
                if zeroes == "before backward":
                    run.optimizer.zero_grad()
                loss.backward()
                run.optimizer.step()
                if zeroes == "last":
                    run.optimizer.zero_grad()
        return run.model

    assert_same_weights(train(True), train(False), 0)


@pytest.mark.parametrize("steps", [0, 61, 62])
def test_a_finite_term_whose_batch_is_dropped_raises_nothing(steps):
    run = Nearest().train(steps, decay=False)
    run.loss()
    assert run.train(300).error < 0.2


@pytest.mark.parametrize("style", STYLES)
def test_a_nan_whose_batch_was_back_propagated_still_raises(style):
    run = Nearest(style=style, name="rows").train(3)
    run.optimizer.zero_grad()
    (run.x.sum() + report(style, run.limit, run.rows @ run.x * torch.nan)).backward()
    run.backward()
    with untouched(run.optimizer), pytest.raises(NonFiniteError, match="'rows'"):
        run.optimizer.step()


def test_so_does_a_nan_term_that_shares_its_loss_with_a_finite_one():
    run = Nearest(name="rows").train(3)
    (run.limit.term(run.rows @ run.x * torch.nan) + run.loss()).backward()
    with pytest.raises(NonFiniteError, match="'rows'"):
        run.optimizer.step()
