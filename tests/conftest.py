"""`--long` adds the long trainings. `--device` makes an accelerator torch's default."""

import re
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

# These set up their own devices or processes, or read files that were saved on a CPU.
ON_THE_HOST = re.compile(
    "accelerate|adult|benchmark|distributed|test_docs|test_example|lightning|migration|point_mass"
    "|sb3|trainer"
)
NEEDS_CUDA = re.compile("autocast|scaler|scaled|skipped|compiled|sparse|in_blocks")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help='such as "cuda", "mps" or "stand-in"')
    parser.addoption(
        "--long",
        nargs="?",
        const="too",
        choices=["too", "only"],
        help="run the long trainings too, or only those",
    )


def pytest_collection_modifyitems(config, items):
    wanted = {None: [False], "too": [False, True], "only": [True]}[config.getoption("--long")]
    chosen = {item: bool(item.get_closest_marker("long")) in wanted for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not chosen[item]])
    items[:] = filter(chosen.get, items)


def is_called_by_the_package():
    frame = sys._getframe(1)
    while frame.f_globals["__name__"].split(".")[0] in ("torch", "numpy", __name__):
        frame = frame.f_back
    return frame.f_globals["__name__"].startswith("torch_cgm")


class Visitor(TorchFunctionMode):
    """Lets the tests, but not the package, mix their device's tensors with the host's data."""

    def __init__(self, device, has_float64):
        super().__init__()
        self.device, self.has_float64 = device, has_float64

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if is_called_by_the_package():
            return function(*args, **kwargs)
        if function in (torch.Tensor.numpy, torch.Tensor.__array__):
            args = args[0].cpu(), *args[1:]
        try:
            if kwargs.get("generator") is not None and function.__name__.startswith("rand"):
                return function(*args, **kwargs | {"device": "cpu"}).to(self.device)
            return function(*args, **kwargs)
        except TypeError as error:
            if "float64" in str(error) and not self.has_float64:
                pytest.skip("The test itself needs float64.")
            raise


@pytest.fixture
def on_cuda(request):
    """For tests whose trainer or agent moves the model itself."""
    return request.config.getoption("--device") == "cuda"


@pytest.fixture(autouse=True)
def on_device(request, monkeypatch):
    name = request.config.getoption("--device")
    stays = request.node.get_closest_marker("host_only") or ON_THE_HOST.search(request.node.nodeid)
    if name == "cpu" or stays or (name != "cuda" and NEEDS_CUDA.search(request.node.nodeid)):
        yield
        return
    with ExitStack() as stack:
        if name == "stand-in":
            from stand_in import DEVICE, StandIn

            stack.enter_context(StandIn())
            name = DEVICE
        device = stack.enter_context(torch.device(name))
        stack.enter_context(Visitor(device, has_float64=device.type != "mps"))
        on_host = torch.from_numpy

        def from_numpy(array: np.ndarray):
            return on_host(array) if is_called_by_the_package() else on_host(array).to(device)

        monkeypatch.setattr(torch, "from_numpy", from_numpy)
        yield
