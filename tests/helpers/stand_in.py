"""A stand-in for an accelerator, for machines that have none.

Its tensors are labelled "meta", and keep real numbers on the host. Like a GPU it refuses to mix
devices, and like Apple's MPS it can refuse float64. It counts the reads that would stall a device.
"""

from contextlib import ExitStack

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_flatten, tree_map_only

DEVICE = torch.device("meta")
# Their result, or its shape, depends on the data.
STALLING = {"_local_scalar_dense", "equal", "nonzero", "is_nonzero", "_unique2", "masked_select"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    machine = None

    def __new__(cls, data):
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, data.shape, dtype=data.dtype, device=DEVICE, **layout
        )
        tensor.numbers = data
        return tensor

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        with no_dispatch():
            torch.Tensor.data.__set__(self, other)
        self.numbers = other.numbers

    def __repr__(self):
        return f"Remote({self.numbers})"

    def tolist(self):
        return self.detach().cpu().tolist()

    def __reduce_ex__(self, protocol):
        """It is saved as the host's tensor."""
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            return self.numbers.detach().requires_grad_(self.requires_grad).__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return memo.setdefault(id(self), self.detach().clone().requires_grad_(self.requires_grad))

    def untyped_storage(self):
        return self.numbers.untyped_storage()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return cls.machine.run(function, args, kwargs or {})


def is_remote(device):
    return device is not None and torch.device(device).type == DEVICE.type


class StandIn(ExitStack):
    def __init__(self, float64=True):
        super().__init__()
        self.float64, self.reads, self.largest_float64 = float64, 0, 0

    def __enter__(self):
        Remote.machine = self
        self.enter_context(_Constructors())
        self.enter_context(_Kernels())
        return super().__enter__()

    def run(self, function, args, kwargs):
        name, target = function.overloadpacket.__name__, kwargs.get("device")
        given = [each for each in tree_flatten((args, kwargs))[0] if torch.is_tensor(each)]
        remote = [each for each in given if isinstance(each, Remote)]
        if not remote and not is_remote(target):
            return function(*args, **kwargs)

        stays = is_remote(target) or target is None
        if name == "copy_":
            stays = isinstance(args[0], Remote)
        may_mix = (
            name == "copy_"
            or target is not None
            or (name in INDEXING and isinstance(args[0], Remote))
        )
        if not may_mix and any(each.dim() and not isinstance(each, Remote) for each in given):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}.")
        has_mask = name in INDEXING and any(each.dtype == torch.bool for each in remote[1:])
        self.reads += name in STALLING or has_mask or (not stays and name in ("copy_", "_to_copy"))

        on_host = kwargs | ({"device": torch.device("cpu")} if target is not None else {})
        bare_args, bare_kwargs = tree_map_only(Remote, lambda t: t.numbers, (args, on_host))
        result = function(*bare_args, **bare_kwargs)
        written = {id(each.numbers): each for each in remote} if function._schema.is_mutable else {}
        return tree_map_only(torch.Tensor, lambda t: self.wrap(t, written) if stays else t, result)

    def wrap(self, data, written):
        if data.is_sparse:
            pytest.skip("The stand-in has no sparse tensors.")
        if data.dtype == torch.float64:
            if not self.float64:
                raise TypeError("This device does not support float64.")
            self.largest_float64 = max(self.largest_float64, data.numel())
        if (tensor := written.get(id(data))) is None:
            return Remote(data)
        if tensor.shape != data.shape:
            tensor.data = Remote(data)
        return tensor


class _Kernels(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return Remote.machine.run(function, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """These calls put Python's or NumPy's data on a device without a kernel."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            kwargs = {"dtype": args[0].dtype, "device": DEVICE} | kwargs
            function, args = torch.tensor, args[1:]
        makes = function in (torch.tensor, torch.as_tensor) and is_remote(kwargs.get("device"))
        if makes and not torch.is_tensor(args[0]):
            needs_grad = kwargs.pop("requires_grad", False)
            tensor = function(*args, **kwargs | {"device": "cpu"})
            return tensor.to(DEVICE).requires_grad_(needs_grad)
        indexes = function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__)
        if indexes and isinstance(args[0], Remote):
            args = args[0], _as_tensors(args[1]), *(_on_device(v, args[0]) for v in args[2:])
        return function(*args, **kwargs)


def _as_tensors(index):
    if isinstance(index, tuple):
        return tuple(map(_as_tensors, index))
    return torch.from_numpy(np.array(index)) if isinstance(index, np.ndarray | list) else index


def _on_device(value, like):
    return (
        value if torch.is_tensor(value) else torch.full((), value, dtype=like.dtype, device=DEVICE)
    )
