"""Sampled rows that sit steps out while terms carry their force."""

import copy
import pickle

import numpy as np
import pytest
import torch

from nearest_task import STYLES, Nearest, every_route, report
from support import parameter
from torch_cgm import CGM, CGMAdam
from torch_cgm import _constants as constants


@pytest.mark.parametrize(("jacobian", "most"), [("auto", 110), ("free", 3 * 110)])
def test_sampled_rows_are_differentiated_only_now_and_then(jacobian, most):
    run = Nearest(count=1, smoothing="auto", jacobian=jacobian).train(400)
    assert 50 <= run.passes < most and run.optimizer.metrics()["active_rows"] == 1


def test_many_noisy_rows_sit_steps_out_though_by_chance_some_look_like_more_than_noise():
    torch.manual_seed(0)
    optimizer, solved = CGM([x := torch.zeros(64, requires_grad=True)], lr=0.01), []
    limit = optimizer.add_constraint(upper=0.0, smoothing="auto")
    for noise in torch.randn(200, 64):
        optimizer.zero_grad()
        (limit.term(x + noise) - x.sum()).backward()
        optimizer.step()
        solved.append(optimizer.metrics()["backward_passes"] > 0)
    assert np.mean(solved[40:]) < 0.5 and x.max() < 0.5


@every_route
@pytest.mark.long
def test_resting_neither_pushes_noisy_rows_further_in_nor_inflates_their_multipliers(jacobian):
    def settled(style):
        run, record = Nearest(noise=1.0, style=style, smoothing="auto", jacobian=jacobian), []
        run.train(100, decay=False)
        for _ in range(300):
            run.train(1, decay=False)
            slack = run.rows @ (run.optimum - run.x.detach())
            record.append([slack.mean(), run.limit.multiplier.mean()])
        return np.mean(record, 0)

    (slack, multiplier), (usual_slack, usual_multiplier) = map(settled, STYLES)
    assert slack == pytest.approx(usual_slack, abs=0.04)
    assert multiplier == pytest.approx(usual_multiplier, rel=0.2)


@every_route
@pytest.mark.long
def test_equalities_that_sit_steps_out_end_as_near_the_optimum_as_with_observe(jacobian):
    settings = {"bound": "equals", "smoothing": "auto", "jacobian": jacobian}
    ours, theirs = (Nearest(style=style, **settings).train(400) for style in STYLES)
    assert ours.passes < theirs.passes / 3
    assert ours.error < min(1.25 * theirs.error, 0.3)


def test_a_row_that_is_noisier_than_its_band_is_wide_is_solved_for_more_often():
    def share_solved(band):
        torch.manual_seed(0)
        optimizer, passes = CGM([x := torch.zeros(1, requires_grad=True)], lr=0.002), []
        limit = optimizer.add_constraint(lower=-band, upper=band, smoothing="auto")
        x.data.fill_(band)
        for noise in torch.randn(300):
            optimizer.zero_grad()
            (limit.term(x + noise) - x.sum()).backward()
            optimizer.step()
            passes.append(optimizer.metrics()["backward_passes"])
        return np.mean(passes[100:])

    assert share_solved(0.2) > 0.8 and share_solved(3.0) < 0.3


def test_a_row_that_another_player_moves_is_solved_for_at_nearly_every_step():
    class Contested(Nearest):
        def backward(self):
            self.x.data += 0.1 * np.sin(self.passes / 5) * self.rows[0]
            super().backward()

    assert Contested(count=1, noise=0.01, smoothing="auto").train(200, decay=False).passes > 180


def test_constraints_that_are_added_at_different_times_meet_in_one_qp():
    run, passes = Nearest(count=1, smoothing="auto").train(41), []
    other = run.optimizer.add_constraint(equals=0.0, smoothing="auto")
    for _ in range(80):
        run.optimizer.zero_grad()
        (run.loss() + other.term(run.jitter(run.x[0]))).backward()
        run.optimizer.step()
        passes.append(run.optimizer.metrics()["backward_passes"])
    assert passes[-24:].count(0) > 16 and passes[-24:].count(2) >= 3


@pytest.mark.parametrize("saved_after", range(60, 64))
@every_route
@pytest.mark.host_only
def test_a_run_resumes_bit_for_bit_in_the_middle_of_a_rest(saved_after, jacobian):
    run, resumed = (Nearest(smoothing="auto", jacobian=jacobian) for _ in range(2))
    unpickled = pickle.loads(pickle.dumps(run.train(saved_after, decay=False)))
    resumed.x.data.copy_(run.x)
    resumed.rng = copy.deepcopy(run.rng)
    resumed.optimizer.load_state_dict(run.optimizer.state_dict())
    for each in (run, resumed, unpickled):
        each.train(12, decay=False)
    assert torch.equal(run.x, resumed.x) and torch.equal(run.x, unpickled.x)
    assert resumed.passes < 3 * 6


@pytest.mark.parametrize(
    ("bound", "smoothing", "passes"),
    [("upper", 0.5, 1 / 2), ("upper", 0.75, 1 / 4), ("upper", 0.9, 1 / 8), ("equals", 0.5, 1 / 2)],
)
def test_a_row_sits_steps_out_no_longer_than_its_memory(bound, smoothing, passes):
    torch.manual_seed(0)
    optimizer, counts = CGM([x := torch.zeros(1, requires_grad=True)], lr=0.01), []
    limit = optimizer.add_constraint(smoothing=smoothing, **{bound: 0.0})
    for noise in torch.randn(100):
        optimizer.zero_grad()
        (limit.term(x + noise) - x.sum()).backward()
        optimizer.step()
        counts.append(optimizer.metrics()["backward_passes"])
    assert sum(counts[20:]) / 80 == pytest.approx(passes, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
@every_route
@pytest.mark.long
def test_a_row_does_not_sit_out_before_its_held_multiplier_can_hold_it(seed, jacobian):
    """Each base step alone would move it by ten times the noise."""
    torch.manual_seed(seed)
    optimizer, path = CGM([x := torch.zeros(1, requires_grad=True)], lr=0.1), []
    limit = optimizer.add_constraint(upper=1.0, smoothing="auto", jacobian=jacobian)
    for noise in 0.01 * torch.randn(150):
        optimizer.zero_grad()
        (limit.term(x + noise) - x.sum()).backward()
        optimizer.step()
        path.append((x.item(), optimizer.metrics()["backward_passes"]))
    values, passes = np.array(path).T
    assert values.max() < 1.02 and passes[-20:].astype(bool).mean() < 0.5


@pytest.mark.parametrize("style", STYLES)
def test_the_uncertainty_is_two_standard_errors_however_samples_are_pooled(style):
    rng, margins = np.random.default_rng(0), []
    optimizer = CGM([x := parameter([1.0])], lr=0.001)
    limit = optimizer.add_constraint(upper=1.0, smoothing=0.95)
    for _ in range(400):
        optimizer.zero_grad()
        (report(style, limit, x + 0.1 * rng.normal()) - x.sum()).backward()
        optimizer.step()
        margins.append(limit._state.rows.estimate.uncertainty(0.95))
    of_running_mean = 0.1 * (0.05 / 1.95) ** 0.5
    assert np.mean(margins[100:]) == pytest.approx(2 * of_running_mean, rel=0.2)


def test_a_rest_is_as_long_as_base_steps_stay_within_the_noise():
    """As λ̄ builds up, base steps move the row less, so rests lengthen by degrees."""
    torch.manual_seed(0)
    optimizer, solved = CGM([x := torch.ones(1, requires_grad=True)], lr=0.02), []
    limit, moves = optimizer.add_constraint(upper=1.0, smoothing="auto"), []
    for step, noise in enumerate(0.01 * torch.randn(150)):
        optimizer.zero_grad()
        (limit.term(x + noise) - x.sum()).backward()
        moves.append(max(-0.02 * x.grad.item(), 1e-9))
        optimizer.step()
        solved += [step] * int(optimizer.metrics()["backward_passes"])
        assert x.item() < 1.02
    periods = np.diff(solved)
    wanted = np.minimum(1 + 0.01 // np.array(moves)[solved[:-1]], 8)
    # Rests begin after a span of 20 steps, from which the noise is known to about a fifth.
    assert (periods[:19] == 1).all() and periods[19:] == pytest.approx(wanted[19:], abs=1)
    assert wanted[19:].min() <= 4 and periods.max() == 8


@pytest.mark.parametrize("style", STYLES)
def test_the_mean_gradient_averages_as_many_samples_however_rarely_they_come(style):
    rng = np.random.default_rng(0)
    optimizer = CGM([x := parameter(np.zeros(2000))], lr=1e-7)
    limit = optimizer.add_constraint(upper=0.0, smoothing="auto")
    for _ in range(300):
        optimizer.zero_grad()
        slope = torch.tensor(1 + rng.normal(size=len(x)))
        (report(style, limit, slope @ x + rng.normal()) - x.sum()).backward()
        optimizer.step()
    rows = limit._state.rows
    assert (limit._state.skipped_qps > 200) == (style == "term")
    of_running_mean = (1 - 0.9) / (1 + 0.9)
    assert rows.gradients.matrix.var().item() == pytest.approx(of_running_mean, rel=0.15)


@every_route
@pytest.mark.parametrize(("bound", "sign"), [("upper", 1), ("lower", -1)])
@pytest.mark.parametrize("restore_limit", [1.0, np.inf])
def test_a_rest_and_its_qp_move_a_row_as_that_many_qps_would(
    jacobian, bound, sign, restore_limit, monkeypatch
):
    """The violation shrinks by (1 − κ)ⁿ⁺¹ from where the rest began, whatever base steps did."""
    monkeypatch.setattr(constants, "DRIFT_RATE", 0.0)
    monkeypatch.setattr(constants, "INERTIA", 0.0)
    optimizer = CGM([x := parameter([5.0])], lr=0.01, alpha=1.0, restore_limit=restore_limit)
    limit = optimizer.add_constraint(smoothing="auto", jacobian=jacobian, **{bound: 0.0})
    start, periods = x.item(), [1]
    for pull, noise in np.random.default_rng(0).normal(size=(120, 2)):
        optimizer.zero_grad()
        before = x.item()
        (limit.term(sign * (x + noise)) - (10 + pull) * x.sum()).backward()
        optimizer.step()
        if optimizer.metrics()["backward_passes"]:
            error = sign * limit.value.item() - before
            assert x.item() + error == pytest.approx(0.99 ** periods[-1] * (start + error))
            start, periods = x.item(), [*periods, 0]
        periods[-1] += 1
    assert periods.count(8) > 5


def test_a_far_row_comes_back_within_two_steps_of_the_path_that_observe_takes():
    """Its samples show only noise, so nothing but the length of its corrections keeps it awake."""

    def path(style):
        optimizer, found = CGMAdam([x := parameter([5.0])], lr=0.01), []
        limit = optimizer.add_constraint(upper=0.0, smoothing="auto")
        for noise in np.random.default_rng(0).normal(size=60):
            optimizer.zero_grad()
            (report(style, limit, x + noise) - x.sum()).backward()
            optimizer.step()
            found.append(x.item())
        return np.array(found)

    np.testing.assert_allclose(*map(path, STYLES), atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize("make", [CGM, CGMAdam])
@pytest.mark.filterwarnings("ignore:No step can satisfy")
@pytest.mark.parametrize("floor", [0.2, 0.22], ids=["just met", "contradictory"])
def test_shares_that_sum_to_one_fare_as_with_observe(make, floor):
    """Such rows repeat one another, so what a rest adds to them must not be asked back in vain."""

    def train(style):
        rng, record = np.random.default_rng(0), []
        optimizer, goal = make([x := parameter(np.zeros(5))], lr=0.03), torch.arange(5.0) / 2
        limit = optimizer.add_constraint(lower=floor, smoothing="auto")
        for step, (pull, noise) in enumerate(torch.tensor(rng.normal(size=(400, 2, 5)))):
            optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / 400)
            optimizer.zero_grad()
            zero = report(style, limit, (x + noise / 2).softmax(0))
            (zero + (x - goal - pull / 3).square().sum() / 2).backward()
            optimizer.step()
            shortfall = 0.2 - x.detach().softmax(0).min().item()
            record.append([shortfall, limit.multiplier.abs().max().item()])
        assert (limit._state.skipped_qps > 100) == (style == "term")
        return np.mean(record, 0)

    assert (train("term") < 1.3 * train("observe")).all()
