"""A model that meets a bound of zero by saturating is reported, and a long way back is not."""

import pytest
import torch

from support import descend, parameter
from torch_cgm import CGM, CGMWarning

FLOOR = 0.85


def train_for_recall(row_of, batch, steps):
    """The recall and the precision of a logistic model, on examples that it has not seen."""
    torch.manual_seed(0)
    model = torch.nn.Linear(5, 1)
    optimizer = CGM(model.parameters(), lr=0.02, momentum=0.9)
    limit = optimizer.add_constraint(lower=0.0)

    def measure(size):
        labels = (torch.rand(size) < 0.2).float()
        chances = model(torch.randn(size, 5) + 0.8 * labels[:, None]).squeeze(1).sigmoid()
        return (chances * labels).mean(), chances.mean()

    for _ in range(steps):
        optimizer.zero_grad()
        hits, accepted = measure(batch)
        limit.observe(row_of(hits, accepted))
        (-5 * hits).backward()
        optimizer.step()
    hits, accepted = measure(50_000)
    return 5 * hits.item(), (hits / accepted).item()


@pytest.mark.parametrize(("batch", "steps"), [(4096, 100), (32, 1500)], ids=["fast", "slow"])
def test_a_precision_that_is_multiplied_out_is_reported(batch, steps):
    with pytest.warns(CGMWarning, match="saturating the model"):
        recall, _ = train_for_recall(lambda hits, accepted: hits - FLOOR * accepted, batch, steps)
    assert recall < 1e-5


def test_keeping_the_division_cures_it():
    recall, precision = train_for_recall(lambda hits, accepted: hits / accepted - FLOOR, 256, 600)
    assert recall > 0.05 and precision > FLOOR - 0.05


@pytest.mark.parametrize(
    ("start", "row", "upper"),
    [
        (0.0, lambda x: 1e7 - x, 0.0),
        (1e3, lambda x: x**2 - 1, 0.0),
        (1e3, lambda x: x**4 - 1, 0.0),
        (1.0, lambda x: x.relu().square(), 0.0),
        (20.0, lambda x: x.exp(), 1e3),
        (10.0, lambda x: 1e9 + x, 1e9),
    ],
    ids=["linear", "square", "quartic", "squared hinge", "exponential", "offset"],
)
def test_a_violation_that_shrinks_as_its_bound_comes_nearer_is_not_reported(start, row, upper):
    x = parameter([start])
    optimizer = CGM([x], lr=0.1)
    limit = optimizer.add_constraint(lambda: row(x), upper=upper)
    first = row(x).item() - upper
    descend(optimizer, lambda: (x - start).square().sum(), 190)
    assert limit.violation < 1e-7 * first
