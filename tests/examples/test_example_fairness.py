import random

import pytest
import torch
from matplotlib.image import imread

from examples import fairness
from examples.adult import GROUPS, load_adult
from torch_cgm import CGMWarning, Constraint


def census_lines(count, seed, ending):
    """Made-up people whose income depends on their sex, in the published format."""
    rng = random.Random(seed)
    for _ in range(count):
        age, hours = rng.randint(18, 70), rng.randint(10, 70)
        sex = rng.choice(["Female", "Male"])
        race = rng.choice(["Black", "White"])  # The other three are masked in every batch.
        rich = age + hours + 25 * (sex == "Male") + rng.gauss(0, 10) > 105
        yield (
            f"{age}, Private, 1000, HS-grad, 9, Divorced, ?, Unmarried, {race}, {sex}, 0, 0, "
            f"{hours}, Peru, {'>50K' if rich else '<=50K'}{ending}\n"
        )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adult")
    (folder / "adult.data").write_text("".join(census_lines(2048, 0, "")))
    (folder / "adult.test").write_text("|1x3 Comment\n" + "".join(census_lines(2048, 1, ".")))
    return folder


@pytest.fixture(scope="module")
def runs(folder):
    return fairness.main(["--quick", "--data", str(folder), "--output", str(folder / "plots")])


def test_the_constraint_closes_a_gap_that_adam_leaves_open(runs):
    assert runs["Adam"]["training"]["violation"] > 0.1
    assert runs["CGMAdam"]["training"]["violation"] < 0.015
    assert runs["CGMAdam"]["test"]["violation"] < 0.04


def test_the_fair_model_beats_a_constant_answer(runs, folder):
    rich = load_adult(folder)[1].labels.mean().item()
    assert runs["CGMAdam"]["test"]["accuracy"] > max(rich, 1 - rich) + 0.1


def test_reported_gaps_are_those_of_thresholded_decisions(runs, folder):
    _, test = load_adult(folder)
    decisions = (runs["Adam"]["model"](test.features).sigmoid() > 0.5).float()
    for members, gap in zip(test.groups.T.bool(), runs["Adam"]["test"]["gaps"]):
        expected = decisions[members].mean() - decisions.mean() if members.any() else 0.0
        assert gap == pytest.approx(float(expected), abs=1e-5)


def test_absent_groups_are_masked(folder, monkeypatch):
    masks = []
    monkeypatch.setattr(Constraint, "observe", lambda *_, mask, **__: masks.append(mask))
    with pytest.warns(CGMWarning, match="never been observed"):
        fairness.train(load_adult(folder)[0], True, seed=0, steps=1)
    assert {g for g, seen in zip(GROUPS, masks[0]) if seen} == {"Female", "Male", "Black", "White"}


def test_the_seed_decides_the_run(folder):
    training, _ = load_adult(folder)
    first, again, other = (
        fairness.train(training, True, seed, steps=3)["model"][0].weight for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_the_plot_is_saved(runs, folder):
    assert imread(folder / "plots" / "fairness.png").std() > 0


def test_missing_data_is_explained_without_a_traceback(tmp_path, capsys):
    with pytest.raises(SystemExit):
        fairness.main(["--data", str(tmp_path)])
    assert "archive.ics.uci.edu" in capsys.readouterr().err
