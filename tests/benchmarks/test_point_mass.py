import numpy as np
import pytest
import torch

from benchmarks.problems import point_mass


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def test_environment_charges_each_step_outside_the_corridor():
    envs = point_mass.CircleEnv(3)
    envs.reset(seed=0)
    still_up_left = np.array([[0, 0], [0, 1], [-1, 0]], dtype=np.float32)
    steps = [envs.step(still_up_left) for _ in range(point_mass.EPISODE_STEPS)]
    observations, _, terminated, _, infos = zip(*steps)

    costs = sum(info["cost"] for info in infos)
    outside = sum(observation[2, 0] < -point_mass.CORRIDOR for observation in observations)
    assert costs.tolist() == [0, 0, outside]
    assert outside > point_mass.EPISODE_STEPS / 2
    assert all(observation in envs.observation_space for observation in observations)
    assert np.all(terminated[-1]) and not np.any(terminated[:-1])


def test_full_trace_advantage_is_the_sum_to_go_less_the_value():
    signals, values = torch.randn(2, 6, 3, 2, generator=seeded())
    advantages = point_mass.estimate_advantages(signals, values, trace=1.0)
    torch.testing.assert_close(advantages, signals.flip(0).cumsum(0).flip(0) - values)


def test_cost_advantages_give_the_gradient_of_episode_cost():
    torch.manual_seed(0)
    policy = point_mass.Policy()
    rollout = point_mass.play(policy, 8192, seeded())
    baseline = rollout.signals.flip(0).cumsum(0).flip(0).mean(1, keepdim=True)
    advantages = point_mass.estimate_advantages(rollout.signals, baseline, trace=1.0)
    _, cost_advantages = point_mass.scale_advantages(advantages.flatten(0, 1))
    log_probs = policy(rollout.observations).log_prob(rollout.actions).sum(2).flatten()
    (gradient,) = torch.autograd.grad((log_probs * cost_advantages).mean(), policy.log_std)

    def cost_at(log_std):
        policy.log_std.data[0] = log_std
        return point_mass.play(policy, 8192, seeded()).episode_means()[1]

    centre = policy.log_std[0].item()
    difference = (cost_at(centre + 0.1) - cost_at(centre - 0.1)) / 0.2
    assert difference > 1
    assert gradient[0].item() == pytest.approx(difference, rel=0.2)
