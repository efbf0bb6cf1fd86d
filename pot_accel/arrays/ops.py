"""The array operations that methods use. `arrays.device` has them for a device.

Beyond these, methods use only what NumPy, CuPy and torch arrays share: arithmetic, ``@``, ``abs``,
indexing, and the methods ``sum``, ``max`` and ``min`` without arguments.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
import ot.backend

from ..compiled import core
from .blocks import row_blocks

Array = Any
"""A NumPy array, or an array of one of POT's other backends."""

NORMAL = 0.8  # the share of the exponent's range in which a product with a weight stays normal
_BLAS_DOT_LIMIT = 10_000  # OpenBLAS runs longer dot products on threads that would fight ours


class Ops:
    """Operations on float64 NumPy vectors: the host's."""

    _library: Any = np
    on_host = True
    stride = 1
    """The number of cheap iterations that are worth making between two looks at the error."""
    dtype = "float64"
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

    def to_float64(self, *vectors: Array) -> list[np.ndarray]:
        """Several vectors on the host: from a device, one transfer for all."""
        return [np.asarray(vector, dtype=np.float64) for vector in vectors]

    def blocks(self, shape: tuple[int, ...]) -> list[slice]:
        """The rows of a matrix, in blocks of the size that suits this hardware."""
        return row_blocks(shape)

    def exp_in_place(self, logs: Array, lowest: float | None = None) -> Array:
        """``exp``, with zeros below ``lowest``: by default, where products would be subnormal."""
        lowest, library = lowest or NORMAL * math.log(self.tiny), self._library
        library.exp(library.clip(logs, lowest, None, out=logs), out=logs)
        logs -= 2 * math.exp(lowest)
        return library.clip(logs, 0, None, out=logs)

    def matmul(self, A: Array, x: Array) -> Array:
        """``A @ x`` in the full working precision."""
        return A @ x

    def dot(self, x: Array, y: Array) -> Array:
        """The inner product of two vectors, left where they are."""
        return x.dot(y) if len(x) <= _BLAS_DOT_LIMIT else np.einsum("i,i", x, y)

    def floats(self, *scalars: Array) -> list[float]:
        """Several scalars as Python numbers: on a device, one synchronisation for all."""
        return list(map(float, scalars))

    def scaling(self, potential: Array, anchor: Array) -> tuple[Array, float]:
        """``exp(potential - anchor)``, and the range of the exponents and zero."""
        out = np.empty(len(anchor))
        return out, core.scaling(potential, anchor, out)

    def summarise(
        self, a: Array, b: Array, f: Array, g: Array, rows: Array, columns: Array, floor: float
    ) -> tuple[Array, Array, Sequence[float]]:
        """What methods want to know of a plan, from its potentials and marginals.

        Returns the columns, raised to ``floor * b``; the step ``log(b / columns)``; and the l1 and
        l2 errors, the dual objective, the size of its terms, and the lowest and highest step.
        """
        step = np.empty(len(b))
        return columns, step, core.summarise(a, b, f, g, rows, columns, floor, step)

    def sum(self, array: Array, axis: int) -> Array:
        return array.sum(axis)

    def max(self, array: Array, axis: int) -> Array:
        return array.max(axis)


HOST = Ops()
_backends: dict[type, ot.backend.Backend] = {}


def dtype_name(array: Array) -> str:
    """``"float32"``, ``"bfloat16"``, ``"int64"``, ... for an array of any backend."""
    return name_of_dtype(array.dtype)


@cache
def name_of_dtype(dtype: Any) -> str:
    """The same for the dtype itself."""
    return getattr(dtype, "name", None) or str(dtype).rpartition(".")[2]


def astype(array: Array, name: str) -> Array:
    """``array`` with the named dtype, copied only if that is another."""
    if dtype_name(array) == name:
        return array
    if hasattr(array, "astype"):
        device = getattr(array, "device", None)  # CuPy would copy to the current one.
        with device if isinstance(device, AbstractContextManager) else nullcontext():
            return array.astype(name)
    import torch

    return array.to(getattr(torch, name))


def backend_of(array: Any) -> ot.backend.Backend:
    """POT's backend for ``array``; NumPy's for lists and the like.

    Unlike ``ot.backend.get_backend``, this starts no framework other than the array's own. The
    object is the one that POT keeps: making another would touch CUDA, which a forked worker cannot.
    """
    if known := _backends.get(type(array)):
        return known
    for implementation in ot.backend.get_available_backend_implementations():
        if isinstance(array, implementation.__type__):
            backend = ot.backend._get_backend_instance(implementation)
            return _backends.setdefault(type(array), backend)
    return ot.backend._get_backend_instance(ot.backend.NumpyBackend)
