"""Networks under a few constraints that are measured on minibatches."""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from benchmarks.problem import Batch, Problem
from examples import adult, fairness, gan


@cache
def _people() -> adult.People:
    table = adult.read_table(adult.packaged_file())
    return adult.encode(table, table)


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
            fairness.rate_gaps((logits > 0).float(), batch.groups),
            fairness.rate_gaps(logits.sigmoid(), batch.groups),
            batch.groups.any(0),
        )

    bounds = -fairness.MAX_GAP, fairness.MAX_GAP
    sampling = lambda: measure(next(batches)), 0.95, fairness.STEPS  # noqa: E731
    return Problem([*model.parameters()], lambda: measure(people), *bounds, 3e-3, *sampling)


def class_shares() -> Problem:
    """The task of examples/gan.py. The objective is the Fréchet distance."""
    digits = _digits()
    generator, discriminator = gan.make_generator(digits), gan.Discriminator(digits)
    optimizer = torch.optim.Adam(discriminator.parameters(), lr=1e-2, betas=gan.BETAS)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, gan.STEPS)
    probe = torch.randn(10_000, gan.LATENT_SIZE)

    def sample() -> Batch:
        fake = generator(torch.randn(gan.BATCH_SIZE, gan.LATENT_SIZE))
        optimizer.zero_grad()
        gan.discriminator_loss(discriminator, gan.skewed_batch(digits), fake).backward()
        optimizer.step()
        schedule.step()
        logits, loss = digits.judge(fake), softplus(-discriminator(fake)).mean()
        return Batch(loss, gan.class_shares(logits), logits.softmax(1).mean(0))

    @torch.no_grad()
    def whole() -> Batch:
        samples = generator(probe)
        distance = torch.tensor(gan.class_distance(samples, digits))
        return Batch(distance, gan.class_shares(digits.judge(samples)))

    params = [*generator.parameters()]
    return Problem(params, whole, gan.MIN_SHARE, None, 5e-3, sample, 0.95, gan.STEPS, gan.BETAS)


def reconstruction() -> Problem:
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
    return Problem(
        params, lambda: measure(everything, fixed_noise), None, 1.5, 3e-3, sample, 0.95, 1500
    )
