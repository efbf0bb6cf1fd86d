"""A stand-in for a GPU in torch, which counts what a real one would charge for.

Its tensors report the device "meta" and keep their values in a CPU tensor. As on CUDA, an operation
that mixes them with host tensors raises. It tells nothing of real speed.
"""

import weakref
from collections import Counter

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE = torch.device("meta")
_NO_WORK = {"detach", "empty", "empty_like", "empty_strided", "lift_fresh", "_unsafe_view"}
_READS_BACK = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero"}
_TAKES_HOST_TENSORS = {"copy_", "index", "index_put_"}
_MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}


class Resident(torch.Tensor):
    """A tensor on the stand-in."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        self.values_on_host = values
        return self

    def __repr__(self):
        return f"Resident({self.values_on_host!r})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return CountingDevice().__torch_dispatch__(operation, types, args, kwargs)


class CountingDevice(TorchDispatchMode):
    """Within this context, operations on resident tensors are counted.

    ``launches`` are operations, ``waits`` are transfers in either direction, ``traffic`` is the
    bytes that launches read and write, ``fetched`` the most entries brought to the host at once,
    and ``peak`` the most bytes held. Without ``float64`` it refuses that dtype, as Apple's MPS
    does. If torch allows TF32, float32 matrix products round their operands to it.
    """

    def __init__(self, float64=True):
        super().__init__()
        self.has_float64, self.operations = float64, Counter()
        self.waits = self.traffic = self.peak = self.fetched = 0
        self._held = {}

    @property
    def launches(self):
        return self.operations.total()

    def put(self, array, dtype=torch.float32):
        """An input, which counts only towards the memory."""
        return self._keep(torch.tensor(array, dtype=dtype))

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        tensors = [x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        visitors = [x for x in tensors if not isinstance(x, Resident)]
        destination = kwargs.get("device")
        if len(visitors) == len(tensors) and destination != DEVICE:
            return operation(*args, **kwargs)
        visitors = [x for x in visitors if x.ndim or name in ("stack", "_to_copy")]
        if visitors and destination != DEVICE and name not in _TAKES_HOST_TENSORS:
            raise RuntimeError(f"{name} got tensors on two devices")

        if destination is not None:
            kwargs["device"] = torch.device("cpu")
        inputs, options = pytree.tree_map_only(Resident, lambda x: x.values_on_host, (args, kwargs))
        if name in _MATRIX_PRODUCTS and allows_tf32():
            inputs = pytree.tree_map_only(torch.Tensor, _as_tf32, inputs)
        result = operation(*inputs, **options)

        goes_home = destination not in (None, DEVICE)
        if goes_home or visitors or name in _READS_BACK:
            self.waits += 1
        elif not (operation.is_view or name in _NO_WORK or "squeeze" in name):
            self.operations[name] += 1
            touched = pytree.tree_leaves((inputs, result))
            self.traffic += sum(x.nbytes for x in touched if isinstance(x, torch.Tensor))
        if goes_home:
            self.fetched = max(self.fetched, result.numel())
            return result
        if torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, args, kwargs, args[0])
        if operation._schema.is_mutable:
            return kwargs.get("out", args[0])
        return pytree.tree_map_only(torch.Tensor, self._keep, result)

    def _keep(self, values):
        if values.dtype == torch.float64 and not self.has_float64:
            raise TypeError("This device has no float64.")
        memory = values.untyped_storage()
        if memory.data_ptr() not in self._held:
            self._held[memory.data_ptr()] = memory.nbytes()
            weakref.finalize(memory, self._held.pop, memory.data_ptr(), None)
            self.peak = max(self.peak, sum(self._held.values()))
        return Resident(values)


def allows_tf32():
    matmul = torch.backends.cuda.matmul
    is_old = not hasattr(matmul, "fp32_precision")
    return matmul.allow_tf32 if is_old else matmul.fp32_precision == "tf32"


def _as_tf32(tensor):
    """Without the 13 lowest bits of each float32."""
    if tensor.dtype != torch.float32:
        return tensor
    return (tensor.view(torch.int32) & -(2**13)).view(torch.float32)
