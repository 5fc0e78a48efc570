"""Whatever a release saved opens whole. scripts/write_fixtures.py wrote the fixtures."""

import copy
import pickle
import pickletools
from pathlib import Path

import pytest
import torch

import torch_cgm
from checkpoint_recipes import FOLLOWED_FOR, RECIPES, SAVED_AFTER, data_for, with_sets
from regression_task import assert_same_weights, batches, both_modes, flat, network

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED = sorted(FIXTURES.glob("v*/*.pt"))
every_fixture = pytest.mark.parametrize("path", SAVED, ids=lambda p: f"{p.parent.name}-{p.stem}")


def opened(path, mode):
    saved = torch.load(path, weights_only=True)[mode]
    run = RECIPES[path.stem](network(seed=1), mode)
    run.model.load_state_dict(saved["model"])
    run.optimizer.load_state_dict(saved["optimizer"])
    return saved, run


def assert_shows_what_was_saved(run, saved):
    assert torch.equal(run.handle.value, saved["value"])
    assert torch.equal(run.handle.multiplier, saved["multiplier"])
    state = run.optimizer.state_dict()["state"]
    torch.testing.assert_close(state, saved["optimizer"]["state"], rtol=0, atol=0)


def aim_as_before_version_4(handle):
    """Those releases kept a smoothed row two standard errors inside, for the first few spans."""
    rows, skipped = handle._state.rows, handle._state.skipped_qps
    fade = 1 + ((rows.steps + skipped) * (1 - rows.smoothing) / 25) ** 2
    margin = torch.as_tensor(rows.estimate.uncertainty(rows.smoothing)) / fade
    handle.set_bounds(torch.tensor(handle.lower) + margin, torch.tensor(handle.upper) - margin)


def test_the_current_format_has_fixtures():
    own = torch_cgm.CGM([torch.zeros(1)]).state_dict()["param_groups"][0]["cgm_state"][0]
    versions = {f"v{version}" for version in range(1, own["format_version"] + 1)}
    assert {path.parent.name for path in SAVED} == versions


@both_modes
@every_fixture
def test_a_checkpoint_carries_on_without_a_jolt(path, mode):
    saved, run = opened(path, mode)
    assert_shows_what_was_saved(run, saved)
    if path.parent.name in ("v1", "v2", "v3"):
        aim_as_before_version_4(run.handle)
    start = flat(run.model)
    following = data_for(path.stem, FOLLOWED_FOR, start=SAVED_AFTER)
    ours = torch.stack([start, *(flat(run.train([pair]).model) for pair in following)])
    theirs = torch.cat([start[None], saved["path"]])
    longest = theirs.diff(dim=0).norm(dim=1).max()
    # Versions 1 and 2 had another filter and trust region, which part two paths by 0.38 and 0.40.
    allowed = 0.42 if path.parent.name in ("v1", "v2") else 0.35
    assert (ours[1] - theirs[1]).norm() <= allowed * longest
    assert ours.diff(dim=0).norm(dim=1).max() <= 1.5 * longest


@both_modes
@every_fixture
@pytest.mark.long
def test_a_pickle_is_its_checkpoint_whichever_object_comes_first(path, mode):
    saved, loaded = opened(path, mode)
    following = data_for(path.stem, 3, start=SAVED_AFTER)
    loaded.train(following)
    for data in saved["pickles"]:
        first, run = pickle.loads(data.numpy().tobytes())
        assert first in (None, run.optimizer, run.handle)
        assert run.optimizer.constraints["means"] is run.handle
        assert_shows_what_was_saved(run, saved)
        assert saved["metrics"].items() <= run.optimizer.metrics().items()
        assert_same_weights(run.train(following).model, loaded.model, 0)
        for _, schedule in [run.keepsakes] if path.stem == "helpers" else []:
            assert schedule.lr_lambdas[0](3) == 0.25


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v*/public_names.pickle")), ids=str)
def test_a_pickled_reference_to_a_public_name(path):
    found = pickle.loads(path.read_bytes())
    assert len(found) >= 17
    assert found == {name: getattr(torch_cgm, name) for name in found}


def test_the_first_fixture_still_opens():
    saved = torch.load(FIXTURES / "checkpoint_v1.pt", weights_only=True)
    run = with_sets(network(seed=1), "observe")
    run.model.load_state_dict(saved["model"])
    run.optimizer.load_state_dict(saved["optimizer"])
    assert_shows_what_was_saved(run, saved)
    before = run.handle.violation.max()
    assert run.train(batches(30, start=5)).handle.violation.max() < before / 2


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_pickle_names_no_private_module(recipe):
    run = RECIPES[recipe](network(), "closure").train(data_for(recipe, 3))
    public = [getattr(torch_cgm, name) for name in torch_cgm.__all__]
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps((run, public)))}
    assert {t for t in texts if isinstance(t, str) and t.startswith("torch_cgm")} == {"torch_cgm"}


def test_a_removed_handle_can_be_copied_with_its_run():
    run = with_sets(network(), "observe").train(batches(2))
    run.handle.remove()
    twin = copy.deepcopy(run)
    assert (twin.handle.name, twin.handle.lower) == ("means", run.handle.lower)
    assert list(twin.optimizer.constraints) == ["box", "simplex"]
    with pytest.raises(torch_cgm.ConstraintError, match="removed"):
        twin.train(batches(1))
