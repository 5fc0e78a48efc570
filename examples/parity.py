"""Demographic parity that holds on people the model has never seen.

A network says yes to those it expects to earn over 50K. Left alone it says yes to men far more
often than to women. The constraint keeps the two shares within five points of each other. It is
on the thresholded decisions themselves, and it is checked on held-out people, on five seeds.

The data are the Adult census extract of Barry Becker and Ronny Kohavi, from the UCI Machine
Learning Repository (CC BY 4.0).
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from matplotlib.ticker import PercentFormatter
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import tqdm

from torch_cgm import CGMAdam

if __package__:
    from .adult import GROUPS, People, encode, packaged_file, read_table
else:
    from adult import GROUPS, People, encode, packaged_file, read_table

MAX_GAP = 0.05
# The people that the constraint sees are a sample too. This is their own 95% interval.
ALLOWANCE = 0.015
COLOURS = {"Unconstrained": "#d9822b", "Constrained": "#1f6fb2"}


class Figures(NamedTuple):
    gap: float
    interval: float
    """Half the width of the gap's 95% sampling interval."""
    accuracy: float


def some_of(people: People, rows: Tensor) -> People:
    return People(*(column[rows] for column in people))


def by_sex(outcomes: Tensor, people: People) -> tuple[Tensor, Tensor]:
    is_man = people.groups[:, GROUPS.index("Male")] > 0
    return outcomes[is_man], outcomes[~is_man]


def gap_of(outcomes: Tensor, people: People) -> Tensor:
    men, women = by_sex(outcomes, people)
    return men.mean() - women.mean()


def train(for_loss: People, for_gap: People | None, steps: int) -> nn.Module:
    width = for_loss.features.shape[1]
    model = nn.Sequential(nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))
    optimizer = CGMAdam(model.parameters(), lr=3e-3)  # With no constraint, it is Adam.
    if for_gap:
        bound = MAX_GAP - ALLOWANCE
        parity = optimizer.add_constraint(lower=-bound, upper=bound, confidence=0.9)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)

    for _ in range(steps):
        optimizer.zero_grad()
        if for_gap:
            batch = some_of(for_gap, torch.randint(len(for_gap.labels), (512,)))
            logits = model(batch.features)
            # Decisions have no gradient, so the probabilities lend them one.
            parity.observe(gap_of((logits > 0).float(), batch), gap_of(logits.sigmoid(), batch))
        batch = some_of(for_loss, torch.randint(len(for_loss.labels), (256,)))
        binary_cross_entropy_with_logits(model(batch.features), batch.labels).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def evaluate(model: nn.Module, people: People) -> Figures:
    decisions = (model(people.features) > 0).float()
    variance = sum(group.var() / len(group) for group in by_sex(decisions, people))
    accuracy = (decisions == people.labels).float().mean()
    return Figures(gap_of(decisions, people).item(), 1.96 * variance.item() ** 0.5, accuracy.item())


def compare(people: People, seed: int, steps: int) -> dict[str, Figures]:
    """Each seed splits the people anew: for the loss, for the constraint, and held out."""
    torch.manual_seed(seed)
    order = torch.randperm(len(people.labels))
    for_loss, for_gap, held_out = (some_of(people, rows) for rows in order.tensor_split(3))
    both = some_of(people, order[: len(order) - len(held_out.labels)])
    models = train(both, None, steps), train(for_loss, for_gap, steps)
    return {name: evaluate(model, held_out) for name, model in zip(COLOURS, models)}


def plot(runs: list[dict[str, Figures]], path: Path) -> None:
    figure, (gaps, accuracies) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    gaps.axhspan(0, MAX_GAP, color="#2e9e6b", alpha=0.15, linewidth=0, label="Allowed")
    for name, colour in COLOURS.items():
        gap, interval, accuracy = zip(*(run[name] for run in runs))
        gaps.errorbar(range(len(runs)), gap, interval, fmt="o", c=colour, capsize=4, label=name)
        accuracies.plot(accuracy, "o", color=colour)
    gaps.set(title="Men's share of yes less women's, with 95% intervals", ylim=(0, None))
    gaps.legend(frameon=False, loc="center right", ncols=3)
    accuracies.set(title="Accuracy", ylim=(0.75, 0.9))
    for panel in (gaps, accuracies):
        panel.set(xlabel="Seed", xticks=range(len(runs)))
        panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Income decisions on held-out people", fontweight="bold")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(argv: list[str] | None = None) -> list[dict[str, Figures]]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one seed only")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.

    table = read_table(packaged_file())
    people = encode(table, table)
    runs = [compare(people, seed, 600) for seed in tqdm(range(1 if arguments.quick else 5))]
    print(f"Held-out gap (limit {MAX_GAP:.0%}) and accuracy")
    for seed, run in enumerate(runs):
        cells = (f"{n} {f.gap:5.1%} ± {f.interval:.1%}, {f.accuracy:.1%}" for n, f in run.items())
        print(f"Seed {seed}:", "    ".join(cells))
    plot(runs, arguments.output / "parity.png")
    print(f"Saved {arguments.output / 'parity.png'}")
    return runs


if __name__ == "__main__":
    main()
