import copy
import math

import numpy as np
import pytest
import torch

from regression_task import Run, assert_same_weights, batches, every_mode, network
from support import assert_close, descend, parameter, untouched
from torch_cgm import CGM, Box, CGMAdam, CGMError, CGMWarning, ConstraintError, Simplex, rates


def evaluated(optimizer, feed=lambda: None, **options):
    with optimizer.evaluating(**options) as report, torch.no_grad():
        feed()
    return report


@every_mode
@pytest.mark.parametrize("options", [{}, {"smoothing": 0.5}, {"free": True}], ids=str)
def test_training_goes_on_bit_for_bit(mode, options):
    run, twin = (Run.adam(network(), mode, **options) for _ in range(2))
    for pair in batches(12):
        run.optimizer.zero_grad()
        run.loss(*pair).backward()
        with untouched(run.optimizer), run.optimizer.evaluating() as report:
            for held_out in batches(2, start=50):
                run.loss(*held_out)
            with pytest.raises(CGMError, match="inside evaluating"):
                run.optimizer.step()
            run.inputs = pair[0]
        run.optimizer.step()
    assert report["means"].value.isfinite().all()
    assert_same_weights(run.model, twin.train(batches(12)).model, 0)


def test_values_and_errors_are_those_of_the_batches():
    optimizer, values = CGM([parameter(0.0)]), np.random.default_rng(0).normal(size=(30, 2, 3))
    limit = optimizer.add_constraint(upper=5.0, name="rows")
    with optimizer.evaluating() as report, torch.inference_mode():
        assert sum(limit.term(torch.tensor(each)) for each in values) == 0
        with pytest.raises(CGMError, match="block has ended"):
            assert report.met
    found = report["rows"]
    assert report.met and found.value.shape == found.error.shape == found.price.shape == (2, 3)
    assert_close(found.value, values.mean(0), 1e-12)
    assert_close(found.error, values.std(0, ddof=1) / math.sqrt(30), 1e-12)


@pytest.mark.parametrize("fault", ["nan", "inf", "masked", "silent", "one batch"])
def test_what_was_not_measured_is_never_met(fault):
    optimizer = CGM([parameter(0.0)])
    limit = optimizer.add_constraint(upper=100.0, name="rows", row_names=["fine", "$other"])

    def feed():
        for number in range({"silent": 0, "one batch": 1}.get(fault, 9)):
            second = -float(fault) if fault in ("nan", "inf") and number == 3 else number
            limit.observe(torch.tensor([number, second]) / 9, mask=[True, fault != "masked"])

    report = evaluated(optimizer, feed)
    assert not report.met and not report and report["rows"].verdicts[-1] == "unclear"
    assert fault == "silent" or "rows[$other]" in str(report)


def test_exact_rows_and_sets_are_judged_where_the_weights_are_now():
    x, y = parameter([0.0, 0.0]), parameter([0.5, 0.5])
    optimizer = CGM([x, y], lr=0.2)
    optimizer.add_constraint(lambda: x.sum(), equals=2.0, name="sum")
    optimizer.add_constraint(Box(x, upper=1.5), name="box")
    optimizer.add_constraint(Simplex(y), name="simplex")
    assert evaluated(optimizer)["sum"].verdict == "violated"
    descend(optimizer, lambda: (x - 3).square().sum() / 2 + y[0], 150)
    for report in evaluated(optimizer), optimizer.report():
        assert report.met and report["sum"].error == 0 and "= 2 within 0.002" in str(report)
        assert report["sum"].price == pytest.approx(2.0, rel=1e-3)
    x.data += torch.tensor([0.6, -0.59])
    y.data *= 1.1
    assert [found.verdict for found in evaluated(optimizer).values()] == ["violated"] * 3
    assert evaluated(optimizer)["simplex"].value == pytest.approx(0.1)
    report = evaluated(optimizer, tolerance={"sum": 0.02})
    assert (report["sum"].verdict, report["box"].verdict) == ("met", "violated")
    with pytest.raises(ValueError, match="no constraint"):
        evaluated(optimizer, tolerance={"sun": 0.02})


def test_a_closure_that_draws_batches_is_not_taken_for_exact():
    torch.manual_seed(0)
    optimizer = CGM([x := parameter(0.0)])
    optimizer.add_constraint(lambda: x + torch.randn(()), upper=3.0)
    state = torch.get_rng_state()
    assert not evaluated(optimizer).met and torch.equal(state, torch.get_rng_state())
    with optimizer.evaluating() as report:
        for _ in range(20):
            report.measure()
    assert report.met


def test_a_closures_fixed_examples_count_once():
    optimizer = CGM([x := parameter(0.0)])
    optimizer.add_constraint(lambda: rates.selection(x - torch.arange(10.0)), upper=0.1)
    with optimizer.evaluating() as report:
        for _ in range(20):
            report.measure()
    assert not report.met


def test_an_observed_function_of_the_weights_is_exact():
    optimizer = CGM([x := parameter([1.0, 1.0])])
    limit = optimizer.add_constraint(upper=1.5)
    assert evaluated(optimizer, lambda: [limit.observe(x.norm()) for _ in range(2)]).met


def test_each_example_of_a_shuffled_batch_must_hold():
    torch.manual_seed(0)
    optimizer = CGM([x := parameter(0.0)])
    limit = optimizer.add_constraint(upper=0.9, name="each")
    limit.observe(x + torch.rand(32))
    optimizer.step()
    values = torch.rand(1000).double()
    found = evaluated(optimizer, lambda: [*map(limit.observe, values.split(32))])["each"]
    assert found.verdict == "violated" and found.value.max() == values.max()


def test_rows_by_index():
    optimizer, values = CGM([parameter(0.0)]), torch.arange(100.0) / 100
    limit = optimizer.add_constraint(upper=1.0, rows=100, name="each")

    def feed(count):
        return lambda: [
            limit.observe(values[ids], index=ids) for ids in torch.arange(count).split(7)
        ]

    assert not evaluated(optimizer, feed(99)).met
    report = evaluated(optimizer, feed(100))
    assert report.met and len(str(report).splitlines()) < 12
    assert_close(report["each"].value, values.numpy(), 1e-12)


def test_rows_that_change_shape_are_refused_and_the_optimizer_goes_on():
    optimizer = CGM([x := parameter([0.0, 0.0])])
    limit = optimizer.add_constraint()
    with pytest.raises(ConstraintError, match="cannot be pooled"):
        evaluated(optimizer, lambda: [limit.observe(x), limit.observe(x[:1])])
    limit.observe(x + 1)
    optimizer.step()
    assert x.max() < 0


def noisy_run(style, lr_end, steps=600, seed=0):
    """The loss pulls with a force of 2 at the bound."""
    torch.manual_seed(seed)
    optimizer = CGMAdam([x := parameter(0.0)], lr=0.02)
    limit = optimizer.add_constraint(upper=1.0, name="cap")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, lr_end, steps)
    for noise, pull in torch.randn(steps, 2):
        optimizer.zero_grad()
        zero = getattr(limit, style)(x + 0.3 * noise)
        ((x - 3 - pull).square() / 2 + (0 if zero is None else zero)).backward()
        optimizer.step()
        schedule.step()
    return optimizer, x


@pytest.mark.parametrize("style", ["term", "observe"])
@pytest.mark.parametrize("lr_end", [0.0, 1.0])
@pytest.mark.long
def test_trainings_own_report_has_the_true_price_and_survives_a_checkpoint(style, lr_end):
    optimizer, x = noisy_run(style, lr_end)
    found = optimizer.report()["cap"]
    assert found.price == pytest.approx(2.0, abs=0.25)
    assert found.low < 1 < found.high and 0.01 < found.error < 0.05
    resumed = CGMAdam([x])
    resumed.add_constraint(upper=1.0, name="cap")
    resumed.load_state_dict(optimizer.state_dict())
    assert (
        str(resumed.report()) == str(copy.deepcopy(optimizer).report()) == str(optimizer.report())
    )


@pytest.mark.long
def test_a_decay_does_not_blur_the_price():
    prices = [noisy_run("term", 0.0, seed=seed)[0].report()["cap"].price for seed in range(20, 30)]
    assert (torch.stack(prices) - 2).square().mean().sqrt() < 0.2


def test_before_any_step_nothing_is_met():
    optimizer = CGM([parameter(0.0)])
    optimizer.add_constraint(upper=[1.0, 2.0], name="rows")
    assert optimizer.report()["rows"].verdicts == ["unclear"] * 2


def test_a_warning_names_its_rows():
    optimizer = CGM([x := parameter([0.0, 0.0])])
    limit = optimizer.add_constraint(upper=1.0, row_names=["young", "old"])
    with pytest.warns(CGMWarning, match="masked in every observation \\('old'\\)"):
        for _ in range(201):
            limit.observe(x * 1, mask=[True, False])
            optimizer.step()
