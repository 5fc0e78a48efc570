"""`ConstrainedPPO` in the real Stable-Baselines3."""

import io
import itertools
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from examples import safe_rl
from tests.tabular_env import TabularEnvs, TabularMDP
from torch_cgm import CGMError, ConstraintError, NonFiniteError
from torch_cgm.sb3 import ConstrainedPPO, CostFromFunction, FromSafetyGymnasium, _constrained_ppo
from torch_cgm.sb3._cost_ppo import _alike
from torch_cgm.sb3._critic import estimate_advantages

SMALL = {"n_steps": 32, "batch_size": 16, "n_epochs": 2, "policy_kwargs": {"net_arch": [8]}}
VECTOR = gym.spaces.Box(-1.0, 1.0, (2,))


class Throttle(gym.Env):
    """Each step pays the action's first entry, which also costs fuel. The second costs wear."""

    def __init__(self, observation_space=VECTOR, action_space=VECTOR, length=10):
        self.observation_space, self.action_space = observation_space, action_space
        self.length = length
        observation_space.seed(0)
        self.view = observation_space.sample()

    def reset(self, *, seed=None, options=None):
        self.age = 0
        return self.view, {}

    def step(self, action):
        self.age += 1
        first, second = np.resize(action, 2).astype(float)
        info = {"cost": first + 1, "wear": second + 1, "age": self.age}
        return self.view, first + second, False, self.age == self.length, info


class Log(BaseCallback):
    def __init__(self):
        super().__init__()
        self.records = []

    def _on_step(self):
        return True

    def _on_rollout_start(self):
        if self.logger.name_to_value:
            self.records.append(dict(self.logger.name_to_value))

    _on_training_end = _on_rollout_start


def logged(model, steps, key, **options):
    model.learn(steps, callback=(log := Log()), **options)
    return [record[key] for record in log.records]


def weights(model):
    modules = model.policy, model.cost_critic
    return torch.cat([p.detach().flatten() for module in modules for p in module.parameters()])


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


def test_each_of_several_limits_holds_in_its_own_units_under_normalisation():
    def make():
        return CostFromFunction(Throttle(), lambda _, __, info: 1000 * info["wear"], key="wear")

    env = VecNormalize(make_vec_env(make, 8, seed=0))
    options = {"n_steps": 40, "batch_size": 80, "n_epochs": 3, "learning_rate": 0.01, "seed": 0}
    options["policy_kwargs"] = {"net_arch": [], "log_std_init": -1.0}
    model = ConstrainedPPO("MlpPolicy", env, {"cost": 13, "wear": 7000}, **options)
    model.learn(25 * 320, callback=(log := Log()))
    for key, limit in model.cost_limit.items():
        costs = [record[f"constraint/{key}"] for record in log.records[-8:]]
        assert 0.88 * limit < np.mean(costs) < limit
        assert log.records[-1][f"constraint/{key}_limit"] == limit
        assert max(record[f"constraint/{key}_multiplier"] for record in log.records[-8:]) > 0


@pytest.mark.parametrize("length", [1, 7, 100])
def test_the_measured_cost_is_a_whole_episodes_at_any_length(length):
    env = make_vec_env(lambda: CostFromFunction(Throttle(length=length), lambda *_: 0.5), 2)
    costs = logged(ConstrainedPPO("MlpPolicy", env, 1e3, **SMALL), 5 * 64, "constraint/cost")
    assert costs[0] == 0.5 * min(length, 32) and costs[-1] == 0.5 * length


def test_lengths_are_pooled_until_their_mean_changes():
    rng = np.random.default_rng(0)
    steady = rng.geometric(0.1, 500).tolist()
    assert _alike(steady, 100) == steady
    assert _alike([*steady, *[50] * 20], 20) == [50] * 20


def test_advantages_with_a_full_trace_are_the_episodes_remaining_cost_less_the_value():
    costs, values = np.arange(1.0, 5).reshape(4, 1, 1), np.full((5, 1, 1), 10.0)
    ends = np.array([[False], [True], [False], [False]])
    advantages = estimate_advantages(costs, values, ends, discount=0.5, trace=1.0)
    assert advantages.ravel().tolist() == [1 + 1 - 10, 2 - 10, 3 + 2 + 2.5 - 10, 4 + 5 - 10]


def test_the_critic_counts_nothing_after_a_truncation():
    env = make_vec_env(lambda: CostFromFunction(Throttle(length=4), lambda *_: 100.0), 2)
    options = SMALL | {"gamma": 1.0, "learning_rate": 0.02, "n_epochs": 8, "batch_size": 64}
    critic = ConstrainedPPO("MlpPolicy", env, 1e3, seed=0, **options).learn(12 * 64).cost_critic
    values = critic(torch.tensor(env.reset()[:1]).expand(4, 2), torch.arange(4) / 4) * critic.scale
    assert values[:, 0].tolist() == pytest.approx([400, 300, 200, 100], abs=30)


IMAGE = gym.spaces.Box(0, 255, (36, 36, 1), np.uint8)


@pytest.mark.parametrize(
    ("policy", "observations", "actions", "options"),
    [
        ("MlpPolicy", gym.spaces.Discrete(3), gym.spaces.Discrete(3), {}),
        ("MlpPolicy", VECTOR, gym.spaces.Box(-1.0, 1.0, (1,)), {"use_sde": True}),
        ("MlpPolicy", gym.spaces.Box(0, 1, (2, 2), float), gym.spaces.MultiDiscrete([2, 3]), {}),
        ("MlpPolicy", VECTOR, gym.spaces.MultiBinary(2), {"target_kl": 1e-6}),
        ("CnnPolicy", IMAGE, VECTOR, {}),
        ("MultiInputPolicy", gym.spaces.Dict(a=VECTOR, b=gym.spaces.Discrete(2)), VECTOR, {}),
    ],
)
def test_every_kind_of_space_is_pushed_towards_its_limit(policy, observations, actions, options):
    env = make_vec_env(lambda: Throttle(observations, actions), 2)
    model = ConstrainedPPO(policy, env, 2.0, seed=0, **SMALL, **options)
    assert max(logged(model, 128, "constraint/cost_multiplier")) > 0


def test_a_saved_model_goes_on_as_the_original_does(tmp_path):
    def carry_on(model):
        model.set_random_seed(1)
        return weights(model.learn(64))

    model = ConstrainedPPO("MlpPolicy", Throttle(length=50), 20.0, seed=0, **SMALL).learn(96)
    model.save(path := tmp_path / "model.zip")
    loaded = ConstrainedPPO.load(path, Throttle(length=50))
    assert (loaded.cost_limit, loaded.confidence) == (20.0, model.confidence)
    assert torch.equal(carry_on(model), carry_on(loaded))
    assert b"torch_cgm" not in zipfile.ZipFile(path).read("data")


def test_files_open_across_classes_and_settings(tmp_path):
    model = ConstrainedPPO("MlpPolicy", Throttle(), 5.0, seed=0, **SMALL)
    model.learn(64, callback=CheckpointCallback(40, str(tmp_path)))
    model.save(path := tmp_path / "model.zip")
    view = Throttle().view
    for loaded in (PPO.load(path), ConstrainedPPO.load(path)):
        assert (
            loaded.predict(view, deterministic=True)[0] == model.predict(view, None, None, True)[0]
        ).all()

    wider = ConstrainedPPO.load(
        tmp_path / "rl_model_40_steps", make_vec_env(Throttle, 3), cost_limit=4
    )
    assert logged(wider, 96, "constraint/cost_limit", reset_num_timesteps=False) == [4]

    PPO("MlpPolicy", Throttle(), **SMALL).learn(32).save(plain := io.BytesIO())
    limited = ConstrainedPPO.load(plain, Throttle(), cost_limit=2)
    assert max(logged(limited, 64, "constraint/cost_multiplier")) > 0


def restoring_divergence():
    env = make_vec_env(Throttle, 4)
    options = {"n_steps": 50, "batch_size": 20, "n_epochs": 10, "learning_rate": 1e-3, "seed": 0}
    return logged(ConstrainedPPO("MlpPolicy", env, 0.1, **options), 200, "train/approx_kl")[0]


def test_a_far_limit_does_not_throw_the_policy_away(monkeypatch):
    limited = restoring_divergence()
    monkeypatch.setattr(_constrained_ppo, "RESTORING_STEPS", 1e9)
    assert limited < 0.1 < restoring_divergence()


def test_optimism_is_not_offset_where_no_cost_is_left_to_cut():
    env = CostFromFunction(Throttle(), lambda *_: 0.0)
    model = ConstrainedPPO("MlpPolicy", env, 1.0, seed=0, confidence=None, **SMALL)
    model._optimism = 5.0
    assert logged(model, 32, "constraint/cost_multiplier") == [0]
    assert model.policy.optimizer.constraints["cost"].upper == 6


def test_a_cost_that_rises_unforeseen_is_learned_as_optimism():
    calls = itertools.count()
    env = CostFromFunction(Throttle(length=8), lambda *_: next(calls) // 32)
    model = ConstrainedPPO("MlpPolicy", env, 1e6, learning_rate=1e-9, **SMALL).learn(12 * 32)
    assert model._optimism == pytest.approx([8], rel=0.05)


def test_noise_never_sets_an_aim_that_no_policy_could_reach():
    rng = np.random.default_rng(0)
    env = CostFromFunction(Throttle(), lambda *_: 30 * (rng.random() < 0.01))
    model = ConstrainedPPO("MlpPolicy", env, 1.0, seed=0, confidence=0.999, **SMALL).learn(6 * 32)
    margin = model.policy.optimizer.metrics()["cost/margin"]
    assert margin > 2
    assert model.policy.optimizer.constraints["cost"].upper > margin / 2


@pytest.mark.parametrize(
    ("key", "cost", "error", "message"),
    [
        ("other", 1.0, ConstraintError, "no 'fuel'.*'other'"),
        ("fuel", float("nan"), NonFiniteError, "'fuel'.*nan"),
        ("fuel", np.float32("inf"), NonFiniteError, "'fuel'.*inf"),
        ("fuel", None, ConstraintError, "'fuel'.*one number"),
        ("fuel", "1", ConstraintError, "'fuel'.*one number"),
        ("fuel", [1, 2], ConstraintError, "'fuel'.*one number"),
    ],
)
def test_an_unusable_cost_is_named_before_anything_is_learned(key, cost, error, message):
    env = CostFromFunction(Throttle(), lambda *_: cost, key)
    model = ConstrainedPPO("MlpPolicy", env, {"fuel": 1}, **SMALL)
    before = weights(model)
    with pytest.raises(error, match=message):
        model.learn(32)
    assert torch.equal(before, weights(model))


@pytest.mark.parametrize("limit", [None, {}, "25", float("nan"), {1: 2}, {"cost": [1]}])
def test_an_unusable_limit_is_refused(limit):
    with pytest.raises(CGMError, match="limit"):
        ConstrainedPPO("MlpPolicy", Throttle(), limit)


def test_limits_may_change_but_not_their_keys():
    model = ConstrainedPPO("MlpPolicy", Throttle(), 5, **SMALL)
    model.cost_limit = {"wear": 5}
    with pytest.raises(CGMError, match="built for"):
        model.learn(32)


def test_a_six_value_step_is_adapted():
    class SixValues(Throttle):
        def step(self, action):
            return self.view, 1.0, 0.25, False, True, {"other": 2}

    env = FromSafetyGymnasium(SixValues())
    assert env.step(0)[1:] == (1.0, False, True, {"other": 2, "cost": 0.25})
    assert logged(ConstrainedPPO("MlpPolicy", env, 1, **SMALL), 32, "constraint/cost") == [0.25]
    (env := FromSafetyGymnasium(Throttle())).reset()
    with pytest.raises(ValueError, match="six values, not 5"):
        env.step(0)


def test_the_example_counts_the_steps_above_the_speed_limit():
    env = safe_rl.hopper()
    env.reset(seed=0)
    env.unwrapped.set_state(env.unwrapped.data.qpos, np.array([2.0, 0, 0, 0, 0, 0]))
    assert env.step(np.zeros(3))[4]["cost"] == 1
    assert safe_rl.main(["--steps", "1"]).logger.name_to_value["constraint/cost"] < 25
