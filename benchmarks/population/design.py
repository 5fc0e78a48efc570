"""The kinds of training on which a change to the step may be tuned."""

import copy
import math
import random

import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss
from torch.nn.functional import cross_entropy, normalize, one_hot

from benchmarks.population.training import INF, Training, at_most, log_uniform, network, player
from benchmarks.problems.problem import Batch


def detector() -> Training:
    """The most recall at a small rate of false alarms."""
    model = network(5, 1)

    def measure(size: int) -> Batch:
        noise, signal = model(torch.randn(4 * size, 5)), model(torch.randn(size, 5) + 1)
        return Batch(-signal.sigmoid().mean(), (noise > 0).float().mean(), noise.sigmoid().mean())

    return at_most(model, measure, log_uniform(0.002, 0.1), 0.0)


def parity() -> Training:
    """Gaps that add up to zero, between groups that may be alike."""
    model, count, band = network(6, 1), random.choice([2, 4, 8, 16]), log_uniform(0.01, 0.1)
    centres = random.choice([0.0, 0.15, 0.5]) * torch.randn(count, 6)

    def measure(size: int) -> Batch:
        people = centres + torch.randn(max(size // count, 4), count, 6)
        logits = model(people).squeeze(2)
        rates, labels = logits.sigmoid().mean(0), (people[..., :3].sum(2) > 0).float()
        return Batch(log_loss(logits, labels), rates - rates.mean())

    return Training(model, measure, -band, band, band, math.log(2))


def divergence() -> Training:
    """A KL divergence from the starting model, which begins at zero with no gradient."""
    model = network(8, 5)
    start = copy.deepcopy(model).requires_grad_(False)

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 8)
        new, old = model(inputs).double().log_softmax(1), start(inputs).double().log_softmax(1)
        distance = (new.exp() * (new - old)).sum(1).mean()
        return Batch(cross_entropy(new, inputs[:, :5].argmax(1)), distance)

    return at_most(model, measure, log_uniform(1e-5, 0.3), measure(200_000).loss.item())


def overshoot() -> Training:
    """A hinge, which is flat while no output passes its ceiling."""
    model = network(4, 1)

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 4)
        outputs, targets = model(inputs).squeeze(1), inputs[:, 0] + inputs[:, 1].abs()
        return Batch((outputs - targets).square().mean(), (outputs - 1).relu().mean())

    return at_most(model, measure, log_uniform(0.001, 0.1), 1.36)


def speeding() -> Training:
    """A policy gradient under a rare cost, half of the time with `confidence`."""
    model, confidence = network(2, 1), random.choice([None, 0.9])

    def measure(size: int) -> Batch:
        states = torch.randn(size, 2)
        policy = Normal(2 * model(states).squeeze(1).tanh(), 0.4)
        speeds = policy.sample()
        scores = policy.log_prob(speeds)
        signals = torch.stack([-speeds, (2 * speeds > 1 + states[:, 0].tanh()).float()])
        means = signals.mean(1)
        return Batch(*means + (signals - means[:, None]) @ (scores - scores.detach()) / size)

    return at_most(model, measure, log_uniform(0.01, 0.3), 1.5, confidence=confidence)


def means() -> Training:
    """Equalities on the outputs' means. The last may follow from the others."""
    model, rows = network(4, 3), torch.cat([torch.eye(3), torch.full((1, 3), 1 / 3)])
    rows = rows[: random.choice([3, 4])]

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 4)
        outputs = model(inputs)
        return Batch((outputs - inputs[:, :3] - 1).square().mean(), rows @ outputs.mean(0))

    return Training(model, measure, 0.5, 0.5, 0.3, 1.25)


def budgets() -> Training:
    """Tens to hundreds of linear limits on the mean output, whose scales span four decades."""
    model, count = network(6, 12), round(log_uniform(20, 300))
    scales = 100 ** (2 * torch.rand(count) - 1)
    rows = scales[:, None] * normalize(torch.randn(count, 12), dim=1)
    limits, mixing, offset = scales * (0.3 + torch.rand(count) / 3), torch.randn(6, 12) / 3, 0.5

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 6)
        outputs = model(inputs)
        return Batch((outputs - inputs @ mixing - offset).square().mean(), rows @ outputs.mean(0))

    return Training(model, measure, -INF, limits, limits, mixing.square().sum().item() / 12 + 0.25)


def autoencoder() -> Training:
    """A far start: the least rate, under a bound on an error that begins many times larger."""
    encoder, decoder = model = nn.ModuleList([network(8, 8), network(4, 8)])
    mixing = normalize(torch.randn(3, 8), dim=0)

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 3) @ mixing
        mean, log_spread = encoder(inputs).chunk(2, dim=1)
        rate = ((mean.square() + (2 * log_spread).expm1()) / 2 - log_spread).sum(1).mean()
        error = decoder(mean + log_spread.exp() * torch.randn_like(mean)) - inputs
        return Batch(rate, error.square().mean())

    return at_most(model, measure, log_uniform(0.05, 0.5), 10.0)


def critic() -> Training:
    """A Fisher GAN on a Gaussian. The critic's mean square is one, and the generator is judged."""
    model, generator = network(2, 1), nn.Linear(2, 2)
    centre, spread = torch.randn(2).sign() * 0.6, 0.7

    def measure(size: int) -> Batch:
        real, fake = centre + spread * torch.randn(size, 2), generator(torch.randn(size, 2))
        scores = model(torch.stack([real, fake.detach()]))
        return Batch(scores[1].mean() - scores[0].mean(), scores.square().mean())

    def score() -> Tensor:
        covariance = generator.weight @ generator.weight.T - spread**2 * torch.eye(2)
        return (generator.bias - centre).square().sum() + covariance.square().sum()

    rival = player(generator, lambda size: -model(generator(torch.randn(size, 2))).mean())
    return Training(model, measure, 1.0, 1.0, 1.0, score().item(), rival=rival, score=score)


def covariance() -> Training:
    """A bound of zero, on the covariance of the output with an attribute that predicts it."""
    model, lower = network(5, 1), random.choice([0.0, -INF])

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 5)
        outputs, targets = model(inputs).squeeze(1), inputs[:, :2].sum(1) + inputs[:, 2].abs()
        return Batch((outputs - targets).square().mean(), (outputs * inputs[:, 0]).mean())

    return Training(model, measure, lower, 0.0, 0.15, 2.36)


def recall() -> Training:
    """The fewest false alarms at a floor on recall, which is judged by its misses."""
    model, misses = network(6, 1), log_uniform(0.005, 0.2)

    def measure(size: int) -> Batch:
        well, ill = model(torch.randn(size, 6)), model(1.2 * torch.randn(size, 6) + 1)
        alarms = nn.functional.softplus(well).mean()
        return Batch(alarms, (ill > 0).float().mean(), ill.sigmoid().mean())

    return Training(model, measure, 1 - misses, INF, misses, math.log(2))


def class_losses() -> Training:
    """Caps on the rare classes' losses, which many batches cannot measure."""
    model, cap = network(6, 6), log_uniform(0.5, 1.0)
    centres, shares = 1.5 * torch.eye(6), 0.5 ** torch.arange(6.0)

    def measure(size: int) -> Batch:
        labels = shares.multinomial(size, replacement=True)
        logits = model(centres[labels] + torch.randn(size, 6))
        losses, members = (
            cross_entropy(logits, labels, reduction="none"),
            one_hot(labels, 6).float(),
        )
        counts = members.sum(0)
        return Batch(losses.mean(), losses @ members / counts.clamp(min=1), mask=counts > 0)

    return at_most(model, measure, 0.5 + cap, math.log(6))


def routing() -> Training:
    """Each expert takes about an equal share, though the inputs favour a few."""
    count = random.choice([4, 12, 32])
    model, band = network(6, count), log_uniform(0.1, 0.5) / count
    skills, talents = torch.randn(6, count) / 2, torch.randn(count) / 2

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 6)
        gates = model(inputs).softmax(1)
        return Batch(-(gates * (inputs @ skills + talents)).sum(1).mean(), gates.mean(0))

    return Training(
        model, measure, 1 / count - band, 1 / count + band, band, -float(talents.mean())
    )


def forgetting() -> Training:
    """A new task, under a cap on the error of each of several old ones, whose inputs it shares."""
    count, cap = random.choice([3, 6, 12]), log_uniform(0.02, 0.3)
    model, centres = network(5, 1), 1.5 * torch.randn(count, 5)
    start = copy.deepcopy(model).requires_grad_(False)

    def measure(size: int) -> Batch:
        inputs, old = torch.randn(size, 5), centres + torch.randn(size // 4, count, 5) / 2
        loss = (model(inputs).squeeze(1) - inputs[:, 0] - inputs[:, 1].cos()).square().mean()
        return Batch(loss, (model(old) - start(old)).square().mean((0, 2)))

    return at_most(model, measure, cap, measure(50_000).loss.item())


def shortfall() -> Training:
    """A portfolio's return, under a bound on the mean of its worst losses. The tails are heavy."""
    model, share = network(3, 5), random.choice([0.05, 0.2])
    model.register_parameter("threshold", nn.Parameter(torch.zeros(())))
    signal, shocks = torch.randn(3, 5) / 8, torch.distributions.StudentT(4.0)

    def measure(size: int) -> Batch:
        states = torch.randn(size, 3)
        returns = 0.2 + states @ signal + shocks.sample((size, 5)) / 2
        gains = (model(states).tanh() * returns).sum(1)
        beyond = (-gains - model.threshold).relu().mean()
        return Batch(-gains.mean(), model.threshold + beyond / share)

    return at_most(model, measure, log_uniform(0.1, 0.8), 0.0)


def calibration() -> Training:
    """In each of several overlapping groups, the mean error is zero. The model is too small."""
    count = random.choice([2, 6, 20])
    model, groups = network(3, 1), torch.randn(5, count)

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 5)
        errors = model(inputs[:, :3]).squeeze(1) - inputs[:, 0].abs() - inputs[:, 1]
        errors = errors - inputs[:, 3] / 4
        members = (inputs[:, :3] @ groups[:3] > 0.5).float()
        counts = members.sum(0)
        loss = (errors - 0.5).square().mean()
        return Batch(loss, errors @ members / counts.clamp(min=1), mask=counts > 0)

    return Training(model, measure, 0.0, 0.0, 0.2, 1.7)


def bidding() -> Training:
    """The most value won under a budget for each of a few campaigns. Prices are log-normal."""
    count = random.choice([1, 3, 8])
    model, budgets = network(3, count), log_uniform(0.02, 0.3) * (0.5 + torch.rand(count))
    tastes = torch.randn(3, count) / 3

    def measure(size: int) -> Batch:
        users = torch.randn(size, 3)
        prices = (users[:, :1] / 2 + torch.randn(size, count)).exp()
        wins = (2 * (model(users) - prices.log())).sigmoid()
        return Batch(-(wins * (users @ tastes).exp()).mean(), (wins * prices).mean(0))

    return Training(model, measure, -INF, budgets, budgets, 0.0)


def robustness() -> Training:
    """A network with dropout and batch norm, under a cap on its loss on shifted inputs."""
    layers = nn.Linear(6, 24), nn.BatchNorm1d(24), nn.ReLU(), nn.Dropout(0.2), nn.Linear(24, 1)
    model = nn.Sequential(*layers)

    def measure(size: int) -> Batch:
        signs = torch.randn(2 * size, 1).sign()
        # The last feature tells the label in training, and its opposite after the shift.
        shortcut = signs * torch.tensor([1.5, -1.5]).repeat_interleave(size)[:, None]
        inputs = torch.cat([0.5 * signs.expand(-1, 5), shortcut], 1) + torch.randn(2 * size, 6)
        losses = log_loss(model(inputs), (signs > 0).float(), reduction="none").view(2, -1)
        return Batch(*losses.mean(1))

    cap = log_uniform(0.3, 1.5)
    return Training(model, measure, -INF, cap, cap / 2, math.log(2))


def control() -> Training:
    """A controller trained through a noisy rollout, under bounds on its effort and its speed."""
    model = network(2, 1)
    limits = torch.tensor([log_uniform(0.05, 1.0), log_uniform(0.002, 0.05)])

    def measure(size: int) -> Batch:
        position, speed, totals = torch.randn(size, 1), torch.zeros(size, 1), 0.0
        for _ in range(5):
            force = model(torch.cat([position, speed], 1))
            speed = speed + 0.4 * force + 0.05 * torch.randn(size, 1)
            position = position + 0.4 * speed
            parts = torch.cat([position, force, (speed.abs() - 0.5).relu()], 1)
            totals = totals + parts.square().mean(0) / 5
        return Batch(totals[0], totals[1:])

    return Training(model, measure, -INF, limits, limits, 1.0)


KINDS = [
    detector,
    parity,
    divergence,
    overshoot,
    speeding,
    means,
    budgets,
    autoencoder,
    critic,
    covariance,
    recall,
    class_losses,
    routing,
    forgetting,
    shortfall,
    calibration,
    bidding,
    robustness,
    control,
]
