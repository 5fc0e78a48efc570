"""What is particular to `ConstrainedSAC`."""

import io
import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor

from agents import Throttle, all_weights, logged, small
from torch_cgm import CGMError
from torch_cgm.sb3 import ConstrainedSAC, CostFromFunction

LENGTH, LIMIT = 10, 1.5


class Prices(gym.Env):
    """Effort a pays price·a, and costs a². The price is new at each step."""

    observation_space = action_space = gym.spaces.Box(-1.0, 1.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return self.new_price(), {}

    def new_price(self):
        self.price = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.price

    def step(self, action):
        self.age, reward = self.age + 1, float(self.price @ action)
        return self.new_price(), reward, False, self.age == LENGTH, {"cost": float(action @ action)}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_it_reaches_the_optimum_that_cauchy_and_schwarz_give(seed):
    """The best effort is in proportion to the price, whose mean square is 1/3."""
    options = {"gamma": 0.5, "batch_size": 128, "ent_coef": 1e-3, "train_freq": 1, "seed": seed}
    options |= {"learning_rate": lambda left: 0.01 * left, "policy_kwargs": {"net_arch": [32]}}
    model = ConstrainedSAC("MlpPolicy", make_vec_env(Prices, 16, seed), LIMIT, **options)
    prices = np.linspace(-1, 1, 4001)[:, None]
    efforts = model.learn(16 * 500).predict(prices)[0]
    assert LENGTH * np.mean(prices * efforts) > 0.93 * np.sqrt(LENGTH * LIMIT / 3)
    assert 0.88 * LIMIT < LENGTH * np.mean(efforts**2) < 1.02 * LIMIT


def test_a_saved_model_and_its_buffer_go_on_as_the_original_does(tmp_path):
    def carry_on(model):
        model.set_random_seed(1)
        return all_weights(model.learn(48))

    model = small(ConstrainedSAC, Throttle(), 5.0).learn(64)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    loaded = ConstrainedSAC.load(tmp_path / "model", Throttle())
    loaded.load_replay_buffer(tmp_path / "buffer")
    buffer = loaded.replay_buffer
    np.testing.assert_allclose(buffer.costs[:64, 0, 0], buffer.actions[:64, 0, 0] + 1, atol=1e-6)
    assert torch.equal(carry_on(model), carry_on(loaded))
    assert b"torch_cgm" not in (tmp_path / "buffer.pkl").read_bytes()


def test_steps_of_a_plain_buffer_do_not_count_as_free_of_cost():
    small(SAC, Throttle()).learn(60).save_replay_buffer(file := io.BytesIO())
    env = CostFromFunction(Throttle(), lambda *_: 0.5)
    model = small(ConstrainedSAC, env, 100.0, learning_starts=0)
    file.seek(0)
    model.load_replay_buffer(file)
    with pytest.raises(CGMError, match="holds no costs"):
        model.train(1)
    assert logged(model, 20, "constraint/cost")[-1] == 5.0


@pytest.mark.parametrize(("terminates", "expected"), [(True, 1.0), (False, 2.0)])
@pytest.mark.long
def test_the_critic_looks_past_a_time_limit_and_not_past_an_end(terminates, expected):
    class OneStep(Throttle):
        def step(self, action):
            return self.view, 0.0, terminates, not terminates, {"cost": 1.0}

    options = {"gamma": 0.5, "tau": 0.3, "learning_rate": 0.02, "train_freq": 1}
    model = small(ConstrainedSAC, OneStep(), 100.0, **options).learn(120)
    value = model._cost_to_go(torch.tensor(OneStep().view)[None])
    assert value.item() == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("limit", "confidence", "aim"), [(20.0, 0.9, 20 - 2 * 1.28155), (4.0, 0.9, 2), (20.0, None, 20)]
)
@pytest.mark.long
def test_it_aims_inside_by_the_swings_that_episodes_share(limit, confidence, aim):
    """Eight episodes cost 1 each, and the next eight 3. The buffer wraps round once."""
    costs = itertools.cycle([0.1] * 80 + [0.3] * 80)
    env = CostFromFunction(Throttle(), lambda *_: next(costs))
    model = small(ConstrainedSAC, env, limit, confidence=confidence, train_freq=80).learn(640)
    assert model.actor.optimizer.constraints["cost"].upper == pytest.approx(aim, abs=1e-4)


def test_the_target_critic_takes_batch_norms_statistics():
    class Normalising(FlattenExtractor):
        def __init__(self, space):
            super().__init__(space)
            self.flatten = torch.nn.BatchNorm1d(2)

    options = {"policy_kwargs": {"features_extractor_class": Normalising}}
    saved = small(ConstrainedSAC, Throttle(), 5.0, **options).learn(40).get_parameters()
    critic, key = saved["actor.optimizer"]["cost_critic"], "features.flatten.running_mean"
    assert critic["weights"][key].any() and torch.equal(
        critic["target"][key], critic["weights"][key]
    )


def test_costs_are_measured_anew_after_the_buffer_is_reset():
    env = CostFromFunction(Throttle(), lambda *_: 1.0)
    model = small(ConstrainedSAC, env, 20.0).learn(60)
    model.replay_buffer.reset()
    model.learn(12, log_interval=None, reset_num_timesteps=False)
    assert model.logger.name_to_value["constraint/cost"] == pytest.approx(10)


def test_a_cost_that_has_ceased_leaves_the_critic_finite():
    class OneStep(Throttle):
        def step(self, action):
            return self.view, 0.0, True, False, {}

    steps = itertools.count()
    env = CostFromFunction(OneStep(), lambda *_: float(next(steps) == 18))
    model = small(ConstrainedSAC, env, 0.1, buffer_size=30, train_freq=1).learn(150)
    assert all_weights(model).abs().max() < 100 and model.cost_critic.scale > 1e-3


def test_the_aim_allows_for_the_scatter_of_episodes_lengths():
    class Uneven(Throttle):
        def reset(self, **options):
            self.length = 15 - self.length
            return super().reset(**options)

    model = small(ConstrainedSAC, CostFromFunction(Uneven(), lambda *_: 1.0), 20.0).learn(62)
    # Eight lengths of 5 and 10 have a standard error of 2.5 / √8, and the quantile is 1.28.
    assert model.actor.optimizer.constraints["cost"].upper == pytest.approx(20 - 1.13, abs=0.1)
