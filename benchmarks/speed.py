"""What a constrained step costs, as ratios of two sides that take turns in one run.

python -m benchmarks.speed                  # everything, about seven minutes
python -m benchmarks.speed small memory   # some sections
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

import numpy as np
import torch

from benchmarks import workloads as w
from benchmarks.phases import PHASES, phase_times
from benchmarks.timing import Action, compare, peak_bytes, take_turns
from examples.paper_quadratic_game import make_game
from torch_cgm import CGMWarning
from torch_cgm._qp import backends, dense

TIMES = "| Case | Against | Ours, ms | Theirs, ms | Ratio | Target |\n|---|---|---|---|---|---|"
REFRESH = 4


def line(
    case: str, against: str, sides: tuple[Action, Action], target: float | None, seconds: float
) -> str:
    ours, theirs, ratio = compare(*sides, seconds, REFRESH if "smoothed" in case else 1)
    verdict = "" if target is None else f"≤ {target:g}" + ", missed" * (ratio > target)
    return (
        f"| {case} | {against} | {ours * 1e3:.3g} | {theirs * 1e3:.3g} | {ratio:.2f} | {verdict} |"
    )


def network_lines(
    label: str, make: Callable[[int], w.Workload], exact: list[int], rows: int, seconds: float
) -> Iterator[str]:
    many = make(rows)
    sides = w.cgm(many, active=False), w.adam(many)
    yield line(f"{label}{rows} rows, none active", "Adam", sides, 1.2, seconds)
    for count in exact:
        sides = w.cgm(make(count), jacobian="dense"), w.adam(make(count), count)
        yield line(f"{label}{count} active, dense", "the floor", sides, 1.2, seconds)
    yield line(f"{label}{rows} active", "Cooper", (w.cgm(many), w.lagrangian(many)), 3, seconds)
    sides = w.cgm(many, smoothing="auto"), w.lagrangian(many)
    yield line(f"{label}{rows} active, smoothed", "Cooper", sides, 3, seconds)


def small(seconds: float) -> Iterator[str]:
    yield TIMES
    for case, workload, target in [
        ("60-64-64-4, one smoothed row", w.policy_network(1), 1.5),
        ("60-64-64-5, four smoothed rows", w.policy_network(4), 1.8),
        ("The Adult network, four smoothed rows", w.adult_network(), 1.8),
    ]:
        sides = w.cgm(workload, smoothing="auto"), w.lagrangian(workload)
        yield line(case, "Cooper", sides, target, seconds)
        sides = w.adam(workload, workload.rows), w.lagrangian(workload)
        yield line("Its floor", "Cooper", sides, None, seconds / 2)
    workload = w.policy_network(4)
    sides = w.cgm(workload, active=False, smoothing="auto"), w.adam(workload)
    yield line("60-64-64-5, no active row", "Adam", sides, 1.2, seconds)
    game = make_game()
    sides = w.game_by_cgm(game, 1e-3, 0.5), w.game_by_hand(game, 1e-3, 0.5)
    yield line("The paper's quadratic game", "a hand-written loop", sides, 1.3, seconds)


def large(seconds: float) -> Iterator[str]:
    yield TIMES
    yield from network_lines("", w.mlp, [1, 4], 16, seconds)
    for rows in (256, 4096, 40960):
        sides = w.cgm(w.per_example(rows)), w.lagrangian(w.per_example(rows))
        yield line(f"{rows:,} active", "Cooper", sides, 3, seconds)
    paper = {"alpha": 0.5 / w.LR, "active_set": "violated"}
    for label, options in {"defaults": {}, "the paper's rule": paper}.items():
        sides = w.simplex_by_cgm(10**6, **options), w.simplex_by_sorting(10**6)
        yield line(f"Simplex of a million, {label}", "a sort", sides, 0.5, seconds)


def scaling(seconds: float) -> Iterator[str]:
    yield TIMES
    wide = partial(w.mlp, inputs=1620, hidden=2450)
    yield from network_lines("10 M parameters: ", wide, [1, 4], 16, seconds)
    yield from network_lines("206 tensors: ", w.transformer, [1, 4, 16], 16, seconds)


def memory(seconds: float) -> Iterator[str]:
    yield "| Active rows | Smoothing | Parameter copies beyond Adam's peak |\n|---|---|---|"
    for workload in (*map(w.mlp, (1, 4, 16)), *map(w.per_example, (4096, 40960))):
        base = peak_bytes(partial(w.adam, workload))
        for smoothing in (0.0, "auto"):
            peak = peak_bytes(partial(w.cgm, workload, smoothing=smoothing))
            copies = (peak - base) / workload.parameter_bytes()
            yield f"| {workload.rows:,} | {smoothing} | {copies:.1f} |"


def solvers(seconds: float) -> Iterator[str]:
    backends.import_qpth()
    yield "| Rows | `auto`, ms | `daqp`, ms | `qpth`, ms | qpth / DAQP |\n|---|---|---|---|---|"
    for count in (1, 4, 16, 64):
        rows = np.random.default_rng(0).normal(size=(count, 200))
        gram, upper = rows @ rows.T, np.where(np.arange(count) % 2, 1.0, -1.0)

        def solve(solver: str, gram: np.ndarray = gram, upper: np.ndarray = upper) -> None:
            settings = dense.Settings(solver)
            dense.solve(
                dense.factor_gram(gram, dense.noise_of(torch.float64)),
                upper - np.inf,
                upper,
                settings,
            )

        actions = [partial(solve, solver) for solver in ("auto", "daqp", "qpth")]
        auto, daqp, qpth = (1e3 * median(t) for t in take_turns(*actions, seconds=seconds / 4))
        yield f"| {count} | {auto:.2g} | {daqp:.2g} | {qpth:.3g} | {qpth / daqp:.0f} |"


def profile(seconds: float) -> Iterator[str]:
    yield f"| Case, ms | {' | '.join(PHASES)} |\n|---|{'---|' * len(PHASES)}"
    cases = {
        "60-64-64-4, one row": lambda: w.cgm(w.policy_network(1), smoothing="auto"),
        "60-64-64-5, four rows": lambda: w.cgm(w.policy_network(4), smoothing="auto"),
        "A million, 1 dense row": lambda: w.cgm(w.mlp(1)),
        "A million, 16 smoothed rows": lambda: w.cgm(w.mlp(16), smoothing="auto"),
        "A million, 4,096 rows": lambda: w.cgm(w.per_example(4096)),
        "Quadratic game": lambda: w.game_by_cgm(make_game(), 1e-3, 0.5),
    }
    for case, build in cases.items():
        action = build()
        take_turns(action, seconds=seconds / 2)
        times = phase_times(action, seconds).values()
        yield f"| {case} | {' | '.join(f'{1e3 * time:.3g}' for time in times)} |"


SECTIONS = {
    section.__name__: section for section in (small, large, scaling, profile, memory, solvers)
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--seconds", type=float, default=5.0, help="time spent on each case")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", CGMWarning)  # The workloads stay violated on purpose.
    torch.set_num_threads(arguments.threads)
    print(f"torch {torch.__version__}, {arguments.threads} threads")
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}\n")
        for text in SECTIONS[name](arguments.seconds):
            print(text, flush=True)


if __name__ == "__main__":
    main()
