"""Train a tumour classifier under a cap on missed malignant cases (Neyman-Pearson).

The same network is trained twice, with and without the cap. The miss rate that is capped is the
mean probability of "benign" over the malignant training cases, which has a gradient. The counts
at the end come from thresholded decisions. The loss shown leaves out weight decay, so the cap can
lower it.

The data is the Wisconsin Diagnostic Breast Cancer set of Wolberg, Street and Mangasarian, as
bundled with scikit-learn.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import trange

from torch_cgm import CGMAdam

CAP = 0.01
COLOURS = {"Unconstrained": "#d9822b", "Capped": "#1f6fb2"}
STYLE = {"axes.spines.top": False, "axes.spines.right": False, "axes.titlelocation": "left"}


class Cases(NamedTuple):
    features: Tensor
    malignant: Tensor


def load_cases(seed: int) -> tuple[Cases, Cases]:
    features, benign = load_breast_cancer(return_X_y=True)
    parts = train_test_split(features, benign, test_size=0.4, stratify=benign, random_state=seed)
    mean, spread = parts[0].mean(0), parts[0].std(0)
    training, held_out = (
        Cases(torch.tensor((x - mean) / spread, dtype=torch.float32), torch.tensor(y == 0))
        for x, y in zip(parts[:2], parts[2:])
    )
    return training, held_out


def loss_on(model: nn.Module, cases: Cases) -> Tensor:
    return binary_cross_entropy_with_logits(model(cases.features), cases.malignant.float())


def miss_rate(model: nn.Module, cases: Cases) -> Tensor:
    return torch.sigmoid(-model(cases.features[cases.malignant])).mean()


@torch.no_grad()
def evaluate(model: nn.Module, cases: Cases) -> dict[str, float]:
    flagged = model(cases.features) > 0
    return {
        "loss": loss_on(model, cases).item(),
        "miss_rate": miss_rate(model, cases).item(),
        "missed": (cases.malignant & ~flagged).sum().item(),
        "malignant": cases.malignant.sum().item(),
        "false_alarms": (~cases.malignant & flagged).sum().item(),
        "benign": (~cases.malignant).sum().item(),
    }


def train(training: Cases, held_out: Cases, name: str, steps: int, seed: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(30, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten(0))
    optimizer = CGMAdam(model.parameters(), lr=0.01, weight_decay=0.5)
    if name == "Capped":
        optimizer.add_constraint(lambda: miss_rate(model, training), upper=CAP, name="misses")

    history = []
    for _ in trange(steps, desc=name):
        optimizer.zero_grad()
        loss_on(model, training).backward()
        optimizer.step()
        multiplier = optimizer.metrics().get("misses/multiplier", 0.0)
        history.append(evaluate(model, training) | {"multiplier": multiplier})
    return {"history": history, "training": history[-1], "held-out": evaluate(model, held_out)}


def report(runs: dict[str, dict[str, Any]]) -> None:
    print(f"\n{'':25}{'loss':>6}{'miss rate':>11}{'missed':>10}{'false alarms':>14}  multiplier")
    for split in ("training", "held-out"):
        for name, run in runs.items():
            row = run[split]
            missed = f"{row['missed']}/{row['malignant']}"
            alarms = f"{row['false_alarms']}/{row['benign']}"
            multiplier = f"{row['multiplier']:12.2f}" if row.get("multiplier") else ""
            print(
                f"{split:10}{name:15}{row['loss']:6.3f}{row['miss_rate']:11.2%}"
                f"{missed:>10}{alarms:>14}{multiplier}"
            )
    print(f"The cap of {CAP:.0%} is on the training miss rate.")


def plot_held_out(panel: Axes, runs: dict[str, dict[str, Any]]) -> None:
    for offset, (name, run) in zip((-0.2, 0.2), runs.items()):
        row = run["held-out"]
        counts = row["missed"], row["false_alarms"]
        bars = panel.bar([offset, 1 + offset], counts, width=0.38, color=COLOURS[name])
        panel.bar_label(bars, padding=2, fontweight="bold")
    labels = (
        f"Missed,\nof {row['malignant']} malignant",
        f"False alarms,\nof {row['benign']} benign",
    )
    panel.set(xticks=[0, 1], xticklabels=labels, yticks=[], title="Held-out errors")
    panel.spines["left"].set_visible(False)
    panel.margins(y=0.12)


@plt.rc_context(STYLE)
def plot(runs: dict[str, dict[str, Any]], path: Path) -> None:
    figure, panels = plt.subplots(1, 4, figsize=(12, 3.5), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.1)
    curves = {
        "loss": "Training loss",
        "miss_rate": "Training miss rate",
        "multiplier": "Multiplier",
    }
    for panel, (key, title) in zip(panels, curves.items()):
        for name, run in runs.items():
            values = [row[key] for row in run["history"]]
            panel.plot(values, color=COLOURS[name], linewidth=2.2, label=name)
        panel.set(title=title, xlabel="Step")
        panel.grid(axis="y", color="0.92")
    panels[0].set_ylim(bottom=0)
    panels[0].legend(frameon=False)
    misses = panels[1]
    misses.set(yscale="log", ylim=(CAP / 2, 0.6), yticks=[0.01, 0.02, 0.05, 0.1, 0.2, 0.5])
    misses.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    misses.yaxis.set_minor_formatter(NullFormatter())
    misses.axhspan(CAP / 2, CAP, color="#2e9e6b", alpha=0.13, linewidth=0)
    misses.text(0.5, 0.05, f"Within the {CAP:.0%} cap", ha="center", transform=misses.transAxes)
    plot_held_out(panels[3], runs)
    figure.suptitle("Breast-cancer diagnosis with a cap on missed cases", fontweight="bold")
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    arguments.output.mkdir(parents=True, exist_ok=True)

    training, held_out = load_cases(arguments.seed)
    steps = 150 if arguments.quick else 300
    runs = {name: train(training, held_out, name, steps, arguments.seed) for name in COLOURS}
    report(runs)
    path = arguments.output / "breast_cancer.png"
    plot(runs, path)
    print(f"Saved {path}")
    return runs


if __name__ == "__main__":
    main()
