"""CuPy without a GPU: its own arrays, over host memory, with NumPy's arithmetic.

The class, dtype, device, views and strides are CuPy's. Each new form of a call is first made to
CuPy itself, which must accept it or get as far as the missing CUDA library. Whatever is not
replaced here fails for want of that library. What is brought to the host is counted.
"""

import operator
from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace

import cupy
import numpy as np
from cupy._core import _kernel

NO_CUDA = cupy.cuda.runtime.CUDARuntimeError, ImportError
FUNCTIONS = {
    *("clip", "concatenate", "exp", "isfinite", "log", "max", "maximum"),
    *("min", "sort", "sqrt", "stack", "sum", "where", "zeros"),
}

state = SimpleNamespace(waits=0, largest=0, float64=True, devices=[0], accepted=set(), asking=False)


class Device(cupy.cuda.Device):
    """CuPy's, but for the call to the driver that makes it current."""

    def __enter__(self):
        state.devices.append(self.id)

    def __exit__(self, *exception):
        state.devices.pop()


def over(host, cls=cupy.ndarray, device=0):
    """An array of CuPy's class in the memory of a NumPy array."""
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, device_id=device)
    return cls(host.shape, host.dtype, cupy.cuda.MemoryPointer(memory, 0), host.strides)


def _allocated(result):
    host = np.asarray(result)
    if not state.float64 and host.dtype == np.float64:
        raise TypeError("This device has no float64")
    array = over(host, Array, state.devices[-1])
    array._host = host
    return array


def _fetched(host):
    state.waits += 1
    state.largest = max(state.largest, np.size(host))
    return host


def _each(function, values):
    return tuple([_each(function, x) if type(x) in (tuple, list) else function(x) for x in values])


def _form(value):
    if isinstance(value, Array):
        return value.dtype, value.ndim
    return value if type(value) is str else type(value)


def _plain(value):
    if isinstance(value, Array):
        return cupy.ndarray(value.shape, value.dtype, value.data, value.strides)
    return value


def _any_operand(value):
    return value._host if isinstance(value, Array) else value


def _device_operand(value):
    # CuPy's kernels refuse these too, but only after they have asked for the device.
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, Array):
        try:  # For another device than the current one, this asks CUDA for peer access.
            _kernel._check_peer_access(value, state.devices[-1])
        except NO_CUDA:
            raise ValueError("The array is not on the current device.") from None
    return _any_operand(value)


def _ask_cupy(real, args, kwargs):
    """Raise what CuPy raises for these arguments, unless that is its want of CUDA."""
    state.asking = True
    try:
        with suppress(*NO_CUDA):
            real(*_each(_plain, args), **{key: _plain(x) for key, x in kwargs.items()})
    finally:
        state.asking = False


def _stand_in(name, real, numpys, operand=_device_operand, finish=_allocated):
    """In place of CuPy's ``real``. ``finish`` makes the answer from that of ``numpys``."""
    joins, in_place = name in ("stack", "concatenate"), name.startswith("__i")

    def call(*args, **kwargs):
        if state.asking:
            return real(*args, **kwargs)
        form = name, *kwargs, _each(_form, (*args, *kwargs.values()))
        if form not in state.accepted:
            _ask_cupy(real, args, kwargs)
            state.accepted.add(form)
        if joins and not all(isinstance(x, Array) for x in args[0]):
            raise TypeError("Only cupy arrays can be joined")
        with np.errstate(all="ignore"):
            result = numpys(*_each(operand, args), **{key: operand(x) for key, x in kwargs.items()})
        return args[0] if in_place else kwargs["out"] if "out" in kwargs else finish(result)

    return call


def _method(name, **options):
    return _stand_in(name, getattr(cupy.ndarray, name), getattr(np.ndarray, name), **options)


def _view_or_copy(name):
    """A method that is CuPy's own wherever it gives a view."""

    def method(self, *args):
        try:
            return getattr(cupy.ndarray, name)(self, *args)
        except NO_CUDA:
            host = _device_operand(self)
            return _allocated(np.array(getattr(host, name)(*_each(_any_operand, args))))

    return method


class Array(cupy.ndarray):
    device = property(lambda self: Device(self.data.device_id))
    sum, max, min, astype, copy = map(_method, ("sum", "max", "min", "astype", "copy"))
    argmax, __neg__, __abs__ = map(_method, ("argmax", "__neg__", "__abs__"))
    __getitem__, reshape = _view_or_copy("__getitem__"), _view_or_copy("reshape")
    __setitem__ = _method("__setitem__", finish=lambda _: None)
    __float__, __bool__ = (
        _method(name, operand=_any_operand, finish=_fetched) for name in ("__float__", "__bool__")
    )

    @cached_property
    def _host(self):
        """The same memory, as NumPy's array."""
        if not self.size:
            return np.empty(self.shape, self.dtype)
        layout = {"shape": self.shape, "typestr": self.dtype.str, "strides": self.strides}
        interface = layout | {"data": (self.data.ptr, False), "version": 3}
        return np.asarray(SimpleNamespace(__array_interface__=interface, owner=self.data))

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        """How a NumPy scalar on the left of an operator reaches CuPy."""
        return _stand_in(ufunc.__name__, *[getattr(ufunc, method)] * 2)(*args, **kwargs)


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    for _spelling in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        if hasattr(cupy.ndarray, _spelling):
            setattr(Array, _spelling, _method(_spelling))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Array, f"__{_name}__", _stand_in(_name, *[getattr(operator, _name)] * 2))

_STAND_INS = {
    **{name: _stand_in(name, getattr(cupy, name), getattr(np, name)) for name in FUNCTIONS},
    "asarray": _stand_in("asarray", cupy.asarray, np.array, _any_operand),
    "asnumpy": _stand_in("asnumpy", cupy.asnumpy, np.array, _any_operand, finish=_fetched),
}


def install(monkeypatch):
    """Put the stand-ins into CuPy."""
    for name, function in _STAND_INS.items():
        monkeypatch.setattr(cupy, name, function)
    monkeypatch.setattr(cupy.cuda, "Device", Device)
    for name, value in {"waits": 0, "largest": 0, "float64": True}.items():
        monkeypatch.setattr(state, name, value)
