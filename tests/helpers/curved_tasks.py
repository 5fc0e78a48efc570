"""Small networks under curved or kinked constraints. Each task trains, and gives its figures."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from support import descend
from torch_cgm import CGMAdam


def autoencoder(make_optimizer, bound, steps, seed=0):
    """A VAE's KL term under a bound on its reconstruction error. Gives both."""
    torch.manual_seed(seed)
    images = torch.tensor(load_digits().data / 16, dtype=torch.float32)
    encoder = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 16))
    decoder = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 64), nn.Sigmoid())

    def terms(batch):
        mean, log_scale = encoder(batch).chunk(2, dim=1)
        posterior = torch.distributions.Normal(mean, log_scale.exp(), validate_args=False)
        divergence = (mean**2 + posterior.variance - 1) / 2 - log_scale
        return divergence.sum(1).mean(), (decoder(posterior.rsample()) - batch).square().sum(
            1
        ).mean()

    optimizer = make_optimizer([*encoder.parameters(), *decoder.parameters()])
    limit = optimizer.add_constraint(upper=bound, smoothing=0.95)
    for _ in range(steps):
        optimizer.zero_grad()
        divergence, error = terms(images[torch.randint(len(images), (64,))])
        limit.observe(error)
        divergence.backward()
        optimizer.step()
    return [term.item() for term in terms(images)]


def acyclic_graph(bound_at, steps, seed=0):
    """A linear DAG under trace(exp(W∘W)) − d. Gives that measure and the count of wrong entries.

    `bound_at` maps the share of the run that is done to an upper bound. None is the equality.
    """
    torch.manual_seed(seed)
    size = 10
    signs, sizes, present = (
        torch.randn(size, size).sign(),
        1.3 * torch.rand(size, size) + 0.7,
        torch.rand(size, size) < 0.35,
    )
    truth, off_diagonal = (signs * sizes * present).triu(1), 1 - torch.eye(size)
    samples = torch.linalg.solve(torch.eye(size) - truth, torch.randn(500, size), left=False)
    weights = torch.zeros(size, size, requires_grad=True)

    def cycles():
        return torch.matrix_exp((weights * off_diagonal).square()).trace() - size

    def loss():
        residuals = samples - samples @ (weights * off_diagonal)
        return residuals.square().sum(1).mean() / 2 + 0.05 * weights.abs().sum()

    optimizer = CGMAdam([weights], lr=0.02)
    handle = optimizer.add_constraint(cycles, equals=0.0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        if bound_at:
            handle.set_bounds(upper=bound_at(step / steps))
        descend(optimizer, loss)
        schedule.step()
    return cycles().item(), int((((weights * off_diagonal).abs() > 0.3) != (truth != 0)).sum())
