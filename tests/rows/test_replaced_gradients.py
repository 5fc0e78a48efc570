"""Large gradients are let go before their replacements are made. A failed step must do no harm."""

import pytest
import torch

from nearest_task import report
from regression_task import assert_same_weights, batches, loss_of, network
from support import untouched
from torch_cgm import CGM, CGMAdam, CGMWarning, NonFiniteError
from torch_cgm._core import constants
from torch_cgm._routes import differentiator

every_route = pytest.mark.parametrize("jacobian", ["dense", "free"])


class Blocks:
    """The field raises every entry, and each third of them has a mean of at most zero."""

    def __init__(self, **settings):
        self.x = torch.zeros(3, 2**18, dtype=torch.float64, requires_grad=True)
        self.optimizer = CGM([self.x], lr=0.1)
        self.limit = self.optimizer.add_constraint(name="means", **settings)

    def step(self, observed=True, field=-1.0, mask=None, slope=1.0):
        if observed:
            self.limit.observe(slope * self.x.mean(1), mask=mask)
        self.x.grad = torch.full_like(self.x, field)
        self.optimizer.step()
        return self

    def fail(self, **how):
        with pytest.raises(NonFiniteError):
            self.step(field=torch.nan, **how)
        return self


@every_route
def test_training_goes_on_as_if_a_failed_step_had_not_been(jacobian):
    run, twin = (Blocks(jacobian=jacobian).step().step() for _ in range(2))
    assert torch.equal(run.fail().step().step().x, twin.step().step().x)
    assert run.optimizer.metrics() == twin.optimizer.metrics()


@every_route
def test_a_step_with_no_observation_still_has_the_last_gradients(jacobian):
    run = Blocks(jacobian=jacobian).step().step().step()
    before = run.x.max().item()
    assert run.step(observed=False).x.max() <= before + 1e-9


@every_route
def test_a_step_that_is_left_with_no_gradient_says_so(jacobian):
    run = Blocks(jacobian=jacobian).step().step().fail()
    with pytest.warns(CGMWarning, match="'means'.*failed or was skipped.*not enforced"):
        run.step(observed=False)


def test_a_row_that_is_observed_now_and_then_keeps_its_gradient_through_a_failed_step():
    run = Blocks().step().step(observed=False)
    with untouched(run.optimizer):
        run.fail()


@pytest.mark.parametrize(
    ("settings", "mask"), [({"smoothing": "auto"}, None), ({}, torch.tensor([True, True, False]))]
)
def test_so_do_stored_rows_and_rows_under_a_mask(settings, mask):
    run = Blocks(**settings).step().step()
    with untouched(run.optimizer):
        run.fail(mask=mask)


def test_a_mean_gradient_that_a_failed_step_took_begins_anew():
    run, twin = (Blocks(jacobian="dense", smoothing="auto").step().step() for _ in range(2))
    anew, kept = (
        each.step(slope=2.0).limit._state.history.gradients.matrix.sum(1).tolist()
        for each in (run.fail(slope=5.0), twin)
    )
    assert anew == pytest.approx([2.0] * 3)
    assert kept == pytest.approx([(0.81 + 0.9 + 2) / (0.81 + 0.9 + 1)] * 3)


@pytest.mark.parametrize("style", ["observe", "term"])
def test_a_mean_that_is_renewed_row_by_row_gives_the_steps_of_one_renewed_at_once(
    style, monkeypatch
):
    def train():
        optimizer = CGMAdam((model := network()).parameters(), lr=0.02)
        limit = optimizer.add_constraint(upper=-0.5, smoothing=0.8, jacobian="dense")
        for step, (inputs, targets) in enumerate(batches(40)):
            optimizer.zero_grad()
            # What uneven terms fall short by is made up from the mean, which changes the step.
            parts = 2 if style == "observe" and step % 7 == 6 else 1
            for part in torch.arange(len(inputs)).chunk(parts):
                outputs = model(inputs[part])
                zero = report(style, limit, outputs.mean(0))
                (loss_of(outputs, targets[part]) + zero).backward()
            optimizer.step()
        assert (limit.multiplier > 0).sum() > 1
        return model

    if style == "term":
        # This ridge compares the mean with the newest gradients, which are then never whole.
        monkeypatch.setattr(constants, "NOISY_FORCE", torch.inf)
    at_once = train()
    monkeypatch.setattr(constants, "DENSE_ENTRIES", 0)
    monkeypatch.setattr(differentiator, "_GROUP_ENTRIES", 1)
    assert_same_weights(train(), at_once, 1e-9)
