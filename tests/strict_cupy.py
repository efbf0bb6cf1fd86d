"""A stand-in for CuPy on the host, driven by POT's own CuPy backend.

Like CuPy it refuses implicit conversion to NumPy and arithmetic with NumPy arrays. It offers only
calls whose signatures were compared with CuPy's source, and counts what is brought to the host.
"""

import operator
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
import ot.backend

traffic = SimpleNamespace(waits=0, largest=0, float64=True)


def _fetch(array):
    traffic.waits += 1
    traffic.largest = max(traffic.largest, array._data.size)
    return array._data.copy()


def _operand(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return type(value)(map(_operand, value))
    return value._data if isinstance(value, Array) else value


def _lift(function):
    def lifted(*args, **kwargs):
        with np.errstate(all="ignore"):
            return Array(
                function(*map(_operand, args), **{k: _operand(v) for k, v in kwargs.items()})
            )

    return lifted


class _Device:
    current: ClassVar = []

    def __init__(self, number=0):
        self.id = number

    def __enter__(self):
        self.current.append(self)

    def __exit__(self, *exception):
        self.current.pop()

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


class Array:
    __array_ufunc__ = None
    device = _Device()

    def __init__(self, data):
        self._data = np.asarray(data)
        if self._data.dtype == np.float64 and not traffic.float64:
            raise TypeError("This device has no float64")

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    T = property(_lift(np.transpose))
    sum, max, min = _lift(np.sum), _lift(np.max), _lift(np.min)
    reshape, swapaxes, copy = map(_lift, (np.ndarray.reshape, np.swapaxes, np.copy))
    __getitem__, __neg__, __abs__ = _lift(operator.getitem), _lift(operator.neg), _lift(abs)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def astype(self, dtype):
        cast = Array(self._data.astype(dtype))
        cast.device = _Device.current[-1] if _Device.current else Array.device
        return cast

    def __len__(self):
        return len(self._data)

    def __setitem__(self, key, value):
        self._data[_operand(key)] = _operand(value)

    def __float__(self):
        return float(_fetch(self))

    def __bool__(self):
        return bool(_fetch(self))


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    _op = getattr(operator, _name)
    setattr(Array, f"__{_name}__", _lift(_op))
    setattr(Array, f"__r{_name}__", _lift(lambda x, y, op=_op: op(y, x)))
    setattr(Array, f"__i{_name}__", _lift(getattr(operator, f"i{_name}")))
for _name in ("lt", "le", "gt", "ge", "eq"):
    setattr(Array, f"__{_name}__", _lift(getattr(operator, _name)))

_FUNCTIONS = """
    argpartition clip concatenate exp isfinite log max maximum min sort sqrt stack sum
    take_along_axis where zeros
"""
cupy = SimpleNamespace(
    **{name: _lift(getattr(np, name)) for name in _FUNCTIONS.split()},
    asarray=lambda x, dtype=None: Array(np.array(x, dtype)),
    asnumpy=_fetch,
    cuda=SimpleNamespace(Device=lambda device: device),
)


class Backend(ot.backend.CupyBackend):
    __name__ = "cupy"
    __type__ = Array

    def __init__(self):
        pass

    def issparse(self, a):
        return False


def install(monkeypatch, float64=True):
    """Make POT take `Array` for CuPy's."""
    monkeypatch.setattr(ot.backend, "cp", cupy)
    known = ot.backend._BACKEND_IMPLEMENTATIONS
    monkeypatch.setattr(ot.backend, "_BACKEND_IMPLEMENTATIONS", [*known, Backend])
    for name, value in {"waits": 0, "largest": 0, "float64": float64}.items():
        monkeypatch.setattr(traffic, name, value)
