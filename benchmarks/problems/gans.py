"""GANs on a ring of eight Gaussians, whose critic is constrained.

A problem's parameters are the critic's. The generator steps whenever a batch is drawn, so it is a
second party that moves the constraint's value.
"""

import math
from collections.abc import Callable
from itertools import count

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from benchmarks.problems.problem import Batch, Problem
from examples.wasserstein_gan import exact_distance

Betas = tuple[float, float]
Terms = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From real and generated points to the critic's loss and its constrained value."""
USUAL_BETAS, SHORT_BETAS = (0.5, 0.999), (0.0, 0.9)
MODES, SPREAD, LATENT_SIZE, BATCH_SIZE, LR = 8, 0.08, 4, 128, 1e-3
CENTRES = torch.view_as_real(2 * torch.exp(2j * math.pi * torch.arange(MODES) / MODES))


def _ring(size: int) -> Tensor:
    return CENTRES[torch.randint(MODES, (size,))] + SPREAD * torch.randn(size, 2)


def _network(inputs: int, outputs: int) -> nn.Module:
    hidden = [
        layer for size in (inputs, 64, 64) for layer in (nn.Linear(size, 64), nn.LeakyReLU(0.2))
    ]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


def _good_share(samples: Tensor) -> tuple[Tensor, int]:
    """The share within three deviations of a mode, negated, and the modes with 1% of them."""
    distances, nearest = torch.cdist(samples, CENTRES).min(1)
    counts = nearest[distances < 3 * SPREAD].bincount(minlength=MODES)
    return -counts.sum() / len(samples), int((counts >= len(samples) / 100).sum())


def _distance(samples: Tensor) -> tuple[Tensor, None]:
    return torch.tensor(exact_distance(_ring(400), samples[:400])), None


def _game(
    critic: nn.Module,
    terms: Terms,
    generator_loss: Callable[[Tensor], Tensor],
    bounds: tuple[float | None, float],
    betas: Betas,
    score: Callable[[Tensor], tuple[Tensor, int | None]] = _good_share,
    critic_steps: int = 1,
    steps: int = 1000,
) -> Problem:
    generator, turns = _network(LATENT_SIZE, 2), count(1)
    optimizer = torch.optim.Adam(generator.parameters(), LR, betas)

    def draw(size: int) -> Tensor:
        return generator(torch.randn(size, LATENT_SIZE))

    def sample() -> Batch:
        if next(turns) % critic_steps == 0:
            optimizer.zero_grad()
            generator_loss(draw(BATCH_SIZE)).backward(inputs=[*generator.parameters()])
            optimizer.step()
        loss, value = terms(_ring(BATCH_SIZE), draw(BATCH_SIZE).detach())
        return Batch(loss, value.reshape(1))

    def whole() -> Batch:
        samples = draw(3000).detach()
        objective, modes = score(samples)
        return Batch(objective, terms(_ring(len(samples)), samples)[1].reshape(1), modes=modes)

    params = [*critic.parameters()]
    return Problem(params, whole, *bounds, LR, sample, steps, betas, decays=False)


def _gap(scores: Tensor) -> Tensor:
    real, fake = scores.chunk(2)
    return fake.mean() - real.mean()


def _scores_and_slopes(critic: nn.Module, points: Tensor) -> tuple[Tensor, Tensor]:
    scores = critic(points.requires_grad_())
    return scores, torch.autograd.grad(scores.sum(), points, create_graph=True)[0]


def fisher(betas: Betas) -> Problem:
    """The critic's mean square is one."""
    critic = _network(2, 1)

    def terms(real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
        scores = critic(torch.cat([real, fake]))
        return _gap(scores), scores.square().mean()

    return _game(critic, terms, lambda fake: -critic(fake).mean(), (1.0, 1.0), betas)


def sobolev(betas: Betas) -> Problem:
    """The mean square of the critic's slope is one."""
    critic = _network(2, 1)

    def terms(real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
        scores, slopes = _scores_and_slopes(critic, torch.cat([real, fake]))
        return _gap(scores), slopes.square().sum(1).mean()

    return _game(critic, terms, lambda fake: -critic(fake).mean(), (1.0, 1.0), betas)


def bottleneck(betas: Betas) -> Problem:
    """The discriminator sees a noisy code, which carries at most 0.1 nats."""
    encoder, head = critic = nn.ModuleList([_network(2, 16), nn.Linear(8, 1)])

    def judge(points: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_variance = encoder(points).chunk(2, dim=1)
        nats = (mean.square() + log_variance.expm1() - log_variance).sum(1).mean() / 2
        return head(mean + (log_variance / 2).exp() * torch.randn_like(mean)), nats

    def terms(real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
        logits, nats = judge(torch.cat([real, fake]))
        on_real, on_fake = logits.chunk(2)
        return (softplus(-on_real) + softplus(on_fake)).mean(), nats

    return _game(critic, terms, lambda fake: softplus(-judge(fake)[0]).mean(), (None, 0.1), betas)


def slope_bound() -> Problem:
    """A Wasserstein GAN: the steepest quarter of the critic's slopes average at most one."""
    critic = _network(2, 1)

    def terms(real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
        slopes = _scores_and_slopes(critic, real.lerp(fake, torch.rand(len(real), 1)))[1]
        steepest = slopes.norm(dim=1).topk(len(real) // 4).values.mean()
        return _gap(critic(torch.cat([real, fake]))), steepest

    given = critic, terms, lambda fake: -critic(fake).mean(), (None, 1.0), (0.5, 0.9)
    return _game(*given, _distance, critic_steps=3, steps=1500)
