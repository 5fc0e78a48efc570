"""A resumed run keeps the bound that its program means."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from checkpoint_recipes import RECIPES
from regression_task import network
from support import descend, parameter
from torch_cgm import CGM, Box, CGMWarning


def build(upper, kind="closure"):
    optimizer = CGM([x := parameter([0.0])], lr=0.2)
    if kind == "box":
        return x, optimizer, optimizer.add_constraint(Box(x, upper=upper))
    return x, optimizer, optimizer.add_constraint(lambda: x * 1, upper=upper)


def ending(x, optimizer):
    descend(optimizer, lambda: (x - 3).square().sum(), 80)
    return x.item()


@pytest.mark.parametrize("kind", ["closure", "box"])
@pytest.mark.parametrize("annealed", [1.0, 0.5])
@pytest.mark.parametrize("rebuilt_with", [1.0, 0.2])
@pytest.mark.long
def test_the_saved_bound_wins_unless_the_programs_has_changed(rebuilt_with, annealed, kind):
    x, optimizer, limit = build(1.0, kind)
    limit.upper = annealed
    ending(x, optimizer)
    for _ in range(2):  # A run may be resumed more than once, or be copied.
        saved = (copy.deepcopy(optimizer) if kind == "box" else optimizer).state_dict()
        x, optimizer, _ = build(rebuilt_with, kind)
        optimizer.load_state_dict(saved)
        assert ending(x, optimizer) == pytest.approx(annealed if rebuilt_with == 1 else 0.2)


@pytest.mark.parametrize("make", [torch.tensor, np.array, list])
@pytest.mark.parametrize("kind", ["closure", "box"])
def test_a_bound_that_is_annealed_in_place_stays_the_users_own(kind, make):
    _, first, _ = build(old := make([2.0]), kind)
    old[0] = 1.5
    x, optimizer, _ = build(bound := make([2.0]), kind)
    optimizer.load_state_dict(first.state_dict())
    assert ending(x, optimizer) == pytest.approx(1.5)
    bound[0] = 0.25
    assert ending(x, optimizer) == pytest.approx(0.25)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.host_only
def test_an_earlier_formats_bound_wins_with_a_warning(version):
    path = Path(__file__).parents[1] / "fixtures" / f"v{version}" / "adam.pt"
    run = RECIPES["adam"](network(), "observe")
    before, run.handle.upper = run.handle.upper, 99.0
    with pytest.warns(CGMWarning, match="bounds replace those of constraint 'means'"):
        run.optimizer.load_state_dict(torch.load(path, weights_only=True)["observe"]["optimizer"])
    assert run.handle.upper.tolist() == before


def test_the_methods_own_state_holds_no_rows_that_a_loader_could_move():
    x, optimizer, _ = build(torch.tensor(1.0))
    ending(x, optimizer)
    leaves = tree_leaves(optimizer.state_dict()["param_groups"])
    assert sum(leaf.numel() for leaf in leaves if torch.is_tensor(leaf)) == 1
