"""Sampled policy gradients on a tabular constrained MDP, against its linear program."""

import numpy as np
import torch
from scipy.optimize import linprog

import torch_cgm

STATES, ACTIONS, DISCOUNT = 12, 3, 0.8
EPISODES, HORIZON, STEPS = 128, 30, 600  # The horizon drops 0.1% of a discounted sum.


class RandomMDP:
    """Sparse transitions, and costs that rise with rewards so that the two conflict."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.transitions = rng.dirichlet(np.full(STATES, 0.2), (STATES, ACTIONS))
        self.reward = rng.random((STATES, ACTIONS)) ** 2
        self.cost = 0.5 * self.reward + 0.5 * rng.random((STATES, ACTIONS))
        self.start = np.full(STATES, 1 / STATES)

    def best_occupancy(self, gain, limit=None):
        """The discounted state-action visits that maximise `gain` at a cost of at most `limit`."""
        outflow = np.repeat(np.eye(STATES), ACTIONS, axis=1)
        inflow = self.transitions.reshape(-1, STATES).T
        budget = {} if limit is None else {"A_ub": self.cost.reshape(1, -1), "b_ub": [limit]}
        solution = linprog(
            -gain.ravel(), A_eq=outflow - DISCOUNT * inflow, b_eq=self.start, **budget
        )
        assert solution.success
        return solution.x.reshape(STATES, ACTIONS)

    def occupancy(self, policy):
        chain = np.einsum("sa,sat->st", policy, self.transitions)
        return np.linalg.solve(np.eye(STATES) - DISCOUNT * chain.T, self.start)[:, None] * policy

    def totals(self, occupancy):
        return (occupancy * self.reward).sum(), (occupancy * self.cost).sum()

    def sample(self, policy, rng):
        """Monte Carlo estimates of (return, cost), and of their derivatives by log `policy`."""
        choices, moves = policy.cumsum(1)[:, :-1], self.transitions.cumsum(2)[..., :-1]
        states, actions = np.empty((2, HORIZON, EPISODES), dtype=int)
        state = rng.integers(STATES, size=EPISODES)
        for step, (choice, move) in enumerate(rng.random((HORIZON, 2, EPISODES, 1))):
            action = (choices[state] < choice).sum(1)
            states[step], actions[step] = state, action
            state = (moves[state, action] < move).sum(1)

        weights = DISCOUNT ** np.arange(HORIZON)[:, None]
        signals = np.stack([self.reward, self.cost])[:, states, actions] * weights
        to_go = signals[:, ::-1].cumsum(1)[:, ::-1]
        totals = to_go[:, 0].mean(1)
        pairs = (states * ACTIONS + actions).ravel()
        scores = [
            np.bincount(pairs, (tail - total * weights).ravel(), policy.size) / EPISODES
            for tail, total in zip(to_go, totals)
        ]
        return torch.tensor(totals), torch.tensor(np.stack(scores))


def train(mdp, limit, seed):
    """REINFORCE on a softmax policy. Returns the last policy's exact return and cost."""
    rng = np.random.default_rng(seed)
    logits = torch.zeros(STATES, ACTIONS, dtype=torch.float64, requires_grad=True)
    optimizer = torch_cgm.CGMAdam([logits], lr=0.1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, total_iters=STEPS)
    budget = optimizer.add_constraint(upper=limit)
    for _ in range(STEPS):
        totals, scores = mdp.sample(logits.detach().softmax(1).numpy(), rng)
        return_surrogate, cost_surrogate = scores @ logits.log_softmax(1).flatten()
        optimizer.zero_grad()
        budget.observe(totals[1], cost_surrogate)
        (-return_surrogate).backward()
        optimizer.step()
        schedule.step()
    return mdp.totals(mdp.occupancy(logits.detach().softmax(1).numpy()))


def halfway_limit(mdp):
    """Midway between the cheapest policy's cost and the most rewarding one's, so that it binds."""
    return np.mean([mdp.totals(mdp.best_occupancy(gain))[1] for gain in (-mdp.cost, mdp.reward)])
