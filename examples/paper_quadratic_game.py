"""The paper's matrix game in an ellipsoid: min over x, max over y of (x − a)ᵀAy, with ½zᵀBz ≤ c.

It runs the paper's settings, a step ten times smaller, and `adaptive=True`. The paper's step is
unstable past lr·λ·‖B‖ ≈ 2, where the multiplier λ depends on the instance (try --seed 1). When it
is stable, the rule g ≥ 0 drops the row each time it is met, and the last iterate jumps away.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from tqdm import trange

from torch_cgm import CGM

SETTINGS: dict[str, dict[str, Any]] = {
    "Paper's step": {"lr": 0.01, "alpha": 50.0, "active_set": "violated", "average": "uniform"},
    "Smaller step": {"lr": 0.001, "alpha": 500.0, "active_set": "violated", "average": "uniform"},
    "Adaptive": {"lr": 0.01, "adaptive": True},
}
ADAPTIVE_TOLERANCE = 1e-8
PLOT_FLOOR = 1e-12


@dataclass(frozen=True)
class QuadraticGame:
    """The paper's A, a, B and c. A point z is x followed by y."""

    payoffs: Tensor
    centre: Tensor
    shape: Tensor
    inverse_shape: Tensor
    level: float
    start: Tensor

    def payoff(self, x: Tensor, y: Tensor) -> Tensor:
        return (x - self.centre) @ (self.payoffs @ y)

    def constraint(self, z: Tensor) -> Tensor:
        return z @ (self.shape @ z) / 2 - self.level

    def field(self, z: Tensor) -> Tensor:
        x, y = z.chunk(2)
        return torch.cat([self.payoffs @ y, (self.centre - x) @ self.payoffs])

    def gap(self, z: Tensor) -> float:
        """max F(z)ᵀ(z − w) over feasible w. The paper's formula leaves out F(z)ᵀz = aᵀAy."""
        field = self.field(z)
        return float(field @ z + (2 * self.level * field @ self.inverse_shape @ field).sqrt())

    def violation(self, z: Tensor) -> float:
        return max(float(self.constraint(z)), 0.0)


def make_game(size: int = 1000, seed: int = 0, spread: float = 0.1) -> QuadraticGame:
    """A random instance with `size` variables a player; `spread` is the deviation of a."""
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    level = 0.1 + 9.9 * torch.rand((), **draw).item()
    eigenvalues = 0.1 + 9.9 * torch.rand(2 * size, **draw)
    basis = torch.linalg.qr(torch.randn(2 * size, 2 * size, **draw)).Q
    return QuadraticGame(
        payoffs=torch.randn(size, size, **draw),
        centre=spread * torch.randn(size, **draw),
        shape=basis * eigenvalues @ basis.T,
        inverse_shape=basis / eigenvalues @ basis.T,
        level=level,
        start=torch.randn(2 * size, **draw),
    )


def solve(game: QuadraticGame, steps: int, label: str, **options: Any) -> dict[str, Any]:
    """Histories of (step, gap, violation) for the last iterate and, if kept, the average."""
    x, y = (part.clone().requires_grad_() for part in game.start.chunk(2))
    optimizer = CGM([{"params": [x]}, {"params": [y], "maximize": True}], **options)
    ellipsoid = optimizer.add_constraint(lambda: game.constraint(torch.cat([x, y])))
    run: dict[str, Any] = {"last": [], "average": [], "evaluations": 0}

    def closure() -> None:
        run["evaluations"] += 1
        optimizer.zero_grad()
        game.payoff(x, y).backward()

    def record(output: str, step: int) -> None:
        z = torch.cat([x, y]).detach()
        run[output].append((step, game.gap(z), game.violation(z)))

    recorded = {round(steps ** (part / 60)) for part in range(61)} | {*range(10, steps, 10)}
    for step in trange(1, steps + 1, desc=label):
        optimizer.step(closure)
        done = options.get("adaptive") and optimizer.metrics()["kkt_residual"] < ADAPTIVE_TOLERANCE
        if step in recorded or done:
            record("last", step)
            if options.get("average"):
                with optimizer.averaged_parameters():
                    record("average", step)
        if done:
            break
    return run | {"multiplier": ellipsoid.multiplier.item()}


def plot(runs: dict[str, dict[str, Any]], path: Path) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    for number, (name, run) in enumerate(runs.items()):
        for output, style in (("last", "-"), ("average", "--")):
            if run[output]:
                steps, *curves = torch.tensor(run[output]).T
                for panel, curve in zip(panels, curves):
                    sizes = curve.abs().clamp(min=PLOT_FLOOR)
                    panel.loglog(steps, sizes, f"C{number}{style}", label=f"{name}, {output}")
    panels[0].set(title="Strong gap, in absolute value", xlabel="Step")
    panels[1].set(title="Violation", xlabel="Step")
    panels[0].legend()
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a small game and a short run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    arguments.output.mkdir(parents=True, exist_ok=True)

    # The small game needs a wider a for the constraint to bind, as it does at the paper's size.
    size, spread, steps = (100, 0.5, 200) if arguments.quick else (1000, 0.1, 1000)
    game = make_game(size, arguments.seed, spread)
    runs = {name: solve(game, steps, name, **options) for name, options in SETTINGS.items()}

    print(f"c = {game.level:.2f}, and the multiplier is {runs['Adaptive']['multiplier']:.1f}")
    print(f"{'':23}{'steps':>6}{'evaluations':>13}{'gap':>11}{'violation':>11}  worst late gap")
    for name, run in runs.items():
        for output in ("last", "average"):
            for step, gap, violation in run[output][-1:]:
                print(f"{name:14}{output:9}{step:6}{run['evaluations']:13}", end="")
                late = max(abs(row[1]) for row in run[output] if row[0] > 0.8 * step)
                print(f"{gap:11.2g}{violation:11.2g}{late:16.2g}")
    print("The worst late gap is over the recorded steps of a run's last fifth.")
    path = arguments.output / "paper_quadratic_game.png"
    plot(runs, path)
    print(f"Saved {path}")
    return runs


if __name__ == "__main__":
    main()
