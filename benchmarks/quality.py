"""Compare CGMAdam with Cooper's tuned optimizers on one of the examples.

    python -m benchmarks.quality gan                           # run what is missing, then report
    python -m benchmarks.quality gan --methods cgm --rerun     # measure ours again
    python -m benchmarks.quality gan --methods nupi:rate=0.1,kp=3   # one more peer setting
    python -m benchmarks.quality fairness --data FOLDER        # the folder with adult.data

Each run is kept in `benchmarks/results/TASK.json`, and the report covers every run in that file.
Delete it after changing the example. The example's module provides `HIGHER_IS_BETTER` and
`train(seed=..., make_update=...)`, whose result has `objective`, `violations` and
`final_violation`.
"""

import argparse
import importlib
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from types import ModuleType
from typing import Any

import torch
from tqdm import tqdm

from benchmarks.peers import METHODS
from benchmarks.quality_report import Run, parse_setting, report
from benchmarks.quality_tasks import TASKS


def measure(train: Callable[..., Any], setting: str, seed: int) -> Run:
    method, options = parse_setting(setting)
    wall, cpu = time.perf_counter(), time.process_time()
    result = train(seed=seed, make_update=partial(METHODS[method], **options))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    result = result if isinstance(result, dict) else vars(result)
    run = {
        "objective": result["objective"],
        "mean_violation": fmean(result["violations"]),
        "final_violation": result["final_violation"],
        "wall_seconds": wall,
        "cpu_seconds": cpu,
    }
    return {figure: float(f"{value:.5g}") for figure, value in run.items()}


def load(path: Path) -> dict[str, dict[str, Run]]:
    return json.loads(path.read_text()) if path.exists() else {}


def store(path: Path, setting: str, seed: int, run: Run) -> None:
    results = load(path)
    results.setdefault(setting, {})[str(seed)] = run
    lines = (f"{json.dumps(name)}: {json.dumps(runs)}" for name, runs in sorted(results.items()))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def select(settings: list[str], wanted: list[str] | None) -> list[str]:
    """A method's name stands for all its settings; anything else is a single setting."""
    if wanted is None:
        return settings
    return [
        setting
        for name in wanted
        for setting in [known for known in settings if parse_setting(known)[0] == name] or [name]
    ]


def prepare(example: ModuleType, arguments: argparse.Namespace) -> Callable[..., Any]:
    """The example's `train` with its data loaded, so that loading is not timed."""
    if arguments.task == "fairness":
        return partial(example.train, example.load_adult(arguments.data)[0])
    if arguments.task == "gan":
        return partial(example.train, example.prepare_digits())
    return example.train


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--methods", nargs="*", help=f"of {', '.join(METHODS)}; none only reports")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--rerun", action="store_true", help="replace the stored runs")
    parser.add_argument("--data", type=Path, default=Path("data/adult"), help="the Adult folder")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args(argv)
    for name in arguments.methods or []:
        if name.partition(":")[0] not in METHODS:
            parser.error(f"unknown method {name!r}; choose from {', '.join(METHODS)}")

    torch.set_num_threads(1)
    torch.sparse.check_sparse_tensor_invariants.disable()  # The default; nuPI warns unless told.
    task = TASKS[arguments.task]
    example = importlib.import_module(f"examples.{arguments.task}")
    path = arguments.results / f"{arguments.task}.json"
    stored = load(path)
    pending = [
        (setting, seed)
        for setting in select(list(dict.fromkeys([*task.settings, *stored])), arguments.methods)
        for seed in arguments.seeds
        if arguments.rerun or str(seed) not in stored.get(setting, {})
    ]
    if pending:
        train = prepare(example, arguments)
        torch.optim.Adam([torch.zeros(1)]).step()  # Torch's lazy imports take seconds.
        for setting, seed in tqdm(pending, desc=arguments.task):
            store(path, setting, seed, measure(train, setting, seed))
    print(report(task, example.HIGHER_IS_BETTER, load(path)))


if __name__ == "__main__":
    main()
