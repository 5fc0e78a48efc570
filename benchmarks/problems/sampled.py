"""Networks under a few constraints that are measured on minibatches."""

from functools import cache, partial
from itertools import count

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, softplus

from benchmarks.problems.problem import Batch, Problem
from examples import adult, fairness, gan


@cache
def _people() -> adult.People:
    return adult.everyone()


def _gaps(outcomes: Tensor, groups: Tensor) -> Tensor:
    """Each group's mean outcome less everyone's; 0 for a group with nobody in it."""
    return (outcomes - outcomes.mean()) @ groups / groups.sum(0).clamp(min=1)


@cache
def _digits() -> gan.Digits:
    with torch.random.fork_rng():
        return gan.prepare_digits()


def parity() -> Problem:
    """The task of examples/fairness.py."""
    people = _people()
    model, batches = fairness.network(people.features.shape[1]), fairness.batches_of(people)

    def measure(batch: adult.People) -> Batch:
        logits = model(batch.features)
        return Batch(
            binary_cross_entropy_with_logits(logits, batch.labels),
            _gaps((logits > 0).float(), batch.groups),
            _gaps(logits.sigmoid(), batch.groups),
            batch.groups.any(0),
        )

    bounds = -fairness.MAX_GAP, fairness.MAX_GAP
    sampling = lambda: measure(next(batches)), fairness.STEPS  # noqa: E731
    return Problem([*model.parameters()], lambda: measure(people), *bounds, 3e-3, *sampling)


def class_shares() -> Problem:
    """The task of examples/gan.py. The objective is the Fréchet distance."""
    digits = _digits()
    generator, discriminator = gan.make_generator(digits), gan.Discriminator(digits)
    optimizer = torch.optim.Adam(discriminator.parameters(), lr=1e-2, betas=gan.BETAS)
    turns = count()
    probe = torch.randn(10_000, gan.LATENT_SIZE)

    def sample() -> Batch:
        fake = generator(torch.randn(gan.BATCH_SIZE, gan.LATENT_SIZE))
        optimizer.zero_grad()
        gan.discriminator_loss(discriminator, gan.skewed_batch(digits), fake).backward()
        optimizer.param_groups[0]["lr"] = 1e-2 * (1 - next(turns) / problem.steps)
        optimizer.step()
        logits, loss = digits.judge(fake), softplus(-discriminator(fake)).mean()
        return Batch(loss, gan.class_shares(logits), logits.softmax(1).mean(0))

    @torch.no_grad()
    def whole() -> Batch:
        samples = generator(probe)
        distance = torch.tensor(gan.class_distance(samples, digits))
        return Batch(distance, gan.class_shares(digits.judge(samples)))

    params, sampling = [*generator.parameters()], (sample, gan.STEPS, gan.BETAS)
    problem = Problem(params, whole, gan.MIN_SHARE, None, 5e-3, *sampling)
    return problem


def reconstruction(momentum: float | None = None) -> Problem:
    """A VAE on digits minimises its KL term, under a bound on the squared error."""
    images = _digits().images
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 32))
    decoder = nn.Sequential(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 64), nn.Sigmoid())
    everything = images.repeat(4, 1)
    fixed_noise = torch.randn(len(everything), 16)

    def measure(batch: Tensor, noise: Tensor) -> Batch:
        mean, log_variance = encoder(batch).chunk(2, dim=1)
        divergence = (mean.square() + log_variance.expm1() - log_variance).sum(1).mean() / 2
        errors = decoder(mean + (log_variance / 2).exp() * noise) - batch
        return Batch(divergence, errors.square().sum(1).mean().reshape(1))

    def sample() -> Batch:
        return measure(images[torch.randint(len(images), (64,))], torch.randn(64, 16))

    params = [*encoder.parameters(), *decoder.parameters()]
    whole = partial(measure, everything, fixed_noise)
    return Problem(params, whole, None, 1.5, 3e-3, sample, 1500, momentum=momentum)


def bit_rate() -> Problem:
    """A codec for digits minimises its squared error at 12 bits an image, from a start at 30."""
    images, spreads = _digits().images, torch.zeros(12, requires_grad=True)
    encoder = nn.Sequential(nn.Linear(64, 96), nn.ReLU(), nn.Linear(96, 12))
    decoder = nn.Sequential(nn.Linear(12, 96), nn.ReLU(), nn.Linear(96, 64))

    def measure(batch: Tensor) -> Batch:
        # Uniform noise stands in for rounding, and each symbol has a logistic prior.
        symbols = 5 * encoder(batch) + torch.rand(len(batch), 12) - 0.5
        edges = (torch.tensor([0.5, -0.5])[:, None, None] - symbols.abs()) / spreads.exp()
        chances = edges[0].sigmoid() - edges[1].sigmoid() + 1e-9
        error = (decoder(symbols / 5) - batch).square().sum(1).mean()
        return Batch(error, -chances.log2().sum(1).mean().reshape(1))

    params, whole = [*encoder.parameters(), *decoder.parameters(), spreads], images.repeat(4, 1)
    sampling = lambda: measure(images[torch.randint(len(images), (64,))]), 1500  # noqa: E731
    return Problem(params, partial(measure, whole), None, 12.0, 5e-3, *sampling)


def information_bound() -> Problem:
    """A classifier of digits whose code carries at most three nats about its input."""
    images, labels, _ = _digits()
    encoder = nn.Sequential(nn.Linear(64, 96), nn.ReLU(), nn.Linear(96, 16))
    head = nn.Linear(8, 10)

    def measure(rows: Tensor) -> Batch:
        mean, log_variance = encoder(images[rows]).chunk(2, dim=1)
        nats = (mean.square() + log_variance.expm1() - log_variance).sum(1).mean() / 2
        logits = head(mean + (log_variance / 2).exp() * torch.randn_like(mean))
        return Batch(cross_entropy(logits, labels[rows]), nats.reshape(1))

    params, rows = [*encoder.parameters(), *head.parameters()], torch.arange(len(images)).repeat(8)

    def sample() -> Batch:
        return measure(torch.randint(len(images), (64,)))

    return Problem(params, partial(measure, rows), None, 3.0, 5e-3, sample)
