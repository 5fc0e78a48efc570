"""Measured runs, kept by setting and seed so that a report needs no new ones."""

import json
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parents[1] / "results"
Run = dict[str, Any]


def load(path: Path) -> dict[str, dict[str, Run]]:
    return json.loads(path.read_text()) if path.exists() else {}


def store(path: Path, setting: str, seed: int, run: Run) -> None:
    results = load(path)
    results.setdefault(setting, {})[str(seed)] = run
    lines = (f"{json.dumps(name)}: {json.dumps(runs)}" for name, runs in sorted(results.items()))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
