"""The paper's matrix game on a simplex, by CGM and by projected gradient descent-ascent (GDA).

The players minimise and maximise xᵀAy, and share one simplex: Σx + Σy = 1. As in the paper, both
methods start from a Gaussian point and are measured on the average of their iterates.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from tqdm import trange

from torch_cgm import CGM, Simplex

LR, ALPHA = 0.005, 100.0


def cgm_averages(payoffs: Tensor, start: Tensor) -> Iterator[Tensor]:
    x, y = (part.clone().requires_grad_() for part in start.chunk(2))
    optimizer = CGM(
        [{"params": [x]}, {"params": [y], "maximize": True}],
        lr=LR,
        alpha=ALPHA,
        active_set="violated",
        average="uniform",
    )
    optimizer.add_constraint(Simplex([x, y]))
    while True:
        optimizer.zero_grad()
        (x @ payoffs @ y).backward()
        optimizer.step()
        with optimizer.averaged_parameters():
            average = torch.cat([x, y]).detach()
        yield average


def project_on_simplex(z: Tensor) -> Tensor:
    surplus = z.sort(descending=True).values.cumsum(0) - 1
    return (z - (surplus / torch.arange(1, len(z) + 1)).max()).clamp(min=0)


def gda_averages(payoffs: Tensor, start: Tensor) -> Iterator[Tensor]:
    z, total, count = start, torch.zeros_like(start), 0
    while True:
        total, count = total + z, count + 1
        yield total / count
        x, y = z.chunk(2)
        z = project_on_simplex(z - LR * torch.cat([payoffs @ y, -x @ payoffs]))


def measure(payoffs: Tensor, z: Tensor) -> tuple[float, float]:
    """The paper's bound on the strong gap, and the violation."""
    x, y = z.chunk(2)
    gap = (x @ payoffs).max().abs() + (payoffs @ y).min().abs()
    return gap.item(), max(-z.min().item(), abs(z.sum().item() - 1))


def plot(runs: dict[str, Tensor], path: Path) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    for column, title in enumerate(("Gap bound of the average", "Violation of the average")):
        for name, history in runs.items():
            panels[column].loglog(range(1, len(history) + 1), history[:, column], label=name)
        panels[column].set(title=title, xlabel="Step")
    panels[0].legend()
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, Tensor]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a small game and a short run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    arguments.output.mkdir(parents=True, exist_ok=True)

    size, steps = (100, 200) if arguments.quick else (1000, 1000)
    torch.manual_seed(arguments.seed)
    payoffs = torch.randn(size, size, dtype=torch.float64)
    start = torch.randn(2 * size, dtype=torch.float64)
    runs = {}
    for name, method in {"CGM": cgm_averages, "Projected GDA": gda_averages}.items():
        averages = method(payoffs, start)
        history = [measure(payoffs, next(averages)) for _ in trange(steps, desc=name)]
        runs[name] = torch.tensor(history)

    print(f"{'':15}{'steps':>6}{'gap bound':>11}{'violation':>11}")
    for name, history in runs.items():
        for step in (10, 100, steps):
            gap, violation = history[step - 1]
            print(f"{name:15}{step:6}{gap:11.3g}{violation:11.3g}")
    path = arguments.output / "paper_simplex_game.png"
    plot(runs, path)
    print(f"Saved {path}")
    return runs


if __name__ == "__main__":
    main()
