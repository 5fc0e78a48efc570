"""PPO under a limit on an episode's expected cost, in one file.

It has a critic for the reward and one for the cost, GAE, and episodes of varying length. The
environment is a small random MDP, so that a linear program gives the optimum to compare with. For
another, replace `Environments` by anything that has its `states` and `step`.
"""

import argparse
from collections import deque
from pathlib import Path

import torch
from scipy.optimize import linprog
from torch import Tensor, nn
from torch.distributions import Categorical

import torch_cgm

STATES, ACTIONS, ENDING = 6, 3, 0.1
ENVIRONMENTS, HORIZON, EPOCHS, BATCHES = 128, 32, 2, 4
GAMMA, GAE_LAMBDA, CLIP = 1.0, 0.8, 0.2  # The limit is on an undiscounted sum.


class Environments:
    """Copies of an MDP whose costs rise with its rewards, and whose episodes end by chance."""

    def __init__(self) -> None:
        self.moves = torch.distributions.Dirichlet(torch.full((STATES,), 0.3)).sample(
            (STATES, ACTIONS)
        )
        reward = torch.rand(STATES, ACTIONS) ** 2
        self.signals = torch.stack([reward, (reward + torch.rand(STATES, ACTIONS)) / 2], dim=-1)
        self.states = torch.randint(STATES, (ENVIRONMENTS,))

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Each copy's reward and cost, and whether its episode has ended. Those start again."""
        pairs, ended = (self.states, actions), torch.rand(ENVIRONMENTS) < ENDING
        moved = Categorical(self.moves[pairs]).sample()
        self.states = torch.where(ended, torch.randint_like(moved, STATES), moved)
        return self.signals[pairs], ended

    def exactly(self, policy: Tensor) -> Tensor:
        """An episode's expected return and cost."""
        chain = (1 - ENDING) * torch.einsum("sa,sat->st", policy, self.moves)
        visits = torch.linalg.solve(torch.eye(STATES) - chain.T, torch.ones(STATES) / STATES)
        return torch.einsum("s,sa,sak->k", visits, policy, self.signals)

    def best(self, gain: Tensor, limit: float) -> Tensor:
        """The same for the policy with the most `gain`, by a linear program over its visits."""
        outflow = torch.eye(STATES).repeat_interleave(ACTIONS, dim=1)
        flow, signals = (
            outflow - (1 - ENDING) * self.moves.flatten(0, 1).T,
            self.signals.flatten(0, 1),
        )
        found = linprog(-gain.flatten(), signals.T[1:], [limit], flow, [1 / STATES] * STATES)
        return torch.tensor(found.x).float() @ signals


def network(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Embedding(STATES, 32), nn.Tanh(), nn.Linear(32, outputs))


@torch.no_grad()
def roll_out(environments: Environments, actor: nn.Module, critics: nn.Module) -> list[Tensor]:
    """States, actions, log probabilities, signals, endings, advantages and targets, by time."""
    steps = []
    for _ in range(HORIZON):
        policy = Categorical(logits=actor(states := environments.states))
        actions = policy.sample()
        steps.append((states, actions, policy.log_prob(actions), *environments.step(actions)))
    states, actions, log_probs, signals, ended = map(torch.stack, zip(*steps))

    # GAE, for the reward and the cost at once.
    values = critics(torch.cat([states, environments.states[None]]))
    advantages, running = torch.zeros_like(signals), torch.zeros(())
    for time in reversed(range(HORIZON)):
        discount = GAMMA * ~ended[time, :, None]
        surprise = signals[time] + discount * values[time + 1] - values[time]
        running = advantages[time] = surprise + GAE_LAMBDA * discount * running
    return [states, actions, log_probs, signals, ended, advantages, advantages + values[:-1]]


def train(environments: Environments, limit: float, rollouts: int) -> tuple[nn.Module, list[dict]]:
    actor, critics = network(ACTIONS), network(2)
    optimizer = torch_cgm.CGMAdam(actor.parameters(), lr=3e-3)
    cost = optimizer.add_constraint(upper=limit, confidence=0.9, name="cost")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, rollouts)
    of_critics, endings, history = (
        torch.optim.Adam(critics.parameters(), 0.03),
        deque(maxlen=20),
        [],
    )

    for _ in range(rollouts):
        rollout = [part.flatten(0, 1) for part in roll_out(environments, actor, critics)]
        states, actions, old_log_probs, signals, ended, advantages, targets = rollout
        # Steps over endings, since the episodes that end within a rollout are the shorter ones.
        endings.append(ended.float().mean())
        length, cost_per_step = len(endings) / sum(endings), signals[:, 1].mean()
        advantages = advantages - advantages.mean(0)
        # Only the reward's are normalised: the cost's slope must be in the limit's units.
        gains, costs = advantages[:, 0] / advantages[:, 0].std(), advantages[:, 1]

        for batch in (b for _ in range(EPOCHS) for b in torch.randperm(len(states)).chunk(BATCHES)):
            log_probs = Categorical(logits=actor(states[batch])).log_prob(actions[batch])
            ratio = (log_probs - old_log_probs[batch]).exp()
            clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
            optimizer.zero_grad()
            # The measured cost, and what the updates since have added to it. This is not clipped.
            cost.observe(length * (cost_per_step + ((ratio - 1) * costs[batch]).mean()))
            (-torch.minimum(ratio * gains[batch], clipped * gains[batch])).mean().backward()
            optimizer.step()
            history.append(optimizer.metrics())

            of_critics.zero_grad()
            nn.functional.mse_loss(critics(states[batch]), targets[batch]).backward()
            of_critics.step()
        schedule.step()
    return actor, history


def main(argv: list[str] | None = None) -> dict[str, Tensor]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a shorter run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    torch.manual_seed(arguments.seed)
    environments = Environments()
    reward, cost = environments.signals.unbind(-1)
    cheapest, greediest = environments.best(-cost, 1e6), environments.best(reward, 1e6)
    limit = (cheapest[1] + greediest[1]).item() / 2

    actor, history = train(environments, limit, 80 if arguments.quick else 200)
    ours = environments.exactly(actor(torch.arange(STATES)).softmax(1).detach())
    found = {"Cheapest": cheapest, "PPO": ours, "Optimum": environments.best(reward, limit)}
    for name, (gain, spent) in found.items():
        print(f"{name:9} return {gain:.3f}, cost {spent:.3f} (limit {limit:.3f})")
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch_cgm.plot(history, arguments.output / "ppo.png")
    return found


if __name__ == "__main__":
    main()
