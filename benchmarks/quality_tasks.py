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


# Each list sweeps every peer's rate, then varies the other knobs near the best rates.
FAIRNESS = [
    *grid("lagrangian", rate=[0.01, 0.03, 0.1, 0.3, 1]),
    *grid("augmented", rate=[0.01, 0.03, 0.1, 0.3, 1], weight=[0.3]),
    *grid("nupi", rate=[0.01, 0.03, 0.1, 0.3, 1], kp=[1], nu=[0.9]),
    *grid("penalty", weight=[0.3, 1, 3, 10, 30, 100]),
    *grid("augmented", rate=[0.03, 0.1], weight=[0.1, 1, 3]),
    *grid("nupi", rate=[0.03, 0.1], kp=[0.3, 3], nu=[0.9]),
    *grid("nupi", rate=[0.03, 0.1], kp=[0.3], nu=[0]),
    *grid("nupi", rate=[0.03, 0.1], kp=[3], nu=[0.98]),
]
GAN = [
    *grid("lagrangian", rate=[0.01, 0.03, 0.1, 0.3, 1]),
    *grid("augmented", rate=[0.01, 0.03, 0.1, 0.3, 1, 3], weight=[10]),
    *grid("nupi", rate=[0.01, 0.03, 0.1, 0.3, 1, 3], kp=[10], nu=[0.5]),
    *grid("penalty", weight=[10, 30, 100, 300, 1000]),
    *grid("augmented", rate=[0.3], weight=[1, 3]),
    *grid("nupi", rate=[0.3], kp=[1], nu=[0]),
    *grid("nupi", rate=[0.3], kp=[3, 10], nu=[0.9]),
]
SAFE_RL = [
    *grid("lagrangian", rate=[3e-5, 1e-4, 3e-4, 1e-3, 3e-3]),
    *grid("augmented", rate=[1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3], weight=[0.01]),
    *grid("augmented", rate=[3e-4], weight=[0.03, 0.1]),
    *grid("nupi", rate=[1e-5, 3e-5, 1e-4, 3e-4, 1e-3], kp=[0.03]),
    *grid("nupi", rate=[3e-5, 3e-4], kp=[0.01]),
    *grid("nupi", rate=[3e-4], kp=[0.1]),
    *grid("nupi", rate=[1e-4], kp=[0.1], nu=[0.9]),
    *grid("penalty", weight=[0.003, 0.01, 0.03, 0.1, 1]),
]

TASKS = {
    "fairness": Task("Training loss", 0.01, False, ["adam", *FAIRNESS, "cgm", "cgm-refresh"]),
    "gan": Task("Fréchet distance", 0.01, True, ["adam", *GAN, "cgm"]),
    "safe_rl": Task("Return", 0.2, True, ["adam", *SAFE_RL, "cgm"]),
}
