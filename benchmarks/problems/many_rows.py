"""Problems with 120 to 100,000 rows, most of them active."""

import math

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, normalize

from benchmarks.problems.problem import Batch, Problem


def _mlp(*widths: int, activation: type = nn.Tanh) -> nn.Sequential:
    layers = [part for a, b in zip(widths, widths[1:]) for part in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def _digits() -> tuple[Tensor, Tensor]:
    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)


def monotone_network() -> Problem:
    """A fit to wavy data whose slope in the first input is not negative on a grid."""
    net, inputs = _mlp(2, 32, 32, 1), 2 * torch.rand(300, 2) - 1
    targets = inputs[:, 0] + 0.3 * (7 * inputs[:, 0] + 2 * inputs[:, 1]).sin()
    grid = torch.cartesian_prod(torch.linspace(-1, 1, 41), torch.linspace(-1, 1, 20))

    def whole() -> Batch:
        slopes = 20 * net(grid).view(41, 20).diff(dim=0)
        return Batch((net(inputs)[:, 0] - targets).square().mean(), slopes.flatten())

    return Problem([*net.parameters()], whole, 0.0, None, 1e-2)


def hard_margin() -> Problem:
    """The widest margin between low and high digits, on random features."""
    images, labels = (column[:1200] for column in _digits())
    features = normalize((images @ torch.randn(64, 700) / 2 + 6.3 * torch.rand(700)).cos())
    signs, plane = torch.where(labels < 5, 1.0, -1.0), nn.Linear(700, 1)
    return Problem(
        [*plane.parameters()],
        lambda: Batch(plane.weight.square().sum() / 2, signs * plane(features)[:, 0]),
        1.0,
        None,
        3e-2,
    )


def poisson() -> Problem:
    """A PINN for Δu = −2π² sin πx sin πy on a square, with u = 0 at 512 boundary points."""
    net, inner = _mlp(2, 24, 24, 1), torch.rand(200, 2, requires_grad=True)
    along, side = torch.rand(512), torch.arange(512) % 2
    edge = torch.stack([along, side], 1)
    edge = torch.cat([edge[:256], edge[256:].flip(1)])
    source = -2 * math.pi**2 * (math.pi * inner.detach()).sin().prod(1)

    def slope(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), inner, create_graph=True)[0]

    def whole() -> Batch:
        first = slope(net(inner))
        laplacian = slope(first[:, 0])[:, 0] + slope(first[:, 1])[:, 1]
        return Batch((laplacian - source).square().mean(), net(edge)[:, 0])

    return Problem([*net.parameters()], whole, 0.0, 0.0, 1e-2)


def smooth_signal() -> Problem:
    """The nearest signal whose 100,000 increments are all small."""
    noisy = torch.randn(100_001)
    signal = torch.zeros(100_001, requires_grad=True)
    return Problem(
        [signal],
        lambda: Batch((signal - noisy).square().sum() / 2, signal.diff()),
        -0.5,
        0.5,
        3e-2,
        steps=400,
    )


def unit_dictionary() -> Problem:
    """A dictionary of 1,024 unit atoms that best explains signals with known sparse codes."""
    codes = torch.randn(600, 1024) * (torch.rand(600, 1024) < 0.02)
    signals = codes @ torch.randn(1024, 16) / 2
    atoms = normalize(torch.randn(1024, 16)).requires_grad_()
    return Problem(
        [atoms],
        lambda: Batch((codes @ atoms - signals).square().sum() / 2, atoms.square().sum(1)),
        1.0,
        1.0,
        2e-2,
    )


def example_losses() -> Problem:
    """The smallest network under which each digit's loss is at most 0.3, on batches of 128."""
    (images, labels), net = _digits(), _mlp(64, 64, 10, activation=nn.ReLU)

    def measure(index: Tensor) -> Batch:
        size = sum(param.square().sum() for param in net.parameters()) / 2
        return Batch(
            size, cross_entropy(net(images[index]), labels[index], reduction="none"), index=index
        )

    everyone, batches = torch.arange(len(labels)), []

    def sample() -> Batch:
        batches.extend([] if batches else torch.randperm(len(labels)).tensor_split(14))
        return measure(batches.pop())

    return Problem(
        [*net.parameters()], lambda: measure(everyone), None, 0.3, 1e-2, sample, steps=1400
    )


def fair_groups() -> Problem:
    """Each of 120 overlapping groups' mean score stays within 0.03 of everyone's."""
    features = torch.randn(20_000, 20)
    labels = (
        features[:, :4].sum(1) + features[:, 4] * features[:, 5] + torch.randn(20_000) > 0
    ).float()
    groups = (features @ normalize(torch.randn(20, 120), dim=0) > 1).float()
    net = _mlp(20, 32, 1, activation=nn.ReLU)

    def measure(rows: Tensor | slice) -> Batch:
        logits, members = net(features[rows])[:, 0], groups[rows]
        scores, counts = logits.sigmoid(), members.sum(0)
        gaps = (scores - scores.mean()) @ members / counts.clamp(min=1)
        return Batch(binary_cross_entropy_with_logits(logits, labels[rows]), gaps, mask=counts > 0)

    return Problem(
        [*net.parameters()],
        lambda: measure(slice(None)),
        -0.03,
        0.03,
        5e-3,
        lambda: measure(torch.randint(20_000, (512,))),
        steps=600,
    )
