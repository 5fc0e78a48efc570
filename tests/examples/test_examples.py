"""The quick modes of the short examples."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from matplotlib.image import imread

from benchmarks.problems.published import REFINED_SOLUTIONS
from examples import (
    adult,
    fairness,
    fisher_gan,
    paper_2d,
    paper_quadratic_game,
    paper_simplex_game,
    parity,
    pinn,
    portfolio,
    ppo,
    river_basin,
    wasserstein_gan,
)
from support import array, assert_close, nearest, solve_exactly


@pytest.fixture
def run_quickly(tmp_path, monkeypatch):
    def run(example):
        monkeypatch.setattr(torch, "set_num_threads", (threads := []).append)
        result = example.main(["--quick", "--output", str(tmp_path)])
        assert threads == [1]
        (picture,) = tmp_path.glob("*.png")
        assert imread(picture).std() > 0.05
        return result

    return run


@pytest.mark.long
def test_parity_holds_on_held_out_people(run_quickly):
    free, held = run_quickly(parity).values()
    assert held.report.met and free.report["parity"].verdict == "violated"
    assert held.report["parity"].value.abs().max() > parity.MAX_GAP / 4
    assert held.accuracy > free.accuracy - 0.03


def test_adult_has_its_published_counts():
    features, labels, groups = adult.everyone()
    assert (len(labels), labels.sum(), features.shape[1]) == (32_561, 7_841, 107)
    assert groups.sum(0).tolist() == [10_771, 21_790, 311, 1_039, 3_124, 271, 27_816]


@pytest.mark.long
def test_fairness(run_quickly):
    training, test = run_quickly(fairness).values()
    assert training.violation < 0.015
    assert training["parity"].value[0] < -0.02 and training["parity"].price[0] < 0
    assert test["parity"].verdict == "unclear"


@pytest.mark.long
def test_ppo_comes_near_the_tabular_optimum(run_quickly):
    cheapest, ours, best = run_quickly(ppo).values()
    assert ours[1] <= 1.02 * best[1] and ours[0] - cheapest[0] > 0.9 * (best[0] - cheapest[0])


@pytest.mark.long
def test_fisher_gan(run_quickly):
    by_hand, ours = run_quickly(fisher_gan).values()
    assert ours["frechet"] < 1.2 * by_hand["frechet"]
    assert ours["trace"][100:].mean() == pytest.approx(1, abs=0.1)


def test_paper_2d(run_quickly):
    runs = run_quickly(paper_2d)
    for game in paper_2d.GAMES:
        gentle, _, firm = (runs[game, alpha] for alpha in paper_2d.ALPHAS)
        early = [
            run["path"][5].square() @ torch.tensor([1, 4.0]).double() for run in (firm, gentle)
        ]
        assert early[0] < 1.1 < 2 < early[1]
        assert firm["last_distance"] < 0.3 and firm["violation"] < 0.02


def test_the_marked_solution_of_forsaken_is_stationary():
    payoff, solution = paper_2d.GAMES["Forsaken"]
    point = torch.tensor(solution, requires_grad=True)
    payoff(*point).backward()
    assert point.grad.norm() < 1e-4


@pytest.mark.long
def test_paper_quadratic_game(run_quickly):
    runs = run_quickly(paper_quadratic_game)
    _, gap, violation = runs["Adaptive"]["last"][-1]
    assert abs(gap) < 1e-6 and violation < 1e-6
    first, *_, last = runs["Paper's step"]["average"]
    assert last[1] < 0.02 * first[1] and last[2] < 0.02 * first[2]


def test_the_quadratic_games_gap_is_the_strong_gap():
    game = paper_quadratic_game.make_game(size=4, seed=1)
    z = game.start.clone().requires_grad_()
    game.payoff(*z.chunk(2)).backward()
    field, other = array(z.grad) * np.repeat([1, -1], 4), cp.Variable(8)
    inside = cp.quad_form(other, cp.psd_wrap(game.shape.numpy())) / 2 <= game.level
    expected = field @ array(z) - solve_exactly(field @ other, [inside])
    assert game.gap(game.start) == pytest.approx(expected, rel=1e-6)


def test_paper_simplex_game(run_quickly):
    for history in run_quickly(paper_simplex_game).values():
        assert (history[-1] < 0.2 * history[9]).all()


def test_the_baselines_projection_on_the_simplex():
    z = np.random.default_rng(0).normal(size=9)
    expected = nearest(z, 1.0, lambda p: [p >= 0, cp.sum(p) == 1])
    assert_close(paper_simplex_game.project_on_simplex(torch.tensor(z)), expected, 1e-7)


def test_river_basin(run_quickly, capsys):
    run = run_quickly(river_basin)
    assert_close(run["outputs"][-1], REFINED_SOLUTIONS["river-basin"], 1e-5)
    # At an equilibrium each firm's marginal profit equals the price of its pollution.
    first_firm = 3 - 0.01 * (run["outputs"][-1].sum() + 21.1448) - 0.1 - 0.02 * 21.1448
    assert_close(run["prices"][-1], [first_firm.item() / (6.5 * 0.5), 0.0], 1e-5)
    assert "shadow price 0.574" in capsys.readouterr().out


@pytest.mark.long
def test_portfolio(run_quickly):
    returns, covariance = (part.numpy() for part in portfolio.simulate_market(0))
    frontier = run_quickly(portfolio)
    assert len(frontier) == 2
    for cap, best in frontier.items():
        weights = cp.Variable(len(returns))
        risk = cp.norm(np.linalg.cholesky(covariance).T @ weights) <= cap
        optimum = -solve_exactly(-returns @ weights, [risk, weights >= 0, cp.sum(weights) == 1])
        assert_close(best["weights"], weights.value, 1e-4)
        assert best["return"] == pytest.approx(optimum, abs=1e-6)
        assert best["price"] == pytest.approx(risk.dual_value, abs=1e-4)


@pytest.mark.long
def test_pinn(run_quickly):
    errors = run_quickly(pinn)
    assert errors["Constraints"] < 0.05 < errors["Penalty of 1"]


@pytest.mark.long
def test_wasserstein_gan(run_quickly):
    _, record = run_quickly(wasserstein_gan)["Constraint"]
    assert record[-1, 1] < 0.8 * record[0, 1]


@pytest.mark.long
def test_the_constrained_critic_measures_the_exact_wasserstein_distance():
    torch.manual_seed(0)
    real, fake = wasserstein_gan.ring(512), 0.5 * torch.randn(512, 2) + torch.tensor([0.5, 0.0])
    critic = wasserstein_gan.network(1)
    step, estimates = wasserstein_gan.critic_trainer(critic, constrained=True), []
    for _ in range(500):
        step(real[torch.randperm(512)[:256]], fake[torch.randperm(512)[:256]])
        estimates.append((critic(real).mean() - critic(fake).mean()).item())
    exact = wasserstein_gan.exact_distance(real, fake)
    assert np.mean(estimates[-100:]) == pytest.approx(exact, rel=0.08)
