"""A GAN that must not neglect rare classes, on scikit-learn's 8 x 8 digits.

In the training stream a 2, a 5 or a 7 is ten times rarer than any other digit, and a plain GAN
draws them as seldom. The constraint asks that every digit make up at least 8% of the generator's
output, as labelled by a frozen classifier. Only the generator's optimizer changes.

    python examples/gan.py

The digits are by E. Alpaydin and C. Kaynak, from the UCI Machine Learning Repository.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, softplus
from tqdm import trange

import torch_cgm

RARE_DIGITS = [2, 5, 7]
RARE_WEIGHT = 0.1
MIN_SHARE = 0.08
LATENT_SIZE = 16
BATCH_SIZE = 128
GRADIENT_PENALTY = 0.1
STEPS = 1000
MEASUREMENTS = 25
BETAS = (0.0, 0.99)


class Digits(NamedTuple):
    images: Tensor  # (count, 64), in [0, 1]
    labels: Tensor
    judge: nn.Module  # The frozen classifier.


def prepare_digits() -> Digits:
    """Load the digits and train the judge, which is the same for every run."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    torch.manual_seed(0)
    judge = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = torch.optim.Adam(judge.parameters(), lr=1e-2)
    for _ in range(300):
        batch = torch.randint(len(images), (256,))
        # Noise makes the judge harder to fool with a few stray pixels.
        noisy = images[batch] + 0.3 * torch.randn(len(batch), 64)
        optimizer.zero_grad()
        cross_entropy(judge(noisy), labels[batch]).backward()
        optimizer.step()
    return Digits(images, labels, judge.requires_grad_(False))


def network(inputs: int, outputs: int, width: int = 128) -> nn.Sequential:
    layers = nn.Sequential(
        nn.Linear(inputs, width),
        nn.LeakyReLU(0.2),
        nn.Linear(width, width),
        nn.LeakyReLU(0.2),
        nn.Linear(width, outputs),
    )
    for linear in layers[::2]:
        # Under torch's smaller default the first samples are all alike, and modes stay missing.
        nn.init.kaiming_normal_(linear.weight, a=0.2)
    return layers


def discriminator_loss(realness: Callable[[Tensor], Tensor], real: Tensor, fake: Tensor) -> Tensor:
    """The usual loss, plus a penalty on the slope that stops the two players from circling."""
    images = torch.cat([real, fake.detach()]).requires_grad_()
    scores = realness(images)
    (slopes,) = torch.autograd.grad(scores.sum(), images, create_graph=True)
    on_real, on_fake = scores.chunk(2)
    loss = (softplus(-on_real) + softplus(on_fake)).mean()
    return loss + GRADIENT_PENALTY * slopes.square().sum(1).mean()


def class_shares(logits: Tensor) -> Tensor:
    return torch.bincount(logits.argmax(1), minlength=10) / len(logits)


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """The squared Fréchet distance between Gaussians fitted to two sets of rows."""
    first, second = first.double(), second.double()
    first_cov, second_cov = first.T.cov(correction=0), second.T.cov(correction=0)
    variances, axes = torch.linalg.eigh(first_cov)
    root = axes * variances.clamp(min=0).sqrt()
    overlap = torch.linalg.eigvalsh(root.T @ second_cov @ root).clamp(min=0).sqrt().sum()
    shift = (first.mean(0) - second.mean(0)).square().sum()
    return (shift + first_cov.trace() + second_cov.trace() - 2 * overlap).item()


def class_distance(samples: Tensor, digits: Digits) -> float:
    """The Fréchet distance from the real digits of each class, averaged by the class's share.

    It is taken on pixels, so fooling the judge does not improve it. It punishes blur and a lack of
    variety, and pays nothing for the shares themselves.
    """
    judged = digits.judge(samples).argmax(1)
    return sum(
        count * frechet_distance(samples[judged == digit], digits.images[digits.labels == digit])
        for digit, count in enumerate(judged.bincount().tolist())
        if count
    ) / len(samples)


def sample_quality(samples: Tensor, digits: Digits) -> dict[str, float]:
    """`agreement` is how often the nearest real digit has the label that the judge gave."""
    nearest = digits.labels[torch.cdist(samples, digits.images).argmin(1)]
    agreement = (nearest == digits.judge(samples).argmax(1)).float().mean().item()
    return {"frechet": class_distance(samples, digits), "agreement": agreement}


def make_generator(digits: Digits) -> nn.Module:
    generator = network(LATENT_SIZE, 64)
    generator[-1].bias.data.copy_(digits.images.mean(0).logit(eps=0.02))
    return generator.append(nn.Sigmoid())


class Discriminator(nn.Module):
    def __init__(self, digits: Digits) -> None:
        super().__init__()
        self.mean_image, self.layers = digits.images.mean(0), network(64, 1)

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(2 * (images - self.mean_image))


def skewed_batch(digits: Digits) -> Tensor:
    weights = torch.where(torch.isin(digits.labels, torch.tensor(RARE_DIGITS)), RARE_WEIGHT, 1.0)
    return digits.images[weights.multinomial(BATCH_SIZE, replacement=True)]


def train(digits: Digits, constrained: bool, seed: int, steps: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    generator, discriminator = make_generator(digits), Discriminator(digits)
    optimizer = torch_cgm.CGMAdam(generator.parameters(), lr=5e-3, betas=BETAS)
    if constrained:
        floor = optimizer.add_constraint(lower=MIN_SHARE)
    discriminator_optimizer = torch.optim.Adam(discriminator.parameters(), lr=1e-2, betas=BETAS)
    schedulers = [
        torch.optim.lr_scheduler.LinearLR(each, 1.0, 0.0, steps)
        for each in (optimizer, discriminator_optimizer)
    ]

    probe, violations = torch.randn(10_000, LATENT_SIZE), {}
    for step in trange(1, steps + 1):
        fake = generator(torch.randn(BATCH_SIZE, LATENT_SIZE))

        discriminator_optimizer.zero_grad()
        discriminator_loss(discriminator, skewed_batch(digits), fake).backward()
        discriminator_optimizer.step()

        optimizer.zero_grad()
        if constrained:
            # A count of labels has no gradient, so the judge's mean probabilities lend it one.
            logits = digits.judge(fake)
            floor.observe(class_shares(logits), surrogate=logits.softmax(1).mean(0))
        softplus(-discriminator(fake)).mean().backward()
        optimizer.step()
        for scheduler in schedulers:
            scheduler.step()

        if step % max(steps // MEASUREMENTS, 1) == 0 or step == steps:
            with torch.no_grad():
                samples = generator(probe)
            shares = class_shares(digits.judge(samples))
            violations[step] = max(MIN_SHARE - shares.min().item(), 0.0)

    return sample_quality(samples, digits) | {
        "steps": list(violations),
        "violations": list(violations.values()),
        "shares": shares.tolist(),
        "samples": samples,
    }


def mosaic(samples: Tensor, judge: nn.Module, side: int = 12) -> Tensor:
    """The first samples as one picture, sorted by label and not picked in any other way."""
    shown = samples[: side * side]
    tiles = shown[judge(shown).argmax(1).argsort(stable=True)].view(side, side, 8, 8)
    return nn.functional.pad(tiles, (0, 1, 1, 1)).transpose(1, 2).flatten(2).flatten(0, 1)


def plot(runs: dict[str, dict[str, Any]], judge: nn.Module, path: Path) -> None:
    figure, (pictures, (bars, curve)) = plt.subplots(
        2, 2, figsize=(10, 8.5), height_ratios=(5, 3), layout="constrained"
    )
    for picture, offset, (name, run) in zip(pictures, (-0.2, 0.2), runs.items()):
        picture.imshow(mosaic(run["samples"], judge), cmap="gray_r", vmin=0, vmax=1)
        picture.set_title(f"{name}, Fréchet distance {run['frechet']:.2f}")
        picture.set_axis_off()
        bars.bar(torch.arange(10) + offset, run["shares"], width=0.4, label=name)
        curve.plot(run["steps"], run["violations"], label=name)
    bars.axhline(MIN_SHARE, color="black", linestyle="--")
    bars.set(xticks=range(10), xlabel="Digit", ylabel="Share of the output")
    curve.set(xlabel="Step", ylabel="Shortfall of the rarest digit", ylim=(0, None))
    curve.legend()
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a short run, with rough samples")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)  # On tensors this small, more threads only wait for each other.
    arguments.output.mkdir(parents=True, exist_ok=True)

    digits = prepare_digits()
    steps = 250 if arguments.quick else STEPS
    runs = {
        name: train(digits, constrained, arguments.seed, steps)
        for name, constrained in {"Adam": False, "CGMAdam": True}.items()
    }

    print(f"{'':9}{'smallest share':>15}{'Fréchet distance':>18}{'label agreement':>17}")
    for name, run in runs.items():
        print(f"{name:9}{min(run['shares']):15.1%}{run['frechet']:18.3f}{run['agreement']:17.1%}")
    path = arguments.output / "gan.png"
    plot(runs, digits.judge, path)
    print(f"Saved {path}")
    return runs


if __name__ == "__main__":
    main()
