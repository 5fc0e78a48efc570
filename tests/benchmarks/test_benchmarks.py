import pytest
import torch

from benchmarks import published, since
from benchmarks.problems import workloads
from benchmarks.problems.published import PROBLEMS
from benchmarks.tools import timing
from examples.paper_quadratic_game import make_game


def captured(action, name):
    return action.__closure__[action.__code__.co_freevars.index(name)].cell_contents


def test_both_sides_of_the_game_benchmark_take_the_same_steps():
    game = make_game(20)
    ours, theirs = workloads.game_by_cgm(game, 1e-3, 0.5), workloads.game_by_hand(game, 1e-3, 0.5)
    for _ in range(5):
        ours()
        theirs()
    joined = torch.cat([captured(ours, "x"), captured(ours, "y")])
    assert torch.allclose(joined, captured(theirs, "z"), atol=1e-12)


def test_both_sides_of_the_simplex_benchmark_take_the_same_step():
    ours, theirs = workloads.simplex_by_cgm(1000), workloads.simplex_by_sorting(1000)
    ours()
    theirs()
    point = ours.__self__.param_groups[0]["params"][0]
    assert torch.allclose(point, captured(theirs, "point"), atol=1e-9)
    assert 50 < (point == 0).sum() < 150


@pytest.mark.parametrize("network", ["mlp", "deep"])
@pytest.mark.parametrize(
    ("rows", "options", "most"),
    [
        (1, {"smoothing": 0}, {"mlp": 2.5, "deep": 3.1}),
        (1, {"smoothing": "auto"}, {"mlp": 2.5, "deep": 3.1}),
        (1, {"smoothing": 0.5, "term": True}, {"mlp": 2.5, "deep": 3}),
        (1, {"smoothing": 0.5, "term": True, "wrapped": True}, {"mlp": 2.5, "deep": 3}),
        (8, {"smoothing": "auto"}, {"mlp": 8 + 3, "deep": 8 + 3}),
        (2, {"jacobian": "free", "smoothing": 0}, {"mlp": 8, "deep": 8}),
        (2, {"jacobian": "free", "smoothing": "auto", "wrapped": True}, {"mlp": 7, "deep": 7}),
        # Finding out whether a row is sampled takes a copy of the weights between steps.
        (1, {}, {"mlp": 4.1, "deep": 4.1}),
        (2, {"jacobian": "free"}, {"mlp": 9, "deep": 9}),
        # Observed dense rows are held twice, so that a step which fails has changed nothing.
        (4, {}, {"mlp": 2 * 4 + 2, "deep": 2 * 4 + 2}),
        (8, {"jacobian": "dense"}, {"mlp": 2 * 8 + 2, "deep": 2 * 8 + 2}),
        (8, {"jacobian": "dense", "smoothing": "auto"}, {"mlp": 2 * 8 + 1, "deep": 2 * 8 + 1}),
    ],
)
@pytest.mark.long
def test_memory_beyond_adam_is_a_few_copies_of_the_parameters(network, rows, options, most):
    workload = getattr(workloads, network)(rows)
    ours = timing.peak_bytes(lambda: workloads.cgm(workload, **options), steps=8)
    extra = ours - timing.peak_bytes(lambda: workloads.adam(workload))
    assert rows < extra / workload.parameter_bytes() <= most[network]


def test_a_revision_that_git_does_not_have_is_named():
    with pytest.raises(SystemExit, match="no torch_cgm at no-such-tag"):
        since.main(["no-such-tag"])


def test_every_method_solves_an_easy_published_problem():
    (problem,) = (problem for problem in PROBLEMS if problem.name == "HS35")
    assert published.ours(problem) < 100 and published.slsqp(problem) < 20
    assert published.cooper_run(problem, 0.1, 1.0, None, most=2000) < 2000
