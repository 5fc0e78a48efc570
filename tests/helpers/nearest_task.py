"""A noisy problem with a known optimum, reported by `term` or by `observe`."""

import numpy as np
import pytest
import torch

from support import parameter
from torch_cgm import CGMAdam

STYLES = ("term", "observe")
every_route = pytest.mark.parametrize("jacobian", ["auto", "free"])


def report(style, handle, *arguments, **options):
    zero = getattr(handle, style)(*arguments, **options)
    return 0 if zero is None else zero


class Nearest:
    """The nearest point to a goal under linear rows, with noise on the loss and on the rows."""

    def __init__(self, count=3, noise=0.3, seed=0, style="term", bound="upper", **settings):
        self.style = style
        self.rng, self.noise = np.random.default_rng(seed), noise
        self.rows = torch.tensor(self.rng.normal(size=(count, 3 * count)))
        self.optimum = torch.tensor(self.rng.normal(size=3 * count))
        self.multipliers = torch.tensor(self.rng.uniform(0.2, 0.5, count)) / count**0.5
        self.goal = self.optimum + self.multipliers @ self.rows
        self.x = parameter(np.zeros(3 * count))
        self.optimizer = CGMAdam([self.x], lr=0.05)
        self.limit = self.optimizer.add_constraint(**{bound: self.rows @ self.optimum}, **settings)
        self.passes = 0

    def jitter(self, like):
        return like + self.noise * torch.tensor(self.rng.normal(size=like.shape))

    def loss(self, **options):
        values = self.jitter(self.rows @ self.x)
        if (index := options.get("index")) is not None:
            values = values[index]
        zero = report(self.style, self.limit, values, **options)
        return (self.x - self.jitter(self.goal)).square().sum() / 2 + zero

    def backward(self):
        self.loss().backward()

    def train(self, steps, decay=True):
        for step in range(steps):
            self.optimizer.param_groups[0]["lr"] = 0.05 * (1 - decay * step / steps)
            self.optimizer.zero_grad()
            self.backward()
            self.optimizer.step()
            self.passes += self.optimizer.metrics()["backward_passes"]
        return self

    @property
    def error(self):
        """As a share of the goal's distance."""
        return float((self.x.detach() - self.optimum).norm() / (self.goal - self.optimum).norm())
