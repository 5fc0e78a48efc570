"""The river-basin pollution game: three firms with their own profits and shared limits.

Each firm chooses its output, and two monitoring stations cap the pollution that reaches them. The
multipliers are shadow prices: taxed at these rates, the firms keep to the limits by themselves.
The data is from Krawczyk and Uryasev (2000).
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from tqdm import trange

from torch_cgm import CGM, Box

UNIT_COSTS = (0.10, 0.12, 0.15)
SQUARE_COSTS = (0.01, 0.05, 0.01)
EMISSIONS = torch.tensor([0.5, 0.25, 0.75], dtype=torch.float64)
TRANSPORT = torch.tensor([[6.5, 5.0, 5.5], [4.583, 6.25, 3.75]], dtype=torch.float64)
LIMIT = 100.0


def profit(firm: int, outputs: list[Tensor]) -> Tensor:
    price, own = 3 - 0.01 * sum(outputs), outputs[firm]
    return own * (price - UNIT_COSTS[firm] - SQUARE_COSTS[firm] * own)


def find_equilibrium(start: Tensor, tolerance: float) -> dict[str, Tensor]:
    """Outputs, pollution and shadow prices at every step."""
    outputs = [value.clone().requires_grad_() for value in start]
    optimizer = CGM(outputs, lr=1.0, maximize=True, adaptive=True)
    optimizer.add_constraint(Box(outputs, lower=0.0))
    stations = optimizer.add_constraint(
        lambda: TRANSPORT @ (EMISSIONS * torch.stack(outputs)), upper=LIMIT, name="pollution"
    )

    def closure() -> None:
        optimizer.zero_grad()
        for firm, own in enumerate(outputs):
            # A firm follows its own profit and controls only its own output.
            profit(firm, outputs).backward(inputs=[own])

    history = []
    for _ in trange(1000):
        before = torch.stack(outputs).detach()
        optimizer.step(closure)
        history.append((before, stations.value, stations.multiplier))
        if optimizer.metrics()["kkt_residual"] < tolerance:
            return dict(zip(("outputs", "pollution", "prices"), map(torch.stack, zip(*history))))
    raise RuntimeError(f"No equilibrium was found: {optimizer.metrics()}")


def plot(run: dict[str, Tensor], path: Path) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    captions = ("Output", "Firm"), ("Pollution", "Station"), ("Shadow price", "Station")
    for panel, history, (title, owner) in zip(panels, run.values(), captions):
        for number, curve in enumerate(history.T, start=1):
            panel.plot(curve, ".-", label=f"{owner} {number}")
        panel.set(title=title, xlabel="Step")
        panel.locator_params(axis="x", integer=True)
        panel.legend()
    panels[1].axhline(LIMIT, color="0.4", linestyle=":")
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, Tensor]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="draws the starting outputs")
    parser.add_argument("--quick", action="store_true", help="a looser tolerance")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    arguments.output.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(arguments.seed)
    run = find_equilibrium(torch.rand(3, dtype=torch.float64), 1e-6 if arguments.quick else 1e-9)
    outputs = list(run["outputs"][-1])
    for firm, own in enumerate(outputs):
        print(f"Firm {firm + 1}: output {own:8.5f}, profit {profit(firm, outputs):6.3f}")
    for number, (level, price) in enumerate(zip(run["pollution"][-1], run["prices"][-1]), start=1):
        print(f"Station {number}: pollution {level:7.3f} of {LIMIT:g}, shadow price {price:.5f}")
    path = arguments.output / "river_basin.png"
    plot(run, path)
    print(f"Saved {path}")
    return run


if __name__ == "__main__":
    main()
