"""`benchmarks.suite` judges rightly, and the step passes its tasks that have exact answers."""

import pytest

from benchmarks.peers.search import train
from benchmarks.suite import cli
from benchmarks.suite.report import misses
from benchmarks.tasks import TASKS, Ending, Task


@pytest.mark.parametrize(
    "name",
    ["linear_arm_10", "pendulum_10", "added_concave", "added_parity", "lifted_budget", "rare_sgd"],
)
@pytest.mark.long
def test_an_awkward_start_ends_at_the_exact_optimum(name):
    ending = TASKS[name].cases[0](20, False)
    assert abs(ending.objective) < 0.02 and ending.violation < 1e-3


@pytest.mark.parametrize("name", ["fisher", "bottleneck"])
@pytest.mark.long
def test_a_gan_keeps_its_modes_and_its_row_without_a_warning(name):
    ending, peer = TASKS[name].cases[0](20, False), TASKS[name].peer()
    # This is one seed beside the peer's mean of five, whose own scores scatter by up to a fifth.
    assert ending.modes >= 7 and ending.objective < 0.8 * peer.objective
    assert ending.mean_violation < 2 * peer.mean_violation


@pytest.mark.parametrize("seed", [4, 8])
@pytest.mark.long
def test_terms_hold_small_groups_near_their_band_without_a_warning(seed):
    """Some groups have four people in a batch. Skipping as many QPs as usual ends 0.022 out."""
    assert train(TASKS["fairness"].search, "cgm:term=1", seed)["violations"][-1] < 0.015


@pytest.mark.long
def test_it_runs_a_part_and_notices_a_mechanism_that_is_off(capsys, monkeypatch):
    monkeypatch.setattr("torch.set_num_threads", lambda count: None)
    cli.main(["far_*", "--seeds", "0", "--processes", "1", "--set", "", "REACH_GROWTH=1"])
    on, off = (line for line in capsys.readouterr().out.splitlines() if "far_demand" in line)
    assert on.endswith("| ok |") and off.endswith("| 1 of 1 miss |")


def test_each_way_of_losing_to_a_peer_is_named():
    task, peer = Task([], 0.1, 0.1, 5), Ending(-1.0, 0.2, 0.3, 8)
    assert misses(task, [Ending(-0.91, 0.2, 9, 7.6)], peer) == []
    assert misses(task, [Ending(-0.89, 0.21, 0, 7)], peer) == ["behind", "outside", "fewer modes"]
    assert misses(task, [peer] * 20 + [peer._replace(modes=3)], peer) == ["collapses"]
    assert misses(task, [Ending(0.0, 0.0), Ending(float("nan"), 0.0)], None) == ["1 of 2 miss"]


def test_every_peer_is_stored():
    assert all(task.peer().violation < 1 for task in TASKS.values() if task.peer)


@pytest.mark.parametrize("arguments", [["fishr"], ["--set", "NO_SUCH=1"]])
def test_a_misspelt_name_is_refused(arguments, capsys):
    with pytest.raises(SystemExit):
        cli.main(arguments)
    assert arguments[-1].split("=")[0] in capsys.readouterr().err
