"""Fair classification on the Adult census data: demographic parity over sex and race.

A small network predicts whether a person earns over 50K. In each of seven groups, the share of
people it says yes to must stay within three points of that share among everyone. The share counts
thresholded decisions and has no gradient, so the mean predicted probability lends it one.

Download the data from https://archive.ics.uci.edu/dataset/2/adult, unpack it, and run

    python examples/fairness.py --data FOLDER
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import trange

import torch_cgm

if __package__:
    from .adult import GROUPS, People, load_adult
else:
    from adult import GROUPS, People, load_adult

MAX_GAP = 0.03
BATCH_SIZE = 512
STEPS = 640  # About ten epochs.
MEASUREMENTS = 32


def rate_gaps(outcomes: Tensor, groups: Tensor) -> Tensor:
    """Each group's mean outcome less everyone's; 0 for a group with nobody in it."""
    return (outcomes - outcomes.mean()) @ groups / groups.sum(0).clamp(min=1)


@torch.no_grad()
def evaluate(model: nn.Module, people: People) -> dict[str, Any]:
    logits = model(people.features)
    decisions = (logits > 0).float()
    gaps = rate_gaps(decisions, people.groups)
    return {
        "loss": binary_cross_entropy_with_logits(logits, people.labels).item(),
        "accuracy": (decisions == people.labels).float().mean().item(),
        "gaps": gaps.tolist(),
        "violation": max(gaps.abs().max().item() - MAX_GAP, 0.0),
    }


def network(features: int) -> nn.Module:
    return nn.Sequential(nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))


def batches_of(people: People) -> Iterator[People]:
    while True:
        order = torch.randperm(len(people.labels))
        for batch in order.tensor_split(max(len(order) // BATCH_SIZE, 1)):
            yield People(*(column.index_select(0, batch) for column in people))


def train(people: People, constrained: bool, seed: int, steps: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    model = network(people.features.shape[1])
    optimizer = torch_cgm.CGMAdam(model.parameters(), lr=3e-3)  # With no constraint, it is Adam.
    if constrained:
        parity = optimizer.add_constraint(lower=-MAX_GAP, upper=MAX_GAP)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)

    violations = {}
    for step, (features, labels, groups) in zip(trange(1, steps + 1), batches_of(people)):
        optimizer.zero_grad()
        logits = model(features)
        if constrained:
            parity.observe(
                rate_gaps((logits > 0).float(), groups),
                surrogate=rate_gaps(logits.sigmoid(), groups),
                mask=groups.any(0),  # A batch can miss the smallest groups.
            )
        binary_cross_entropy_with_logits(logits, labels).backward()
        optimizer.step()
        scheduler.step()

        if step % max(steps // MEASUREMENTS, 1) == 0:
            violations[step] = evaluate(model, people)["violation"]
    return {"model": model, "steps": list(violations), "violations": list(violations.values())}


def plot(runs: dict[str, dict[str, Any]], path: Path) -> None:
    figure, (curve, *panels) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for name, run in runs.items():
        curve.plot(run["steps"], run["violations"], label=name)
    curve.set(xlabel="Step", title="Worst group's violation, training set", ylim=(0, None))
    curve.legend()
    panels[1].sharex(panels[0])
    for panel, split in zip(panels, ("training", "test")):
        panel.axvspan(-MAX_GAP, MAX_GAP, color="0.9", label="Allowed")
        for name, run in runs.items():
            panel.plot(run[split]["gaps"], GROUPS, "o", label=name)
        panel.set(xlabel="Group's share of yes less everyone's", title=f"Final gaps, {split} set")
    panels[0].legend()
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--data", type=Path, default=Path("data/adult"), help="holds adult.data and adult.test"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    try:
        training, test = load_adult(arguments.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    arguments.output.mkdir(parents=True, exist_ok=True)

    steps = 200 if arguments.quick else STEPS
    runs = {}
    for name, constrained in {"Adam": False, "CGMAdam": True}.items():
        run = train(training, constrained, arguments.seed, steps)
        run["training"] = evaluate(run["model"], training)
        run["test"] = evaluate(run["model"], test)
        runs[name] = run

    print(f"{'':18}{'loss':>8}{'accuracy':>10}{'largest gap':>13}  (limit {MAX_GAP})")
    for name, run in runs.items():
        for split in ("training", "test"):
            figures = run[split]
            gap, group = max(zip(map(abs, figures["gaps"]), GROUPS))
            print(
                f"{name:9}{split:9}{figures['loss']:8.4f}{figures['accuracy']:10.1%}"
                f"{gap:13.3f}  {group}"
            )
    path = arguments.output / "fairness.png"
    plot(runs, path)
    print(f"Saved {path}")
    return runs


if __name__ == "__main__":
    main()
