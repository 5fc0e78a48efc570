"""torch's private names stay in one folder, and their absence is an error that says so."""

import ast
import sys
import types
from pathlib import Path

import pytest
import torch

import torch_cgm
from support import descend, parameter
from torch_cgm import CGM, CGMAdam, CGMError, CGMWarning
from torch_cgm._torch import fsdp, nodes, ranks

PACKAGE = Path(torch_cgm.__file__).parent


def private_names(path):
    """Those that a file uses, and those that it defines."""
    used, defined = set(), set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Attribute):
            (used if isinstance(node.ctx, ast.Load) else defined).add(node.attr)
        elif isinstance(node, ast.FunctionDef | ast.Name):
            defined.add(getattr(node, "name", None) or node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            used.add(str(getattr(node.args[1], "value", "")))
    return {name for name in used if name.startswith("_") and not name.endswith("__")}, defined


def test_private_names_of_other_packages_are_used_in_one_folder_only():
    outside = [
        path
        for path in PACKAGE.rglob("*.py")
        if not {"_torch", "sb3", "first_pickles.py"} & set(path.relative_to(PACKAGE).parts)
    ]
    used, defined = (set().union(*names) for names in zip(*map(private_names, outside)))
    assert used - defined == {"_replace", "_asdict", "_fields", "_make"}  # A NamedTuple's.
    assert "_input_metadata" in private_names(Path(nodes.__file__))[0]


def fsdp_states(monkeypatch, state):
    module = types.SimpleNamespace(_module_state_mapping={"module": state})
    monkeypatch.setitem(sys.modules, "torch.distributed._composable_state", module)


def test_fsdp_states_are_found_where_torch_holds_them_strongly(monkeypatch):
    fsdp_states(monkeypatch, state := type("FSDPState", (), {"_fsdp_param_group": "group"})())
    assert fsdp.units() == [(state, "group")]


@pytest.mark.parametrize("attributes", [{}, {"_fsdp_param_group": "with no attributes"}])
def test_a_renamed_internal_is_an_error_that_names_it_and_the_version(monkeypatch, attributes):
    fsdp_states(monkeypatch, type("FSDPState", (), attributes)())
    with pytest.raises(CGMError, match=r"FSDP2.*torch \d.*(_fsdp_param_group|is_unsharded)"):
        fsdp.drop_copies(set())


def test_sharding_on_an_old_torch_names_the_version_that_it_needs(monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.4.1"))
    with pytest.raises(CGMError, match=r"needs torch 2\.8 or later, not 2\.4\.1"):
        ranks.require_sharding()


def test_a_tiny_gradient_through_a_hidden_float16_cast_does_not_underflow():
    x = parameter([0.0] * 4, torch.float32)
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x.half().float().sum() * 1e-8, lower=1e-8)
    descend(optimizer, lambda: x.square().sum(), 60)
    assert x.sum().item() == pytest.approx(1, abs=0.02)


def test_a_checkpoint_that_does_not_say_how_it_decays_weights_warns():
    x = parameter([1.0])
    saved = torch.optim.Adam([x], weight_decay=0.1).state_dict()
    saved["param_groups"][0].pop("decoupled_weight_decay", None)
    with pytest.warns(CGMWarning, match="may be from Adam"):
        CGMAdam([x]).load_state_dict(saved)
