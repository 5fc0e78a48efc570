import json
import math
from dataclasses import replace

import pytest
import torch

pytest.importorskip("cooper")

from benchmarks import equal_time, peers, quality, quality_report
from benchmarks.problem import Batch, Problem
from benchmarks.quality_report import SEARCH_SEED, Summary
from benchmarks.quality_tasks import TASKS, Task

pytestmark = pytest.mark.filterwarnings("ignore:Sparse invariant checks")


def toy(mask=None):
    x = torch.zeros(3, requires_grad=True)

    def whole():
        return Batch((x - torch.tensor([2.0, -2, 2])).square().sum() / 2, x.detach(), x + 5, mask)

    return Problem([x], whole, -1.0, 1.0, 0.3, steps=20, betas=(0.5, 0.999))


@pytest.mark.parametrize(
    ("method", "options", "resting_point"),
    [
        ("lagrangian", {"rate": 0.2}, 1.0),
        ("lagrangian", {"rate": 0.2, "tighten": 0.25}, 0.75),
        ("augmented", {"rate": 0.2, "weight": 1}, 1.0),
        ("nupi", {"rate": 0.2, "kp": 1}, 1.0),
        ("penalty", {"weight": 3}, 1.25),  # Where (x - 2) + 3 (x - 1) = 0.
    ],
)
def test_peers_hold_the_true_values_of_unmasked_rows(method, options, resting_point):
    problem = toy(torch.tensor([True, True, False]))
    _, update = peers.METHODS[method](problem, **options)
    for _ in range(100):
        update(problem.whole())
    assert problem.params[0].tolist() == pytest.approx([resting_point, -resting_point, 2], abs=0.02)


def run(objectives, violations, seconds=4.0):
    return {"objectives": objectives, "violations": violations, "seconds": seconds}


def test_a_peer_gets_no_credit_for_ending_outside():
    ends = {"loose": (90, 1.0), "feasible": (95, 0.01), "costly": (102, 0.0)}
    settings = [Summary(name, [run([o], [v])]) for name, (o, v) in ends.items()]
    assert quality_report.best_within(0.01, settings).setting == "feasible"
    ours = Summary("cgm", [run([100], [0.02])])
    assert [s.setting for s in settings if quality_report.beats(s, ours)] == ["feasible"]


def test_the_first_good_model_is_feasible_and_near_the_best_objective():
    task, path = Task(toy, 0.1, []), run([-200, -90, -99.5, -100], [1, 0, 0, 0])
    assert quality_report.time_to_good(task, Summary("", [path]), [-100]) == 3
    assert quality_report.time_to_good(task, Summary("", [path]), [-110]) == math.inf


def test_the_search_tightens_and_the_report_uses_other_seeds(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(TASKS, "toy", Task(toy, 0.05, ["penalty:weight=3"]))
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    quality.main(["toy", "--results", str(tmp_path), "--output", str(tmp_path)])
    stored = json.loads((tmp_path / "toy.json").read_text())
    ended = stored["penalty:weight=3"][str(SEARCH_SEED)]["violations"][-1]
    assert f"penalty:weight=3,tighten={ended:.2g}" in stored
    assert len(stored["cgm"]) == 5 and str(SEARCH_SEED) not in stored["cgm"]
    assert "| toy |" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["point_mass", "vae", "each_example"])
def test_a_task_trains(name, monkeypatch):
    monkeypatch.setattr(quality, "MEASUREMENTS", 2)
    short = TASKS[name]._replace(make=lambda: replace(TASKS[name].make(), steps=30))
    found = quality.train(short, "cgm", 0)
    assert found["objectives"][0] != found["objectives"][1] and max(found["violations"]) < 5


def test_at_equal_time_a_peer_that_is_twice_as_fast_gets_twice_the_steps(monkeypatch):
    def train(task, setting, seed):
        steps = task.make().steps
        return {"seconds": steps * (2 if setting.startswith("cgm") else 1), "steps": steps}

    monkeypatch.setattr(equal_time, "train", train)
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    ours, peer, factor = equal_time.measure(("wgan", 0))
    assert (factor, peer["steps"], peer["seconds"]) == (2, 2 * ours["steps"], ours["seconds"])
