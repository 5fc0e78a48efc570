"""Memory for the long vectors that each step takes anew."""

from __future__ import annotations

import ctypes
import mmap

import torch
from torch import Tensor

# The C library maps a block of this size by itself, and gives it back as soon as it is freed.
_OWN_MAPPING_BYTES = 2**25
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", None)


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, in huge pages where Linux grants them, as NumPy's large arrays are.

    Faulting a block in by ordinary pages takes as long as several passes over it.
    """
    tensor = torch.empty(shape, dtype=dtype, device=device)
    if _HUGE_PAGES and tensor.nbytes >= _OWN_MAPPING_BYTES and tensor.is_cpu:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start, length = tensor.data_ptr() + skipped, tensor.nbytes - skipped
        # This is only advice, so a refusal does no harm.
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), _HUGE_PAGES)
    return tensor
