"""A physics-informed network whose boundary conditions are constraints, beside a tuned penalty.

It solves Laplace's equation on the unit square. Each of 400 boundary points is one equality, and
there is no weight to choose. The penalty gets the best of five weights, judged by the true error.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from torch_cgm import CGMAdam

WEIGHTS = (1, 10, 100, 1000, 10000)
GRID = torch.cartesian_prod(torch.linspace(0, 1, 64), torch.linspace(0, 1, 64))


def solution(points: Tensor) -> Tensor:
    x, y = (math.pi * points).T
    return x.sin() * y.sinh() / math.sinh(math.pi)


def laplacian(net: nn.Module, points: Tensor) -> Tensor:
    def slope(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), points, create_graph=True)[0]

    first = slope(net(points))
    return slope(first[:, 0])[:, 0] + slope(first[:, 1])[:, 1]


def train(weight: float | None, steps: int, seed: int) -> Tensor:
    """With no `weight` the boundary is a constraint. Gives the error on a grid."""
    torch.manual_seed(seed)
    layers = nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)
    net = nn.Sequential(*layers, nn.Flatten(0))
    inside = torch.rand(256, 2, requires_grad=True)
    sides = torch.cartesian_prod(torch.linspace(0, 1, 100), torch.tensor([0.0, 1.0]))
    edge = torch.cat([sides, sides.flip(1)])

    optimizer = CGMAdam(net.parameters(), lr=1e-2)  # With no constraint, it is Adam.
    if weight is None:
        optimizer.add_constraint(lambda: net(edge), equals=solution(edge))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = laplacian(net, inside).square().mean()
        if weight is not None:
            loss = loss + weight * (net(edge) - solution(edge)).square().mean()
        loss.backward()
        optimizer.step()
        schedule.step()
    return (net(GRID) - solution(GRID)).detach()


def plot(errors: dict[str, Tensor], path: Path) -> None:
    figure, panels = plt.subplots(1, len(errors), figsize=(9, 4), layout="constrained")
    largest = max(float(error.abs().max()) for error in errors.values())
    for panel, (name, error) in zip(panels, errors.items()):
        style = {"origin": "lower", "extent": (0, 1, 0, 1), "cmap": "RdBu_r"}
        image = panel.imshow(error.view(64, 64).T, vmin=-largest, vmax=largest, **style)
        panel.set(title=name, xlabel="x", ylabel="y")
    figure.colorbar(image, ax=panels, label="Network less solution")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a short run with one weight")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    steps, weights = (500, WEIGHTS[:1]) if arguments.quick else (2000, WEIGHTS)

    errors = {f"Penalty of {w}": train(w, steps, arguments.seed) for w in weights}
    best = min(errors, key=lambda name: float(errors[name].norm()))
    errors["Constraints"] = train(None, steps, arguments.seed)
    relative = {name: float(error.norm() / solution(GRID).norm()) for name, error in errors.items()}
    for name, error in relative.items():
        print(f"{name}: relative error {error:.2%}")
    plot({name: errors[name] for name in (best, "Constraints")}, arguments.output / "pinn.png")
    return relative


if __name__ == "__main__":
    main()
