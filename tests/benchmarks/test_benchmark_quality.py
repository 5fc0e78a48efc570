import json
from dataclasses import replace

import pytest
import torch

from benchmarks import equal_time, quality
from benchmarks.peers import lagrangians as peers
from benchmarks.peers import search
from benchmarks.peers.search import SEARCH_SEED, Search, Summary
from benchmarks.problems.problem import Batch, Problem
from benchmarks.tasks import TASKS, Task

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
    assert search.best_within(0.01, settings).setting == "feasible"


def test_the_search_tightens_and_the_report_uses_other_seeds(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(
        TASKS, "toy", Task([], 0.05, 0.0, 5, None, Search(toy, 0.05, ["penalty:weight=3"]))
    )
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    quality.main(["toy", "--results", str(tmp_path)])
    stored = json.loads((tmp_path / "toy.json").read_text())
    ended = stored["penalty:weight=3"][str(SEARCH_SEED)]["violations"][-1]
    assert f"penalty:weight=3,tighten={ended:.2g}" in stored
    assert set(map(str, search.SEEDS)) < stored[f"penalty:weight=3,tighten={ended:.2g}"].keys()
    assert "toy: penalty:weight=3,tighten=" in capsys.readouterr().out


@pytest.mark.parametrize("name, steps", [("point_mass", 40), ("vae", 40), ("each_example", 700)])
@pytest.mark.long
def test_a_task_gains_in_its_first_steps(name, steps, monkeypatch):
    """On its bound if it starts outside, and else on its objective."""
    monkeypatch.setattr(search, "MEASUREMENTS", 1)
    task = TASKS[name].search
    torch.manual_seed(0)
    objective, violation, _ = search.assess(task.make())
    found = search.train(task._replace(make=lambda: replace(task.make(), steps=steps)), "cgm", 0)
    if violation > task.tolerance:
        assert found["violations"][0] < 0.8 * violation
    else:
        assert found["objectives"][0] < objective - 0.1 * abs(objective)


def test_at_equal_time_a_peer_that_is_twice_as_fast_gets_twice_the_steps(monkeypatch):
    def train(task, setting, seed):
        steps = task.make().steps
        return {"seconds": steps * (2 if setting.startswith("cgm") else 1), "steps": steps}

    monkeypatch.setattr(equal_time, "train", train)
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    ours, peer, factor = equal_time.measure(("wgan", 0))
    assert (factor, peer["steps"], peer["seconds"]) == (2, 2 * ours["steps"], ours["seconds"])
