"""`confidence`, on many independent runs that share one optimizer as its rows."""

import pytest
import torch

from support import parameter
from torch_cgm import CGM, Box, CGMAdam, CGMError

RUNS = 100


def final_values(confidence, reuse=1, decay=False, slope=1.0, start=0.0, steps=400, **options):
    """Each x is drawn to 2, and bounded by 1 through a noisy measurement. Gives x by step."""
    torch.manual_seed(0)
    x = torch.full((RUNS,), start, requires_grad=True)
    optimizer = CGMAdam([x], lr=0.03)
    options = {"jacobian": "dense"} | options
    limit = optimizer.add_constraint(upper=1.0, smoothing=0.95, confidence=confidence, **options)
    path = []
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - decay * step / steps)
        if step % reuse == 0:
            noise = 0.2 * torch.randn(RUNS)
        optimizer.zero_grad()
        limit.observe(x.detach() + noise, slope * x)
        ((x - 2 + torch.randn(RUNS)).square().sum() / 2).backward()
        optimizer.step()
        path.append(x.detach().clone())
    return torch.stack(path)


def feasible_share(path):
    return (path <= 1).float().mean().item()


def check_the_share_is_what_was_asked(confidence=0.9, reuse=12):
    share = feasible_share(final_values(confidence, reuse)[-100:])
    assert share == pytest.approx(confidence, abs=0.06)


def check_a_far_start_does_not_widen_the_margin():
    """The surrogate's slope is twice the true one, so the model errs all the way in."""
    assert final_values(0.9, slope=2.0, start=3.0, steps=200).mean(1).min() > 0.4


@pytest.mark.parametrize(("confidence", "reuse"), [(0.7, 1), (0.9, 1), (0.9, 12)])
@pytest.mark.long
def test_the_share_of_feasible_runs_is_what_was_asked(confidence, reuse):
    check_the_share_is_what_was_asked(confidence, reuse)


@pytest.mark.long
def test_it_holds_to_the_end_of_a_decay_where_the_usual_margin_has_faded():
    assert 0.82 <= feasible_share(final_values(0.9, reuse=12, decay=True)[-1]) <= 0.98
    assert feasible_share(final_values(None, decay=True)[-1]) < 0.7


@pytest.mark.long
def test_a_far_start_does_not_widen_the_margin():
    check_a_far_start_does_not_widen_the_margin()


@pytest.mark.parametrize("options", [{"jacobian": "free"}, {"rows": RUNS}], ids=str)
@pytest.mark.long
def test_other_routes_aim_inside_too(options):
    aimed, usual = (final_values(p, decay=True, steps=250, **options)[-1] for p in (0.95, None))
    assert feasible_share(aimed) > max(0.8, feasible_share(usual) + 0.05)


def test_a_lower_bound_is_aimed_at_from_above_and_the_margin_is_reported():
    torch.manual_seed(0)
    x = parameter([0.0])
    optimizer = CGM([x], lr=0.05)
    floor = optimizer.add_constraint(lower=0.0, smoothing=0.9, confidence=0.99, name="floor")
    path = []
    for _ in range(300):
        optimizer.zero_grad()
        floor.observe(x + torch.randn(()))
        x.sum().backward()
        optimizer.step()
        path.append(x.item())
    # The standard error of a running mean of unit noise is √(0.1 / 1.9), and the quantile 2.33.
    assert optimizer.metrics()["floor/margin"] == pytest.approx(2.33 * 0.23, rel=0.4)
    assert min(path[100:]) > 0 and sum(path[100:]) / 200 == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize("rows", [None, 2])
@pytest.mark.parametrize(("saved", "loaded"), [(0.9, 0.9), (None, 0.9), (0.9, None)])
def test_a_resumed_run_keeps_its_margin_or_chooses_anew(rows, saved, loaded):
    def build(confidence):
        x = parameter([1.0, 1.0])
        optimizer = CGM([x], lr=0.05)
        options = {"smoothing": 0.5, "confidence": confidence, "rows": rows}
        return x, optimizer, optimizer.add_constraint(upper=1.0, name="c", **options)

    def run(x, optimizer, handle):
        torch.manual_seed(0)
        for _ in range(20):
            x.grad = -torch.ones_like(x)
            handle.observe(x + torch.randn(2))
            optimizer.step()

    first, second = build(saved), build(loaded)
    run(*first)
    second[0].data.copy_(first[0])
    second[1].load_state_dict(first[1].state_dict())
    run(*first)
    run(*second)
    assert torch.equal(first[0], second[0]) == (saved == loaded)
    assert ("c/margin" in second[1].metrics()) == bool(loaded)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 0.9, "smoothing": 0}, "smoothing=0"),
        ({"confidence": 90, "smoothing": 0.9}, r"confidence.*\[0.5, 1\)"),
        ({"confidence": 0.1, "smoothing": 0.9}, r"confidence.*\[0.5, 1\)"),
        ({"confidence": "high", "smoothing": 0.9}, "must be a number"),
        ({"confidence": 0.9, "smoothing": 0.9, "equals": 1}, "equality"),
    ],
)
def test_a_confidence_that_cannot_work_is_refused(options, message):
    optimizer = CGM([x := parameter([0.0])])
    with pytest.raises(CGMError, match=message):
        optimizer.add_constraint(**options)
    with pytest.raises(CGMError):
        optimizer.add_constraint(Box(x, 0, 1), **options)
    assert not optimizer.constraints
