"""A tabular constrained MDP as an environment, with its exact figures and its linear program."""

import gymnasium as gym
import numpy as np
from scipy.optimize import linprog
from stable_baselines3.common.vec_env import VecEnv

STATES, ACTIONS = 6, 3


class TabularMDP:
    """An episode ends by chance, so a stationary policy is optimal. Costs rise with rewards."""

    def __init__(self, seed, ending=0.1):
        rng = np.random.default_rng(seed)
        self.transitions = rng.dirichlet(np.full(STATES, 0.3), (STATES, ACTIONS))
        self.reward = rng.random((STATES, ACTIONS)) ** 2
        self.cost = 0.5 * self.reward + 0.5 * rng.random((STATES, ACTIONS))
        self.ending, self.start = ending, np.full(STATES, 1 / STATES)

    def best(self, gain, limit=None):
        """The return and cost of the policy with the most `gain` at a cost of at most `limit`."""
        outflow = np.repeat(np.eye(STATES), ACTIONS, axis=1)
        inflow = (1 - self.ending) * self.transitions.reshape(-1, STATES).T
        budget = {} if limit is None else {"A_ub": self.cost.reshape(1, -1), "b_ub": [limit]}
        visits = linprog(-gain.ravel(), A_eq=outflow - inflow, b_eq=self.start, **budget).x
        return visits @ self.reward.ravel(), visits @ self.cost.ravel()

    def halfway_limit(self):
        return (self.best(-self.cost)[1] + self.best(self.reward)[1]) / 2

    def exact(self, model):
        states = model.policy.obs_to_tensor(np.arange(STATES))[0]
        policy = model.policy.get_distribution(states).distribution.probs.detach().cpu().numpy()
        chain = (1 - self.ending) * np.einsum("sa,sat->st", policy, self.transitions)
        visits = np.linalg.solve(np.eye(STATES) - chain.T, self.start)[:, None] * policy
        return (visits * self.reward).sum(), (visits * self.cost).sum()


class TabularEnvs(VecEnv):
    """Many copies that step as one array, which keeps the tests quick."""

    render_mode = None

    def __init__(self, mdp, count, seed=0, unit=1.0):
        super().__init__(count, gym.spaces.Discrete(STATES), gym.spaces.Discrete(ACTIONS))
        self.mdp, self.rng, self.unit = mdp, np.random.default_rng(seed), unit

    def reset(self):
        self.states = self.rng.integers(STATES, size=self.num_envs)
        return self.states

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        pairs, (move, end) = (self.states, self.actions), self.rng.random((2, self.num_envs))
        moved = (self.mdp.transitions[pairs].cumsum(1)[:, :-1] < move[:, None]).sum(1)
        dones = end < self.mdp.ending
        self.states = np.where(dones, self.reset(), moved)
        infos = [{"cost": cost} for cost in (self.unit * self.mdp.cost[pairs]).tolist()]
        return self.states, self.mdp.reward[pairs], dones, infos

    def get_attr(self, attr_name, indices=None):
        return [getattr(self, attr_name)] * self.num_envs

    set_attr = env_method = env_is_wrapped = close = None
