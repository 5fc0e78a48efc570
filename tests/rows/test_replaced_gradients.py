"""A failed step changes nothing, however large the gradients that it was to replace."""

import pytest
import torch

from support import untouched
from torch_cgm import CGM, NonFiniteError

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
@pytest.mark.parametrize("smoothing", [None, "auto"])
def test_a_failed_step_leaves_the_last_gradients(jacobian, smoothing):
    run = Blocks(jacobian=jacobian, smoothing=smoothing).step().step()
    with untouched(run.optimizer):
        run.fail(slope=5.0)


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
