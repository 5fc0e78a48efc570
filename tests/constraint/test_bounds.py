"""Bounds that the user changes in place, or makes in inference mode."""

import numpy as np
import pytest
import torch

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
