"""A Fisher GAN on scikit-learn's 8 x 8 digits: the critic's mean square must equal one.

It is trained twice, with the usual hand-written multiplier and with `Constrained` around the
critic's optimizer, which has no rate to choose.

    python examples/fisher_gan.py

The digits are by E. Alpaydin and C. Kaynak, from the UCI Machine Learning Repository.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from tqdm import trange

from torch_cgm import Constrained

if __package__:
    from . import gan
else:
    import gan

STEPS = 4000
ADAM = {"lr": 1e-3, "betas": (0.5, 0.999)}
CriticStep = Callable[[Tensor, Tensor], None]


def constrained(base: torch.optim.Optimizer) -> CriticStep:
    optimizer = Constrained(base)
    unit = optimizer.add_constraint(equals=1.0)

    def step(loss: Tensor, mean_square: Tensor) -> None:
        optimizer.zero_grad()
        unit.observe(mean_square)
        loss.backward()
        optimizer.step()

    return step


def by_hand(optimizer: torch.optim.Optimizer, rate: float) -> CriticStep:
    multiplier = 0.0

    def step(loss: Tensor, mean_square: Tensor) -> None:
        nonlocal multiplier
        optimizer.zero_grad()
        excess = mean_square - 1
        (loss + multiplier * excess + rate / 2 * excess**2).backward()
        optimizer.step()
        multiplier += rate * excess.item()

    return step


def train(
    digits: gan.Digits, method: Callable[[torch.optim.Optimizer], CriticStep], seed: int, steps: int
) -> dict[str, Any]:
    torch.manual_seed(seed)
    generator, critic = gan.make_generator(digits), gan.Discriminator(digits)
    of_generator, of_critic = (
        torch.optim.Adam(m.parameters(), **ADAM) for m in (generator, critic)
    )
    critic_step, trace = method(of_critic), []
    for step in trange(steps):
        for optimizer in (of_generator, of_critic):
            optimizer.param_groups[0]["lr"] = ADAM["lr"] * (1 - step / steps)
        real = digits.images[torch.randint(len(digits.images), (gan.BATCH_SIZE,))]
        fake = generator(torch.randn(gan.BATCH_SIZE, gan.LATENT_SIZE))

        scores = critic(torch.cat([real, fake.detach()]))
        on_real, on_fake = scores.chunk(2)
        critic_step(on_fake.mean() - on_real.mean(), mean_square := scores.square().mean())
        trace.append(mean_square.item())

        of_generator.zero_grad()
        (-critic(fake).mean()).backward()
        of_generator.step()

    samples = generator(torch.randn(10_000, gan.LATENT_SIZE)).detach()
    rarest = gan.class_shares(digits.judge(samples)).min().item()
    found = {"samples": samples, "trace": torch.tensor(trace), "rarest": rarest}
    return found | gan.sample_quality(samples, digits)


def plot(runs: dict[str, dict[str, Any]], judge: torch.nn.Module, path: Path) -> None:
    figure, (pictures, curves) = plt.subplots(
        2, 2, figsize=(10, 7.5), height_ratios=(5, 2.2), sharey="row", layout="constrained"
    )
    for picture, curve, (name, run) in zip(pictures, curves, runs.items()):
        picture.imshow(gan.mosaic(run["samples"], judge), cmap="gray_r", vmin=0, vmax=1)
        picture.set_title(f"{name}: Fréchet distance {run['frechet']:.2f}")
        picture.set_axis_off()
        curve.semilogy(run["trace"], linewidth=0.4)
        curve.axhline(1, color="black", linestyle="--", linewidth=1)
        curve.set_xlabel("Step")
    curves[0].set_ylabel("Critic's mean square, each batch")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rate", type=float, default=0.01, help="of the hand-written multiplier")
    parser.add_argument("--quick", action="store_true", help="a short run, with rough samples")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On networks this small, more threads only wait for each other.

    digits, steps = gan.prepare_digits(), 500 if arguments.quick else STEPS
    methods = {"By hand": partial(by_hand, rate=arguments.rate), "Constrained": constrained}
    runs = {name: train(digits, method, arguments.seed, steps) for name, method in methods.items()}

    print(f"{'':12}{'Fréchet distance':>17}{'rarest digit':>14}{'mean |value - 1|':>18}")
    for name, run in runs.items():
        error = (run["trace"] - 1).abs().mean()
        print(f"{name:12}{run['frechet']:17.3f}{run['rarest']:14.1%}{error:18.3f}")
    plot(runs, digits.judge, path := arguments.output / "fisher_gan.png")
    print(f"Saved {path}")
    return runs


if __name__ == "__main__":
    main()
