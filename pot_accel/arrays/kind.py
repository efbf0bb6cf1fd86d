"""The kind of array that the caller works with, and conversions to and from it."""

import contextlib
from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import Any

import numpy as np
import ot.backend

from ..geometry import PointCloud
from ..guards.errors import InputError, InputTypeError
from .device import DeviceOps, as_float64
from .ops import HOST, Array, Ops, astype, backend_of, dtype_name

_NEUTRAL = (list, tuple, range, int, float, type(None))  # take the kind and dtype of the others
HOST_FLOATS = np.dtype(np.float64), np.dtype(np.float32)
_FLOATS = {"float16": "float32", "bfloat16": "float32", "float32": "float32"}
# By class and not by name: CuPy's array is an `ndarray` too, and its device cannot be hashed.
_REMEMBERED = {np.ndarray, np.float32, np.float64, float, int, list, type(None)}
if ot.backend.torch:
    _REMEMBERED |= {ot.backend.torch.Tensor, ot.backend.torch.nn.Parameter}
_ANYWHERE = contextlib.nullcontext()
_kinds: dict[Any, "ArrayKind"] = {}


class ArrayKind:
    """The backend, device and dtype in which results are returned.

    The cost comes first among the ``arrays``. NumPy arrays and lists may be mixed with the arrays
    of one other backend. Half precision is returned as float32, because it cannot hold the entries
    of a plan.
    """

    def __init__(self, *arrays: Any, scalar: Any = None, at_least: str = "float32") -> None:
        typed = [array for array in arrays if not isinstance(array, _NEUTRAL)]
        foreign = [array for array in typed if backend_of(array).__name__ != "numpy"]
        if not (foreign or isinstance(scalar, _NEUTRAL) or backend_of(scalar).__name__ == "numpy"):
            foreign = [scalar]
        self.nx = backend_of(foreign[0] if foreign else None)
        self.name: str = self.nx.__name__
        if self.name == "tf":
            raise InputTypeError(
                "TensorFlow tensors are not supported: pass `tensor.numpy()` instead."
            )
        if len(places := {self._place(array) for array in foreign}) > 1:
            raise InputError(
                f"All arrays must be of one kind and on one device, got {sorted(places)}."
            )
        # JAX's arrays cannot be written to, and under `jit` they reach us on the host anyway.
        in_torch_host = self.name == "torch" and foreign[0].device.type == "cpu"
        self.on_device = self.name not in ("numpy", "jax") and not in_torch_host
        default = "float32" if foreign else "float64"
        self.dtype = max(_widest(typed, default), at_least)
        leads = foreign and foreign[0] is arrays[0] and self.name != "jax"
        self._cost_dtype = max(_widest(foreign, default), at_least) if leads else self.dtype
        self._sharding = None
        if self.name == "jax":
            import jax

            self.dtype = jax.dtypes.canonicalize_dtype(self.dtype).name
            self._sharding = _sharding_like(foreign)
        # An empty array of the right kind, so that the caller's own is not kept alive.
        self._like: Array = np.zeros(1, self.dtype)
        if self.name not in ("numpy", "jax"):
            like = astype(self.nx.zeros((1,), type_as=foreign[0]), "float32")
            self._like = as_float64(like) if self.dtype == "float64" else like
            self.dtype = dtype_name(self._like)

    @classmethod
    def of(cls, *arrays: Any, scalar: Any = None, at_least: str = "float32") -> "ArrayKind":
        """The same as the constructor, but remembered for NumPy arrays and CPU tensors."""
        key = (
            at_least,
            *[
                (type(x), getattr(x, "dtype", None), getattr(x, "device", None))
                if type(x) in _REMEMBERED
                else None
                for x in (*arrays, scalar)
            ],
        )
        if None in key:
            return cls(*arrays, scalar=scalar, at_least=at_least)
        if (kind := _kinds.get(key)) is None:
            kind = cls(*arrays, scalar=scalar, at_least=at_least)
            if not kind.on_device:
                _kinds[key] = kind
        return kind

    def narrowed(self) -> "ArrayKind":
        """The kind in which to solve on a device, where NumPy weights do not bring float64."""
        if self._cost_dtype >= self.dtype:
            return self
        return ArrayKind(astype(self._like, self._cost_dtype))

    @classmethod
    def named(cls, backend: str, dtype: str, device: str | None) -> "ArrayKind":
        """The kind with this `name`, `dtype` and `device`."""
        if backend == "torch":
            import torch

            return cls(torch.zeros(1, dtype=getattr(torch, dtype), device=device))
        return cls(import_module("jax.numpy" if backend == "jax" else backend).zeros(1, dtype))

    @property
    def device(self) -> str | None:
        """The name of torch's device."""
        return str(self._like.device) if self.name == "torch" else None

    @staticmethod
    def _place(array: Array) -> str:
        name = backend_of(array).__name__
        return name if name == "jax" else f"{name} on {getattr(array, 'device', 'its device')}"

    def owns(self, value: Any) -> bool:
        """Whether ``value`` is an array of the caller's backend, other than NumPy."""
        return self.name != "numpy" and isinstance(value, self.nx.__type__)

    def ops(self, compiled: bool) -> Ops:
        """Where to solve: in the compiled kernels, or on the caller's backend."""
        if compiled and not self.on_device:
            return HOST
        return DeviceOps(backend_of(self._like), self._like)

    def convert(self, array: Any) -> Array:
        """A result, as the caller's kind of array. A host array is not copied."""
        if self.name == "numpy":
            return np.asarray(array, self._like.dtype)[()]
        if self.owns(array):
            return astype(array, self.dtype)
        array = np.asarray(array, dtype=self.dtype)
        if self.name == "jax":
            import jax

            return jax.device_put(array, self._sharding)
        return self.nx.from_numpy(array, type_as=self._like if self.on_device else None)

    def plain_arithmetic(self) -> contextlib.AbstractContextManager[Any]:
        """Within this block there are no gradients, no autocast and no floating-point warnings."""
        return np.errstate(all="ignore") if self.name == "numpy" else self._in_a_framework()

    @contextlib.contextmanager
    def _in_a_framework(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))
            if self.name == "torch":
                import torch

                stack.enter_context(torch.no_grad())
                with contextlib.suppress(RuntimeError):  # Not every device has autocast.
                    stack.enter_context(torch.autocast(self._like.device.type, enabled=False))
            stack.enter_context(self.on_own_device())
            yield

    def on_own_device(self) -> contextlib.AbstractContextManager[Any]:
        """Within this block CuPy computes where arrays of this kind are."""
        return on_own_device([self._like])


def on_own_device(arguments: Iterable[Any]) -> contextlib.AbstractContextManager[Any]:
    """The same for the first of CuPy's arrays among some arguments.

    CuPy computes on its current device, and refuses or warns if an operand is on another.
    """
    for x in arguments if ot.backend.cp else ():
        x = x[0] if type(x) is list and x else x.X if type(x) is PointCloud else x
        if isinstance(x, ot.backend.cp.ndarray):
            return x.device
    return _ANYWHERE


def _widest(arrays: list[Any], default: str) -> str:
    """The float dtype that holds all of these."""
    names = [dtype_name(x) if hasattr(x, "dtype") else "float64" for x in arrays]
    return max((_FLOATS.get(x, "float64") for x in names if "float" in x), default=default)


def _sharding_like(arrays: list[Array]) -> Any:
    """Where JAX results belong: with the first array that is not just on the default device."""
    import jax

    default = jax.config.jax_default_device or jax.local_devices()[0]
    for array in arrays:
        if not isinstance(array, jax.core.Tracer) and array.devices() != {default}:
            if isinstance(array.sharding, jax.sharding.NamedSharding):  # A copy on each device.
                return jax.sharding.NamedSharding(array.sharding.mesh, jax.sharding.PartitionSpec())
            return next(iter(array.devices()))
    return None


def to_host(name: str, value: Any) -> np.ndarray:
    """Any real array as float32 or float64 in NumPy, without a copy if it is that already."""
    if type(value) is np.ndarray and value.dtype in HOST_FLOATS:
        return value
    nx = backend_of(value)
    if nx.__name__ != "numpy":
        value = nx.to_numpy(astype(value, "float32") if "float16" in dtype_name(value) else value)
        return to_host(name, np.asarray(value))
    if np.ma.is_masked(value):
        raise InputError(
            f"`{name}` has masked entries. Fill them: +inf forbids a pair, 0 drops a point."
        )
    try:
        array = np.asarray(value)
        if array.dtype.kind == "V" and "float" in array.dtype.name:  # JAX's bfloat16, on the host
            array = array.astype(np.float32)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"its dtype is {array.dtype}")
        single = array.dtype in (np.float16, np.float32)
        return array.astype(np.float32 if single else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"`{name}` must be an array of real numbers, but {error}.") from None
