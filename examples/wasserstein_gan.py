"""A Wasserstein GAN whose critic's slope is a constraint, beside WGAN-GP's penalty of 10.

The slope is measured at points that are new at every step. Row i of one batch has nothing to do
with row i of the next, so there is nothing to average or to hold a multiplier for. Reduce such
rows to one statistic of the batch, and smooth that: here, the mean slope of the steepest quarter.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn

from torch_cgm import CGMAdam

BATCH, PENALTY, CRITIC_STEPS = 128, 10.0, 5
ADAM = {"lr": 1e-3, "betas": (0.5, 0.9)}


def ring(count: int) -> Tensor:
    angles = torch.randint(8, (count,)) * math.pi / 4
    return 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(count, 2)


def network(outputs: int) -> nn.Module:
    hidden = [layer for _ in range(2) for layer in (nn.Linear(64, 64), nn.ReLU())]
    return nn.Sequential(nn.Linear(2, 64), nn.ReLU(), *hidden, nn.Linear(64, outputs))


def exact_distance(real: Tensor, fake: Tensor) -> float:
    """The Wasserstein distance between two samples of one size, by optimal assignment."""
    costs = torch.cdist(real, fake)
    return float(costs[linear_sum_assignment(costs)].mean())


def critic_trainer(critic: nn.Module, constrained: bool) -> Callable[[Tensor, Tensor], None]:
    optimizer = CGMAdam(critic.parameters(), **ADAM)  # With no constraint, it is Adam.
    steepest = optimizer.add_constraint(upper=1.0) if constrained else None

    def step(real: Tensor, fake: Tensor) -> None:
        between = real.lerp(fake, torch.rand(len(real), 1)).requires_grad_()
        slopes = torch.autograd.grad(critic(between).sum(), between, create_graph=True)[0].norm(
            dim=1
        )
        loss = critic(fake).mean() - critic(real).mean()
        if steepest:
            steepest.observe(slopes.topk(len(slopes) // 4).values.mean())
        else:
            loss = loss + PENALTY * (slopes - 1).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    return step


def train(constrained: bool, steps: int, seed: int) -> tuple[Tensor, Tensor]:
    """Gives final samples, and rows of a step, the exact distance and the critic's estimate."""
    torch.manual_seed(seed)
    generator, critic, record = network(2), network(1), []
    optimizer = torch.optim.Adam(generator.parameters(), **ADAM)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    critic_step = critic_trainer(critic, constrained)
    for step in range(1, steps + 1):
        for _ in range(CRITIC_STEPS):
            critic_step(ring(BATCH), generator(torch.randn(BATCH, 2)).detach())
        optimizer.zero_grad()
        (-critic(generator(torch.randn(BATCH, 2))).mean()).backward()
        optimizer.step()
        schedule.step()
        if step % (steps // 20) == 0:
            with torch.no_grad():
                real, fake = ring(1000), generator(torch.randn(1000, 2))
                estimate = float(critic(real).mean() - critic(fake).mean())
                record.append((step, exact_distance(real, fake), estimate))
    return fake, torch.tensor(record)


def plot(runs: dict[str, tuple[Tensor, Tensor]], path: Path) -> None:
    figure, (*panels, curves) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for number, (panel, (name, (samples, record))) in enumerate(zip(panels, runs.items())):
        panel.scatter(*ring(1000).T, s=4, color="0.7")
        panel.scatter(*samples.T, s=4, color=f"C{number}")
        panel.set(title=name, aspect="equal", xlim=(-3, 3), ylim=(-3, 3))
        curves.plot(record[:, 0], record[:, 1], f"C{number}", label=f"{name}: exact")
        curves.plot(record[:, 0], record[:, 2], f"C{number}--", label=f"{name}: critic's estimate")
    curves.set(xlabel="Generator step", title="Wasserstein distance")
    curves.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, tuple[Tensor, Tensor]]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    steps = 60 if arguments.quick else 1200
    names = {"WGAN-GP": False, "Constraint": True}
    runs = {name: train(constrained, steps, arguments.seed) for name, constrained in names.items()}
    for name, (_, record) in runs.items():
        print(f"{name}: distance to the data {record[-1, 1]:.3f}")
    plot(runs, arguments.output / "wasserstein_gan.png")
    return runs


if __name__ == "__main__":
    main()
