"""The suite's tasks, and what each is judged against."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch

from benchmarks import curved, quality, quality_tasks, tabular_mdp
from benchmarks import dependent_problems as dependent
from benchmarks import start_problems as starts
from benchmarks.curved_problems import KINDS
from benchmarks.quality_report import best_peer
from benchmarks.storage import RESULTS, load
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


def _ending(runs: list[dict]) -> Ending:
    return Ending(
        fmean(run["objectives"][-1] for run in runs),
        fmean(run["violations"][-1] for run in runs),
        fmean(fmean(run["violations"]) for run in runs),
        fmean(run.get("modes", 0) for run in runs) if any("modes" in run for run in runs) else None,
    )


def _beside_peer(name: str, slack: float = 0.05, seeds: int = 5) -> Task:
    task = quality_tasks.TASKS[name]

    def run(seed: int, term: bool) -> Ending:
        return _ending([quality.train(task, f"cgm:term={term:d}", seed)])

    def peer() -> Ending:
        return _ending(best_peer(task, load(RESULTS / f"{name}.json")).runs[:seeds])

    return Task([run], task.tolerance, slack, seeds, peer)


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


def _curved_family(prefix: str, kinds: list[str]) -> dict[str, Task]:
    labels = dict(zip(("adam", "sgd", "momentum"), curved.OPTIMIZERS))
    return {
        f"{prefix}_{label}{'' if decay else '_constant'}": _curved(kinds, optimizer, decay)
        for decay in (True, False)
        for label, optimizer in labels.items()
    }


_ASIDE_KINDS = list(KINDS)[1::3]
DESIGN = {
    **{name: _beside_peer(name, 0.1) for name in ("fisher", "sobolev_0", "bottleneck", "wgan")},
    **{
        name: _beside_peer(name)
        for name in ("fairness", "groups", "point_mass", "vae", "vae_sgd", "codec")
    },
    "tabular": Task([_tabular], 0.02, 0.03, 5),
    "pinn": _beside_peer("pinn", slack=1.0),
    **{name: _beside_peer(name, seeds=2) for name in ("svm", "signal", "each_example")},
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
    **_curved_family("curved", [kind for kind in KINDS if kind not in _ASIDE_KINDS]),
}
SET_ASIDE = {
    **{name: _beside_peer(name, 0.1) for name in ("fisher_0", "sobolev", "bottleneck_0", "gan")},
    "information": _beside_peer("information"),
    **{name: _beside_peer(name, seeds=2) for name in ("monotone", "dictionary")},
    "pendulum_10": _start(partial(starts.trajectory, intervals=10, gravity=3)),
    "pendulum_100": _start(partial(starts.trajectory, intervals=100, gravity=3), seeds=2),
    "rare_momentum": _start(
        partial(starts.rare_volume, make_optimizer=partial(CGM, lr=0.003, momentum=0.9))
    ),
    "added_parity": _start(starts.parity_after_fit),
    **_curved_family("kinked", _ASIDE_KINDS),
}
"""The step was designed without running these."""
TASKS = DESIGN | SET_ASIDE
