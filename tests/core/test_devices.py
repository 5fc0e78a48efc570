"""What accelerators need, checked on a stand-in for one."""

import copy
import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from stand_in import DEVICE, StandIn
from support import assert_close
from torch_cgm import CGM, Box, CGMAdam, Constrained, NonFiniteError, Simplex

pytestmark = pytest.mark.host_only


def train(optimizer_class, options, device="cpu", size=4):
    x, y, z = (torch.full((size,), 1 / size, device=device).requires_grad_() for _ in range(3))
    optimizer = optimizer_class([x, y, z], lr=0.05, average="linear", **options)
    optimizer.add_constraint(lambda: torch.stack([x[0] + y @ y, x[1] - y[0]]), upper=[0.4, 0.0])
    optimizer.add_constraint(Simplex(x))
    optimizer.add_constraint(Box(y, 0, [1, 1, 2, 2] * (size // 4)))
    sampled = {} if options.get("adaptive") else {"smoothing": 0.9, "refresh": 2}
    handle = optimizer.add_constraint(upper=0.2, **sampled)

    if not options.get("adaptive"):
        optimizer.add_constraint(lambda: y * z, upper=0.05, jacobian="free")
        each = optimizer.add_constraint(upper=0.3, rows=9)

    def closure():
        if not options.get("adaptive"):
            each.observe(y[:4] * 1, index=[0, 8, 3, 3])
        optimizer.zero_grad()
        handle.observe(z[:4], mask=[True] * 4, weight=2.0)
        loss = x[0] - y.sum() - z.sum()
        loss.backward()
        return loss

    for _ in range(6):
        optimizer.step(closure)
    optimizer.metrics()
    optimizer.load_state_dict(optimizer.state_dict())
    with optimizer.averaged_parameters():
        return torch.cat([x, y, z, handle.value, handle.multiplier]).detach().cpu()


def wrapped(base):
    return lambda params, lr, **options: Constrained(base(params, lr=lr), **options)


EVERY_METHOD = pytest.mark.parametrize(
    ("optimizer_class", "options"),
    [
        (CGM, {"adaptive": True}),
        (CGM, {"alpha": 1.0, "active_set": "violated"}),
        (CGMAdam, {"method": "extragradient"}),
        (CGMAdam, {"method": "optimistic"}),
        (wrapped(torch.optim.Adadelta), {}),
    ],
)


@EVERY_METHOD
@pytest.mark.long
def test_no_tensor_is_made_on_the_default_device(optimizer_class, options):
    expected = train(optimizer_class, options)
    with torch.device("meta"):
        assert torch.equal(train(optimizer_class, options), expected)


@EVERY_METHOD
@pytest.mark.long
def test_every_feature_gives_the_hosts_answer_without_float64(optimizer_class, options):
    with StandIn(float64=False):
        found = train(optimizer_class, options, DEVICE)
    assert_close(found, train(optimizer_class, options), 2e-3)


def linear_run(device, rows, size, sets=False, dependent=False, base=CGMAdam, **settings):
    """Gives the parameters, the optimizer, and a function that takes a step."""
    torch.manual_seed(0)
    matrix = torch.randn(rows, 2 * size)
    if dependent:
        matrix[-1] = -matrix[0] + 1e-3 * matrix[-1]
    params = [torch.full((size,), 1 / size).to(device).requires_grad_() for _ in range(2)]
    matrix, optimizer = matrix.to(device), base(params, lr=0.1 / size)
    closure = None if settings else lambda: matrix @ torch.cat(params)
    handle = optimizer.add_constraint(
        closure, lower=torch.full((rows,), 0.5).to(device), **settings
    )
    if sets:
        optimizer.add_constraint(Box(params[0], 0, 1))
        optimizer.add_constraint(Simplex(params[1]))

    def step(factor=1.0):
        optimizer.zero_grad()
        if settings:
            values = matrix @ torch.cat(params)
            handle.observe(values, mask=values < 1e6)
        (factor * torch.cat(params).square().sum()).backward()
        optimizer.step()

    return params, optimizer, step


@pytest.mark.parametrize("size", [20, 40_000], ids=["small", "large"])
@pytest.mark.parametrize("float64", [False, True], ids=["no float64", "float64"])
@pytest.mark.parametrize(
    ("rows", "options", "most_reads"),
    [
        (1, {}, 3),
        (4, {"smoothing": 0.95, "confidence": 0.9}, 3),
        (2, {"base": CGM}, 3),
        (2, {"base": wrapped(torch.optim.Adadelta)}, 3),
        (3, {"dependent": True}, 4),
        (5, {"sets": True}, 12),
    ],
    ids=["one row", "smoothed", "sgd", "measured metric", "dependent", "sets"],
)
@pytest.mark.long
def test_a_step_makes_few_reads_and_matches_the_hosts(size, float64, rows, options, most_reads):
    with StandIn(float64) as device:
        params, optimizer, step = linear_run(DEVICE, rows, size, **options)
        for _ in range(4):
            device.reads = 0
            step()
        assert 0 < device.reads <= most_reads
        found, metrics = torch.cat(params).detach().cpu(), optimizer.metrics()
    if not options.keys() & {"dependent", "sets"}:
        assert device.largest_float64 == 0
    params, optimizer, step = linear_run("cpu", rows, size, **options)
    for _ in range(4):
        step()
    assert_close(size * found, size * torch.cat(params).detach(), 2e-3)
    assert metrics["stationarity"] == pytest.approx(optimizer.metrics()["stationarity"], rel=0.02)


def test_a_nan_whose_check_was_put_off_still_changes_nothing():
    with StandIn(float64=False):
        params, optimizer, step = linear_run(DEVICE, 2, 20)
        step()
        before = [optimizer.state[params[0]]["exp_avg"].cpu(), params[0].detach().cpu()]
        with pytest.raises(NonFiniteError, match="parameter 0"):
            step(torch.nan)
        after = [optimizer.state[params[0]]["exp_avg"].cpu(), params[0].detach().cpu()]
    assert all(map(torch.equal, before, after))


def test_a_bound_on_the_device_may_change_in_place():
    with StandIn(float64=False):
        x, bound = torch.zeros(2, device=DEVICE).requires_grad_(), torch.ones(2, device=DEVICE)
        optimizer = CGM([x], lr=0.5)
        optimizer.add_constraint(lambda: x[0] * 1, upper=bound[0])
        optimizer.add_constraint(Box(x, upper=bound[1]))
        for step in range(35):
            bound.data.copy_(torch.tensor([0.2, 0.4]) if step > 5 else torch.ones(2))
            x.grad = -torch.ones_like(x)
            optimizer.step()
        assert_close(x.detach().cpu(), [0.2, 0.4], 1e-3)


@pytest.mark.parametrize("target", ["host", "float64"])
@pytest.mark.parametrize(
    "settings", [{}, {"smoothing": 0.9}, {"refresh": 3}, {"jacobian": "free"}, {"rows": 2}], ids=str
)
def test_training_goes_on_after_the_model_has_moved(settings, target):
    def run(first, move):
        x = torch.zeros(4, device=first).requires_grad_()
        optimizer = CGMAdam([x], lr=0.05, average="uniform")
        handle = optimizer.add_constraint(lower=0.5, **settings)
        for step in range(8):
            if step == 4:
                state, x = optimizer.state.pop(x), move(x.detach()).requires_grad_()
                optimizer.state[x], optimizer.param_groups[0]["params"] = state, [x]
            optimizer.zero_grad()
            if step != 4:
                handle.observe(x[:2] * 1)
            x.square().sum().backward()
            optimizer.step()
        return x.detach().cpu()

    with StandIn():
        moved = (
            run(DEVICE, torch.Tensor.cpu) if target == "host" else run("cpu", torch.Tensor.double)
        )
    assert_close(moved, run("cpu", copy.copy), 1e-4)


class Spy(TorchDispatchMode):
    """Rounds float32 matrix products as TF32 does, and notes the dtypes that copies write."""

    def __init__(self):
        super().__init__()
        self.copied = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if name == "_foreach_copy_":
            self.copied.append({target.dtype for target in args[0]})
        if name.rstrip("_").endswith(("mm", "mv")) and not self.is_exact():
            args = (*args[:-2], *(a.half().float() if a.itemsize == 4 else a for a in args[-2:]))
        return function(*args, **(kwargs or {}))

    @staticmethod
    def is_exact():
        if hasattr(torch.backends.cuda.matmul, "fp32_precision"):
            return torch.backends.cuda.matmul.fp32_precision != "tf32"
        return torch.get_float32_matmul_precision() == "highest"


@pytest.mark.parametrize("size", [1000, 100_000])
def test_nearly_opposed_rows_keep_their_precision_under_tf32(size):
    torch.manual_seed(0)
    row = torch.randn(size)
    rows = torch.stack([row, -row + 0.1 * torch.randn(size)])
    x = torch.zeros(size, requires_grad=True)
    optimizer = CGM([x], lr=1.0, alpha=1.0, restore_limit=torch.inf)
    optimizer.add_constraint(lambda: (rows * x).sum(1), equals=1.0)
    x.grad = row / size
    torch.set_float32_matmul_precision("high")
    try:
        with Spy():
            optimizer.step()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_close(rows.double() @ x.detach().double(), [1, 1], 1e-3)


@pytest.mark.parametrize("optimizer_class", [CGMAdam, wrapped(torch.optim.Adam)])
def test_no_copy_writes_to_mixed_dtypes(optimizer_class):
    params = [torch.ones(4, dtype=d, requires_grad=True) for d in (torch.float32, torch.bfloat16)]
    optimizer = optimizer_class(params, lr=0.1)
    optimizer.add_constraint(Box(params, 0, 2))
    sum(param.sum() for param in params).backward()
    with Spy() as spy:
        optimizer.step()
    assert {torch.bfloat16} in spy.copied and all(len(dtypes) == 1 for dtypes in spy.copied)


def test_a_cut_that_repeats_its_row_in_float32_still_gives_the_solution():
    torch.manual_seed(0)
    goal, x = torch.randn(20_000), torch.zeros(20_000, requires_grad=True)
    optimizer = CGM([x], lr=0.1)
    optimizer.add_constraint(lambda: x.square().sum(), upper=100.0**2)
    for _ in range(100):
        x.grad = x.detach() - goal
        optimizer.step()
    assert_close(x, 100 * goal / goal.norm(), 1e-4)


@pytest.mark.parametrize("size", [100, 40_000])
def test_no_product_is_told_to_ignore_memory_that_may_hold_a_nan(size):
    class Strict(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            assert (kwargs or {}).get("beta") != 0, function
            return function(*args, **(kwargs or {}))

    optimizer = CGM([x := torch.zeros(2, size, requires_grad=True)], lr=0.1)
    optimizer.add_constraint(lambda: x.mean(1), lower=0.01)
    x.grad = torch.ones_like(x)
    with Strict():
        optimizer.step()
    assert_close(x.mean(1), [0.003, 0.003], 1e-6)


def test_a_vector_too_long_for_one_dot_product(monkeypatch):
    def stationarity():
        _, optimizer, step = linear_run("cpu", 2, 20)
        step(), step()
        return optimizer.metrics()["stationarity"]

    whole = stationarity()
    monkeypatch.setattr("torch_cgm._torch.devices._LONGEST_DOT", 7)
    assert stationarity() == pytest.approx(whole, rel=1e-4)


def test_step_counts_on_the_device_are_read_together(monkeypatch):
    adam = sys.modules["torch.optim.adam"]
    monkeypatch.setattr(adam, "_get_capturable_supported_devices", lambda *_, **__: ["meta"])
    with StandIn() as device:
        params = [torch.zeros(2, device=DEVICE).requires_grad_() for _ in range(30)]
        optimizer = Constrained(torch.optim.Adam(params, capturable=True, foreach=False))
        optimizer.add_constraint(lambda: torch.cat(params).sum(), lower=1.0)
        for _ in range(3):
            device.reads = 0
            torch.cat(params).sum().backward()
            optimizer.step()
        assert 0 < device.reads <= 4


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="It is new in torch 2.9.")
def test_the_common_precision_setting_still_takes_effect_after_a_step():
    script = """
import torch, torch_cgm
torch.backends.fp32_precision = "tf32"
optimizer = torch_cgm.CGM([x := torch.zeros(3, requires_grad=True)])
optimizer.add_constraint(lambda: x * 1, lower=1.0)
x.sum().backward()
optimizer.step()
assert torch.backends.cuda.matmul.fp32_precision == "tf32"
torch.backends.fp32_precision = "ieee"
assert torch.backends.cuda.matmul.fp32_precision == "ieee"
"""
    # In a process of its own, because torch cannot go back to its older kind of setting.
    subprocess.run([sys.executable, "-c", script], check=True)
