"""Demographic parity that holds on people the model has never seen.

A network says yes to those it expects to earn over 50K. Left alone it says yes to men far more
often than to women. The constraint keeps each sex's share within five points of everyone's. It is
on the thresholded decisions themselves, and the verdict is from people that neither training nor
the choice of a model has seen.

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

from torch_cgm import CGMAdam, KeepBest, Report, rates

if __package__:
    from .adult import People, load_adult
else:
    from adult import People, load_adult

MAX_GAP = 0.05
SEXES = ["women", "men"]


class Tested(NamedTuple):
    report: Report
    accuracy: float


class Classifier:
    def __init__(self, features: int) -> None:
        self.model = nn.Sequential(nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, 1))
        self.optimizer = CGMAdam(self.model.parameters(), lr=3e-3)
        self.parity = self.optimizer.add_constraint(name="parity", row_names=SEXES)
        self.history: list[dict[str, float]] = []

    def forward(self, people: People) -> tuple[Tensor, Tensor]:
        """The same code trains and evaluates."""
        logits = self.model(people.features)[:, 0]
        gaps = rates.selection(logits, groups=people.groups[:, :2], gap=True)
        loss = binary_cross_entropy_with_logits(logits, people.labels) + self.parity.term(gaps)
        return loss, ((logits > 0) == people.labels).float().mean()

    def test(self, people: People) -> Tested:
        self.parity.set_bounds(-MAX_GAP, MAX_GAP)
        with self.optimizer.evaluating() as report, torch.no_grad():
            _, accuracy = self.forward(people)
        return Tested(report, accuracy.item())

    def train(self, people: People, validation: People, bound: float, steps: int) -> KeepBest:
        schedule = torch.optim.lr_scheduler.LinearLR(self.optimizer, 1.0, 0.0, steps)
        best = KeepBest(self.model)
        for step in range(1, steps + 1):
            self.parity.set_bounds(-bound, bound)
            self.optimizer.zero_grad()
            loss, _ = self.forward(people.some(torch.randint(len(people.labels), (512,))))
            loss.backward()
            self.optimizer.step()
            schedule.step()
            self.history.append(self.optimizer.metrics())
            if step % 50 == 0:
                report, accuracy = self.test(validation)
                best.update(report, objective=-accuracy)
        return best


def plot(runs: dict[str, Classifier], tests: dict[str, Tested], path: Path) -> None:
    figure, (course, end) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained", sharey=True)
    for number, (name, (report, accuracy)) in enumerate(tests.items()):
        colour, found = ("#d9822b", "#1f6fb2")[number], report["parity"]
        for key in ("parity/lowest", "parity/highest"):
            course.plot([entry[key] for entry in runs[name].history], color=colour, linewidth=1)
        spread = torch.stack([found.value - found.low, found.high - found.value])
        label = f"{name}: {found.verdict}, {accuracy:.1%} accurate"
        end.errorbar(SEXES, found.value, spread, fmt="o", c=colour, capsize=4, label=label)
    for panel in (course, end):
        panel.axhspan(-MAX_GAP, MAX_GAP, color="#2e9e6b", alpha=0.15, linewidth=0)
        panel.spines[["top", "right"]].set_visible(False)
    course.set(title="In training", xlabel="Step", ylabel="Each sex's share of yes less everyone's")
    course.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    end.set(title="On new people, with the report's intervals", xlim=(-0.5, 1.5))
    end.legend(frameon=False, loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, Tested]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a shorter run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    torch.manual_seed(arguments.seed)
    training, validation, test = load_adult(2, 1, 1)
    steps = 500 if arguments.quick else 1000

    free, held = (Classifier(training.features.shape[1]) for _ in range(2))
    free.train(training, validation, 1.0, steps)  # No gap can pass that bound.
    # A test passes about two standard errors inside the limit, and its own people may be three off.
    allowance = 5 * free.test(validation).report["parity"].error.max().item()
    print(f"Training aims at {MAX_GAP - allowance:.1%}, for a limit of {MAX_GAP:.0%}.")
    held.train(training, validation, MAX_GAP - allowance, steps).restore()

    runs = {"Unconstrained": free, "Constrained": held}
    tests = {name: run.test(test) for name, run in runs.items()}
    for name, (report, accuracy) in tests.items():
        print(f"\n{name}, on {len(test.labels):,} new people: {accuracy:.1%} accurate\n{report}")
    plot(runs, tests, arguments.output / "parity.png")
    print(f"\nSaved {arguments.output / 'parity.png'}")
    return tests


if __name__ == "__main__":
    main()
