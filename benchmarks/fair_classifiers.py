"""Parity and equalised odds on held-out Adult, beside fairlearn and humancompatible-train.

    python -m benchmarks.fair_classifiers

Each method trains under several bounds on the sexes' gaps from everyone. That gives a curve of
held-out accuracy against held-out gap, which is read at the same gaps for all. A peer's settings
are searched on one split, by that same figure, and all methods are then run on other splits.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from fairlearn.reductions import DemographicParity, EqualizedOdds, ExponentiatedGradient
from humancompatible.train import dual_optim
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from benchmarks.tools.storage import RESULTS, Run, load, store
from examples.adult import People, load_adult
from examples.fairness import STEPS, batches_of, network
from torch_cgm import CGMAdam, rates

BOUNDS, GAPS = (0.003, 0.02, 0.045), (0.02, 0.04)
SEARCH_SEED, SEEDS, LR = 0, (1, 2, 3), 3e-3
Classifier = Callable[[Tensor], Tensor]
"""From features to the chance of a yes."""


def gaps_of(criterion: str, logits: Tensor, people: People) -> list[rates.Rate]:
    how = {"groups": people.groups[:, :2], "gap": True}
    if criterion == "parity":
        return [rates.selection(logits, **how)]
    return [rate(logits, people.labels, **how) for rate in (rates.recall, rates.false_positive)]


def trained(people: People, make: Callable) -> Classifier:
    """`make` gives an optimizer, and what to back-propagate for a batch's loss and logits."""
    model = network(people.features.shape[1])
    optimizer, objective = make(model.parameters())
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, STEPS)
    for _, batch in zip(range(STEPS), batches_of(people)):
        optimizer.zero_grad()
        logits = model(batch.features)
        objective(binary_cross_entropy_with_logits(logits, batch.labels), logits, batch).backward()
        optimizer.step()
        schedule.step()
    return lambda features: (model(features) > 0).float()


def ours(people: People, criterion: str, bound: float) -> Classifier:
    def make(params):
        optimizer, count = CGMAdam(params, LR), 1 if criterion == "parity" else 2
        limits = [optimizer.add_constraint(lower=-bound, upper=bound) for _ in range(count)]
        return optimizer, lambda loss, *given: sum(
            (limit.term(gap) for limit, gap in zip(limits, gaps_of(criterion, *given))), loss
        )

    return trained(people, make)


def dual(people: People, criterion: str, bound: float, *, lr: float, penalty: float) -> Classifier:
    """Its augmented Lagrangian, on the same true rates with the same surrogate gradients."""

    def make(params):
        count = 4 if criterion == "parity" else 8
        duals = dual_optim.ALM(count, lr=lr, penalty=penalty, is_ineq=True)

        def objective(loss, *given):
            found = gaps_of(criterion, *given)
            gaps = torch.cat(
                [g.value.nan_to_num() + g.surrogate - g.surrogate.detach() for g in found]
            )
            return duals.forward_update(loss, torch.cat([gaps - bound, -gaps - bound]))

        return torch.optim.Adam(params, LR), objective

    return trained(people, make)


def reduction(people: People, criterion: str, bound: float, *, learner: Callable) -> Classifier:
    """It draws one of its learners for each decision, so it is scored by its expectation."""
    moment = (DemographicParity if criterion == "parity" else EqualizedOdds)(difference_bound=bound)
    features, labels, groups = (column.numpy() for column in people)
    fitted = ExponentiatedGradient(learner(), moment).fit(
        features, labels, sensitive_features=groups[:, 0]
    )
    mixture = [(w, each) for w, each in zip(fitted.weights_, fitted.predictors_) if w]
    return lambda x: torch.tensor(sum(w * each.predict(x.numpy()) for w, each in mixture)).float()


METHODS = {
    "Ours": {"defaults": ours},
    "humancompatible-train": {
        f"ALM lr={lr} penalty={penalty}": partial(dual, lr=lr, penalty=penalty)
        for lr in (0.03, 0.1, 0.3)
        for penalty in (0.0, 1.0)
    },
    "fairlearn, linear": {
        f"C={c}": partial(
            reduction, learner=partial(LogisticRegression, C=c, solver="newton-cholesky")
        )
        for c in (0.1, 1.0)
    },
    "fairlearn, boosted trees": {
        f"depth={depth}": partial(
            reduction,
            learner=partial(
                HistGradientBoostingClassifier, learning_rate=0.3, max_iter=30, max_depth=depth
            ),
        )
        for depth in (3, 6)
    },
}


@torch.no_grad()
def scored(classifier: Classifier, criterion: str, people: People) -> tuple[float, float]:
    """The largest gap, and the accuracy."""
    yes, labels, gaps = classifier(people.features), people.labels > 0, []
    for among in [labels | True] if criterion == "parity" else [labels, ~labels]:
        gaps += [yes[among & (sex > 0)].mean() - yes[among].mean() for sex in people.groups.T[:2]]
    return max(map(abs, gaps)).item(), yes.where(labels, 1 - yes).mean().item()


def measure(job: tuple[str, str, str, int]) -> Run:
    criterion, method, setting, seed = job
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    (training, test), points = load_adult(2, 1), []
    for bound in BOUNDS:
        start = time.perf_counter()
        classifier = METHODS[method][setting](training, criterion, bound)
        points.append([time.perf_counter() - start, *scored(classifier, criterion, test)])
    return dict(zip(("seconds", "gaps", "accuracies"), np.round(points, 4).T.tolist()))


def accuracies(run: Run) -> np.ndarray:
    """At each of `GAPS`, by mixing two of its models, or one with always saying no."""
    gaps, scores = np.array([[0.0, *run["gaps"]], [0.759, *run["accuracies"]]])

    def best(gap: float) -> float:
        pairs = ((i, j) for i in np.flatnonzero(gaps <= gap) for j in np.flatnonzero(gaps > gap))
        mixed = (np.interp(gap, gaps[[i, j]], scores[[i, j]]) for i, j in pairs)
        return max([*scores[gaps <= gap], *mixed])

    return np.array([*map(best, GAPS)])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rerun", action="store_true", help="replace our stored runs")
    rerun, path = parser.parse_args(argv).rerun, RESULTS / "fair_classifiers.json"

    def runs(jobs: list[tuple[str, str, str, int]]) -> list[Run]:
        def stored(job: tuple[str, str, str, int]) -> Run | None:
            return load(path).get(": ".join(job[:3]), {}).get(str(job[3]))

        missing = [job for job in jobs if not stored(job) or (rerun and job[1] == "Ours")]
        for job, run in zip(missing, pool.imap(measure, missing)):
            store(path, ": ".join(job[:3]), job[3], run)
        return [*map(stored, jobs)]

    print(f"| Criterion | Method | {' | '.join(f'Accuracy at {g:.0%}' for g in GAPS)} | Seconds |")
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for criterion in ("parity", "odds"):
            for method, (setting, *others) in METHODS.items():
                if others:
                    found = runs(
                        [(criterion, method, each, SEARCH_SEED) for each in METHODS[method]]
                    )
                    setting = [setting, *others][np.argmax([accuracies(r).sum() for r in found])]
                found = runs([(criterion, method, setting, seed) for seed in SEEDS])
                cells = [f"{each:.1%}" for each in np.mean([*map(accuracies, found)], 0)]
                seconds = np.mean([run["seconds"] for run in found])
                print(
                    f"| {criterion} | {method}: {setting} | {' | '.join(cells)} | {seconds:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
