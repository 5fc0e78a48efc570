"""Tune the peers that `benchmarks.suite` compares with.

    python -m benchmarks.quality           # run what is missing
    python -m benchmarks.quality gan vae

Every run is kept in `benchmarks/results/TASK.json`. Delete that after changing a task.
"""

import argparse
from pathlib import Path

import torch

from benchmarks.peers.search import best_peer, measure
from benchmarks.tasks import TASKS
from benchmarks.tools.storage import RESULTS, load


def main(argv: list[str] | None = None) -> None:
    searches = {name: task.search for name, task in TASKS.items() if task.search}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(searches)}; default all")
    parser.add_argument("--results", type=Path, default=RESULTS)
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.tasks) - set(searches):
        parser.error(f"unknown tasks: {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)
    torch.sparse.check_sparse_tensor_invariants.disable()  # The default; nuPI warns unless told.
    for name in arguments.tasks or searches:
        measure(searches[name], path := arguments.results / f"{name}.json")
        print(f"{name}: {best_peer(searches[name], load(path)).setting}", flush=True)


if __name__ == "__main__":
    main()
