"""The array operations that methods use, on the host and on POT's backend object.

Beyond these, methods use only what NumPy, CuPy and torch arrays share: arithmetic, ``@``, ``abs``,
indexing, and the methods ``sum``, ``max`` and ``min`` without arguments.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import ot.backend

from ..compiled import vectors

Array = Any
"""A NumPy array, or an array of one of POT's other backends."""

_BLAS_DOT_LIMIT = 10_000  # OpenBLAS runs longer dot products on threads that would fight ours


class Ops:
    """Operations on float64 NumPy vectors: the host's."""

    on_host = True
    eps = float(np.finfo(np.float64).eps)
    tiny = float(np.finfo(np.float64).tiny)

    def __init__(self, namespace: Any = np) -> None:
        self.exp, self.log, self.sqrt = namespace.exp, namespace.log, namespace.sqrt
        self.where, self.maximum = namespace.where, namespace.maximum
        self.isfinite, self.sort = namespace.isfinite, namespace.sort
        self.concatenate = namespace.concatenate

    def zeros(self, shape: int | tuple[int, ...]) -> Array:
        return np.zeros(shape)

    def asarray(self, values: Any) -> Array:
        """``values`` in the working precision, where the solver runs."""
        return np.asarray(values, dtype=np.float64)

    def clip(self, array: Array, low: float, high: float | None) -> Array:
        return np.maximum(array, low) if high is None else np.minimum(np.maximum(array, low), high)

    def index(self, index: slice | np.ndarray) -> Any:
        """A slice or host indices, in the form that this backend's arrays take."""
        return index

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def dot(self, x: Array, y: Array) -> Array:
        """The inner product of two vectors, left where they are."""
        return x.dot(y) if len(x) <= _BLAS_DOT_LIMIT else np.einsum("i,i", x, y)

    def floats(self, *scalars: Array) -> list[float]:
        """Several scalars as Python numbers: on a device, one synchronisation for all."""
        return list(map(float, scalars))

    def scaling(self, potential: Array, anchor: Array) -> tuple[Array, float]:
        """``exp(potential - anchor)``, and the range of the exponents and zero."""
        out = np.empty(len(anchor))
        return out, vectors.scaling(potential, anchor, out)

    def summarise(
        self, a: Array, b: Array, f: Array, g: Array, rows: Array, columns: Array, floor: float
    ) -> tuple[Array, Array, Sequence[float]]:
        """What methods want to know of a plan, from its potentials and marginals.

        Returns the columns, raised to ``floor * b``; the step ``log(b / columns)``; and the l1 and
        l2 errors, the dual objective, the size of its terms, and the lowest and highest step.
        """
        step = np.empty(len(b))
        return columns, step, vectors.summarise(a, b, f, g, rows, columns, floor, step)

    def sum(self, array: Array, axis: int) -> Array:
        return array.sum(axis)

    def max(self, array: Array, axis: int) -> Array:
        return array.max(axis)


class DeviceOps(Ops):
    """The same through POT's backend ``nx``, in the precision and on the device of ``like``."""

    on_host = False

    def __init__(self, nx: ot.backend.Backend, like: Array) -> None:
        super().__init__(nx)
        self.nx, self._like = nx, nx.zeros((1,), type_as=like)
        limits = np.finfo(dtype_name(like))
        self.eps, self.tiny = float(limits.eps), float(limits.tiny)

    def zeros(self, shape: int | tuple[int, ...]) -> Array:
        return self.nx.zeros(shape, type_as=self._like)

    def asarray(self, values: Any) -> Array:
        if isinstance(values, type(self._like)):
            return astype(values, dtype_name(self._like))
        # Rounded on the host: some devices have no float64 at all.
        return self.nx.from_numpy(
            np.array(values, dtype=dtype_name(self._like)), type_as=self._like
        )

    def clip(self, array: Array, low: float, high: float | None) -> Array:
        return self.nx.clip(array, low, high)

    def index(self, index: slice | np.ndarray) -> Any:
        return index if isinstance(index, slice) else self.nx.from_numpy(index)

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(self.nx.to_numpy(array))

    def dot(self, x: Array, y: Array) -> Array:
        return (x * y).sum()

    def floats(self, *scalars: Array) -> list[float]:
        return [float(value) for value in self.to_numpy(self.nx.stack(scalars))]

    def scaling(self, potential: Array, anchor: Array) -> tuple[Array, float]:
        drift = potential - anchor
        low, high = self.floats(drift.min(), drift.max())
        return self.exp(drift), max(high, 0) - min(low, 0)

    def summarise(
        self, a: Array, b: Array, f: Array, g: Array, rows: Array, columns: Array, floor: float
    ) -> tuple[Array, Array, Sequence[float]]:
        columns = self.maximum(columns, floor * b)
        step, surplus = self.log(b / columns), rows - a
        excess, terms = self.concatenate([surplus, columns - b]), self.concatenate([a * f, b * g])
        errors = abs(excess).sum(), self.sqrt(self.dot(excess, excess))
        dual = terms.sum() - surplus.sum(), abs(terms).sum()
        return columns, step, self.floats(*errors, *dual, step.min(), step.max())

    def sum(self, array: Array, axis: int) -> Array:
        return self.nx.sum(array, axis)

    def max(self, array: Array, axis: int) -> Array:
        return self.nx.max(array, axis)


HOST = Ops()
_backends: dict[type, ot.backend.Backend] = {}


def dtype_name(array: Array) -> str:
    """``"float32"``, ``"bfloat16"``, ``"int64"``, ... for an array of any backend."""
    return _name(array.dtype)


@cache
def _name(dtype: Any) -> str:
    return getattr(dtype, "name", None) or str(dtype).rpartition(".")[2]


def astype(array: Array, name: str) -> Array:
    """``array`` with the named dtype, copied only if that is another."""
    if dtype_name(array) == name:
        return array
    if hasattr(array, "astype"):
        return array.astype(name)
    import torch

    return array.to(getattr(torch, name))


def backend_of(array: Any) -> ot.backend.Backend:
    """POT's backend for ``array``; NumPy's for lists and the like.

    Unlike ``ot.backend.get_backend``, this starts no framework other than the array's own.
    """
    if known := _backends.get(type(array)):
        return known
    for implementation in ot.backend.get_available_backend_implementations():
        if isinstance(array, implementation.__type__):
            return _backends.setdefault(type(array), _instance(implementation))
    return _instance(ot.backend.NumpyBackend)


@cache
def _instance(implementation: type[ot.backend.Backend]) -> ot.backend.Backend:
    return implementation()
