import json

import pytest
import torch

pytest.importorskip("cooper")

from benchmarks import peers, quality
from benchmarks.quality_report import Summary, verdicts
from benchmarks.quality_tasks import Task


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
@pytest.mark.parametrize(
    ("method", "options", "resting_point"),
    [
        ("lagrangian", {"rate": 0.2}, 1.0),
        ("augmented", {"rate": 0.2, "weight": 1}, 1.0),
        ("nupi", {"rate": 0.2, "kp": 1}, 1.0),
        ("penalty", {"weight": 3}, 1.25),  # Where (x - 2) + 3 (x - 1) = 0.
    ],
)
def test_peers_hold_the_true_values_of_unmasked_rows(method, options, resting_point):
    x = torch.zeros(3, requires_grad=True)
    optimizer, update = peers.PEERS[method](
        [x], lr=0.1, betas=(0.5, 0.999), lower=-1.0, upper=1.0, rows=3, **options
    )
    for _ in range(100):
        loss = (x - torch.tensor([2.0, -2.0, 2.0])).square().sum() / 2
        update(loss, x.detach(), x + 5, torch.tensor([True, True, False]))
    assert x.tolist() == pytest.approx([resting_point, -resting_point, 2.0], abs=0.02)


def summary(setting, objectives, mean_violation, final_violation):
    figures = {"mean_violation": mean_violation, "final_violation": final_violation}
    return Summary(setting, [{"objective": objective, **figures} for objective in objectives])


@pytest.mark.parametrize("sign", [1, -1], ids=["loss", "return"])
def test_each_target_is_judged_against_its_hardest_eligible_peer(sign):
    rivals = [
        summary("loose", [sign * 90], 5.0, 1.0),
        summary("feasible", [sign * 95], 3.0, 0.0),
        summary("near", [sign * 100.9], 1.0, 0.0),
        summary("costly", [sign * 102], 0.1, 0.0),
    ]
    ours = summary("cgm", [sign * 100], 0.5, 0.0)
    violation, objective, _ = verdicts(Task("", 0.01, False, []), sign < 0, ours, rivals)
    assert "met: 0.5 against 1 for `near`" in violation
    assert "MISSED" in objective and "`feasible`" in objective


@pytest.mark.parametrize(("noisy", "word"), [(True, "met"), (False, "MISSED")])
def test_the_spread_across_seeds_counts_only_on_noisy_tasks(noisy, word):
    rival = summary("peer", [90, 100, 110], 1.0, 0.0)
    ours = summary("cgm", [105], 0.1, 0.0)
    assert word in verdicts(Task("", 0.01, noisy, []), False, ours, [rival])[1]


def test_runs_are_stored_and_repeated_only_on_request(tmp_path, monkeypatch):
    seeds = []

    def train(seed, make_update):
        seeds.append(seed)
        return {"objective": len(seeds), "violations": [1, 3], "final_violation": 3}

    monkeypatch.setattr(quality, "prepare", lambda example, arguments: train)
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    command = ["gan", "--results", str(tmp_path), "--methods", "cgm", "--seeds", "0"]
    quality.main(command)
    quality.main([*command, "1"])
    quality.main([*command, "--rerun"])
    assert seeds == [0, 1, 0]
    stored = json.loads((tmp_path / "gan.json").read_text())["cgm"]
    assert [(run["objective"], run["mean_violation"]) for run in stored.values()] == [
        (3, 2),
        (2, 2),
    ]
