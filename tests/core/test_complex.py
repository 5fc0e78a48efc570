"""Complex parameters, beside closed forms and beside the same model in real numbers."""

import copy
import io
import math
import pickle
from functools import partial

import pytest
import torch
from torch import nn, optim

from support import descend
from torch_cgm import CGM, Box, CGMAdam, CGMError, Constrained, ConstraintError, Simplex, ball

pytestmark = pytest.mark.host_only


def wrapping(kind, **settings):
    return lambda params, **options: Constrained(kind(params, **settings), **options)


OPTIMIZERS = {
    "CGM": partial(CGM, lr=0.05, momentum=0.5, weight_decay=0.01),
    "CGMAdam": partial(CGMAdam, lr=0.05, amsgrad=True, weight_decay=0.01),
    "SGD": wrapping(optim.SGD, lr=0.05, momentum=0.5),
    "Adam": wrapping(optim.Adam, lr=0.05),
    "Adamax": wrapping(optim.Adamax, lr=0.05),
    "RMSprop": wrapping(optim.RMSprop, lr=0.02, centered=True),
    "Adadelta": wrapping(optim.Adadelta, lr=5.0),
}
ROUTES = {
    "dense": {},
    "stored": {"refresh": 2},
    "free": {"jacobian": "free"},
    "smoothed": {"smoothing": 0.5},
    "by index": {"rows": 3},
}


class Filter:
    """Three complex taps after one real gain, so that the taps start at an odd offset."""

    def __init__(self, is_complex, make, route="dense", report="observe", **options):
        torch.manual_seed(0)
        start, self.target = torch.randn(2, 3, dtype=torch.complex128)
        self.gain = nn.Parameter(torch.ones(1, dtype=torch.float64))
        self.stored = nn.Parameter(
            start.clone() if is_complex else torch.view_as_real(start).clone()
        )
        self.optimizer, self.report = make([self.gain, self.stored], **options), report
        self.index = {"index": [0, 1, 2]} if route == "by index" else {}
        self.limit = self.optimizer.add_constraint(upper=0.2, **ROUTES[route])

    @property
    def taps(self):
        return self.stored if self.stored.is_complex() else torch.view_as_complex(self.stored)

    def closure(self):
        self.optimizer.zero_grad()
        zero = getattr(self.limit, self.report)((self.gain * self.taps.conj()).abs(), **self.index)
        loss = (self.taps - self.target).abs().square().sum() + (self.gain - 2).square().sum()
        (loss if zero is None else loss + zero).backward()
        return loss

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        return self.taps.detach()


def assert_as_in_real_numbers(*arguments, **options):
    ours, real = (Filter(is_complex, *arguments, **options) for is_complex in (True, False))
    torch.testing.assert_close(ours.train(12), real.train(12), rtol=0, atol=1e-9)
    assert ours.limit.multiplier.any()
    assert ours.optimizer.metrics() == pytest.approx(real.optimizer.metrics(), abs=1e-7)
    return ours, real


@pytest.mark.parametrize("report", ["observe", "term"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.long
def test_every_route_takes_the_steps_of_the_real_model(name, route, report):
    assert_as_in_real_numbers(OPTIMIZERS[name], route, report)


@pytest.mark.parametrize(
    "options",
    [{"method": "optimistic"}, {"method": "extragradient"}, {"adaptive": True}, {"maximize": True}],
    ids=str,
)
def test_so_does_every_method_and_its_average(options):
    ours, real = assert_as_in_real_numbers(partial(CGM, lr=0.05), average="linear", **options)
    with ours.optimizer.averaged_parameters(), real.optimizer.averaged_parameters():
        torch.testing.assert_close(ours.taps, real.taps)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["CGM", "CGMAdam", "Adam"])
def test_a_checkpoint_and_a_pickle_resume_bit_for_bit(name, route):
    unbroken, resumed = (Filter(True, OPTIMIZERS[name], route, average="uniform") for _ in range(2))
    unbroken.train(5)
    torch.save(unbroken.optimizer.state_dict(), file := io.BytesIO())
    resumed.gain.data.copy_(unbroken.gain)
    resumed.stored.data.copy_(unbroken.stored)
    resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    pickled = pickle.loads(pickle.dumps(unbroken))
    expected = unbroken.train(5)
    assert torch.equal(resumed.train(5), expected) and torch.equal(pickled.train(5), expected)


def test_with_no_constraint_it_is_adamw_and_takes_over_its_checkpoint():
    torch.manual_seed(0)
    theirs = nn.Parameter(torch.randn(3, dtype=torch.complex64))
    adamw = optim.AdamW([theirs], lr=0.1, weight_decay=0)
    descend(adamw, lambda: (theirs - 1j).abs().sum(), 3)
    ours = nn.Parameter(theirs.detach().clone())
    (optimizer := CGMAdam([ours])).load_state_dict(copy.deepcopy(adamw.state_dict()))
    descend(adamw, lambda: (theirs - 1j).abs().sum(), 3)
    descend(optimizer, lambda: (ours - 1j).abs().sum(), 3)
    torch.testing.assert_close(ours, theirs)


def minimised(shape, loss, constrain):
    weights = nn.Parameter(0.3 * torch.randn(shape, dtype=torch.complex64))
    optimizer = CGMAdam([weights], lr=0.05)
    handle = constrain(optimizer, weights)
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        descend(optimizer, lambda: loss(weights))
        schedule.step()
    return weights.detach(), handle


def test_a_beamformer_under_a_power_limit_is_the_matched_filter():
    torch.manual_seed(0)
    channel = torch.randn(8, dtype=torch.complex64)
    weights, power = minimised(
        8, lambda w: -torch.vdot(channel, w).real, lambda o, w: o.add_constraint(ball(w, 2.0))
    )
    assert torch.dist(weights, 2 * channel / channel.norm()) < 2e-3
    assert power.multiplier.item() == pytest.approx(channel.norm().item() / 4, rel=0.01)


@pytest.mark.long
def test_phases_of_unit_modulus_undo_the_channels():
    torch.manual_seed(0)
    channel = torch.polar(0.5 + torch.rand(300), 2 * math.pi * torch.rand(300))
    weights, _ = minimised(
        300, lambda w: -(channel * w).real.sum(), lambda o, w: o.add_constraint(w.abs, equals=1.0)
    )
    assert (weights - channel.sgn().conj()).abs().max() < 5e-3


@pytest.mark.long
def test_the_nearest_unitary_matrix_is_the_polar_factor():
    torch.manual_seed(0)
    target = torch.randn(4, 4, dtype=torch.complex64)
    left, _, right = torch.linalg.svd(target)

    def constrain(optimizer, w):
        optimizer.add_constraint(lambda: torch.view_as_real(w.mH @ w - torch.eye(4)), equals=0.0)

    weights, _ = minimised((4, 4), lambda w: (w - target).abs().square().sum(), constrain)
    assert torch.dist(weights, left @ right) < 0.01


def test_what_needs_an_order_is_refused():
    optimizer = CGM([weights := nn.Parameter(torch.ones(2, dtype=torch.complex64))])
    for unordered in (Box(weights, 0, 1), Simplex(weights)):
        with pytest.raises(ValueError, match="complex.*no order"):
            optimizer.add_constraint(unordered)
    with pytest.raises(CGMError, match="and real"):
        optimizer.add_constraint(weights.abs, upper=torch.tensor(1j))
    handle = optimizer.add_constraint(equals=0.0)
    for given in ([weights * 1], [[1j, 1j], weights.abs()]):
        with pytest.raises(ConstraintError, match="complex.*view_as_real"):
            handle.observe(*given)
