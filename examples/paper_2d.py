"""The paper's two games in the ellipse x² + 4y² ≤ 1: Forsaken and a toy GAN.

As in the paper, each run starts at (0.5, 1) and takes 64 steps of size 0.1, for several alpha.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.patches import Ellipse
from torch import Tensor
from tqdm import tqdm

from torch_cgm import CGM

ALPHAS = (0.5, 2.0, 8.0)
SAMPLES = 1000
Payoff = Callable[[Tensor, Tensor], Tensor]


def forsaken(x: Tensor, y: Tensor) -> Tensor:
    def h(t: Tensor) -> Tensor:
        return t**2 / 4 - t**4 / 2 + t**6 / 6

    return x * (y - 0.45) + h(x) - h(y)


def toy_gan(x: Tensor, y: Tensor) -> Tensor:
    data, noise = torch.randn(2, SAMPLES, dtype=x.dtype)
    return y * (data.square().mean() - (x * noise).square().mean())


GAMES = {"Forsaken": (forsaken, (0.0780, 0.4119)), "Toy GAN": (toy_gan, (1.0, 0.0))}


def play(payoff: Payoff, alpha: float, steps: int) -> tuple[Tensor, Tensor]:
    """The iterates and their average."""
    x, y = (torch.tensor(start, dtype=torch.float64, requires_grad=True) for start in (0.5, 1.0))
    optimizer = CGM(
        [{"params": [x]}, {"params": [y], "maximize": True}],
        lr=0.1,
        alpha=alpha,
        active_set="violated",
        average="uniform",
    )
    optimizer.add_constraint(lambda: x**2 + 4 * y**2, upper=1.0, name="ellipse")
    path = [torch.stack([x, y]).detach()]
    for _ in range(steps):
        optimizer.zero_grad()
        payoff(x, y).backward()
        optimizer.step()
        path.append(torch.stack([x, y]).detach())
    with optimizer.averaged_parameters():
        return torch.stack(path), torch.stack([x, y]).detach()


def plot(runs: dict[tuple[str, float], dict[str, Any]], path: Path) -> None:
    figure, panels = plt.subplots(
        1, 2, figsize=(11, 4.6), sharex=True, sharey=True, layout="constrained"
    )
    for panel, (game, (_, solution)) in zip(panels, GAMES.items()):
        panel.add_patch(Ellipse((0, 0), 2, 1, color="0.92", label="Feasible"))
        for alpha in ALPHAS:
            panel.plot(*runs[game, alpha]["path"].T, ".-", linewidth=0.8, label=f"α = {alpha:g}")
        panel.plot(*solution, "k*", markersize=13, label="Solution")
        panel.set(title=game, xlabel="x", ylabel="y", aspect="equal")
    panels[1].legend(loc="upper left")
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[tuple[str, float], dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=64)
    parser.add_argument("--quick", action="store_true", help="half the steps")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    arguments.output.mkdir(parents=True, exist_ok=True)
    steps = arguments.steps // 2 if arguments.quick else arguments.steps

    runs = {}
    for game, alpha in tqdm([(game, alpha) for game in GAMES for alpha in ALPHAS]):
        torch.manual_seed(arguments.seed)
        payoff, solution = GAMES[game]
        iterates, average = play(payoff, alpha, steps)
        x, y = iterates[-1].tolist()
        runs[game, alpha] = {
            "path": iterates,
            "last_distance": torch.dist(iterates[-1], torch.tensor(solution)).item(),
            "average_distance": torch.dist(average, torch.tensor(solution)).item(),
            "violation": max(x**2 + 4 * y**2 - 1, 0.0),
        }

    print(
        f"{'':10}{'alpha':>6}{'last to solution':>18}{'average to solution':>21}{'violation':>11}"
    )
    for (game, alpha), run in runs.items():
        print(
            f"{game:10}{alpha:6g}{run['last_distance']:18.3f}{run['average_distance']:21.3f}"
            f"{run['violation']:11.3f}"
        )
    path = arguments.output / "paper_2d.png"
    plot(runs, path)
    print(f"Saved {path}")
    return runs


if __name__ == "__main__":
    main()
