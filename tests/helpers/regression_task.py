"""A small constrained regression, shared by the tests of checkpoints, trainers and ranks."""

import pytest
import torch
from torch import nn

from torch_cgm import CGM, CGMAdam

LR, ALPHA = 0.05, 4.0
TARGETS = (0.3, -0.2)
# The first two rows bind, and the third is far from its bounds.
BOUNDS = {"lower": [0.4, -torch.inf, -50.0], "upper": [torch.inf, -0.6, 50.0]}

both_modes = pytest.mark.parametrize("mode", ["closure", "observe"])
every_mode = pytest.mark.parametrize("mode", ["closure", "observe", "term"])


def network(dtype=torch.float64, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).to(dtype)


def batch(number, dtype=torch.float64, size=8):
    generator = torch.Generator().manual_seed(number)
    inputs = torch.randn(size, 4, generator=generator, dtype=torch.float64)
    return inputs.to(dtype), inputs[:, 1:].sin().to(dtype)


def loss_of(outputs, targets):
    return (outputs - targets).square().mean()


def flat(model):
    parts = [p.detach() for p in model.parameters()]
    parts = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in parts]
    return torch.cat([part.double().flatten() for part in parts])


def assert_same_weights(ours, theirs, tolerance=1e-10):
    torch.testing.assert_close(flat(ours), flat(theirs), rtol=0, atol=tolerance)


def paper_optimizer(params, **options):
    return CGM(params, lr=LR, alpha=ALPHA, active_set="violated", **options)


def reference_step(params, loss, errors, lr=LR, clip=None):
    """The paper's step under the equalities `errors` = 0, in closed form and without torch_cgm."""
    params = [param for param in params if param.requires_grad]

    def gradient(scalar):
        parts = torch.autograd.grad(scalar, params, retain_graph=True, materialize_grads=True)
        return torch.cat([part.double().flatten() for part in parts])

    field, jacobian = gradient(loss), torch.stack([gradient(error) for error in errors])
    if clip is not None:
        field *= min(1.0, clip / (float(field.norm()) + 1e-6))
    wanted = ALPHA * errors.detach().double() - jacobian @ field
    velocity = -field - jacobian.T @ torch.linalg.solve(jacobian @ jacobian.T, wanted)
    with torch.no_grad():
        for param, part in zip(params, velocity.split([param.numel() for param in params])):
            param += lr * part.view(param.shape)


def reference_run(model, batches, lrs=None, clip=None):
    """What `Run.exact` must give."""
    for number, (inputs, targets) in enumerate(batches):
        outputs = model(inputs)
        errors = outputs.mean(0)[:2] - outputs.new_tensor(TARGETS)
        lr = LR if lrs is None else lrs[number]
        reference_step(model.parameters(), loss_of(outputs, targets), errors, lr, clip)
    return model


class Run:
    """Training with bounds on the mean outputs, from a closure, `observe` or `term`."""

    def __init__(self, model, optimizer, mode, rows=3, **constraint):
        self.model, self.optimizer, self.mode, self.rows = model, optimizer, mode, rows
        closure = self.measure if mode == "closure" else None
        self.handle = optimizer.add_constraint(closure, name="means", **constraint)

    @classmethod
    def exact(cls, model, mode, params=None, **options):
        optimizer = paper_optimizer(model.parameters() if params is None else params, **options)
        return cls(model, optimizer, mode, rows=2, equals=TARGETS)

    @classmethod
    def adam(cls, model, mode, smoothing=0.0, refresh=1, free=False, **options):
        optimizer = CGMAdam(model.parameters(), lr=0.02, **options)
        return cls(
            model,
            optimizer,
            mode,
            smoothing=smoothing,
            refresh=refresh,
            **BOUNDS,
            **({"jacobian": "free"} if free else {}),
        )

    def measure(self):
        return self.model(self.inputs).mean(0)[: self.rows]

    def loss(self, inputs, targets):
        self.inputs = inputs
        outputs = self.model(inputs)
        if self.mode == "observe":
            self.handle.observe(outputs.mean(0)[: self.rows])
        if self.mode == "term":
            return loss_of(outputs, targets) + self.handle.term(outputs.mean(0)[: self.rows])
        return loss_of(outputs, targets)

    def train(self, batches):
        for inputs, targets in batches:

            def closure(inputs=inputs, targets=targets):
                self.optimizer.zero_grad()
                loss = self.loss(inputs, targets)
                loss.backward()
                return loss

            self.optimizer.step(closure)
        return self


def batches(count, dtype=torch.float64, start=0):
    return [batch(number, dtype) for number in range(start, start + count)]
