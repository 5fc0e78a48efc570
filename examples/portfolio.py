"""The long-only portfolio with the best expected return under a cap on its volatility.

The market is simulated from a factor model. Lowering the cap through its handle traces the
efficient frontier, and the cap's multiplier is the frontier's slope: the price of risk.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.ticker import PercentFormatter
from torch import Tensor
from tqdm import tqdm

from torch_cgm import CGM, Simplex

ASSETS = 30
CAPS = (0.24, 0.21, 0.18, 0.16, 0.14, 0.12, 0.11, 0.10)


def simulate_market(seed: int) -> tuple[Tensor, Tensor]:
    """Expected yearly returns and their covariance."""
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    exposure = torch.linspace(0.02, 0.25, ASSETS, dtype=torch.float64)
    loadings = torch.column_stack([exposure, 0.05 * torch.randn(ASSETS, 3, **draw)])
    own_risk = 0.08 + 0.12 * torch.rand(ASSETS, **draw)
    returns = 0.02 + 0.4 * exposure + 0.01 * torch.randn(ASSETS, **draw)
    return returns, loadings @ loadings.T + own_risk.square().diag()


def trace_frontier(
    returns: Tensor, covariance: Tensor, caps: tuple[float, ...]
) -> dict[float, dict[str, Any]]:
    weights = torch.full_like(returns, 1 / len(returns), requires_grad=True)

    def volatility() -> Tensor:
        return (weights @ covariance @ weights).sqrt()

    optimizer = CGM([weights], lr=1.0, maximize=True, adaptive=True)
    optimizer.add_constraint(Simplex(weights))
    risk = optimizer.add_constraint(volatility, name="risk")

    def closure() -> None:
        optimizer.zero_grad()
        (returns @ weights).backward()

    frontier = {}
    for cap in tqdm(caps):
        risk.upper = cap
        for _ in range(1000):
            optimizer.step(closure)
            if optimizer.metrics()["kkt_residual"] < 1e-7:
                break
        else:
            raise RuntimeError(f"No optimum was found under the cap {cap}: {optimizer.metrics()}")
        frontier[cap] = {
            "weights": weights.detach().clone(),
            "return": (returns @ weights).item(),
            "volatility": volatility().item(),
            "price": risk.multiplier.item(),
        }
    return frontier


def plot(
    returns: Tensor, covariance: Tensor, frontier: dict[float, dict[str, Any]], path: Path
) -> None:
    figure, (plane, shares) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    points = [(best["volatility"], best["return"]) for best in frontier.values()]
    plane.plot(covariance.diagonal().sqrt(), returns, ".", color="0.6", label="Single assets")
    plane.plot(*zip(*points), "o-", label="Best under each cap")
    plane.set(title="Efficient frontier", xlabel="Volatility", ylabel="Expected return")
    plane.legend()
    weights = torch.stack([best["weights"] for best in frontier.values()], dim=1)
    held = weights[weights.amax(1) > 0].numpy()
    shares.stackplot(list(frontier), held, colors=plt.colormaps["tab20"].colors)
    shares.set(title="Weights, one colour an asset", xlabel="Cap on volatility")
    shares.margins(0)
    for axis in (plane.xaxis, plane.yaxis, shares.xaxis, shares.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[float, dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="two caps only")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    arguments.output.mkdir(parents=True, exist_ok=True)

    returns, covariance = simulate_market(arguments.seed)
    frontier = trace_frontier(returns, covariance, CAPS[2::3] if arguments.quick else CAPS)
    print(f"{'cap':>5}{'volatility':>12}{'return':>9}{'assets held':>13}{'price of risk':>15}")
    for cap, best in frontier.items():
        held = int((best["weights"] > 1e-6).sum())
        print(
            f"{cap:5.0%}{best['volatility']:12.2%}{best['return']:9.2%}{held:13}"
            f"{best['price']:15.3f}"
        )
    path = arguments.output / "portfolio.png"
    plot(returns, covariance, frontier, path)
    print(f"Saved {path}")
    return frontier


if __name__ == "__main__":
    main()
