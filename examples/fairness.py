"""Fair classification on the Adult census data: demographic parity over sex and race.

A small network predicts whether a person earns over 50K. In each of seven groups, the share of
people it says yes to must stay within three points of that share among everyone. The smallest
groups have about 300 people, so the report cannot vouch for them, and says how much more it needs.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

import torch_cgm
from torch_cgm import rates

if __package__:
    from .adult import GROUPS, People, load_adult
else:
    from adult import GROUPS, People, load_adult

MAX_GAP = 0.03
BATCH_SIZE = 512
STEPS = 640  # About ten epochs.


def network(features: int) -> nn.Module:
    return nn.Sequential(nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))


def batches_of(people: People) -> Iterator[People]:
    while True:
        order = torch.randperm(len(people.labels))
        for batch in order.tensor_split(max(len(order) // BATCH_SIZE, 1)):
            yield People(*(column.index_select(0, batch) for column in people))


def main(argv: list[str] | None = None) -> dict[str, torch_cgm.Report]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a short run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    torch.manual_seed(arguments.seed)
    training, test = load_adult(2, 1)
    model, steps = network(training.features.shape[1]), 300 if arguments.quick else STEPS
    optimizer = torch_cgm.CGMAdam(model.parameters(), lr=3e-3)
    parity = optimizer.add_constraint(
        lower=-MAX_GAP, upper=MAX_GAP, name="parity", row_names=GROUPS
    )
    schedule, history = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps), []

    def loss_of(people: People) -> torch.Tensor:
        logits = model(people.features)
        parity.observe(rates.selection(logits, groups=people.groups, gap=True))
        return binary_cross_entropy_with_logits(logits, people.labels)

    for _, batch in zip(range(steps), batches_of(training)):
        optimizer.zero_grad()
        loss_of(batch).backward()
        optimizer.step()
        schedule.step()
        history.append(optimizer.metrics())

    reports = {}
    for name, people in {"Training": training, "Test": test}.items():
        with optimizer.evaluating() as reports[name], torch.no_grad():
            loss = loss_of(people)
        print(f"\n{name} set, at a loss of {loss:.3f}\n{reports[name]}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch_cgm.plot(history, arguments.output / "fairness.png")
    return reports


if __name__ == "__main__":
    main()
