import pytest
import torch

from torch_cgm import CGM, Box, CGMAdam, Simplex


def train(optimizer_class, options):
    x, y, z = (torch.full((4,), 0.25, requires_grad=True, device="cpu") for _ in range(3))
    optimizer = optimizer_class([x, y, z], lr=0.05, average="linear", **options)
    optimizer.add_constraint(lambda: torch.stack([x[0] + y @ y, x[1] - y[0]]), upper=[0.4, 0.0])
    optimizer.add_constraint(Simplex(x))
    optimizer.add_constraint(Box(y, 0, [1, 1, 2, 2]))
    sampled = {} if options.get("adaptive") else {"smoothing": 0.9, "refresh": 2}
    handle = optimizer.add_constraint(upper=0.2, **sampled)

    if not options.get("adaptive"):
        optimizer.add_constraint(lambda: y * z, upper=0.05, jacobian="free")
        each = optimizer.add_constraint(upper=0.3, rows=9)

    def closure():
        if not options.get("adaptive"):
            each.observe(y * 1, index=[0, 8, 3, 3])
        optimizer.zero_grad()
        handle.observe(z, mask=[True] * 4)
        loss = x[0] - y.sum() - z.sum()
        loss.backward()
        return loss

    for _ in range(6):
        optimizer.step(closure)
    optimizer.metrics()
    optimizer.load_state_dict(optimizer.state_dict())
    with optimizer.averaged_parameters():
        return torch.cat([x, y, z, handle.value, handle.multiplier])


@pytest.mark.parametrize(
    ("optimizer_class", "options"),
    [
        (CGM, {"adaptive": True}),
        (CGM, {"alpha": 1.0, "active_set": "violated"}),
        (CGMAdam, {"method": "extragradient"}),
        (CGMAdam, {"method": "optimistic"}),
    ],
)
def test_no_tensor_is_made_on_the_default_device(optimizer_class, options):
    expected = train(optimizer_class, options)
    with torch.device("meta"):
        assert torch.equal(train(optimizer_class, options), expected)
