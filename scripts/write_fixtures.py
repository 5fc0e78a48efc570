"""Save the fixtures of the installed checkpoint format. Run it once, when a format is released."""

import copy
import pickle
import sys
from pathlib import Path

import torch

import torch_cgm

TESTS = Path(__file__).resolve().parent.parent / "tests"
sys.path.insert(0, str(TESTS / "helpers"))

from checkpoint_recipes import FOLLOWED_FOR, RECIPES, SAVED_AFTER, data_for  # noqa: E402
from regression_task import flat, network  # noqa: E402


def record(recipe: str, mode: str) -> dict:
    """A run saved in every way, what it showed then, and where it went next."""
    run = RECIPES[recipe](network(), mode).train(data_for(recipe, SAVED_AFTER))
    saved = {
        "model": copy.deepcopy(run.model.state_dict()),
        "optimizer": copy.deepcopy(run.optimizer.state_dict()),
        # Handles and optimizers refer to each other, so either may be rebuilt first.
        "pickles": [
            torch.frombuffer(bytearray(pickle.dumps((first, run))), dtype=torch.uint8)
            for first in (None, run.optimizer, run.handle)
        ],
        "value": run.handle.value,
        "multiplier": run.handle.multiplier,
        "metrics": run.optimizer.metrics(),
    }
    following = data_for(recipe, FOLLOWED_FOR, start=SAVED_AFTER)
    return saved | {"path": torch.stack([flat(run.train([pair]).model) for pair in following])}


def main() -> None:
    probe = torch_cgm.CGM([torch.zeros(1)]).state_dict()
    version = probe["param_groups"][0]["cgm_state"][0]["format_version"]
    folder = TESTS / "fixtures" / f"v{version}"
    folder.mkdir()  # It fails if the folder is there: a released fixture is never rewritten.
    for recipe in RECIPES:
        runs = {mode: record(recipe, mode) for mode in ("closure", "observe")}
        torch.save(runs, folder / f"{recipe}.pt")
    public = {name: getattr(torch_cgm, name) for name in torch_cgm.__all__}
    (folder / "public_names.pickle").write_bytes(pickle.dumps(public))


if __name__ == "__main__":
    main()
