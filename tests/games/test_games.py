import numpy as np
import pytest
import torch

from torch_cgm import CGM, Box, CGMAdam, Simplex


def players(optimizer_class, x, y, **options):
    return optimizer_class([{"params": [x]}, {"params": [y], "maximize": True}], **options)


def matrix_game_gaps(optimizer_class, **options):
    """The last iterate's duality gap, every hundred steps."""
    payoffs = torch.from_numpy(np.random.default_rng(0).normal(size=(50, 50)))
    x, y = (torch.full((50,), 0.02, dtype=torch.float64) for _ in range(2))
    optimizer = players(optimizer_class, x, y, **options)
    optimizer.add_constraint(Simplex([x, y], dim=0))

    def closure():
        x.grad, y.grad = payoffs @ y, x @ payoffs

    while True:
        for _ in range(100):
            optimizer.step(closure)
        assert min(x.min(), y.min()) >= 0 and abs(x.sum() - 1) + abs(y.sum() - 1) < 1e-12
        yield float((x @ payoffs).max() - (payoffs @ y).min())


@pytest.mark.parametrize(
    ("optimizer_class", "method", "lr"),
    [
        (CGM, "optimistic", 0.04),
        (CGM, "extragradient", 0.07),
        (CGMAdam, "optimistic", 1e-3),
        (CGMAdam, "extragradient", 1e-3),
    ],
)
@pytest.mark.long
def test_the_last_iterate_solves_a_matrix_game(optimizer_class, method, lr):
    gaps = matrix_game_gaps(optimizer_class, method=method, lr=lr)
    assert any(next(gaps) < 1e-3 for _ in range(200))


@pytest.mark.long
def test_the_plain_method_does_not():
    gaps = matrix_game_gaps(CGM, lr=0.04)
    assert min(next(gaps) for _ in range(10)) > 0.1


@pytest.mark.parametrize("method", ["optimistic", "extragradient"])
def test_steps_match_the_projected_textbook_method(method):
    rng = np.random.default_rng(1)
    matrix, z, lr = rng.normal(size=(4, 4)), rng.uniform(-1, 1, 4), 0.2
    x = torch.tensor(z)
    optimizer = CGM([x], lr=lr, method=method)
    optimizer.add_constraint(Box(x, -1, 1))

    def closure():
        x.grad = torch.from_numpy(matrix) @ x + 1

    previous = matrix @ z + 1
    for _ in range(15):
        field = matrix @ z + 1
        if method == "optimistic":
            ahead, previous = 2 * field - previous, field
        else:
            ahead = matrix @ (z - lr * field).clip(-1, 1) + 1
        z = (z - lr * ahead).clip(-1, 1)
        optimizer.step(closure)
        assert x.numpy() == pytest.approx(z, abs=1e-12)
    assert np.abs(z).max() == 1


@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
@pytest.mark.parametrize("method", ["optimistic", "extragradient"])
@pytest.mark.long
def test_a_bilinear_game_on_a_disc(optimizer_class, method):
    x, y = (torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = players(optimizer_class, x, y, lr=0.1, method=method)
    disc = optimizer.add_constraint(lambda: x**2 + y**2, upper=1.0)

    def closure():
        optimizer.zero_grad()
        ((x - 2) * y).backward()

    for _ in range(400):
        optimizer.step(closure)
    # y + 2λx = 0 and 2 − x + 2λy = 0 on the circle.
    root = 3**0.5 / 2
    assert [x.item(), y.item(), disc.multiplier.item()] == pytest.approx(
        [0.5, -root, root], abs=1e-6
    )
    assert optimizer.metrics()["kkt_residual"] < 1e-5


@pytest.mark.parametrize("optimizer_class", [CGM, CGMAdam])
def test_extragradient_needs_a_closure_and_survives_one_that_fails(optimizer_class):
    x = torch.ones(2, requires_grad=True)
    optimizer = optimizer_class([x], lr=0.1, method="extragradient")
    x.grad = torch.ones(2)
    with pytest.raises(ValueError, match=r"step\(closure\)"):
        optimizer.step()

    def fails_at_the_trial_point():
        if x[0] != 1:
            raise KeyError("no batch")

    with pytest.raises(KeyError):
        optimizer.step(fails_at_the_trial_point)
    assert x.tolist() == [1, 1] and not optimizer.state
