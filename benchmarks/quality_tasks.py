"""The tasks of `benchmarks.quality`, and the settings that the peers search on each."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

from benchmarks import gan_problems as gans
from benchmarks import many_rows_problems as many
from benchmarks import sampled_problems as sampled
from benchmarks.point_mass import point_mass
from benchmarks.problem import Problem


class Task(NamedTuple):
    make: Callable[[], Problem]
    tolerance: float
    """A model is feasible if its worst row's violation is no larger."""
    settings: list[str]


def spelled(method: str, options: dict[str, float]) -> str:
    return f"{method}:" + ",".join(f"{name}={value:.2g}" for name, value in options.items())


def parse(setting: str) -> tuple[str, dict[str, float]]:
    method, _, options = setting.partition(":")
    pairs = (option.split("=") for option in options.split(",") if option)
    return method, {name: float(value) for name, value in pairs}


def grid(method: str, **axes: list[float]) -> list[str]:
    return [spelled(method, dict(zip(axes, values))) for values in product(*axes.values())]


def every_peer(rate: float, gain: float, nu: float, weight: float) -> list[str]:
    """Around a dual rate, a proportional gain or penalty coefficient, and a plain penalty."""
    return [
        *grid("lagrangian", rate=[rate / 3, rate, 3 * rate, 10 * rate]),
        *grid("augmented", rate=[rate, 3 * rate], weight=[gain / 3, gain]),
        *grid("nupi", rate=[rate, 3 * rate], kp=[gain, 3 * gain], nu=[nu]),
        *grid("penalty", weight=[weight, 5 * weight]),
    ]


def augmented(weight: float, boost: float = 1.0) -> list[str]:
    """A row that is visited once an epoch bears a `boost` on its rate."""
    return [
        spelled("augmented", {"rate": boost * share * factor * weight, "weight": factor * weight})
        for factor in (0.03, 0.2, 1, 5, 30)
        for share in (0.02, 0.2)
    ]


def by_hand(rate: float, weight: float) -> list[str]:
    return grid("by_hand", rate=[rate * x for x in (1 / 3, 1, 3, 10, 30)], weight=[rate, weight])


TASKS = {
    "fairness": Task(sampled.parity, 0.003, every_peer(0.03, 0.3, 0.9, 6)),
    "gan": Task(sampled.class_shares, 0.004, every_peer(0.1, 10, 0.9, 30)),
    "point_mass": Task(point_mass, 0.2, every_peer(1e-4, 0.03, 0, 0.03)),
    "vae": Task(sampled.reconstruction, 0.015, every_peer(0.01, 3, 0.9, 30)),
    "monotone": Task(many.monotone_network, 0.005, augmented(0.01)),
    "svm": Task(many.hard_margin, 0.01, augmented(1)),
    "pinn": Task(many.poisson, 0.005, augmented(1)),
    "signal": Task(many.smooth_signal, 0.005, augmented(1)),
    "dictionary": Task(many.unit_dictionary, 0.005, augmented(3)),
    "each_example": Task(many.example_losses, 0.03, augmented(10, boost=5)),
    "groups": Task(many.fair_groups, 0.003, augmented(0.3)),
    "fisher": Task(partial(gans.fisher, gans.USUAL_BETAS), 0.15, by_hand(0.01, 0.3)),
    "fisher_0": Task(partial(gans.fisher, gans.SHORT_BETAS), 0.15, by_hand(0.01, 0.3)),
    "sobolev": Task(partial(gans.sobolev, gans.USUAL_BETAS), 0.15, by_hand(0.01, 0.3)),
    "sobolev_0": Task(partial(gans.sobolev, gans.SHORT_BETAS), 0.15, by_hand(0.01, 0.3)),
    "bottleneck": Task(partial(gans.bottleneck, gans.USUAL_BETAS), 0.015, by_hand(0.01, 1)),
    "bottleneck_0": Task(partial(gans.bottleneck, gans.SHORT_BETAS), 0.015, by_hand(0.01, 1)),
    "wgan": Task(gans.slope_bound, 0.1, by_hand(0.01, 1)),
    "codec": Task(sampled.bit_rate, 0.2, by_hand(3e-5, 0.003)),
    "information": Task(sampled.information_bound, 0.05, by_hand(3e-4, 0.03)),
    "vae_sgd": Task(partial(sampled.reconstruction, momentum=0.9), 0.015, by_hand(0.003, 1)),
}
