"""Only large blocks on the host ask for huge pages."""

import re
from pathlib import Path

import pytest
import torch

from torch_cgm._core.allocation import allocate

pytestmark = pytest.mark.host_only


def flags_at(address):
    """Of the mapping that holds it."""
    pattern = r"^([0-9a-f]+)-([0-9a-f]+) .*?^VmFlags:(.*?)$"
    found = re.findall(pattern, Path("/proc/self/smaps").read_text(), re.MULTILINE | re.DOTALL)
    return next(f.split() for start, stop, f in found if int(start, 16) <= address < int(stop, 16))


@pytest.mark.skipif(not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="Needs them.")
def test_a_large_block_asks_for_huge_pages():
    block = allocate((2, 2**23), torch.float32, torch.device("cpu"))
    assert block.shape == (2, 2**23) and "hg" in flags_at(block[1].data_ptr())


def test_a_large_block_on_another_device_is_left_alone(monkeypatch):
    monkeypatch.delattr("ctypes.CDLL")
    assert allocate((2**24,), torch.float32, torch.device("meta")).is_meta
