import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from agents import Throttle, both_agents, small, weights
from torch_cgm import CGMWarning
from torch_cgm.sb3 import CostFromFunction, SafeEvalCallback


class Throttles(BaseCallback):
    """Sets the mean action after each rollout. An episode then costs 10 (1 + that), and pays."""

    def __init__(self, means):
        super().__init__()
        self.means = iter(means)

    def _on_step(self):
        return True

    def _on_rollout_end(self):
        head = self.model.policy.action_net
        head.weight.data.zero_(), head.bias.data.fill_(next(self.means))


def scripted(means, env=None, eval_env=None, limit=10.0, **options):
    model = small(PPO, env or Throttle(), learning_rate=0.0, policy_kwargs={"log_std_init": -2})
    options = {"cost_limit": limit, "eval_freq": 32, "n_eval_episodes": 16} | options
    check = SafeEvalCallback(eval_env or Throttle(), **options)
    return model, check, lambda: model.learn(32 * len(means), callback=[Throttles(means), check])


def test_it_ends_on_the_best_policy_that_met_the_limit_and_logs_each_verdict(tmp_path):
    model, check, learn = scripted([-0.8, -0.3, 0.5, -0.6, 0.0], best_model_save_path=tmp_path)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    learn()
    assert model.policy.action_net.bias.tolist() == pytest.approx([-0.3, -0.3])
    assert check.best_report["cost"].value == pytest.approx(7, abs=0.4)
    assert torch.equal(weights(PPO.load(tmp_path / "best_model.zip").policy), weights(model.policy))
    verdicts = [line.split('"')[1] for line in (tmp_path / "progress.csv").open() if '"' in line]
    assert verdicts == ["met", "met", "violated", "met", "unclear"]


def test_with_none_met_it_warns_and_saves_nothing(tmp_path):
    model, _, learn = scripted([0.9, 0.4, 0.7], best_model_save_path=tmp_path)
    with pytest.warns(CGMWarning, match="No report met"):
        learn()
    assert model.policy.action_net.bias[0].item() == pytest.approx(0.4) and not any(
        tmp_path.iterdir()
    )


def test_the_normalisation_goes_back_with_the_policy():
    env, eval_env = (VecNormalize(DummyVecEnv([Throttle])) for _ in range(2))
    _, check, learn = scripted([-0.3, 0.5, 0.5], env, eval_env)
    learn()
    assert check.best.objective == pytest.approx(6, abs=0.7) and 32 < env.obs_rms.count < 34


@pytest.mark.parametrize(("episodes", "verdict"), [(3, "unclear"), (16, "met")])
def test_a_cost_that_no_episode_shows(episodes, verdict):
    free = CostFromFunction(Throttle(), lambda *_: 0.0)
    _, check, learn = scripted([0.0], eval_env=free, n_eval_episodes=episodes, restore=False)
    learn()
    assert check.report["cost"].verdict == verdict


@both_agents
def test_it_takes_an_agents_own_limits(agent):
    check = SafeEvalCallback(Throttle(), n_eval_episodes=8, restore=False)
    small(agent, Throttle(), {"cost": 30.0, "wear": 0.5}).learn(32, callback=check)
    assert {key: found.verdict for key, found in check.report.items()} == {
        "cost": "met",
        "wear": "violated",
    }
