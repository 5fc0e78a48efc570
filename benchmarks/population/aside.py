"""The kinds of training that are only reported. One that is tuned on moves to `design`."""

import math
import random

import torch
from torch import Tensor, nn
from torch.distributions import Categorical
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss
from torch.nn.functional import normalize

from benchmarks.population.training import INF, Training, at_most, log_uniform, network, player
from benchmarks.problems.problem import Batch


def monotone() -> Training:
    """A mean squared hinge on the slope, with a bound near zero, where the data dip."""
    model = network(3, 1)

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 3)
        outputs, ahead = model(torch.stack([inputs, inputs + torch.tensor([0.3, 0, 0])]))[..., 0]
        targets = inputs[:, 0] / 2 - (2 * inputs[:, 0]).sin() + inputs[:, 1]
        return Batch((outputs - targets).square().mean(), (outputs - ahead).relu().square().mean())

    return at_most(model, measure, log_uniform(1e-5, 1e-2), 1.5)


def attacker() -> Training:
    """A game: perturbations of a bounded mean square, against a classifier that adapts."""
    model, classifier = network(5, 4), network(4, 1)

    def measure(size: int) -> Batch:
        signs = torch.randn(size, 1).sign()
        inputs = signs * 0.7 + torch.randn(size, 4)
        changes = model(torch.cat([inputs, signs], 1))
        loss = log_loss(classifier(inputs + changes), (signs > 0).float())
        return Batch(-loss, changes.square().sum(1).mean())

    rival = player(classifier, lambda size: -measure(size).loss)
    return at_most(model, measure, log_uniform(0.05, 1.0), -0.2, rival=rival)


def coverage() -> Training:
    """The narrowest intervals that miss only a small share of targets of uneven spread."""
    model, misses = network(3, 2), log_uniform(0.02, 0.3)

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 3)
        targets = inputs[:, 0] + (0.1 + inputs[:, 1].sigmoid() / 2) * torch.randn(size)
        centres, widths = model(inputs).unbind(1)
        widths = nn.functional.softplus(widths)
        beyond = (targets - centres).abs() - widths
        return Batch(widths.mean(), (beyond > 0).float().mean(), (5 * beyond).sigmoid().mean())

    return at_most(model, measure, misses, 2.5)


def exploration() -> Training:
    """A bandit's policy gradient, above a floor on the policy's entropy."""
    model, payoffs, floor = network(4, 8), torch.randn(4, 8) / 2, log_uniform(0.3, 1.8)

    def measure(size: int) -> Batch:
        states = torch.randn(size, 4)
        policy = Categorical(logits=model(states))
        actions = policy.sample()
        rewards, scores = (states @ payoffs)[range(size), actions], policy.log_prob(actions)
        gain = rewards.mean() + ((rewards - rewards.mean()) * (scores - scores.detach())).mean()
        return Batch(-gain, policy.entropy().mean())

    return Training(model, measure, floor, INF, floor / 3, 0.0)


def abstention() -> Training:
    """The least error on the answered cases, with the share of those held in a band."""
    model, share, band = network(6, 2), random.uniform(0.4, 0.9), log_uniform(0.01, 0.05)

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 6)
        targets = inputs[:, 0] + inputs[:, 1].relu() * torch.randn(size)
        outputs, gates = model(inputs).unbind(1)
        gates = gates.sigmoid()
        return Batch((gates * (outputs - targets).square()).mean() / share, gates.mean())

    return Training(model, measure, share - band, share + band, 2 * band, 1.5)


def precision() -> Training:
    """The most recall of a rare class at a floor on precision, written as a linear row."""
    model, floor = network(5, 1), random.uniform(0.5, 0.9)

    def measure(size: int) -> Batch:
        labels = (torch.rand(size) < 0.2).float()
        logits = model(torch.randn(size, 5) + 0.8 * labels[:, None]).squeeze(1)
        chances, gains = logits.sigmoid(), labels - floor
        return Batch(-5 * (chances * labels).mean(), (chances * gains).mean())

    return Training(model, measure, 0.0, INF, 0.02, 0.0)


def churn() -> Training:
    """A better classifier that changes few of a deployed one's decisions."""
    model, deployed = network(4, 1), torch.tensor([1.0, 0.0, 0.6, 0.0])

    def measure(size: int) -> Batch:
        inputs = torch.randn(size, 4)
        logits, labels = model(inputs).squeeze(1), (inputs[:, :2].sum(1) > 0).float()
        margins = logits * (inputs @ deployed).sign()
        return Batch(
            log_loss(logits, labels), (margins < 0).float().mean(), (1 - margins).relu().mean()
        )

    return at_most(model, measure, log_uniform(0.03, 0.25), math.log(2))


def lipschitz() -> Training:
    """A Wasserstein GAN on a Gaussian, with a bound in place of the gradient penalty."""
    model, generator = network(2, 1), nn.Linear(2, 2)
    centre, spread = torch.randn(2).sign() * 0.6, 0.7

    @torch.enable_grad()
    def measure(size: int) -> Batch:
        real, fake = centre + spread * torch.randn(size, 2), generator(torch.randn(size, 2))
        between = real.lerp(fake.detach(), torch.rand(size, 1)).requires_grad_()
        (slopes,) = torch.autograd.grad(model(between).sum(), between, create_graph=True)
        excess = (slopes.norm(dim=1) - 1).relu().square().mean()
        return Batch(model(fake.detach()).mean() - model(real).mean(), excess)

    def score() -> Tensor:
        covariance = generator.weight @ generator.weight.T - spread**2 * torch.eye(2)
        return (generator.bias - centre).square().sum() + covariance.square().sum()

    rival = player(generator, lambda size: -model(generator(torch.randn(size, 2))).mean())
    return at_most(
        model, measure, log_uniform(0.003, 0.1), score().item(), rival=rival, score=score
    )


def imitation() -> Training:
    """A Gaussian policy near a behaviour policy: a KL bound for its mean and one for its spread."""
    model, target = network(4, 4), torch.randn(4, 2)
    limits = torch.tensor([log_uniform(0.01, 0.5), log_uniform(1e-4, 0.02)])

    def measure(size: int) -> Batch:
        states = torch.randn(size, 4)
        mean, log_spread = model(states).chunk(2, dim=1)
        actions = mean + log_spread.exp() * torch.randn(size, 2)
        shift = (mean - states[:, :2].tanh()).square().mean() / 2
        spread = ((2 * log_spread).expm1() / 2 - log_spread).mean()
        return Batch((actions - states @ target).square().mean(), torch.stack([shift, spread]))

    states = torch.randn(50_000, 4)
    trivial = 1 + (states[:, :2].tanh() - states @ target).square().mean().item()
    return Training(model, measure, -INF, limits, limits, trivial)


def boundary() -> Training:
    """The least Dirichlet energy in a disc, under a small mean square error on its edge."""
    model = network(2, 1)

    def measure(size: int) -> Batch:
        edge = normalize(torch.randn(size, 2), dim=1)
        inside, offsets = edge * torch.rand(size, 1).sqrt(), 0.05 * torch.randn(size, 2).sign()
        energy = ((model(inside + offsets) - model(inside - offsets)) / 0.1).square().mean()
        errors = model(edge).squeeze(1) - edge[:, 0] - edge.prod(1)
        return Batch(energy, errors.square().mean())

    return at_most(model, measure, log_uniform(3e-4, 0.1), 4.0)


def pruning() -> Training:
    """An exact bound on the expected share of open gates, beside a noisy loss."""
    model, weights = network(20, 1), 0.75 ** torch.arange(20.0)
    model.register_parameter("gates", nn.Parameter(torch.full((20,), 0.2)))

    def measure(size: int) -> Batch:
        inputs, logits = torch.randn(size, 20), 5 * model.gates
        gates = (2 * (logits + torch.rand(size, 20).logit(1e-6))).sigmoid()
        errors = model(inputs * gates).squeeze(1) - inputs @ weights
        return Batch(errors.square().mean(), logits.sigmoid().mean())

    return at_most(model, measure, log_uniform(0.1, 0.5), weights.square().sum().item())


KINDS = [
    monotone,
    attacker,
    coverage,
    exploration,
    abstention,
    precision,
    churn,
    lipschitz,
    imitation,
    boundary,
    pruning,
]
