"""Whatever PPO and SAC train on, save and load, our agents do too."""

import io
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC, HerReplayBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize

from agents import PARENTS, VECTOR, Log, Throttle, all_weights, both_agents, logged, small, weights
from torch_cgm import CGMError, CheckpointError, ConstraintError, NonFiniteError
from torch_cgm.sb3 import CostFromFunction, FromSafetyGymnasium
from torch_cgm.sb3._episodes import Episodes

IMAGE = spaces.Box(0, 255, (36, 36, 1), np.uint8)
FEW_FEATURES = {"policy_kwargs": {"features_extractor_kwargs": {"features_dim": 8}}}


class Ending(gym.Wrapper):
    """Episodes terminate, and say so as `kind` would."""

    def __init__(self, env, kind):
        super().__init__(env)
        self.kind = kind

    def step(self, action):
        view, reward, _, ended, info = self.env.step(action)
        return view, reward, self.kind(ended), self.kind(False), info


class Normalising(FlattenExtractor):
    def __init__(self, space):
        super().__init__(space)
        self.flatten = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Dropout(0.1))


def flipping(_):
    env = BitFlippingEnv(2, continuous=True, max_steps=10)
    return CostFromFunction(env, lambda _, action, __: action[0] + 1)


class SetUp(NamedTuple):
    observations: spaces.Space = VECTOR
    actions: spaces.Space = VECTOR
    options: dict = {}
    wrap: object = None
    wrap_all: object = None
    count: int = 2
    only: type | None = None


def inside(**options):
    return {"policy_kwargs": options}


DICT = spaces.Dict(a=VECTOR, b=spaces.Discrete(2))
SET_UPS = {
    "one environment": SetUp(count=1),
    "discrete observations": SetUp(spaces.Discrete(3)),
    "multi-discrete observations": SetUp(spaces.MultiDiscrete([2, 3])),
    "binary observations": SetUp(spaces.MultiBinary([2, 2])),
    "float64 matrices": SetUp(spaces.Box(0, 1, (2, 2), float), spaces.Box(-1, 1, (2,), float)),
    "images": SetUp(IMAGE, options={"policy": "CnnPolicy"} | FEW_FEATURES),
    "a dict": SetUp(DICT, options={"policy": "MultiInputPolicy"}),
    "a normalised dict": SetUp(
        DICT,
        options={"policy": "MultiInputPolicy"},
        wrap_all=lambda env: VecNormalize(env, norm_obs_keys=["a"]),
    ),
    **{f"actions {s}": SetUp(actions=spaces.Box(-1.0, 1.0, s)) for s in [(2, 2), (1, 3), (1,), ()]},
    "lopsided actions": SetUp(actions=spaces.Box(-0.5, 3.0, (2,))),
    "discrete actions": SetUp(actions=spaces.Discrete(3), only=PPO),
    "multi-discrete actions": SetUp(actions=spaces.MultiDiscrete([2, 3]), only=PPO),
    "binary actions": SetUp(actions=spaces.MultiBinary(2), only=PPO),
    **{f"ends as {k.__name__}": SetUp(wrap=lambda e, k=k: Ending(e, k)) for k in (int, np.bool_)},
    "normalised": SetUp(wrap_all=VecNormalize),
    "stacked frames": SetUp(wrap_all=lambda env: VecFrameStack(env, 3)),
    "monitored": SetUp(wrap_all=VecMonitor),
    "a linear schedule": SetUp(options={"learning_rate": lambda left: 3e-4 * left}),
    "state-dependent noise": SetUp(options={"use_sde": True, "sde_sample_freq": 4}),
    "RMSprop": SetUp(options=inside(optimizer_class=torch.optim.RMSprop)),
    "no hidden layer": SetUp(options=inside(net_arch=[])),
    "batch norm": SetUp(options=inside(features_extractor_class=Normalising)),
    "shared features": SetUp(
        IMAGE, options={"policy": "CnnPolicy"} | inside(share_features_extractor=True), only=SAC
    ),
    "own features": SetUp(options=inside(share_features_extractor=False), only=PPO),
    "two networks": SetUp(options=inside(net_arch={"pi": [4], "vf": [6]}), only=PPO),
    "two for SAC": SetUp(options=inside(net_arch={"pi": [4], "qf": [6]}, n_critics=1), only=SAC),
    "early stops": SetUp(options={"target_kl": 1e-6}, only=PPO),
    "a last batch of one": SetUp(options={"batch_size": 63, "clip_range_vf": 0.2}, only=PPO),
    "by episode": SetUp(
        options={"train_freq": (1, "episode"), "gradient_steps": -1}, count=1, only=SAC
    ),
    "a full, thrifty buffer": SetUp(
        options={"buffer_size": 50, "optimize_memory_usage": True}
        | {"replay_buffer_kwargs": {"handle_timeout_termination": False}},
        only=SAC,
    ),
    "no warm-up": SetUp(options={"learning_starts": 0, "ent_coef": 0.01}, only=SAC),
    "action noise": SetUp(
        options={"action_noise": NormalActionNoise(np.zeros(2), np.full(2, 0.1))}, only=SAC
    ),
    "hindsight": SetUp(
        options={"policy": "MultiInputPolicy", "replay_buffer_class": HerReplayBuffer},
        wrap=flipping,
        only=SAC,
    ),
}
PAIRS = [
    pytest.param(agent, set_up, id=f"{parent.__name__}, {name}")
    for agent, parent in PARENTS.items()
    for name, set_up in SET_UPS.items()
    if set_up.only in (None, parent)
]


def environments(set_up):
    def make():
        env = Throttle(set_up.observations, set_up.actions)
        return set_up.wrap(env) if set_up.wrap else env

    envs = make_vec_env(make, set_up.count, seed=0)
    return set_up.wrap_all(envs) if set_up.wrap_all else envs


@pytest.mark.filterwarnings("ignore::UserWarning:stable_baselines3")
@pytest.mark.parametrize(("agent", "set_up"), PAIRS)
@pytest.mark.long
def test_what_the_parent_trains_on_is_pushed_towards_its_limit_and_saved(agent, set_up):
    """100 steps are no whole number of rollouts."""
    small(PARENTS[agent], environments(set_up), **set_up.options).learn(100)
    model = small(agent, env := environments(set_up), 0.5, **set_up.options)
    assert max(logged(model, 100, "constraint/cost_multiplier")) > 0
    model.save(file := io.BytesIO())
    loaded = agent.load(io.BytesIO(file.getvalue()), env)
    assert torch.equal(all_weights(loaded), all_weights(model))
    plain = PARENTS[agent].load(io.BytesIO(file.getvalue()), env)
    assert torch.equal(weights(plain.policy), weights(model.policy))


@pytest.mark.long
@both_agents
def test_each_of_several_limits_holds_in_its_own_units_under_normalisation(agent):
    def make():
        return CostFromFunction(Throttle(), lambda _, __, info: 1000 * info["wear"], key="wear")

    env = VecNormalize(make_vec_env(make, 8, seed=0))
    options = {"n_steps": 40, "batch_size": 80, "n_epochs": 3, "learning_rate": 0.01}
    options |= inside(net_arch=[], log_std_init=-1.0)
    if PARENTS[agent] is SAC:
        options = {"train_freq": 1, "batch_size": 64, "learning_rate": 0.005, "gamma": 0.5}
    model = small(agent, env, {"cost": 13, "wear": 7000}, **options)
    model.learn(25 * 320, callback=(log := Log()))
    last = log.records[-len(log.records) // 3 :]
    for key, limit in model.cost_limit.items():
        assert 0.88 * limit < np.mean([record[f"constraint/{key}"] for record in last]) < limit
        assert last[-1][f"constraint/{key}_limit"] == limit
        assert max(record[f"constraint/{key}_multiplier"] for record in last) > 0


@both_agents
def test_files_open_across_classes_and_settings(agent, tmp_path):
    model = small(agent, Throttle(), 5.0)
    evaluation = EvalCallback(make_vec_env(Throttle), eval_freq=30, n_eval_episodes=1, verbose=0)
    model.learn(64, callback=[CheckpointCallback(40, str(tmp_path)), evaluation])
    wider = agent.load(tmp_path / "rl_model_40_steps", make_vec_env(Throttle, 3), cost_limit=4)
    assert logged(wider, 96, "constraint/cost_limit", reset_num_timesteps=False)[-1] == 4

    small(PARENTS[agent], Throttle()).learn(32).save(plain := io.BytesIO())
    limited = agent.load(plain, Throttle(), cost_limit=2)
    assert max(logged(limited, 64, "constraint/cost_multiplier")) > 0


@both_agents
@pytest.mark.parametrize("source", ["file", "dict"])
def test_set_parameters_carries_the_cost_critic_to_a_model_with_more_environments(agent, source):
    trained = small(agent, Throttle(), 5.0).learn(64)
    trained.save(file := io.BytesIO())
    wider = small(agent, make_vec_env(Throttle, 3), 5.0, seed=1)
    wider.set_parameters(file if source == "file" else trained.get_parameters())
    assert torch.equal(all_weights(wider), all_weights(trained))
    assert max(logged(wider, 96, "constraint/cost_multiplier")) > 0

    other = small(agent, Throttle(), {"wear": 5.0})
    before = all_weights(other)
    with pytest.raises(CheckpointError, match="'cost'.*'wear'"):
        other.set_parameters(trained.get_parameters())
    assert torch.equal(all_weights(other), before)


def test_lengths_are_pooled_until_their_mean_changes():
    steady = np.random.default_rng(0).geometric(0.1, 500).tolist()
    (episodes := Episodes(1, steady.copy(), [])).keep(100)
    assert episodes.lengths == steady
    (episodes := Episodes(1, [*steady, *[50] * 20], [])).keep(20)
    assert episodes.lengths == [50] * 20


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
@both_agents
def test_an_unusable_cost_is_named_before_anything_is_learned(agent, key, cost, error, message):
    env = CostFromFunction(Throttle(), lambda *_: cost, key)
    model = small(agent, env, {"fuel": 1})
    before = all_weights(model)
    with pytest.raises(error, match=message):
        model.learn(32)
    assert torch.equal(before, all_weights(model))


@pytest.mark.parametrize("limit", [None, {}, "25", float("nan"), {1: 2}, {"cost": [1]}])
@both_agents
def test_an_unusable_limit_is_refused(agent, limit):
    with pytest.raises(CGMError, match="limit"):
        small(agent, Throttle(), limit)


@both_agents
def test_limits_may_change_but_not_their_keys(agent):
    model = small(agent, Throttle(), 5)
    model.cost_limit = {"wear": 5}
    with pytest.raises(CGMError, match="built for"):
        model.learn(32)


@both_agents
def test_a_six_value_step_is_adapted(agent):
    class SixValues(Throttle):
        def step(self, action):
            return self.view, 1.0, 0.25, False, True, {"other": 2}

    env = FromSafetyGymnasium(SixValues())
    assert env.step(0)[1:] == (1.0, False, True, {"other": 2, "cost": 0.25})
    assert logged(small(agent, env, 1), 32, "constraint/cost")[-1] == 0.25
    (env := FromSafetyGymnasium(Throttle())).reset()
    with pytest.raises(ValueError, match="six values, not 5"):
        env.step(0)
