"""Bounds that the user changes in place, or makes in inference mode."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from support import assert_close, descend, parameter
from torch_cgm import CGM, Box, CGMError


def made_in_inference_mode():
    with torch.inference_mode():
        return torch.ones(2)


def fill(bound):
    if isinstance(bound, list):
        bound[1] = 0.2
    else:
        with torch.inference_mode(torch.is_tensor(bound) and bound.is_inference()):
            (bound.data if torch.is_tensor(bound) else bound)[1] = 0.2


@pytest.mark.parametrize("kind", ["closure", "box", "free", "indexed"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.ones(2),
        made_in_inference_mode,
        lambda: np.ones(2),
        lambda: np.ones(4, dtype=np.float32)[::-2],
        lambda: [1.0, 1.0],
    ],
    ids=["tensor", "inference", "array", "reversed view", "list"],
)
def test_the_bound_that_the_handle_shows_is_the_one_enforced(kind, make):
    x, bound = parameter([1.0, 1.0]), make()
    optimizer = CGM([x], lr=0.2)
    if kind == "box":
        handle = optimizer.add_constraint(Box(x, upper=bound))
    else:
        settings = {"free": {"jacobian": "free"}, "indexed": {"rows": 2}}.get(kind, {})
        handle = optimizer.add_constraint(
            None if kind == "indexed" else lambda: x * 1, upper=bound, **settings
        )

    def loss():
        if kind == "indexed":
            handle.observe(x * 1, index=[0, 1])
        return (x - 2).square().sum() / 2

    descend(optimizer, loss, 3)
    fill(bound)
    descend(optimizer, loss, 40)
    assert float(handle.upper[1]) == pytest.approx(0.2)
    assert_close(x, [1.0, 0.2], 5e-3)


def test_a_bound_made_unusable_in_place_is_refused_and_can_be_mended():
    x, bound = parameter([1.0]), np.ones(1)
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x * 1, upper=bound)
    descend(optimizer, lambda: -x.sum())
    bound[0] = np.nan
    with pytest.raises(CGMError, match="NaN bound"):
        optimizer.step()
    bound[0] = 0.5
    descend(optimizer, lambda: -x.sum(), 40)
    assert_close(x, [0.5], 1e-3)


class Largest(TorchDispatchMode):
    """The most elements that any operation has produced."""

    most = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result) and not function.is_view and result is not args[0]:
            self.most = max(self.most, result.numel())
        return result


@pytest.mark.host_only
@pytest.mark.parametrize("change", ["number", "tensor", "in place"])
@pytest.mark.parametrize("jacobian", ["dense", "free"])
def test_changing_a_bound_by_index_touches_only_some_rows(change, jacobian):
    x, ids = parameter([1.0, 1.0]), torch.tensor([70_000, 90_000])
    loose, tight = torch.ones(100_000), torch.full((100_000,), 0.2)
    optimizer = CGM([x], lr=0.2)
    handle = optimizer.add_constraint(rows=100_000, lower=-1.0, upper=loose, jacobian=jacobian)

    def loss():
        handle.observe(x * 1, index=ids)
        return (x - torch.tensor([2, -2])).square().sum() / 2

    descend(optimizer, loss)
    with Largest() as largest:
        if change == "in place":
            loose[ids] = 0.2
        else:
            handle.set_bounds(-0.5, loose) if change == "number" else handle.set_bounds(-1.0, tight)
        descend(optimizer, loss, 2)
    assert largest.most < 2000
    descend(optimizer, loss, 60)
    assert_close(x, [1.0, -0.5] if change == "number" else [0.2, -1.0], 5e-3)


def test_an_unusable_bound_by_index_is_refused_by_the_time_its_row_is_used():
    x, spoiled = parameter([1.0]), torch.ones(5000)
    spoiled[4000] = torch.nan
    optimizer = CGM([x], lr=0.1)
    with pytest.raises(CGMError, match="NaN bound"):
        optimizer.add_constraint(rows=5000, upper=spoiled)
    handle = optimizer.add_constraint(rows=5000, upper=1.0)
    for bound, message in (torch.ones(4999), "do not broadcast"), (spoiled.flip(0), "NaN bound"):
        with pytest.raises(CGMError, match=message):
            handle.upper = bound
    handle.upper = spoiled
    with pytest.raises(CGMError, match="NaN bound"):
        handle.observe(x * 1, index=[4000])
    handle.observe(x * 2, index=[3])
    optimizer.step()
    assert x < 1
