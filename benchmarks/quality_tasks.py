"""What `benchmarks.quality` runs on each example, and how it judges the outcome."""

from dataclasses import dataclass
from itertools import product


@dataclass(frozen=True)
class Task:
    objective: str
    feasible_within: float  # A setting "ends feasible" if its mean final violation is no larger.
    noisy_objective: bool  # Objectives then also tie within the spread across seeds.
    settings: list[str]


def grid(method: str, **axes: list[float]) -> list[str]:
    """Every combination of the axes, each spelled as `method:name=value,name=value`."""
    return [
        f"{method}:" + ",".join(f"{name}={value:g}" for name, value in zip(axes, values))
        for values in product(*axes.values())
    ]


TASKS = {
    "fairness": Task("Training loss", 0.01, False, ["adam", "cgm", "cgm-refresh"]),
    "gan": Task("Fréchet distance", 0.01, True, ["adam", "cgm"]),
    "safe_rl": Task("Return", 0.2, True, ["adam", "cgm"]),
}
