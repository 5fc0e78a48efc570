"""What is particular to `ConstrainedPPO`."""

import itertools
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.save_util import load_from_zip_file

from agents import SMALL, Throttle, all_weights, logged
from examples import safe_rl
from tabular_env import TabularEnvs, TabularMDP
from torch_cgm.sb3 import ConstrainedPPO, CostFromFunction, _constrained_ppo
from torch_cgm.sb3._critic import estimate_advantages

QUICK = SMALL[PPO] | {"policy_kwargs": {"net_arch": [8]}}
OLD_AGENT = Path(__file__).parents[1] / "fixtures" / "agents" / "ppo_0.2.0.zip"


@pytest.mark.long
def test_it_reaches_the_linear_programs_optimum():
    mdp = TabularMDP(seed=3)
    limit = mdp.halfway_limit()
    model = ConstrainedPPO(
        "MlpPolicy",
        TabularEnvs(mdp, 128),
        limit,
        n_steps=128,
        batch_size=2048,
        n_epochs=2,
        learning_rate=lambda left: 0.015 * left,
        policy_kwargs={"net_arch": [16]},
        seed=0,
    )
    achieved, cost = mdp.exact(model.learn(30 * 128 * 128))
    assert mdp.best(mdp.reward)[1] > 1.1 * limit
    assert achieved >= 0.93 * mdp.best(mdp.reward, limit)[0]
    assert cost == pytest.approx(limit, rel=0.02)


@pytest.mark.parametrize("length", [1, 7, 100])
def test_the_measured_cost_is_a_whole_episodes_at_any_length(length):
    env = make_vec_env(lambda: CostFromFunction(Throttle(length=length), lambda *_: 0.5), 2)
    costs = logged(ConstrainedPPO("MlpPolicy", env, 1e3, **QUICK), 5 * 64, "constraint/cost")
    assert costs[0] == 0.5 * min(length, 32) and costs[-1] == 0.5 * length


def test_advantages_with_a_full_trace_are_the_episodes_remaining_cost_less_the_value():
    costs, values = np.arange(1.0, 5).reshape(4, 1, 1), np.full((5, 1, 1), 10.0)
    ends = np.array([[False], [True], [False], [False]])
    advantages = estimate_advantages(costs, values, ends, discount=0.5, trace=1.0)
    assert advantages.ravel().tolist() == [1 + 1 - 10, 2 - 10, 3 + 2 + 2.5 - 10, 4 + 5 - 10]


def test_the_critic_counts_nothing_after_a_truncation():
    env = make_vec_env(lambda: CostFromFunction(Throttle(length=4), lambda *_: 100.0), 2)
    options = QUICK | {"gamma": 1.0, "learning_rate": 0.02, "n_epochs": 8, "batch_size": 64}
    critic = ConstrainedPPO("MlpPolicy", env, 1e3, seed=0, **options).learn(12 * 64).cost_critic
    values = critic(torch.tensor(env.reset()[:1]).expand(4, 2), torch.arange(4) / 4) * critic.scale
    assert values[:, 0].tolist() == pytest.approx([400, 300, 200, 100], abs=30)


def test_a_saved_model_goes_on_as_the_original_does(tmp_path):
    def carry_on(model):
        model.set_random_seed(1)
        return all_weights(model.learn(64))

    model = ConstrainedPPO("MlpPolicy", Throttle(length=50), 20.0, seed=0, **QUICK).learn(96)
    model.save(path := tmp_path / "model.zip")
    loaded = ConstrainedPPO.load(path, Throttle(length=50))
    assert (loaded.cost_limit, loaded.confidence) == (20.0, model.confidence)
    assert torch.equal(carry_on(model), carry_on(loaded))
    assert b"torch_cgm" not in zipfile.ZipFile(path).read("data")


def restoring_divergence():
    env = make_vec_env(Throttle, 4)
    options = {"n_steps": 50, "batch_size": 20, "n_epochs": 10, "learning_rate": 1e-3, "seed": 0}
    return logged(ConstrainedPPO("MlpPolicy", env, 0.1, **options), 200, "train/approx_kl")[0]


@pytest.mark.long
def test_a_far_limit_does_not_throw_the_policy_away(monkeypatch):
    limited = restoring_divergence()
    monkeypatch.setattr(_constrained_ppo, "RESTORING_STEPS", 1e9)
    assert limited < 0.1 < restoring_divergence()


def test_a_cost_that_keeps_rising_unforeseen_moves_the_aim_in_by_as_much():
    calls = itertools.count()
    env = CostFromFunction(Throttle(length=8), lambda *_: next(calls) // 32)
    model = ConstrainedPPO("MlpPolicy", env, 1e3, confidence=None, learning_rate=1e-9, **QUICK)
    assert model.learn(4 * 32).policy.optimizer.constraints["cost"].upper == 1e3
    model.learn(4 * 32, reset_num_timesteps=False)
    assert model.policy.optimizer.constraints["cost"].upper == pytest.approx(1e3 - 8, abs=1e-3)


@pytest.mark.long
def test_the_example_counts_the_steps_above_the_speed_limit():
    env = safe_rl.hopper()
    env.reset(seed=0)
    env.unwrapped.set_state(env.unwrapped.data.qpos, np.array([2.0, 0, 0, 0, 0, 0]))
    assert env.step(np.zeros(3))[4]["cost"] == 1
    assert safe_rl.main(["--steps", "1"]).logger.name_to_value["constraint/cost"] < 25


class LateToll(gym.Env):
    """Speed pays all along, and costs only in an episode's last quarter."""

    observation_space = action_space = gym.spaces.Box(-1.0, 1.0, (1,))

    def __init__(self, totals):
        self.totals = totals

    def reset(self, *, seed=None, options=None):
        self.age = self.total = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        cost = (float(action[0]) + 1) * (self.age >= 72)
        self.age, self.total = self.age + 1, self.total + cost
        self.totals += [self.total] * (self.age == 96)
        return np.float32([self.age / 96]), float(action[0]), False, self.age == 96, {"cost": cost}


@pytest.mark.parametrize("n_steps", [24, 40])
@pytest.mark.long
def test_a_cost_in_one_phase_of_episodes_that_span_rollouts_settles_under_its_limit(n_steps):
    totals, options = [], {"batch_size": 8 * n_steps, "n_epochs": 4, "learning_rate": 0.01}
    env = make_vec_env(lambda: LateToll(totals), 8)
    options |= {"n_steps": n_steps, "policy_kwargs": {"net_arch": []}, "seed": 1}
    ConstrainedPPO("MlpPolicy", env, 20.0, **options).learn(15_000)
    assert 0.75 < np.mean(totals[len(totals) // 2 :]) / 20 < 1.05


@pytest.mark.parametrize("way", ["load", "set_parameters"])
def test_an_agent_of_release_0_2_opens_whole_and_trains_on(way):
    data, parameters, _ = load_from_zip_file(OLD_AGENT)
    env = Throttle(data["observation_space"], data["action_space"])
    if way == "load":
        model = ConstrainedPPO.load(OLD_AGENT, env)
        assert (model.cost_limit, model.confidence) == (data["cost_limit"], data["confidence"])
    else:
        options = QUICK | {"policy_kwargs": data["policy_kwargs"]}
        model = ConstrainedPPO("MlpPolicy", env, data["cost_limit"], **options)
        model.set_parameters(OLD_AGENT)
    torch.testing.assert_close(model.policy.state_dict(), parameters["policy"])
    torch.testing.assert_close(model.cost_critic.state_dict(), data["_saved_critic"]["weights"])
    assert model.policy.optimizer.constraints["cost"].multiplier > 0
    assert logged(model, 32, "constraint/cost_multiplier")[0] > 0


@pytest.mark.long
def test_a_far_start_comes_down_at_once_where_few_weights_have_a_gradient():
    """With observations of zero only the biases do, so Adam's metric is very uneven."""
    env = Throttle(gym.spaces.Box(0.0, 0.0, (1,)), gym.spaces.Box(-1.0, 1.0, (1,)))
    options = {"n_steps": 200, "batch_size": 50, "n_epochs": 3, "learning_rate": 0.01, "seed": 0}
    first, _, third, *_ = logged(
        ConstrainedPPO("MlpPolicy", env, 5.0, **options), 800, "constraint/cost"
    )
    assert first > 9 and third < 6
