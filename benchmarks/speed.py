"""What a constrained step costs, as ratios of two sides that take turns in one run.

python -m benchmarks.speed                  # all but a section for GPUs
python -m benchmarks.speed small memory   # some sections
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch

from benchmarks.problems import workloads as w
from benchmarks.tools.timing import Action, compare, peak_bytes, take_turns
from examples.paper_quadratic_game import make_game
from torch_cgm import CGMWarning
from torch_cgm import _constants as constants
from torch_cgm._qp import backends, dense

TIMES = "| Case | Against | Ours, ms | Theirs, ms | Ratio |\n|---|---|---|---|---|"
# The workloads repeat one batch, so they must be told that they stand for sampled rows.
SAMPLED = {"smoothing": "auto"}
# Sampled rows rest only once their filter has run for its span.
SETTLING_STEPS = 40


def line(
    case: str,
    against: str,
    sides: tuple[Action, Action],
    seconds: float,
    cycle: int = constants.SOLVE_EVERY,
) -> str:
    for _ in range(SETTLING_STEPS * ("sampled" in case)):
        sides[0]()
    ours, theirs, ratio = compare(*sides, seconds, cycle)
    return f"| {case} | {against} | {ours * 1e3:.3g} | {theirs * 1e3:.3g} | {ratio:.2f} |"


def beside_peers(case: str, workload: w.Workload, seconds: float, **options: Any) -> Iterator[str]:
    sides = w.cgm(workload, term=True, **options), w.by_hand(workload)
    yield line(f"{case}, `term`", "a hand-written Lagrangian", sides, seconds)
    for report in ("term", "observe"):
        sides = w.cgm(workload, term=report == "term", **options), w.lagrangian(workload)
        yield line(f"{case}, `{report}`", "Cooper", sides, seconds)


def network_lines(label: str, make: Callable[[int], w.Workload], seconds: float) -> Iterator[str]:
    sides = w.cgm(make(16), active=False), w.adam(make(16))
    yield line(f"{label}16 rows, none active", "Adam", sides, seconds)
    for rows in (1, 4, 16):
        yield from beside_peers(f"{label}{rows} sampled", make(rows), seconds, **SAMPLED)
    for rows in (1, 4):
        sides = w.cgm(make(rows), jacobian="dense"), w.adam(make(rows), rows)
        yield line(f"{label}{rows} exact", "the floor", sides, seconds)


def small(seconds: float) -> Iterator[str]:
    yield TIMES
    for rows in (1, 4):
        for where, resting in ("on their bound", True), ("outside", False):
            case, workload = f"{rows} sampled, {where}", w.policy_network(rows)
            yield from beside_peers(case, workload, seconds, resting=resting, **SAMPLED)
    sides = w.separate_constraints(1000), w.separate_constraints(100)
    yield line("1,000 separate constraints", "100 of them", sides, seconds, cycle=1)
    workload = w.policy_network(4)
    sides = w.cgm(workload, active=False, **SAMPLED), w.adam(workload)
    yield line("4 rows, none active", "Adam", sides, seconds)
    with torch.device("cpu"):  # Its generator is the host's.
        game = make_game()
        sides = w.game_by_cgm(game, 1e-3, 0.5), w.game_by_hand(game, 1e-3, 0.5)
    yield line("The paper's quadratic game", "a hand-written loop", sides, seconds)


def large(seconds: float) -> Iterator[str]:
    yield TIMES
    yield from network_lines("", w.mlp, seconds)
    many = w.per_example(4096)
    yield from beside_peers("4,096 exact", many, seconds)
    yield line(
        "Three backward passes more", "Cooper", (w.adam(many, 3), w.lagrangian(many)), seconds
    )
    yield from beside_peers("40,960 exact", w.per_example(40960), seconds)
    sides = w.simplex_by_cgm(10**6), w.simplex_by_sorting(10**6)
    yield line("A Simplex of a million", "a sort", sides, seconds)


def scaling(seconds: float) -> Iterator[str]:
    yield TIMES
    yield from network_lines("10 M parameters: ", partial(w.mlp, inputs=1620, hidden=2450), seconds)
    yield from network_lines("206 tensors: ", w.transformer, seconds)


def language_model(seconds: float) -> Iterator[str]:
    yield TIMES
    for rows in (1, 4):
        yield from beside_peers(f"{rows} sampled", w.language_model(rows), seconds, **SAMPLED)


def memory(seconds: float) -> Iterator[str]:
    styles = {
        "Sampled, `term`": SAMPLED | {"term": True},
        "The same in `Constrained`": SAMPLED | {"term": True, "wrapped": True},
        "Sampled, `observe`": SAMPLED,
        "The same in `Constrained` ": SAMPLED | {"wrapped": True},
        "Exact, `observe`": {"smoothing": 0},
    }
    workloads = [*map(w.deep, (1, 4, 16)), w.per_example(512, w.deep)]
    bases = [peak_bytes(partial(w.adam, workload)) for workload in workloads]
    yield "| Parameter copies beyond Adam's peak | 1 row | 4 | 16 | 512 |\n" + "|---" * 5 + "|"
    for label, options in styles.items():
        copies = [
            (peak_bytes(partial(w.cgm, workload, **options), SETTLING_STEPS) - base)
            / workload.parameter_bytes()
            for workload, base in zip(workloads, bases)
        ]
        yield f"| {label} | {' | '.join(f'{each:.1f}' for each in copies)} |"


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


SECTIONS = {
    section.__name__: section
    for section in (small, large, scaling, memory, solvers, language_model)
}
# The last is too large for a CPU.
USUAL_SECTIONS = [*SECTIONS][:-1]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; the last if named")
    parser.add_argument("--seconds", type=float, default=5.0, help="time spent on each case")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--device", help='such as "cuda"')
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", CGMWarning)  # The workloads stay violated on purpose.
    torch.set_num_threads(arguments.threads)
    torch.set_default_device(arguments.device)
    print(f"torch {torch.__version__}, {torch.get_default_device()}, {arguments.threads} threads")
    for name in arguments.sections or USUAL_SECTIONS:
        print(f"\n## {name}\n")
        for text in SECTIONS[name](arguments.seconds):
            print(text, flush=True)


if __name__ == "__main__":
    main()
