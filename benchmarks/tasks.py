"""The suite's tasks, and what each is judged against."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.peers.search import Search, augmented, best_peer, by_hand, every_peer, train
from benchmarks.problems import dependent, gans, sampled, starts, tabular_mdp
from benchmarks.problems import many_rows as many
from benchmarks.problems.curved import KINDS
from benchmarks.problems.point_mass import point_mass
from benchmarks.tools import curved_runs as curved
from benchmarks.tools.storage import RESULTS, load
from torch_cgm import CGM, CGMAdam


class Ending(NamedTuple):
    """Beside an exact answer, the objective is the excess over it, as a share."""

    objective: float
    violation: float
    mean_violation: float | None = None
    modes: float | None = None


class Task(NamedTuple):
    cases: Sequence[Callable[[int, bool], Ending]]
    """From a seed, and whether a task beside a peer is to call `term`."""
    tolerance: float
    """A run is feasible if its violation is no larger."""
    slack: float
    """How far the objective may be behind the reference's, as a share."""
    seeds: int
    """The most that it is run on. Exact tasks differ little by seed."""
    peer: Callable[[], Ending] | None = None
    search: Search | None = None
    """The tuned peer's ending, and how that peer is found."""


def _ending(runs: list[dict]) -> Ending:
    return Ending(
        fmean(run["objectives"][-1] for run in runs),
        fmean(run["violations"][-1] for run in runs),
        fmean(fmean(run["violations"]) for run in runs),
        fmean(run.get("modes", 0) for run in runs) if any("modes" in run for run in runs) else None,
    )


def _beside_peer(
    name: str,
    make: Callable,
    tolerance: float,
    settings: list[str],
    slack: float = 0.05,
    seeds: int = 5,
) -> Task:
    task = Search(make, tolerance, settings)

    def run(seed: int, term: bool) -> Ending:
        return _ending([train(task, f"cgm:term={term:d}", seed)])

    def peer() -> Ending:
        return _ending(best_peer(task, load(RESULTS / f"{name}.json")).runs[:seeds])

    return Task([run], task.tolerance, slack, seeds, peer, task)


def _start(*makers: Callable, seeds: int = 5, tolerance: float = 1e-3) -> Task:
    def run(make: Callable, seed: int, _: bool) -> Ending:
        return Ending(*starts.train(make(np.random.default_rng(seed))))

    return Task([partial(run, make) for make in makers], tolerance, 0.02, seeds)


def _curved(kinds: list[str], optimizer: str, decay: bool) -> Task:
    def run(kind: str, seed: int, _: bool) -> Ending:
        ending = curved.run(kind, seed, curved.OPTIMIZERS[optimizer], 600, decay)
        return Ending(ending.gap, ending.violation)

    return Task([partial(run, kind) for kind in kinds], curved.MOST_VIOLATION, curved.MOST_GAP, 1)


def _tabular(seed: int, _: bool) -> Ending:
    mdp = tabular_mdp.RandomMDP(seed)
    limit = tabular_mdp.halfway_limit(mdp)
    achieved, cost = tabular_mdp.train(mdp, limit, seed)
    optimum, _ = mdp.totals(mdp.best_occupancy(mdp.reward, limit))
    return Ending(1 - achieved / optimum, max(cost / limit - 1, 0.0))


def _laplace(seed: int, _: bool) -> Ending:
    """The objective is the solution's relative error, and the violation the boundary's RMS."""
    error, boundary = dependent.laplace(
        lambda o, rows: o.add_constraint(rows, equals=0.0), 400, seed
    )
    return Ending(error, boundary**0.5)


def _laplace_mean(is_sampled: bool, seed: int, _: bool) -> Ending:
    """The same with one row, a mean square of at most 1e-3. The violation is a share of that."""

    def constrain(optimizer: CGMAdam, misfit: Callable) -> None:
        def mean_square() -> torch.Tensor:
            squares = misfit().square()
            return (squares[torch.randperm(len(squares))[:32]] if is_sampled else squares).mean()

        optimizer.add_constraint(mean_square, upper=1e-3)

    error, boundary = dependent.laplace(constrain, 700, seed)
    return Ending(error, max(boundary / 1e-3 - 1, 0.0))


def _curved_family() -> dict[str, Task]:
    labels = dict(zip(("adam", "sgd", "momentum"), curved.OPTIMIZERS))
    return {
        f"curved_{label}{'' if decay else '_constant'}": _curved(list(KINDS), optimizer, decay)
        for decay in (True, False)
        for label, optimizer in labels.items()
    }


# A GAN's score varies by a tenth from seed to seed, so those have a wider slack.
TASKS = {
    "fairness": _beside_peer("fairness", sampled.parity, 0.003, every_peer(0.03, 0.3, 0.9, 6)),
    "gan": _beside_peer(
        "gan", sampled.class_shares, 0.004, every_peer(0.1, 10, 0.9, 30), slack=0.1
    ),
    "point_mass": _beside_peer("point_mass", point_mass, 0.2, every_peer(1e-4, 0.03, 0, 0.03)),
    "vae": _beside_peer("vae", sampled.reconstruction, 0.015, every_peer(0.01, 3, 0.9, 30)),
    "monotone": _beside_peer("monotone", many.monotone_network, 0.005, augmented(0.01), seeds=2),
    "svm": _beside_peer("svm", many.hard_margin, 0.01, augmented(1), seeds=2),
    "pinn": _beside_peer("pinn", many.poisson, 0.005, augmented(1)),
    "signal": _beside_peer("signal", many.smooth_signal, 0.005, augmented(1), seeds=2),
    "dictionary": _beside_peer("dictionary", many.unit_dictionary, 0.005, augmented(3), seeds=2),
    "each_example": _beside_peer(
        "each_example", many.example_losses, 0.03, augmented(10, boost=5), seeds=2
    ),
    "groups": _beside_peer("groups", many.fair_groups, 0.003, augmented(0.3)),
    "fisher": _beside_peer(
        "fisher", partial(gans.fisher, gans.USUAL_BETAS), 0.15, by_hand(0.01, 0.3), slack=0.1
    ),
    "fisher_0": _beside_peer(
        "fisher_0", partial(gans.fisher, gans.SHORT_BETAS), 0.15, by_hand(0.01, 0.3), slack=0.1
    ),
    "sobolev": _beside_peer(
        "sobolev", partial(gans.sobolev, gans.USUAL_BETAS), 0.15, by_hand(0.01, 0.3), slack=0.1
    ),
    "sobolev_0": _beside_peer(
        "sobolev_0", partial(gans.sobolev, gans.SHORT_BETAS), 0.15, by_hand(0.01, 0.3), slack=0.1
    ),
    "bottleneck": _beside_peer(
        "bottleneck", partial(gans.bottleneck, gans.USUAL_BETAS), 0.015, by_hand(0.01, 1), slack=0.1
    ),
    "bottleneck_0": _beside_peer(
        "bottleneck_0",
        partial(gans.bottleneck, gans.SHORT_BETAS),
        0.015,
        by_hand(0.01, 1),
        slack=0.1,
    ),
    "wgan": _beside_peer("wgan", gans.slope_bound, 0.1, by_hand(0.01, 1), slack=0.1),
    "codec": _beside_peer("codec", sampled.bit_rate, 0.2, by_hand(3e-5, 0.003)),
    "information": _beside_peer(
        "information", sampled.information_bound, 0.05, by_hand(3e-4, 0.03)
    ),
    "vae_sgd": _beside_peer(
        "vae_sgd", partial(sampled.reconstruction, momentum=0.9), 0.015, by_hand(0.003, 1)
    ),
    "tabular": Task([_tabular], 0.02, 0.03, 5),
    "linear_arm_10": _start(partial(starts.trajectory, intervals=10, gravity=0)),
    "linear_arm_100": _start(partial(starts.trajectory, intervals=100, gravity=0), seeds=2),
    "laplace": Task([_laplace], 5e-3, 0.03, 5),
    "laplace_mean": Task([partial(_laplace_mean, False)], 1.0, 0.15, 5),
    "laplace_sampled": Task([partial(_laplace_mean, True)], 1.0, 0.15, 5),
    "assignment": Task([lambda seed, _: Ending(*dependent.assignment(seed))], 1e-3, 0.02, 5),
    "added_concave": _start(starts.concave_after_fit),
    "added_sparse": _start(starts.sparse_after_fit),
    "lifted_budget": _start(starts.lifted_budget),
    "rare_adam": _start(partial(starts.rare_volume, make_optimizer=partial(CGMAdam, lr=0.02))),
    "rare_sgd": _start(partial(starts.rare_volume, make_optimizer=partial(CGM, lr=0.03))),
    "far_demand": _start(starts.far_demand),
    "pendulum_10": _start(partial(starts.trajectory, intervals=10, gravity=3)),
    "pendulum_100": _start(partial(starts.trajectory, intervals=100, gravity=3), seeds=2),
    "rare_momentum": _start(
        partial(starts.rare_volume, make_optimizer=partial(CGM, lr=0.003, momentum=0.9))
    ),
    "added_parity": _start(starts.parity_after_fit),
    **_curved_family(),
}
